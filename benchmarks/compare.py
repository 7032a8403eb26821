"""Time one small divergence on a short and on a long history: `python benchmarks/compare.py`.

The cost of a comparison should follow the divergence, so the ratio should be close to 1.
"""

import timeit

from meshnode.dag import Relation, Vertex, compare

SHORT_HISTORY = 100
LONG_HISTORY = 100_000
BRANCH_LENGTH = 3
CALLS = 200
ROUNDS = 50

Name = tuple[str, int]


def fork(history: int) -> timeit.Timer:
    """A timer for comparing two short branches on top of a line of `history` vertices."""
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
    return timeit.Timer(lambda: compare(subject, other, dag.get))


def main() -> None:
    timers = {history: fork(history) for history in (SHORT_HISTORY, LONG_HISTORY)}
    best_seconds = dict.fromkeys(timers, float("inf"))
    # The sizes take turns, so that a busy spell of the machine slows both alike.
    for _ in range(ROUNDS):
        for history, timer in timers.items():
            best_seconds[history] = min(best_seconds[history], timer.timeit(CALLS) / CALLS)

    print(f"Comparing two branches of {BRANCH_LENGTH} vertices, best of {ROUNDS} rounds")
    for history, seconds in best_seconds.items():
        print(f"  history of {history:>7,}: {seconds * 1e6:6.1f} µs")
    print(f"  ratio: {best_seconds[LONG_HISTORY] / best_seconds[SHORT_HISTORY]:.2f}")


if __name__ == "__main__":
    main()
