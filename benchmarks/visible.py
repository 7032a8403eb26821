"""From calling `learn` in one process until another has read the note on the peer.

Both nodes hold 20,000 notes and run a daemon. The reader watches `heads`, and then must find the
text in a `context`. Each note is on a new file, so that every tool reads back that note alone.
The tools take turns in spells, with the disk flushed between, so that none pays for another's
writes. The nodes are outside any work tree; `anchoring.py` measures what one adds to a `learn`.
"""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks.notes import NOTES, Note, Share, notes
from benchmarks.peers import floor, git, syncthing
from benchmarks.processes import answer, worker
from benchmarks.sources import prepared
from benchmarks.timing import Row, p99, repeats, scaled, serving, wait_until
from meshnode import Node

OPTIONAL_PEERS = (syncthing.PEER,)

SPELLS = 10
NOTES_A_SPELL = 30
SLOW_NOTES_A_SPELL = 2  # Syncthing's take a second each
PAUSE_SECONDS = 0.02
POLL_SECONDS = 0.0001

GIT = "git commit, push and pull"


def read(parent: Connection, folder: Path) -> None:
    """For each note that is announced, answers when it is watching and when it has read it."""

    def has_arrived() -> bool:
        nonlocal heads
        before, heads = heads, node.heads()
        found = node.memory.context(note.subject).relationships if heads != before else ()
        return any(note.text in each.evidence for each in found)

    with Node.open(folder) as node:
        while note := parent.recv():
            heads = node.heads()
            parent.send("watching")
            wait_until(has_arrived, "a note", POLL_SECONDS)
            parent.send(time.monotonic())


@contextmanager
def sharing(count: int) -> Iterator[Share]:
    def share(note: Note) -> float:
        reader.send(note)
        answer(reader)
        started = time.monotonic()
        writer.memory.learn(note.text, subject=note.subject)
        return answer(reader) - started

    with prepared(count) as (writer, peer), chdir(writer.path.parent), serving(writer) as address:
        peer.network.sync(address)
        peer._log.refresh()
        with serving(peer, "--peer", address), worker(read, peer.path) as reader:
            yield share


def rows() -> Iterator[Row]:
    count, spells, length = scaled(NOTES), repeats(SPELLS), repeats(NOTES_A_SPELL)
    tools = {
        "meshnode": (sharing(count), length),
        GIT: (git.sharing(count), length),
        "the floor": (floor.sharing(list(notes(count))), length),
    }
    if syncthing.PEER.is_wanted:
        tools["Syncthing"] = (syncthing.sharing(), SLOW_NOTES_A_SPELL)
    samples: dict[str, list[float]] = {name: [] for name in tools}
    texts = [note.text for note in notes(1 + spells * max(length, SLOW_NOTES_A_SPELL), seed=1)]
    first, *fresh = (Note(f"src/new/file{n}.py", text) for n, text in enumerate(texts))
    with ExitStack() as stack:
        shares = {name: stack.enter_context(tool) for name, (tool, _) in tools.items()}
        for share in shares.values():
            share(first)  # it waits for the connection, so it does not count
        for _ in range(spells):
            for name, (_, wanted) in tools.items():
                os.sync()
                for note in fresh[len(samples[name]) :][:wanted]:
                    time.sleep(PAUSE_SECONDS)
                    samples[name].append(shares[name](note))
    ours, theirs = samples.pop("meshnode"), samples.pop(GIT)
    panel = "A note is readable on the peer"
    yield Row(f"{panel}, among {count:,}", ours, GIT, theirs, 1 / 60, panel=panel)
    for name, others in samples.items():
        yield Row("The same", ours, name, others, None, panel=panel)
    yield Row(f"The same, p99 of {len(ours)}", [p99(ours)], "git's p99", [p99(theirs)], 1 / 10)
