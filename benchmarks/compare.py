"""Time one small divergence on a short and on a long history.

The cost of a comparison should follow the divergence, so the ratio should be close to 1.
"""

import timeit
from collections.abc import Callable, Iterator

from benchmarks.timing import Row, in_turns, repeats, scaled
from meshnode.dag import Relation, Vertex, compare

SHORT_HISTORY = 100
LONG_HISTORY = 100_000
BRANCH_LENGTH = 3
CALLS = 200
ROUNDS = 50

Name = tuple[str, int]


def fork(history: int) -> Callable[[], float]:
    """Times comparing two short branches on top of a line of `history` vertices."""
    dag: dict[Name, Vertex[Name]] = {("trunk", 0): Vertex([], 0)}
    for depth in range(1, history):
        dag["trunk", depth] = Vertex([("trunk", depth - 1)], depth)
    heads = []
    for branch in "left", "right":
        head = ("trunk", history - 1)
        for depth in range(history, history + BRANCH_LENGTH):
            dag[branch, depth] = Vertex([head], depth)
            head = (branch, depth)
        heads.append({head})
    subject, other = heads
    assert compare(subject, other, dag.get).relation is Relation.DIVERGED
    return lambda: timeit.timeit(lambda: compare(subject, other, dag.get), number=CALLS) / CALLS


def rows() -> Iterator[Row]:
    length = scaled(LONG_HISTORY)
    long, short = in_turns(repeats(ROUNDS), fork(length), fork(SHORT_HISTORY))
    measure = f"Comparing two short branches on a history of {length:,}"
    yield Row(measure, long, f"of {SHORT_HISTORY}", short, None)
