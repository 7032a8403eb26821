"""The default adapters: an instance is a record, an attempt an operation, a timer an impulse."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from hashlib import blake2b

from meshnode.errors import MembershipError
from meshnode.heartbeat import Impulse, Operations, queue
from meshnode.heartbeat.queue import Waiting
from meshnode.records import Records
from meshnode.records.store import LogStore
from meshnode.team import Role
from meshnode.team.membership import Team
from meshnode.workflows.dossiers import Fields, Lane
from meshnode.workflows.engine import Job
from meshnode.workflows.instances import Instance, Kind

DUE = "/workflow/due"

_PAGE_RECORDS = 256

Pool = tuple[str, int]  # an operation's verb and priority


class RecordStorage:
    def __init__(self, team: Team, collection: str, *, private: bool = False) -> None:
        self.team = team
        self.collection = collection
        self.private = private
        self.path = f"/records/{collection}/"  # and a locator make the target of its signals
        store = LogStore(team.log, team.names)
        self._records = Records(store, team.node, team.log.clock, reserved=True)

    def lock(self, value: str) -> AbstractContextManager[object]:
        return self.team.log.transaction()

    def get(self, locator: str) -> Fields | None:
        record = self._records.get(self.collection, locator, private=self.private)
        return None if record is None else record.fields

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
            yield from ((record.key, record.fields) for record in page)
            if len(page) < _PAGE_RECORDS:
                return
            after = page[-1].key


class OperationRunner:
    def __init__(self, storage: RecordStorage, pool_of: Callable[[Instance, Job], Pool]) -> None:
        self._log = storage.team.log
        self._path = storage.path
        self._pool_of = pool_of

    def wake(self, locator: str) -> None:
        """The record's edit is a signal."""

    def schedule(
        self, instance: Instance, lane: Lane, jobs: Sequence[Job], due_at: int | None
    ) -> None:
        target, book = self._path + instance.locator, Operations(self._log)
        for job in jobs:
            id_, (verb, priority) = operation_id(instance, lane, job), self._pool_of(instance, job)
            book.start(verb, target, payload=[*lane, *job], id=id_, priority=priority)
        if due_at is not None:
            with self._log.database.writing() as db:
                queue.add(db, [Waiting(Impulse(DUE, target), due_at, key=target)])

    def catch_up(self) -> None:
        """The heartbeat does."""


def operation_id(instance: Instance, lane: Lane, job: Job) -> str:
    """An instance that was blocked, and then goes on, gets new operations."""
    turns = sum(entry.kind == Kind.CONTINUED for entry in instance.history)
    about = (instance.locator, instance.history[0].at, *lane, *job, turns)
    return blake2b(repr(about).encode(), digest_size=8).hexdigest()


class Members:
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
