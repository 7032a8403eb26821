"""`Workflows` on one database, which owns every instance in it."""

import threading
from datetime import timedelta
from typing import Self

from meshnode.errors import InputError, NotFoundError
from meshnode.workflows.api import Workflows
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.driver import Driver
from meshnode.workflows.in_memory import OneOwner
from meshnode.workflows.postgres.connections import Connections
from meshnode.workflows.postgres.runner import Jobs, WorkerProcess
from meshnode.workflows.postgres.storage import Rows

STALLED_AFTER = timedelta(seconds=30)


class PostgresWorkflows(Workflows):
    """`Workflows` in a PostgreSQL database. Threads may share it. Close it, or use `with`."""

    def __init__(self, dsn: str, *workflows: Workflow) -> None:
        self._database = database = Connections(dsn)
        runner = Jobs(database)
        runner.driver = Driver(Rows(database), runner, OneOwner("postgres"), database.now)
        super().__init__(runner.driver)
        try:
            self.register(*workflows)
        except InputError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the connections to the database."""
        self._database.close()

    def work(
        self, *, stalled_after: timedelta = STALLED_AFTER, stop: threading.Event | None = None
    ) -> None:
        """Runs the registered workflows until `stop` is set, or SIGINT or SIGTERM arrives.

        It takes over the jobs of any worker that has been silent for `stalled_after`.
        """
        if not self._driver.definitions:
            raise NotFoundError("a worker needs a workflow; name its file in the `plugins` setting")
        if stalled_after <= timedelta():
            raise InputError("a worker counts as stalled only after some time; give more than 0s")
        worker = WorkerProcess(self._driver, self._database.conninfo, stalled_after)
        worker.run(stop or threading.Event())
