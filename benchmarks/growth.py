"""The join of `benchmarks.join`, at ten times the history.

The peak is the resident memory of the largest of the new node's processes, of which `join` has
two at once.
"""

from collections.abc import Iterator
from functools import partial

from benchmarks.join import flushed, joining
from benchmarks.notes import NOTES, notes
from benchmarks.peers import git
from benchmarks.timing import Row, in_turns, repeats, scaled

ROUNDS = 3


def rows() -> Iterator[Row]:
    count = scaled(NOTES)
    *_, last = notes(10 * count)
    clone = partial(flushed, partial(git.clone, git.origin(10 * count), last))
    with joining(10 * count) as large, joining(count) as small:
        *joins, clones = in_turns(repeats(ROUNDS), large, small, clone)
    long, short = ([each.seconds for each in column] for column in joins)
    measure = f"`join` on {10 * count:,} commits, then `context` and `search`"
    yield Row(measure, long, "git clone", clones, 1)
    yield Row("The same", long, f"on {count:,}", short, 12)
    long, short = ([each.peak_megabytes for each in column] for column in joins)
    yield Row("Its peak memory", long, f"on {count:,}", short, 1.5, "MB")
