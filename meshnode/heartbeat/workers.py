"""Carries out operations. One stays open until its worker returns, so a crash repeats the work.

1. A verb has a pool of threads. It takes the highest priority first, and then the oldest.
2. Work that has set the state `processing` must do so again every 30 seconds. After 90 silent ones
   its thread is given up, and another takes the operation.
3. An operation that has been found open at five starts may be what ends the node, and is cancelled.
"""

import inspect
import itertools
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from contextvars import Context
from typing import NamedTuple

from meshnode.base import times
from meshnode.errors import InputError, StorageError
from meshnode.heartbeat import operations
from meshnode.heartbeat.enzymes import Worker
from meshnode.heartbeat.operations import Operation, Operations
from meshnode.heartbeat.run_beat import explain
from meshnode.log.store import Log

PULSE = 30 * times.SECOND
SILENCE = 90 * times.SECOND
MAX_RESTARTS = 5

_RESUMED = "resumed"


class _Lease(NamedTuple):
    worker: Worker
    id: str
    number: int
    since: int
    is_resumed: bool


class Workers:
    """The threads of one process that carry out operations."""

    def __init__(self, log: Log, node: object, workers: Callable[[], Mapping[str, Worker]]) -> None:
        self._log = log
        self._node = node
        self._workers = workers
        self._busy: dict[str, _Lease] = {}
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()
        self._last_inherited: int | None = None

    def work_through(self) -> bool:
        """Does what is open now on this thread, and tells whether there was anything."""
        leases = self._open()
        for lease in leases:
            self._carry_out(lease)
        return bool(leases)

    def start(self) -> None:
        """Gives each open operation a thread. Those do not keep the process from ending."""
        self._spawn(self._claim())

    def _spawn(self, leases: Iterable[_Lease]) -> None:
        for lease in leases:
            try:
                threading.Thread(target=self._run, args=[lease], daemon=True).start()
            except RuntimeError:  # the machine has no thread to spare; the next beat tries again
                self._release(lease)

    def _release(self, lease: _Lease) -> None:
        with self._lock:
            if self._busy.get(lease.id) is lease:
                del self._busy[lease.id]

    def _run(self, lease: _Lease) -> None:
        """Carries out an operation, and then the next open one, without waiting for a beat."""
        with suppress(StorageError):  # the disk is full or the node is stopping; it stays open
            while True:
                threading.current_thread().name = f"{lease.worker.verb} {lease.number}"
                try:
                    Context().run(self._carry_out, lease)  # nothing carries over from the last
                finally:
                    self._release(lease)
                if not (following := self._claim()):
                    return
                lease, *others = following
                self._spawn(others)

    def _claim(self) -> list[_Lease]:
        with self._lock:
            if self._last_inherited is None:
                with self._log.reading() as db:
                    self._last_inherited = operations.last_number(db)
            leases = self._open()
            self._busy |= {lease.id: lease for lease in leases}
        return leases

    def _open(self) -> list[_Lease]:
        now, leases = self._log.clock(), []
        inherited = self._last_inherited or 0  # up to this number, they are from before our start
        with self._log.reading() as db:
            for id_ in [id_ for id_, each in self._busy.items() if each.since < now - SILENCE]:
                if operations.is_silent(db, id_, now - SILENCE):
                    del self._busy[id_]
            waiting = operations.open_verbs(db)
            for verb, worker in self._workers().items():
                free = worker.threads - sum(each.worker is worker for each in self._busy.values())
                if verb in waiting and free > 0:
                    first = operations.first_open(db, verb, worker.threads)
                    idle = [(number, id_) for number, id_ in first if id_ not in self._busy]
                    leases += [
                        _Lease(worker, id_, next(self._numbers), now, number <= inherited)
                        for number, id_ in idle[:free]
                    ]
        return leases

    def _carry_out(self, lease: _Lease) -> None:
        book, id_ = Operations(self._log), lease.id
        try:
            operation = book.get(id_)
            if lease.is_resumed and not self._resume(book, operation):
                return
            summary = lease.worker.work(self._node, operation)
            if inspect.iscoroutine(summary):
                import trio

                coroutine = summary
                summary = trio.run(lambda: coroutine)
            if book.is_open(id_):
                book.close(id_, summary=summary)
        except (StorageError, KeyboardInterrupt):
            raise
        except BaseException as error:
            with suppress(InputError):  # it was closed meanwhile
                book.close(id_, "failed", note=explain(error))

    def _resume(self, book: Operations, operation: Operation) -> bool:
        restarts = max(
            (each.code for each in operation.history if each.state == _RESUMED), default=0
        )
        if restarts >= MAX_RESTARTS:
            book.close(operation.id, "cancelled", note=f"the node stopped in it {restarts} times")
        elif operation.mode != "direct":
            book.set_state(operation.id, _RESUMED, code=restarts + 1)
        return restarts < MAX_RESTARTS
