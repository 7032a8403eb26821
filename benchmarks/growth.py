"""The join of `benchmarks.join`, at ten times the history.

The peak is the resident memory of the largest of the new node's processes.
"""

from collections.abc import Iterator

from benchmarks.join import joining
from benchmarks.notes import NOTES
from benchmarks.timing import Row, in_turns, repeats, scaled

ROUNDS = 3


def rows() -> Iterator[Row]:
    count = scaled(NOTES)
    with joining(10 * count) as large, joining(count) as small:
        joins = in_turns(repeats(ROUNDS), large, small)
    long, short = ([each.seconds for each in column] for column in joins)
    measure = f"`join` on {10 * count:,} commits, then `context` and `search`"
    yield Row(measure, long, f"on {count:,}", short, 12)
    long, short = ([each.peak_megabytes for each in column] for column in joins)
    yield Row("Its peak memory", long, f"on {count:,}", short, 1.5, "MB")
