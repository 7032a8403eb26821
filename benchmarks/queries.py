"""`context` and `related` in process, on a history of commits and on its newest tenth.

Both nodes are asked about the same files, at the time of the last commit. Of the files that changed
with others in that tenth, the busiest changed most often, and the typical one is the median.
"""

from collections import Counter
from collections.abc import Iterator
from functools import partial

from benchmarks.histories import commits
from benchmarks.timing import Row, in_turns, repeats, scratch, seconds
from meshnode import Node

COMMITS = 100_000
ROUNDS = 101


def rows() -> Iterator[Row]:
    history = commits(COMMITS)
    tenth, at = history[-len(history) // 10 :], history[-1]["at"]
    changed = [each["data"]["files"] for each in tenth]
    ranked = Counter(f for files in changed if 2 <= len(set(files)) <= 20 for f in files)
    names = [name for name, _ in ranked.most_common()]
    files = {"a typical file": names[len(names) // 2], "the busiest file": names[0]}
    with scratch() as top, Node.init(top / "long") as large, Node.init(top / "short") as small:
        for node, part in (large, history), (small, tenth):
            node.memory.ingest(part)
            assert node.memory.context(names[0], at=at).relationships
            assert node.memory.related(names[0], at=at)
        for query in "context", "related":
            for which, file in files.items():
                asks = [partial(getattr(n.memory, query), file, at=at) for n in (large, small)]
                long, short = in_turns(repeats(ROUNDS), *(partial(seconds, ask) for ask in asks))
                measure = f"`{query}` on {which}, of {len(history):,} commits"
                yield Row(measure, long, f"of {len(tenth):,}", short, 1.5)
