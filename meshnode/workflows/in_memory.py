"""Workflows for scripts and tests: kept in memory, and run by whoever calls."""

import json
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

from meshnode.base import times
from meshnode.errors import NotFoundError
from meshnode.workflows.api import Workflows
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.driver import Driver
from meshnode.workflows.engine import Job
from meshnode.workflows.instances import Instance
from meshnode.workflows.stored_instance import Fields, Lane

_THREADS = 8


def in_memory(*workflows: Workflow, clock: times.Clock = times.system_clock) -> Workflows:
    """Returns `Workflows` that keep their instances in memory, for scripts and tests.

    Each call runs whatever is due before it returns, and `wait` also sits out timers.
    """
    runner = _Inline()
    runner.driver = Driver(_Dictionary(), runner, OneOwner("local"), clock)
    facade = Workflows(runner.driver)
    facade.register(*workflows)
    return facade


class OneOwner:
    """The `Crew` outside a mesh, where one owner has every instance."""

    def __init__(self, name: str) -> None:
        self.own = name

    def find(self, name: str) -> str:
        if name != self.own:
            raise NotFoundError(f"outside a mesh there is no member {name}; leave `on` out")
        return name

    def name_of(self, id: str) -> str:
        return id


class _Dictionary:
    """The `Storage` in memory."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._fields: dict[str, dict[str, Any]] = {}

    def lock(self, value: str) -> AbstractContextManager[object]:
        return self._lock

    def get(self, locator: str) -> Fields | None:
        return self._fields.get(locator)

    def put(self, locator: str, fields: Fields) -> None:
        """Adds fields. They pass through JSON, so that they come back as from any other storage."""
        self._fields[locator] = self._fields.get(locator, {}) | json.loads(json.dumps(fields))

    def delete(self, locator: str) -> None:
        del self._fields[locator]

    def scan(self, prefix: str) -> Iterator[tuple[str, Fields]]:
        with self._lock:
            return iter(sorted(each for each in self._fields.items() if each[0].startswith(prefix)))


class _Inline:
    """The `JobRunner` that does the work within `catch_up`."""

    driver: Driver

    def __init__(self) -> None:
        self._due: dict[str, int] = {}
        self._jobs: dict[tuple[str, Lane, Job], None] = {}
        self._busy = threading.Lock()

    def wake(self, locator: str) -> None:
        self._due[locator] = 0

    def schedule(
        self, instance: Instance, lane: Lane, jobs: Sequence[Job], due_at: int | None
    ) -> None:
        self._jobs |= dict.fromkeys((instance.locator, lane, job) for job in jobs)
        if due_at is not None:
            self._due[instance.locator] = due_at

    def catch_up(self) -> None:
        if not self._busy.acquire(blocking=False):  # a step has called, or another thread is at it
            return
        try:
            with ThreadPoolExecutor(_THREADS) as pool:
                while self._drive_due() or self._jobs:
                    jobs, self._jobs = self._jobs, {}
                    list(pool.map(lambda job: self.driver.work(*job), jobs))
        finally:
            self._busy.release()

    def _drive_due(self) -> bool:
        now = self.driver.clock()
        due = [locator for locator, at in list(self._due.items()) if at <= now]
        for locator in due:
            del self._due[locator]
            self.driver.drive(locator)
        return bool(due)
