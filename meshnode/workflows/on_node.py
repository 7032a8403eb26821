"""`node.workflows`: workflows on a node's own records and heartbeat.

An instance is a record, a job is a heartbeat operation, and a timer is an impulse that waits in the
heartbeat's queue. A pool is the worker threads for one verb of operation. Tools use the same parts
for their runs, over a private collection.

`starts` lets a signal start a workflow.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from hashlib import blake2b
from typing import Any

from meshnode.base.secrets import mask
from meshnode.errors import ConflictError, InputError, MembershipError
from meshnode.heartbeat import Beat, Heartbeat, Impulse, Operation, Operations, queue
from meshnode.heartbeat.beat import BuiltInBeat
from meshnode.heartbeat.builtin_enzymes import STARTED, built_in
from meshnode.heartbeat.enzymes import Enzyme, Worker
from meshnode.heartbeat.log_signals import RETURNED
from meshnode.heartbeat.operations import CANCELLED, PROCESSING
from meshnode.heartbeat.queue import Waiting
from meshnode.log.database import Window
from meshnode.log.group_commit import Group
from meshnode.records import Record, Records, tables
from meshnode.records.labels import Label, Labels
from meshnode.records.store import LogStore
from meshnode.team import Role
from meshnode.team.membership import Team
from meshnode.workflows import engine, forks, instance_labels, stored_instance
from meshnode.workflows.api import AlreadyRunningError, Workflows
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.driver import Driver, Failure
from meshnode.workflows.engine import Job, continuations
from meshnode.workflows.instances import Instance
from meshnode.workflows.pages import Page
from meshnode.workflows.stored_instance import Fields, Lane, StoredInstance

COLLECTION = f"{tables.RESERVED}workflows"
DUE = "/workflow/due"  # the signal that an instance has something to do

_PAGE_RECORDS = 256
_AGAIN = ".again"  # ends the id of a job whose first operation served a history that has lost

Pool = tuple[str, int]  # an operation's verb and priority

Chosen = str | tuple[str, Mapping[str, object]] | None


class RecordStorage:
    """The `Storage` in one collection of records."""

    def __init__(
        self,
        team: Team,
        collection: str,
        *,
        private: bool = False,
        labels: Callable[[StoredInstance, Instance], Iterable[Label]] = instance_labels.of,
    ) -> None:
        self.team = team
        self.collection = collection
        self.private = private
        self.path = f"/records/{collection}/"  # and a locator make the target of its signals
        store = LogStore(team.log, team.names)
        self._records = Records(store, team.node, team.log.clock, reserved=True)
        self._labels_of = labels
        self.labels = Labels(team.log, collection, self._label)

    def _label(self, locator: str) -> list[Label]:
        with suppress(InputError):  # a malformed or deleted one is in no list
            if fields := self.get(locator):
                return list(self._labels_of(*stored_instance.parse(locator, fields, str)))
        return []

    def lock(self, value: str) -> AbstractContextManager[object]:
        return self.team.log.transaction()

    def get(self, locator: str) -> Fields | None:
        record = self._records.get(self.collection, locator, private=self.private)
        return None if record is None else self._fields(record)

    def _fields(self, record: Record) -> Fields:
        revisions = partial(self._records.history, self.collection, private=self.private)
        return forks.fields_of(record, lambda: revisions(record.key))

    def put(self, locator: str, fields: Fields) -> None:
        self._records.put(self.collection, locator, fields, private=self.private)

    def delete(self, locator: str) -> None:
        self._records.delete(self.collection, locator, private=self.private)

    def scan(self, prefix: str) -> Iterator[tuple[str, Fields]]:
        after = ""
        while True:
            page = self._records.list(
                self.collection,
                prefix=prefix,
                after=after,
                limit=_PAGE_RECORDS,
                private=self.private,
            )
            yield from ((record.key, self._fields(record)) for record in page)
            if len(page) < _PAGE_RECORDS:
                return
            after = page[-1].key


class OperationRunner:
    """The `JobRunner` that starts an operation for each job, in the pool that `pool_of` gives."""

    def __init__(self, storage: RecordStorage, pool_of: Callable[[Instance, Job], Pool]) -> None:
        self._log = storage.team.log
        self._path = storage.path
        self._pool_of = pool_of

    def wake(self, locator: str) -> None:
        """Does nothing, since the record's edit is itself a signal to the heartbeat."""

    def schedule(
        self, instance: Instance, lane: Lane, jobs: Sequence[Job], due_at: int | None
    ) -> None:
        target, book = self._path + instance.locator, Operations(self._log)
        for job in jobs:
            id_, (verb, priority) = operation_id(instance, lane, job), self._pool_of(instance, job)
            book.start(verb, target, payload=[*lane, *job], id=id_, priority=priority)
            if instance.ran_twice_on and book.get(id_).state in ("ok", "failed"):
                book.start(verb, target, payload=[*lane, *job], id=id_ + _AGAIN, priority=priority)
        if due_at is not None:
            with self._log.database.writing() as db:
                queue.add(db, [Waiting(Impulse(DUE, target), due_at, key=target)])

    def catch_up(self) -> None:
        """Does nothing, since the heartbeat runs what is due."""


