"""How soon a note arrives through the remote, and how often members push, with default pacing.

Two real daemons share a bare repository on this disk, and have no stream. One is given notes at
random times, and the other's log is watched. The twenty members are simulated: real nodes, exchange
and pacing, on a chain in memory that answers at once.
"""

import subprocess
import time
from collections.abc import Iterator
from itertools import accumulate
from random import Random

from benchmarks.notes import notes
from benchmarks.timing import Row, batches, pair, scale, scaled, scratch, serving, take, wait_until
from meshnode import Node
from meshnode.log import history
from tests.simulation.polling import workday

LIMIT_SECONDS = 120
PUSHES_A_MINUTE = 6
NOTES = 16
NOTE_SECONDS = 15  # between two notes, on average
MEMBERS = 20
BUSY_NOTE_SECONDS, BUSY_SECONDS = 30, 1200
CALM_NOTE_SECONDS, CALM_SECONDS = 1200, 7200


def two_daemons() -> Iterator[Row]:
    with scratch() as top, pair() as (writer, reader):
        subprocess.run(["git", "init", "--quiet", "--bare", top], check=True)
        writer.remote.add(str(top))
        take(reader, batches(writer, reader))
        reader.remote.add(str(top), local=True)
        with serving(writer), serving(reader):
            delays = _delays(writer, reader, scaled(NOTES))
    measure = "A note reaches a running teammate"
    yield Row(measure, delays, "the limit", [LIMIT_SECONDS], 1)
    yield Row(f"The slowest of {len(delays)}", [max(delays)], "the limit", [LIMIT_SECONDS], 1)


def _delays(writer: Node, reader: Node, count: int) -> list[float]:
    chance, delays, written = Random(0), [], {}
    pauses = (chance.expovariate(1 / NOTE_SECONDS) for _ in range(count - 1))
    due = list(zip(accumulate(pauses, initial=time.monotonic()), notes(count), strict=True))

    def look() -> bool:
        if due and due[0][0] <= time.monotonic():
            _, note = due.pop(0)
            writer.memory.learn(note.text, subject=note.subject)
            written[writer._log.heads()] = time.monotonic()
        with reader._log.reading() as db:
            for heads in [each for each in written if history.holds(db, each)]:
                delays.append(time.monotonic() - written.pop(heads))
        return not (due or written)

    wait_until(look, "the notes to arrive", pause=0.2)
    return delays


def twenty_members() -> Iterator[Row]:
    for pace, every, seconds, target in (
        ("30 s", BUSY_NOTE_SECONDS, BUSY_SECONDS, None),
        ("20 minutes", CALM_NOTE_SECONDS, CALM_SECONDS, 1),
    ):
        day = workday(MEMBERS, MEMBERS, every, max(seconds * scale(), every / 2))
        measure = f"The busiest minute of {MEMBERS} members, who each write every {pace}"
        yield Row(measure, [day.busiest_minute()], "the limit", [PUSHES_A_MINUTE], 1, "pushes")
        limit = "two minutes", [LIMIT_SECONDS], target
        yield Row("A note reaches the last of them", day.delays, *limit)
        yield Row(f"The slowest of {len(day.delays)}", [max(day.delays)], *limit)
