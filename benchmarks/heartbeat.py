"""Impulses through real beats, with the ledger on and each beat durable."""

from collections.abc import Iterator
from functools import partial

from benchmarks.timing import Row, in_turns, repeats, scaled, scratch, seconds
from meshnode import Node
from meshnode.heartbeat import Beat, Impulse, enzyme

PER_SECOND = 10_000


def dispatch(enzymes: int, impulses: int) -> float:
    """Each impulse is emitted, stored and taken up, has its own target, and runs one enzyme."""
    runs = []

    @enzyme("/start")
    def flood(beat: Beat, impulse: Impulse) -> None:
        for number in range(impulses):
            beat.emit(f"/kind/{number % enzymes}/done", f"/item/{number}")

    def react(beat: Beat, impulse: Impulse) -> None:
        runs.append(impulse)

    with scratch() as folder, Node.init(folder) as node:
        declared = [enzyme(f"/kind/{n}/*", name=f"enzyme{n}")(react) for n in range(enzymes)]
        node.heartbeat.register(flood, *declared)
        node.heartbeat.emit("/start")
        elapsed = seconds(node.heartbeat.settle)
    assert len(runs) == impulses
    return elapsed


def rows() -> Iterator[Row]:
    impulses = scaled(20_000)
    few, many = in_turns(repeats(5), *(partial(dispatch, count, impulses) for count in (10, 1000)))
    yield Row(f"{impulses:,} no-op impulses", few, "at 10,000 a second", [impulses / PER_SECOND], 1)
    yield Row("The same with 1,000 enzymes", many, "with 10", few, 2)
