"""`learn` on a node that is catching up on 200,000 commits, through its daemon or through `sync`.

The writes go on, 20 ms apart, from the first commit that arrives until the last. A stall delays
only one of them, so the slowest stands beside the p99.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import count

from benchmarks.notes import NOTES, notes
from benchmarks.sources import prepared
from benchmarks.timing import MESHNODE, Row, p99, scaled, seconds, serving, wait_until
from meshnode import MeshnodeError, Node
from meshnode.log import history

PAUSE_SECONDS = 0.02
LIMIT_SECONDS = 0.25

IsRunning = Callable[[], bool]
CatchUp = Callable[[Node, str], AbstractContextManager[IsRunning]]


@contextmanager
def by_daemon(node: Node, address: str) -> Iterator[IsRunning]:
    with serving(node, "--peer", address):
        yield lambda: node._folder.daemon_pid() is not None


@contextmanager
def by_sync(node: Node, address: str) -> Iterator[IsRunning]:
    command = [*MESHNODE, "--dir", node.path, "sync", address]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as sync:
        yield lambda: sync.poll() is None
    assert sync.returncode == 0, "`sync` failed"


def write_during(catch_up: CatchUp, commits: int) -> tuple[list[float], int]:
    """The time of each write, and how many of them failed."""
    samples, failures, numbers = [], [], count()
    (note,) = notes(1, seed=1)

    def write() -> None:
        try:
            node.memory.learn(f"{next(numbers)} {note.text}", subject=note.subject)
        except MeshnodeError as error:
            print(f"A write failed: {error}", file=sys.stderr)
            failures.append(error)

    def write_and_look() -> bool:
        samples.append(seconds(write))
        if not is_running():
            return True
        with node._log.database.reading() as db:  # a query would do work that a write is due
            return history.holds(db, wanted)

    with prepared(commits) as (source, node), serving(source) as address:
        node.memory.learn("The first write loads the code, so it does not count", subject="a.py")
        wanted, before = source._log.heads(), node.heads()
        with catch_up(node, address) as is_running:
            wait_until(lambda: node.heads() != before or not is_running(), "the first commit")
            wait_until(write_and_look, "the last commit", PAUSE_SECONDS)
        assert node.memory.count() == commits + 1 + len(samples) - len(failures)
    return samples, len(failures)


def rows() -> Iterator[Row]:
    commits = 10 * scaled(NOTES)
    limited = partial(Row, against="the limit", theirs=[LIMIT_SECONDS])
    for name, catch_up in ("a daemon", by_daemon), ("`sync`", by_sync):
        samples, failures = write_during(catch_up, commits)
        measure = f"`learn` while {name} takes in {commits:,} commits"
        yield limited(f"{measure}, p99", [p99(samples)], target=1)
        yield limited("The slowest of those", [max(samples)], target=None)
        yield Row("Those that failed", [failures], "all", [len(samples)], 0, "writes")
