"""One `ingest` of all the notes into an empty node, in process, as the floor is.

A first `context` and `search` are part of the time, so every index is built within it. Like
the floor, it runs outside any work tree, where a query has no code to check the notes against.
"""

from collections.abc import Iterator, Sequence
from contextlib import chdir
from functools import partial

from benchmarks.notes import NOTES, Note, notes
from benchmarks.peers import floor
from benchmarks.timing import Row, in_turns, repeats, scaled, scratch, seconds
from meshnode import Node

ROUNDS = 7


def ingest(history: Sequence[Note]) -> float:
    occurrences, last = [note.occurrence for note in history], history[-1]

    def fill() -> None:
        assert node.memory.ingest(occurrences).added == len(history)
        assert node.memory.context(last.subject).relationships
        assert last.text in [hit.text for hit in node.memory.search(last.query)]

    with scratch() as top, chdir(top), Node.init(top) as node:
        return seconds(fill)


def rows() -> Iterator[Row]:
    history = list(notes(scaled(NOTES)))
    samplers = partial(ingest, history), partial(floor.store_all, history)
    ours, theirs = in_turns(repeats(ROUNDS), *samplers)
    yield Row(f"`ingest` of {len(history):,} notes, ready to query", ours, "the floor", theirs, 2)
