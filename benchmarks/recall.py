"""Recall at 10 of `related`, beside a plain count of shared commits.

    python -m benchmarks.recall HISTORY...

A history is a git repository, or a file of `vcs.commit` occurrences, oldest first.
"""

import statistics
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path

from benchmarks.histories import Commit, read
from benchmarks.timing import scratch
from meshnode import Node

QUESTIONS = 500
PLACES = 10


def scores(commits: list[Commit]) -> Iterator[tuple[float, float]]:
    """Before each of the last commits of 2 to 20 files, asks about one and looks for the rest."""
    paired = [index for index, each in enumerate(commits) if 2 <= len(each["data"]["files"]) <= 20]
    asked, ingested = set(paired[-QUESTIONS:]), 0
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    with scratch() as folder, Node.init(folder) as node:
        for index in paired:
            files = sorted(commits[index]["data"]["files"])
            file = files[index % len(files)]
            if index in asked and counts[file]:
                node.memory.ingest(commits[ingested:index])
                ingested = index
                ours = node.memory.related(file, PLACES, at=commits[index]["at"])
                plain = [name for name, _ in counts[file].most_common(PLACES)]
                possible = min(PLACES, len(files) - 1)
                yield len({*ours} & {*files}) / possible, len({*plain} & {*files}) / possible
            for one, other in permutations(files, 2):
                counts[one][other] += 1


def main(histories: list[str]) -> None:
    print("| History | `related` | Plain count | Ratio |\n| --- | --- | --- | --- |")
    means = []
    for history in map(Path, histories):
        means.append([*map(statistics.mean, zip(*scores(read(history)), strict=True))])
        _print_row(history.name.partition(".")[0], *means[-1])
    _print_row("Mean", *map(statistics.mean, zip(*means, strict=True)))


def _print_row(name: str, ours: float, plain: float) -> None:
    print(f"| {name} | {ours:.3f} | {plain:.3f} | {ours / plain:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or sys.exit(__doc__))
