"""How the cost of edits, of merges and of an ephemeral write follows the size of the history."""

import json
import random
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import count

from benchmarks.notes import notes
from benchmarks.timing import (
    Row,
    batches,
    in_turns,
    pair,
    repeats,
    run,
    scaled,
    seconds,
    serving,
    take,
)
from meshnode import Node
from meshnode.records import Increment, Splice, Text

TEXT_BYTES = 17_000


def edit(node: Node, times: int) -> None:
    """Each edit is a commit of its own. Only the flush to disk is shared, to set up sooner."""
    with node._log.database.writing():
        for number in range(times):
            node.records.put("notes", "one", {f"field{number % 10}": number, "edits": Increment()})


def merge_branches(length: int) -> float:
    with pair() as (a, b):
        edit(a, length)
        edit(b, length)
        elapsed = seconds(partial(take, a, batches(b, a)))
        assert a.records.get("notes", "one")["edits"] == 2 * length
        return elapsed


def concurrent_edit(a: Node, b: Node) -> float:
    """Both edit, and one takes the other's edit in and reads the result."""

    def meet() -> None:
        edit(a, 1)
        take(a, incoming)
        assert len(a.records.get("notes", "one").heads) == 2

    edit(b, 1)
    incoming = batches(b, a)
    elapsed = seconds(meet)
    take(b, batches(a, b))
    return elapsed


def ephemeral_write(token: str) -> float:
    report = {"type": "ci.run.failed", "data": {"task": "test", "files": ["src/file0.py"]}}
    environment = {"MESHNODE_INVITE": token}
    return seconds(partial(run, "ingest", "-", env=environment, stdin=json.dumps(report)))


def text_edits(node: Node, edits: int, is_whole: bool) -> list[list[float]]:
    """Times an edit of a text that has had so many, in turns with the first edit of a new one.

    Each changes one random word, and gives either the whole text or a splice. All are made by
    this process, which has the text's document in memory for 63 edits out of 64.
    """
    chance, keys = random.Random(1), map(str, count())
    first_words = " ".join(note.text for note in notes(200))[:TEXT_BYTES].split(" ")

    def change(key: str, words: list[str]) -> float:
        index, new = chance.randrange(len(words)), chance.choice(first_words)
        splice = Splice(new, sum(map(len, words[:index])) + index, len(words[index]))
        words[index] = new
        edit = Text(" ".join(words)) if is_whole else splice
        return seconds(partial(node.records.put, "texts", key, {"body": edit}))

    def first() -> float:
        node.records.put("texts", key := next(keys), {"body": Text(" ".join(first_words))})
        return change(key, [*first_words])

    node.records.put("texts", "worn", {"body": Text(" ".join(worn := [*first_words]))})
    with node._log.database.writing():
        for _ in range(edits):
            change("worn", worn)
    samples = in_turns(repeats(129), partial(change, "worn", worn), first)
    assert node.records.get("texts", "worn")["body"] == " ".join(worn)
    return samples


def rows() -> Iterator[Row]:
    edits = scaled(1000)
    measures = (f"An edit of a 17 kB text, after {edits:,} edits", "The same, given as a splice")
    for measure, is_whole in zip(measures, (True, False), strict=True):
        with pair() as (node, _):
            late, first = text_edits(node, edits, is_whole)
        yield Row(measure, late, "the first", first, 1.5)

    branch, history = scaled(1000), scaled(100_000)
    long, short = in_turns(repeats(3), *(partial(merge_branches, n) for n in (10 * branch, branch)))
    yield Row(f"Merging two branches of {10 * branch:,} events", long, f"of {branch:,}", short, 12)

    with pair() as large, pair() as small:
        for (a, b), events in ((large, history), (small, 100)):
            edit(a, events)
            take(b, batches(a, b))
        long, short = in_turns(
            repeats(21), partial(concurrent_edit, *large), partial(concurrent_edit, *small)
        )
    yield Row(f"A concurrent edit on a record of {history:,} events", long, "of 100", short, 2)

    with ExitStack() as stack:
        (full, _), (empty, _) = (stack.enter_context(pair()) for _ in range(2))
        full.memory.ingest(
            {
                "type": "context.learning",
                "data": {"subject": f"src/file{n % 500}.py", "text": f"{n}"},
            }
            for n in range(history)
        )
        for node in (full, empty):
            stack.enter_context(serving(node))
        tokens = [node.network.invite(ephemeral=True) for node in (full, empty)]
        long, short = in_turns(repeats(15), *(partial(ephemeral_write, token) for token in tokens))
    yield Row(f"An ephemeral `ingest` into {history:,} occurrences", long, "into none", short, 1.3)
