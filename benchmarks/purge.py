"""Purging notes from a large node and reading again, beside the time that ingesting them took.

Each time ends with a `context` and a `search`, so whatever a purge leaves to readers is within it.
"""

import random
from collections.abc import Iterator, Sequence
from functools import partial

from benchmarks.notes import Note, notes
from benchmarks.timing import Row, repeats, scaled, scratch, seconds
from meshnode import Node

NOTES = 100_000
PURGED_AT_ONCE = 10_000
ROUNDS = 3


def read(node: Node, note: Note, *, is_found: bool) -> None:
    node.memory.context(note.subject)
    assert (note.text in [hit.text for hit in node.memory.search(note.query)]) == is_found


def ingest(node: Node, history: Sequence[Note]) -> None:
    node.memory.ingest([note.occurrence for note in history])
    read(node, history[-1], is_found=True)


def purge(node: Node, chosen: Sequence[tuple[str, Note]]) -> None:
    node._log.purge_all(event_id for event_id, _ in chosen)
    read(node, chosen[0][1], is_found=False)


def rows() -> Iterator[Row]:
    history, many = list(notes(scaled(NOTES))), scaled(PURGED_AT_ONCE)
    ingests, singles, bulks = [], [], []
    for seed in range(repeats(ROUNDS)):
        with scratch() as top, Node.init(top) as node:
            ingests.append(seconds(partial(ingest, node, history)))
            ids = [event.id for event in reversed(node.recent(len(history)))]
            chosen = random.Random(seed).sample(list(zip(ids, history, strict=True)), many + 1)
            singles.append(seconds(partial(purge, node, chosen[:1])))
            bulks.append(seconds(partial(purge, node, chosen[1:])))
    among = f"among {len(history):,} notes, and the next read"
    yield Row(f"One `purge` {among}", singles, "ingesting them all", ingests, 0.1)
    yield Row(f"`purge` of {many:,} {among}", bulks, "ingesting them all", ingests, 1)
