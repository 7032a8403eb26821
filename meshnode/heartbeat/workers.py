"""Carries out operations. One stays open until its worker returns, so a crash repeats the work."""

import inspect
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress

from meshnode.errors import InputError, StorageError
from meshnode.heartbeat import operations
from meshnode.heartbeat.agenda import explain
from meshnode.heartbeat.enzymes import Worker
from meshnode.heartbeat.operations import Operations
from meshnode.log.store import Log


class Workers:
    def __init__(self, log: Log, node: object, workers: Callable[[], Mapping[str, Worker]]) -> None:
        self._log = log
        self._node = node
        self._workers = workers
        self._busy: set[str] = set()
        self._lock = threading.Lock()

    def work_through(self) -> bool:
        """Does what is open now on this thread, and tells whether there was anything."""
        jobs = self._open()
        for job in jobs:
            self._carry_out(*job)
        return bool(jobs)

    def start(self) -> None:
        """Gives what is open a thread each. Those do not keep the process from ending."""
        with self._lock:
            for job in self._open():
                self._busy.add(job[1])
                threading.Thread(target=self._run, args=job, name="worker", daemon=True).start()

    def _run(self, worker: Worker, id_: str) -> None:
        """What it has made possible starts at once, and does not wait for a beat."""
        with suppress(StorageError):  # the disk is full or the node is stopping; it stays open
            self._carry_out(worker, id_)
            self.start()

    def _open(self) -> list[tuple[Worker, str]]:
        busy = set(self._busy)  # taken first: one that is not busy by now has been closed
        with self._log.reading() as db:
            return [
                (worker, id_)
                for verb, worker in self._workers().items()
                for id_ in operations.open_ids(db, verb, worker.threads)
                if id_ not in busy
            ]

    def _carry_out(self, worker: Worker, id_: str) -> None:
        book = Operations(self._log)
        try:
            summary = worker.work(self._node, book.get(id_))
            if inspect.iscoroutine(summary):
                import trio

                coroutine = summary
                summary = trio.run(lambda: coroutine)
            if book.is_open(id_):
                book.close(id_, summary=summary)
        except StorageError:
            raise
        except (Exception, SystemExit) as error:
            with suppress(InputError):  # it was closed meanwhile
                book.close(id_, "failed", note=explain(error))
        finally:
            self._busy.discard(id_)
