"""Keeps an instance's Procrastinate jobs in line with its state, in the same transaction.

Each job has a key, and is deferred only if the instance has none with that key. The instance's
lock makes that safe. Procrastinate's queueing locks do not serve: they miss a job that is running.
"""

from collections.abc import Sequence
from typing import Any

import procrastinate

from meshnode.base import times
from meshnode.errors import StorageError
from meshnode.workflows.driver import Driver
from meshnode.workflows.engine import Job, continuations
from meshnode.workflows.instances import Instance
from meshnode.workflows.postgres.connections import Connection, Connections
from meshnode.workflows.stored_instance import Lane

DRIVE = "meshnode.drive"
WORK = "meshnode.work"

_WAKE = "wake"

# A drive that is under way may have read the instance already, so it stands in for no other.
_HELD = """
SELECT id, args ->> 'key', status = 'todo' FROM procrastinate_jobs
WHERE args ->> 'locator' = %s AND (status = 'todo' OR status = 'doing' AND task_name = %s)
"""
_DROP = "DELETE FROM procrastinate_jobs WHERE id = %s AND status = 'todo'"


def queue_of(workflow: str, version: int | None) -> str:
    """Returns a version's queue. A worker takes jobs only for the versions that it has."""
    return f"{workflow}@{version}"


class Jobs:
    """The `JobRunner` that defers Procrastinate jobs."""

    driver: Driver

    def __init__(self, database: Connections) -> None:
        self._database = database
        # It is never opened, because each call brings its connection.
        self._app = procrastinate.App(connector=procrastinate.SyncPsycopgConnector())

    def wake(self, locator: str) -> None:
        with self._database.connection() as db:
            held = {key for _, key, _ in db.execute(_HELD, [locator, WORK])}
            if _WAKE not in held and (found := self.driver.load(locator)):
                self._defer(db, DRIVE, found[1], _WAKE)

    def schedule(
        self, instance: Instance, lane: Lane, jobs: Sequence[Job], due_at: int | None
    ) -> None:
        steps = {_key(instance, job): job for job in jobs}
        timers = {} if due_at is None else {f"timer {due_at}": due_at}
        wanted = {*steps, *timers} if instance.is_closed else {*steps, *timers, _WAKE}
        with self._database.connection() as db:
            for id_, key, is_queued in db.execute(_HELD, [instance.locator, WORK]).fetchall():
                steps.pop(key, None)
                timers.pop(key, None)
                if is_queued and key not in wanted:
                    db.execute(_DROP, [id_])
            for key, job in steps.items():
                self._defer(db, WORK, instance, key, lane=list(lane), **job._asdict())
            for key, at in timers.items():
                self._defer(db, DRIVE, instance, key, at)

    def catch_up(self) -> None:
        """Does nothing, since the worker processes run what is due."""

    def _defer(
        self,
        db: Connection,
        task: str,
        instance: Instance,
        key: str,
        at: int | None = None,
        **arguments: Any,
    ) -> None:
        """Queues a Procrastinate job. Its tags are only there for whoever watches the queue."""
        workflow = self.driver.definition(instance.workflow, instance.version)
        deferrer = self._app.configure_task(
            task,
            queue=queue_of(instance.workflow, instance.version),
            schedule_at=None if at is None else times.to_datetime(min(at, times.LATEST)),
            connection=db,
        )
        tags: list[Any] = list(workflow.tags if workflow else instance.tags)
        try:
            deferrer.defer(locator=instance.locator, key=key, tags=tags, **arguments)
        except procrastinate.exceptions.ConnectorException as error:
            raise StorageError(f"PostgreSQL: {error.__cause__}") from None


def _key(instance: Instance, job: Job) -> str:
    """Returns the key that tells a job from the instance's others."""
    return f"{job.step} {job.attempt} {instance.started_at} {continuations(instance)}"
