"""A new node catches up on 20,000 notes, a commit each, from a daemon on loopback.

The time is that of three whole processes: `join`, a first `context` and a first `search`. So work
that a join leaves for the first query counts too. They run in a git work tree that has the files
which the notes are on, so the queries check each note against it.
"""

import json
import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.notes import NOTES, notes
from benchmarks.peers import floor, git, loro, syncthing
from benchmarks.processes import measure
from benchmarks.sources import prepared
from benchmarks.timing import Row, in_turns, repeats, scaled, scratch, serving
from meshnode import Node

OPTIONAL_PEERS = (syncthing.PEER, loro.PEER)

ROUNDS = 7
SLOW_ROUNDS = 3  # Syncthing's take about a minute each
LIMIT_BYTES = 1000


class Joined(NamedTuple):
    seconds: float
    peak_megabytes: float
    bytes_a_note: float


@contextmanager
def work_tree() -> Iterator[Path]:
    with scratch() as top:
        for subject in {note.subject for note in notes(NOTES)}:
            (top / subject).parent.mkdir(parents=True, exist_ok=True)
            (top / subject).write_text("pass\n")
        author = ["-c", "user.name=Benchmark", "-c", "user.email=benchmark@example.invalid"]
        for command in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "-m", "Start"]):
            subprocess.run(["git", *author, *command], cwd=top, check=True)
        yield top


@contextmanager
def joining(count: int) -> Iterator[Callable[[], Joined]]:
    *_, last = notes(count)

    def join() -> Joined:
        token = source.network.invite()
        name = f"member{len(source.members())}"
        run = partial(measure, cwd=tree)
        with scratch() as top:
            os.sync()
            joined, context, search = steps = [
                run("--dir", top, "join", token, "--name", name, "--no-mdns", "--json"),
                run("--dir", top, "context", last.subject, "--json"),
                run("--dir", top, "search", last.query, "--json"),
            ]
            assert json.loads(joined.output)["received"] >= count
            assert json.loads(context.output)["relationships"]
            assert last.text in [hit["text"] for hit in json.loads(search.output)]
            size = sum(path.stat().st_size for path in top.rglob("*"))
            with Node.open(top) as node:
                assert node.memory.count() == count
        peak = max(step.peak_bytes for step in steps)
        return Joined(sum(step.seconds for step in steps), peak / 1e6, size / count)

    with prepared(count) as (source, _), serving(source), work_tree() as tree:
        yield join


def flushed(sample: Callable[[], float]) -> float:
    """No tool pays for what the one before it left unwritten."""
    os.sync()
    return sample()


def rows() -> Iterator[Row]:
    count = scaled(NOTES)
    history = list(notes(count))
    peers = {
        "git clone": partial(git.clone, git.origin(count), history[-1]),
        "the floor": partial(floor.store_all, history),
    }
    if loro.PEER.is_wanted:
        peers["Loro, in memory"] = loro.importer(history)
    with joining(count) as join:
        samplers = [partial(flushed, each) for each in peers.values()]
        joins, *columns = in_turns(repeats(ROUNDS), join, *samplers)
    samples = dict(zip(peers, columns, strict=True))
    if syncthing.PEER.is_wanted:
        samples["Syncthing"] = [syncthing.catch_up(history) for _ in range(repeats(SLOW_ROUNDS))]
    ours, panel = [each.seconds for each in joins], f"A new node catches up on {count:,} notes"
    first = f"`join` on {count:,} commits, then `context` and `search`"
    yield Row(first, ours, "git clone", samples.pop("git clone"), 1, panel=panel)
    for name, theirs in samples.items():
        yield Row("The same", ours, name, theirs, None, panel=panel)
    sizes = [each.bytes_a_note for each in joins]
    yield Row("Disk a note on that node, with indexes", sizes, "the limit", [LIMIT_BYTES], 1, "B")
