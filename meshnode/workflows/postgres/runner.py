"""Queues an instance's jobs with Procrastinate, and runs them in a worker process.

`Jobs` keeps the queue in line with the instance's state, in the same transaction.
Each job has a key, and is deferred only if the instance has none with that key. The instance's
lock makes that safe. Procrastinate's queueing locks do not serve: they miss a job that is running.

`WorkerProcess` is the one place with an asyncio loop; steps run on threads beside it.
"""

import asyncio
import logging
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from typing import Any

import procrastinate
import psycopg
from procrastinate import JobContext
from procrastinate.exceptions import ConnectorException

from meshnode.base import system, times
from meshnode.errors import StorageError
from meshnode.workflows import engine
from meshnode.workflows.driver import Driver, Failure
from meshnode.workflows.engine import Job, continuations
from meshnode.workflows.instances import Instance
from meshnode.workflows.postgres.connections import (
    LOCK,
    Connection,
    Connections,
    lock_number,
    translated,
)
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

MAX_INTERRUPTIONS = 5  # of one attempt; more, and the step itself is the likely cause

_HEARTBEATS_PER_STALL = 6
_POLL_SECONDS = 1.0  # a new job is announced, but one that falls due is not
_SPARE_THREADS = 2

_log = logging.getLogger(__name__)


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


class WorkerProcess:
    """Runs one Procrastinate worker for each workflow, each with its own `concurrency`."""

    def __init__(self, driver: Driver, conninfo: str, stalled_after: timedelta) -> None:
        self._driver = driver
        self._stall_seconds = stalled_after.total_seconds()
        self._beat_seconds = self._stall_seconds / _HEARTBEATS_PER_STALL
        self._slots = {
            name: versions[max(versions)].concurrency
            for name, versions in driver.definitions.items()
        }
        self._conninfo = conninfo
        self._ids: set[int] = set()
        self._connector = procrastinate.PsycopgConnector(conninfo=conninfo, min_size=2, max_size=4)
        self._app = procrastinate.App(connector=self._connector)
        again = procrastinate.RetryStrategy(wait=1, retry_exceptions=[StorageError])
        self._app.task(name=DRIVE, retry=again)(self._drive)
        self._app.task(name=WORK, retry=again, pass_context=True)(self._work)

    def run(self, stop: threading.Event) -> None:
        self._take_stock()
        try:
            with translated():
                asyncio.run(self._serve(stop))
        except ConnectorException as error:
            raise StorageError(f"PostgreSQL: {error.__cause__}") from None

    def _take_stock(self) -> None:
        """Goes on with instances that were blocked, or whose job failed or was deleted."""
        driver, now = self._driver, self._driver.clock()
        for stored, instance in driver.scan():
            if driver.definition(instance.workflow, instance.version) and (
                engine.jobs(instance) or driver.has_news(stored, instance, now)
            ):
                driver.drive(stored.locator)

    def _drive(self, locator: str, **_: object) -> None:
        self._driver.drive(locator)

    def _work(
        self,
        context: JobContext,
        /,
        locator: str,
        lane: tuple[int, str],
        step: str,
        attempt: int,
        **_: object,
    ) -> None:
        if context.job.worker_id is not None:
            self._ids.add(context.job.worker_id)
        if context.job.attempts < MAX_INTERRUPTIONS:
            self._driver.work(locator, Lane(*lane), Job(step, attempt))
        else:
            problem = f"it was interrupted {MAX_INTERRUPTIONS} times, and may be killing its worker"
            self._driver.settle(locator, Lane(*lane), Job(step, attempt), Failure(problem))

    async def _serve(self, stop: threading.Event) -> None:
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(sum(self._slots.values()) + _SPARE_THREADS))
        if threading.current_thread() is threading.main_thread():
            _stop_on_signal(loop, stop)
        async with self._app.open_async():
            tending = asyncio.create_task(self._tend())
            workers = [asyncio.create_task(self._take_jobs(name)) for name in self._slots]
            workers.append(asyncio.create_task(self._watch()))
            while not stop.is_set() and not any(each.done() for each in (tending, *workers)):
                await asyncio.sleep(min(_POLL_SECONDS, self._beat_seconds) / 4)
            ends = [*await _cancelled(workers), *await _cancelled([tending])]
        if failure := next((end for end in ends if isinstance(end, Exception)), None):
            raise failure
        if not stop.is_set():
            raise StorageError("the worker lost PostgreSQL; start it again, and it carries on")

    async def _take_jobs(self, name: str) -> None:
        await self._app.run_worker_async(
            name=name,
            queues=[queue_of(name, version) for version in self._driver.definitions[name]],
            concurrency=self._slots[name],
            delete_jobs="successful",
            install_signal_handlers=False,
            fetch_job_polling_interval=min(_POLL_SECONDS, self._beat_seconds),
            update_heartbeat_interval=self._beat_seconds,
            stalled_worker_timeout=self._stall_seconds,
        )

    async def _watch(self) -> None:
        """Returns when the server is lost. Procrastinate would go on, maybe deaf to new jobs."""
        async with await psycopg.AsyncConnection.connect(self._conninfo, autocommit=True) as db:
            with suppress(psycopg.OperationalError):
                while await db.execute("SELECT 1"):
                    await asyncio.sleep(self._beat_seconds)
        _log.warning("lost PostgreSQL; stopping, once the steps under way have finished")

    async def _tend(self) -> None:
        """Keeps this process's heartbeats fresh, and recovers other workers' stalled jobs."""
        while True:
            try:
                # Procrastinate's own heartbeat ends when it is told to stop, though steps run on.
                for id_ in list(self._ids):
                    await self._app.job_manager.update_heartbeat(id_)
                await self._recover()
            except (ConnectorException, psycopg.Error) as error:
                _log.warning("could not look for stalled jobs: %s", error.__cause__ or error)
            await asyncio.sleep(self._beat_seconds)

    async def _recover(self) -> None:
        """Queues stalled jobs again.

        It holds a lock, or a second worker would put back a job that a third has just taken.
        """
        manager = self._app.job_manager
        async with self._connector.pool.connection() as db:
            await db.execute(LOCK, [lock_number("/recovery")])
            for job in await manager.get_stalled_jobs(seconds_since_heartbeat=self._stall_seconds):
                await manager.retry_job(job)
                _log.warning("queued a stalled job of %s again", job.task_kwargs.get("locator"))


async def _cancelled(tasks: list[asyncio.Task[None]]) -> list[BaseException | None]:
    """Cancels tasks and waits for them. A Procrastinate worker first finishes its jobs."""
    for task in tasks:
        task.cancel()
    return await asyncio.gather(*tasks, return_exceptions=True)


def _stop_on_signal(loop: asyncio.AbstractEventLoop, stop: threading.Event) -> None:
    def handle() -> None:
        stop.set()
        _log.warning("stopping, once the steps under way have finished")

    system.on_first_stop_signal(loop, handle)
