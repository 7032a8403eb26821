"""Lets threads that write at about the same time share one commit, and one flush to disk.

1. One of them leads: it runs all their writes in one transaction.
2. No caller returns before its write is durable, and no reader sees a write before that.
3. If anything fails, all of it is undone, and each runs its own alone and meets only its own error.
4. Those of the last group are likely to be back soon, so the next waits for as many, but for no
   longer than the last took: a second transaction would cost no more.
"""

import threading
import time
from collections.abc import Callable
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial

from meshnode.log.store import Log

MAX_WRITES = 16  # so that the transaction stays short

_MAX_PATIENCE_SECONDS = 0.02


@dataclass(slots=True, eq=False)
class _Write:
    action: Callable[[], object]
    is_done: bool = False


class Group:
    """The threads that share commits to one log."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._waiting: list[_Write] = []
        self._arrival = threading.Condition()
        self._leading = threading.Lock()
        self._expected = 0
        self._expected_by = 0.0

    def write(self, action: Callable[[], object]) -> None:
        """Calls `action` in a transaction, on any thread. It must be safe to repeat."""
        ours = _Write(partial(copy_context().run, action))
        if not self._log.database.is_held:  # or the leader would wait for us, and we for it
            with self._arrival:
                self._waiting.append(ours)
                self._arrival.notify()
            with self._leading:
                while ours in self._waiting:
                    self._lead()
        if not ours.is_done:
            with self._log.transaction():
                action()

    def _lead(self) -> None:
        with self._arrival:
            patience = self._expected_by - time.monotonic()
            self._arrival.wait_for(lambda: len(self._waiting) >= self._expected, patience)
            writes, self._waiting = self._waiting[:MAX_WRITES], self._waiting[MAX_WRITES:]
        started = time.monotonic()
        try:
            with self._log.transaction():
                for each in writes:
                    each.action()
        except KeyboardInterrupt:
            raise
        except BaseException:  # it may be another's, who will meet it again
            return
        for each in writes:
            each.is_done = True
        now = time.monotonic()
        self._expected = min(len(writes) + len(self._waiting), MAX_WRITES)
        self._expected_by = now + min(now - started, _MAX_PATIENCE_SECONDS)