def operation_id(instance: Instance, lane: Lane, job: Job) -> str:
    """Returns the id of a job's operation. Scheduling a job twice thus starts it once."""
    about = (instance.locator, instance.history[0].at, *lane, *job, continuations(instance))
    return blake2b(repr(about).encode(), digest_size=8).hexdigest()


class Members:
    """The `Crew` of a mesh: its members that are neither revoked nor ephemeral."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self.own = team.node.hex()
        self._names: dict[str, str] = {}

    def find(self, name: str) -> str:
        member = self._team.named(name)
        if member.revoked or member.role is Role.EPHEMERAL:
            raise MembershipError(f"{member.name} is revoked or ephemeral, and runs no workflow")
        return member.id

    def name_of(self, id: str) -> str:
        if id not in self._names:
            self._names = self._team.names_by_id()
        return self._names.get(id, id[:12])


class HeartbeatHost:
    """The enzyme and the workers' function by which a heartbeat runs one storage's instances."""

    def __init__(self, driver: Driver, storage: RecordStorage) -> None:
        self._driver = driver
        self._storage = storage
        self._operations = Operations(storage.team.log)
        self._group = Group(storage.team.log)
        signals = [DUE, CANCELLED]
        if not storage.private:  # whoever changes a private instance also drives it
            signals += ["/log/record/edit", RETURNED, STARTED]
        declare = built_in(
            *signals, on=f"{storage.path}*", name=storage.collection, everywhere=True
        )
        self.enzyme = declare(self._react)

    def _react(self, beat: BuiltInBeat, impulse: Impulse) -> None:
        driver, now, storage = self._driver, beat.now, self._storage
        if (team := beat.team) is not storage.team:  # a replay reads a copy of the node
            storage = RecordStorage(team, storage.collection, private=storage.private)
            driver = driver.over(storage)
        if impulse.signal == STARTED:  # the plugins may have changed, or this is the first start
            with storage.labels.reading() as lists:
                for locator in instance_labels.with_news(driver, lists, now):
                    beat.emit(DUE, storage.path + locator)
            return
        locator = impulse.target.removeprefix(storage.path)
        if impulse.signal == CANCELLED:
            beat.write(f"fail a step of {locator}", None, lambda _: self._abandon(locator))
        elif impulse.signal in (DUE, RETURNED) or self._has_news(driver, locator, now):
            beat.write(f"advance {locator}", None, lambda _: driver.drive(locator), events=0)

    def _has_news(self, driver: Driver, locator: str, now: int) -> bool:
        found = None if driver.is_quiet(locator) else driver.recall(locator)
        return found is not None and driver.has_news(*found, now)

    def work(self, node: object, operation: Operation) -> None:
        """Runs the job of an operation, stores its outcome, and closes the operation."""
        locator, book = operation.target.removeprefix(self._storage.path), self._operations
        lane, job = Lane(*operation.payload[:2]), Job(*operation.payload[2:])
        worker = threading.current_thread().name

        def pulse() -> None:
            with suppress(InputError):  # it has been closed
                book.set_state(operation.id, PROCESSING, note=worker)

        found, outcome = self._driver.recall(locator), None
        id_ = operation.id.removesuffix(_AGAIN)
        if found and found[1].history and id_ == operation_id(found[1], lane, job):
            outcome = self._driver.attempt(*found, lane, job, pulse)
        if outcome is None:
            book.close(operation.id, "ok", note="it was no longer wanted")
            return

        def finish() -> None:
            self._driver.settle(locator, lane, job, outcome)
            problem = outcome.problem if isinstance(outcome, Failure) else ""
            with suppress(ConflictError):  # it has been cancelled
                book.close(operation.id, "failed" if problem else "ok", note=problem)

        self._group.write(finish)

    def _abandon(self, locator: str) -> None:
        """Makes a dead letter of each step whose operation has been cancelled."""
        if found := self._driver.load(locator):
            lane = found[0].lane
            for job in engine.jobs(found[1]) if lane.owner == self._driver.crew.own else ():
                last = self._operations.get(operation_id(found[1], lane, job)).history[-1]
                if last.state == "cancelled":
                    problem = last.note or "its operation was cancelled"
                    self._driver.settle(locator, lane, job, Failure(mask(problem)[0]))


class NodeWorkflows(Workflows):
    """`Workflows` on a node. Instances are shared records, which their owner's heartbeat runs."""

    def __init__(self, team: Team, node: object = None) -> None:
        storage = RecordStorage(team, COLLECTION)
        runner = OperationRunner(storage, lambda instance, _: (_verb(instance.workflow), 0))
        super().__init__(Driver(storage, runner, Members(team), team.log.clock, node))
        self._driver.masks_secrets = True
        self._host = HeartbeatHost(self._driver, storage)
        self._workers: dict[str, Worker] = {}
        self._log = team.log
        self._labels = storage.labels

    def _page(
        self, name: str | None, status: str | None, tag: str | None, window: Window
    ) -> Page[Instance]:
        label = (instance_labels.LISTED, name, status, tag)
        with self._labels.reading() as lists:
            found = filter(None, (self._driver.load(e.key) for e in lists.page(window, label)))
            return Page(tuple(instance for _, instance in found), lists.count(label))

    def _changes(self, timeout: float | None) -> Iterator[object]:
        return self._log.changes(timeout)

    def run_on(self, heartbeat: Heartbeat) -> None:
        """Has a heartbeat run the instances that this node owns, as the daemon's does."""
        for name in self._driver.definitions.keys() - self._workers.keys():
            threads = self.definition(name).concurrency
            self._workers[name] = Worker(_verb(name), self._host.work, threads)
        heartbeat.register(self._host.enzyme, *self._workers.values())


def _verb(workflow: str) -> str:
    return f"workflow:{workflow}"


def starts(
    workflow: Workflow, *signals: str, run_on: str | None = None, **options: Any
) -> Callable[[Callable[[Beat, Impulse], Chosen]], Enzyme]:
    """Makes an enzyme that starts a workflow on any of these signals.

    The decorated function takes the beat and the impulse, and returns the value to start with, or
    that and the input. `run_on` names the owner, and `options` are those of `enzyme`.

    If it returns None, or the value is already running, nothing starts.
    """

    def declare(choose: Callable[[Beat, Impulse], Chosen]) -> Enzyme:
        def react(beat: BuiltInBeat, impulse: Impulse) -> None:
            if (chosen := choose(beat, impulse)) is None:
                return
            value, initial = (chosen, None) if isinstance(chosen, str) else chosen

            def start(_: object) -> None:
                with suppress(AlreadyRunningError):
                    NodeWorkflows(beat.team).start(workflow, value, initial, on=run_on)

            beat.write(f"start {workflow.name} {value}", initial, start)

        react.__name__ = choose.__name__
        return built_in(*signals, **options)(react)

    return declare
