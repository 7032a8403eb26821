"""Commits from one peer that wait for their parents."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import accumulate

from meshnode.log import history, signatures
from meshnode.log.commits import Commit
from meshnode.log.store import Log

MAX_STAGED_COMMITS = 1024
MAX_STAGED_BYTES = 8 << 20

_STEP_EVENTS = 512  # about as long as a local writer has to wait
# Once a writer has waited. It is slower overall, since each page is written more often.
_CONTENDED_STEP_EVENTS = 128


class Staging:
    """Holds one peer's commits until their parents arrive.

    It lives in memory and is bounded. What it drops is not lost: the peer still has it.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        self._waiting: list[Commit] = []
        self._step_events = _STEP_EVENTS

    def __len__(self) -> int:
        return len(self._waiting)

    def missing(self) -> frozenset[bytes]:
        """The parents that the waiting commits name, other than those that wait too."""
        parents = frozenset(parent for commit in self._waiting for parent in commit.parents)
        return parents - {commit.id for commit in self._waiting}

    def is_ready(self) -> bool:
        """Whether some waiting commit now has all of its parents."""
        if not self._waiting:
            return False
        with self._log.reading() as db:
            held = history.places(db, self.missing())
        return any(all(each in held for each in commit.parents) for commit in self._waiting)

    def offer(self, commits: Sequence[Commit] = ()) -> list[range]:
        """Stores what it can of the new and the waiting commits, and returns their positions.

        One long transaction is fastest, so it ends early only when another writer is waiting.
        """
        unique = {commit.id: commit for commit in (*self._waiting, *commits)}
        steps = deque(self._steps(_parents_first(unique)))
        stored: list[range] = []
        waiting: list[Commit] = []
        is_contended = False
        while steps:
            with self._log.database.writing():
                receipts = [self._log.receive(steps.popleft())]
                while steps and not self._log.database.is_awaited:
                    receipts.append(self._log.receive(steps.popleft()))
            is_contended |= bool(steps)
            stored += [receipt.stored for receipt in receipts if receipt.stored]
            waiting += [commit for receipt in receipts for commit in receipt.waiting]
        self._step_events = _CONTENDED_STEP_EVENTS if is_contended else _STEP_EVENTS
        sizes = accumulate(commit.signed.size for commit in waiting[:MAX_STAGED_COMMITS])
        self._waiting = waiting[: sum(size <= MAX_STAGED_BYTES for size in sizes)]
        return stored

    def _steps(self, commits: Sequence[Commit]) -> Iterator[Sequence[Commit]]:
        """Cuts commits into steps.

        Any may be the last to be stored, so each is authenticated alone.
        """
        start = events = 0
        for end, commit in enumerate(commits[:-1], 1):
            events += len(commit.events) or 1
            if events >= self._step_events:
                signatures.authenticate(commits[start:end], self._log.mesh)
                yield commits[start:end]
                start, events = end, 0
        yield commits[start:]


def _parents_first(commits: dict[bytes, Commit]) -> list[Commit]:
    """Sorts commits, in the peer's order if it can: an admission stays before what it allows."""
    later = set(commits)
    for commit in commits.values():
        later.remove(commit.id)
        if not later.isdisjoint(commit.parents):
            return sorted(commits.values(), key=lambda commit: commit.depth)
    return list(commits.values())
