"""The default adapters: an instance is a record, an attempt an operation, a timer an impulse."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from hashlib import blake2b

from meshnode import times
from meshnode.errors import MembershipError
from meshnode.heartbeat import Beat, Heartbeat, Impulse, Operation, Operations, enzyme, queue
from meshnode.heartbeat.enzymes import Worker
from meshnode.heartbeat.housekeeping import STARTED
from meshnode.heartbeat.operations import CANCELLED
from meshnode.heartbeat.queue import Waiting
from meshnode.records import Records, tables
from meshnode.records.store import LogStore
from meshnode.team import Role
from meshnode.team.keys import node_id
from meshnode.team.membership import Team
from meshnode.workflows import engine
from meshnode.workflows.api import Workflows
from meshnode.workflows.dossiers import Fields, Lane
from meshnode.workflows.driver import Driver
from meshnode.workflows.engine import Job
from meshnode.workflows.instances import Instance, Kind

COLLECTION = f"{tables.RESERVED}workflows"

_RECORDS = f"/records/{COLLECTION}/"
_DUE = "/workflow/due"
_PAGE_RECORDS = 256


class NodeWorkflows(Workflows):
    def __init__(self, team: Team, node: object = None) -> None:
        super().__init__(
            Driver(_Records(team), _Operations(team), _Members(team), team.log.clock, node)
        )
        self._operations = Operations(team.log)
        self._enzyme = enzyme(
            "/log/record/edit",
            _DUE,
            CANCELLED,
            STARTED,
            on=f"{_RECORDS}*",
            name="meshnode.workflows",
            everywhere=True,
        )(self._react)
        self._workers: dict[str, Worker] = {}

    def run_on(self, heartbeat: Heartbeat) -> None:
        """Has a heartbeat run the instances that this node owns, as the daemon's does."""
        for name in self._driver.definitions.keys() - self._workers.keys():
            self._workers[name] = Worker(_verb(name), self._work, self.definition(name).concurrency)
        heartbeat.register(self._enzyme, *self._workers.values())

    def _react(self, beat: Beat, impulse: Impulse) -> None:
        driver, now = self._driver, times.from_datetime(beat.at)
        if impulse.signal == STARTED:  # the plugins may have changed, or this is the first start
            for dossier, instance in driver.scan():
                if driver.has_news(dossier, instance, now):
                    beat.emit(_DUE, _RECORDS + dossier.locator)
            return
        locator = impulse.target.removeprefix(_RECORDS)
        if impulse.signal == CANCELLED:
            beat._stage.write(f"fail a step of {locator}", None, lambda _: self._abandon(locator))
        elif (found := driver.recall(locator)) and (
            impulse.signal == _DUE or driver.has_news(*found, now)
        ):
            beat._stage.write(f"advance {locator}", None, lambda _: driver.drive(locator), events=0)

    def _work(self, node: object, operation: Operation) -> None:
        locator, (epoch, owner, *job) = operation.target.removeprefix(_RECORDS), operation.payload

        def close(error: str) -> None:
            if self._operations.is_open(operation.id):
                self._operations.close(operation.id, "failed" if error else "ok", note=error)

        if not self._driver.work(locator, Lane(epoch, owner), Job(*job), close):
            self._operations.close(operation.id, "ok", note="it was no longer wanted")

    def _abandon(self, locator: str) -> None:
        """A step whose operation someone has cancelled becomes a dead letter."""
        if found := self._driver.load(locator):
            lane = found[0].lane
            for job in engine.jobs(found[1]) if lane.owner == self._driver.crew.own else ():
                if self._operations.get(_operation_id(found[1], lane, job)).state == "cancelled":
                    self._driver.settle(locator, lane, job, "its operation was cancelled", True)


def _verb(workflow: str) -> str:
    return f"workflow:{workflow}"


def _operation_id(instance: Instance, lane: Lane, job: Job) -> str:
    """An instance that was blocked, and then goes on, gets new operations."""
    turns = sum(entry.kind == Kind.CONTINUED for entry in instance.history)
    about = (instance.locator, instance.history[0].at, *lane, *job, turns)
    return blake2b(repr(about).encode(), digest_size=8).hexdigest()


class _Operations:
    def __init__(self, team: Team) -> None:
        self._log = team.log

    def wake(self, locator: str) -> None:
        """The record's edit is a signal."""

    def schedule(
        self, instance: Instance, lane: Lane, jobs: Sequence[Job], due_at: int | None
    ) -> None:
        target, book = _RECORDS + instance.locator, Operations(self._log)
        for job in jobs:
            id_ = _operation_id(instance, lane, job)
            book.start(
                _verb(instance.workflow), target, payload=[*lane, *job], mode="direct", id=id_
            )
        if due_at is not None:
            with self._log.database.writing() as db:
                queue.add(db, [Waiting(Impulse(_DUE, target), due_at, key=target)])

    def catch_up(self) -> None:
        """The heartbeat does."""


class _Records:
    def __init__(self, team: Team) -> None:
        self._log = team.log
        store = LogStore(team.log, team.names)
        self._records = Records(store, team.node, team.log.clock, reserved=True)

    def lock(self, value: str) -> AbstractContextManager[object]:
        return self._log.transaction()

    def get(self, locator: str) -> Fields | None:
        record = self._records.get(COLLECTION, locator)
        return None if record is None else record.fields

    def put(self, locator: str, fields: Fields) -> None:
        self._records.put(COLLECTION, locator, fields)

    def delete(self, locator: str) -> None:
        self._records.delete(COLLECTION, locator)

    def scan(self, prefix: str) -> Iterator[tuple[str, Fields]]:
        after = ""
        while True:
            page = self._records.list(COLLECTION, prefix=prefix, after=after, limit=_PAGE_RECORDS)
            yield from ((record.key, record.fields) for record in page)
            if len(page) < _PAGE_RECORDS:
                return
            after = page[-1].key


class _Members:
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
            self._names = {node_id(key).hex(): name for key, name in self._team.names().items()}
        return self._names.get(id, id[:12])
