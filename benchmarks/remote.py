"""Sync through a git remote: how soon, how many pushes, and what a long history costs."""

from collections.abc import Iterator

from benchmarks import remote_growth, remote_pace
from benchmarks.timing import Row


def rows() -> Iterator[Row]:
    yield from remote_pace.two_daemons()
    yield from remote_pace.twenty_members()
    yield from remote_growth.rows()
