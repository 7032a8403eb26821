"""The driver, which moves the instances that this node owns, and the adapters that it works with.

A storage keeps the instances. A runner has their jobs run and their timers fired, where a job is
one attempt at one step. A crew says who may own an instance. The driver reads an instance, applies
the engine's rules, stores the new history, and tells the runner what is to happen next.

`tests/workflows/contract.py` holds each pair of a storage and a runner to the same behaviour.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from copy import copy
from typing import NamedTuple, Protocol, Self

from meshnode.base.times import Clock
from meshnode.errors import InputError
from meshnode.workflows import engine, execution, stored_instance
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.engine import Job
from meshnode.workflows.instances import Instance
from meshnode.workflows.steps import Fail, Result
from meshnode.workflows.stored_instance import Fields, Lane, Start, StoredInstance

MAX_INSTANCE_BYTES = 768 << 10  # leaves room in a record for what follows

_RECALLED = 256


class Storage(Protocol):
    """Keeps each instance's fields under its locator, which is `VALUE/SLOT/NUMBER`."""

    def lock(self, value: str) -> AbstractContextManager[object]:
        """Opens a transaction in which no one else changes this value's instances. It nests."""

    def get(self, locator: str) -> Fields | None: ...

    def put(self, locator: str, fields: Fields) -> None:
        """Adds fields to those that are there."""

    def delete(self, locator: str) -> None: ...

    def scan(self, prefix: str) -> Iterator[tuple[str, Fields]]:
        """Yields each locator that starts with `prefix`, in order, with its fields."""


class JobRunner(Protocol):
    """Sees to it that the driver's `drive` and `work` get called. Both are safe to repeat."""

    def wake(self, locator: str) -> None:
        """Asks for a `drive`, since there is a new start or request. Called within the lock."""

    def schedule(
        self, instance: Instance, lane: Lane, jobs: Sequence[Job], due_at: int | None
    ) -> None:
        """Asks for a `work` for each job, and a `drive` at `due_at`.

        It is called within the lock, with all current jobs, also those that it already has.
        """

    def catch_up(self) -> None:
        """Runs what is due, if the runner has no process of its own to do that.

        It is called after the lock, and while someone waits.
        """


class Crew(Protocol):
    """The members that may own an instance."""

    @property
    def own(self) -> str:
        """This node's id."""

    def find(self, name: str) -> str:
        """Returns the id of the member with this name. Raises if it cannot own an instance."""

    def name_of(self, id: str) -> str: ...


class Failure(NamedTuple):
    """The outcome of a job that raised."""

    problem: str
    is_final: bool = True  # whether to forgo the attempts that are left


class Driver:
    """Applies the engine's rules to the instances in one storage. `node` is given to steps."""

    masks_secrets = False  # in what is stored from outside; set where other nodes read the storage

    def __init__(
        self, storage: Storage, runner: JobRunner, crew: Crew, clock: Clock, node: object = None
    ) -> None:
        self.storage = storage
        self.runner = runner
        self.crew = crew
        self.clock = clock
        self.definitions: dict[str, dict[int, Workflow]] = {}
        self._node = node
        self.recalled: dict[str, tuple[Fields, tuple[StoredInstance, Instance]]] = {}

    def definition(self, name: str, version: int | None = None) -> Workflow | None:
        """Returns a registered workflow, by default its newest version, or None."""
        versions = self.definitions.get(name, {})
        return versions.get(max(versions, default=0) if version is None else version)

    def defining(self, instance: Instance) -> Workflow | None:
        """Returns the workflow that an instance follows, or None if this node lacks it."""
        return self.definition(instance.workflow, instance.version)

    def over(self, storage: Storage) -> Self:
        """Returns a copy of this driver that reads another storage."""
        other = copy(self)
        other.storage, other.recalled = storage, {}
        return other

    def load(self, locator: str) -> tuple[StoredInstance, Instance] | None:
        """Reads an instance. Returns None if there is none, or it has been deleted."""
        fields = self.storage.get(locator)
        if fields is None or fields == stored_instance.DELETED:
            return None
        return stored_instance.parse(locator, fields, self.crew.name_of)

    def recall(self, locator: str) -> tuple[StoredInstance, Instance] | None:
        """As `load`, but cached, so the caller must not change the result.

        The cache holds for as long as the fields are the same. A purge changes their values.
        """
        if (fields := self.storage.get(locator)) is None or fields == stored_instance.DELETED:
            return None
        cached, found = self.recalled.get(locator) or (None, None)
        if found is None or cached != fields:
            found = stored_instance.parse(locator, fields, self.crew.name_of)
            if len(self.recalled) >= _RECALLED:
                self.recalled.clear()
            self.recalled[locator] = (dict(fields), found)
        return found

    def scan(self, prefix: str = "") -> Iterator[tuple[StoredInstance, Instance]]:
        return self.parsed(self.storage.scan(prefix))

    def parsed(
        self, rows: Iterable[tuple[str, Fields]]
    ) -> Iterator[tuple[StoredInstance, Instance]]:
        """Parses stored instances. A malformed one is left out, so that the others carry on."""
        for locator, fields in rows:
            with suppress(InputError):
                yield stored_instance.parse(locator, fields, self.crew.name_of)

    def has_news(self, stored: StoredInstance, instance: Instance, now: int) -> bool:
        """Whether `drive` would add to the history."""
        is_ours = stored.lane.owner == self.crew.own
        return is_ours and self._advanced(instance, now) is not instance

    def is_quiet(self, locator: str) -> bool:
        """Tells cheaply that an instance has no news. If False, `has_news` has to decide."""
        start = stored_instance.undisturbed(self.storage.get(locator) or {})
        return bool(start and self.definition(str(start.get("workflow")), start.get("version")))

    def create(self, locator: str, start: Start) -> None:
        """Stores a new instance. If this node can run it, it begins in the same write."""
        fields = stored_instance.field_of(start)
        stored, instance = stored_instance.parse(locator, fields, self.crew.name_of)
        if start.owner == self.crew.own and self.defining(instance):
            self._save(stored, stored.lane, instance, self._advanced(instance, start.at), fields)
        else:
            self.storage.put(locator, fields)
            self.runner.wake(locator)

    def drive(self, locator: str) -> None:
        """Answers requests, fires timers, and schedules what is to run."""
        with self.storage.lock(value_in(locator)):
            if (found := self.recall(locator)) and found[0].lane.owner == self.crew.own:
                stored, instance = found
                self._save(stored, stored.lane, instance, self._advanced(instance, self.clock()))

    def work(self, locator: str, lane: Lane, job: Job) -> None:
        """Runs a job and stores its outcome, unless it is no longer wanted."""
        if (found := self.recall(locator)) and (outcome := self.attempt(*found, lane, job)):
            self.settle(locator, lane, job, outcome)

    def attempt(
        self,
        stored: StoredInstance,
        instance: Instance,
        lane: Lane,
        job: Job,
        pulse: Callable[[], None] = lambda: None,
    ) -> Result | Failure | None:
        """Runs a job, or returns None if it is no longer wanted."""
        if stored.lane != lane or job not in engine.jobs(instance):
            return None
        if (workflow := self.defining(instance)) is None:
            self.drive(stored.locator)  # which says so
            return None
        try:
            result = execution.execute(workflow, instance, job, self._node, pulse)
            return execution.without_secrets(result) if self.masks_secrets else result
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            return Failure(engine.problem_of(error), isinstance(error, Fail))

    def settle(self, locator: str, lane: Lane, job: Job, outcome: Result | Failure) -> None:
        """Stores a job's outcome, and moves the instance on unless the lane has been superseded."""
        with self.storage.lock(value_in(locator)):
            if found := self.recall(locator):
                stored, instance = found
                is_current = lane == stored.lane
                before = instance if is_current else stored.instance(lane)
                workflow = self.defining(before)
                if workflow and job in engine.jobs(before):
                    now = self.clock()
                    after = _after_job(workflow, stored, before, job, outcome, now)
                    self._save(
                        stored, lane, before, self._advanced(after, now) if is_current else after
                    )

    def _advanced(self, instance: Instance, now: int) -> Instance:
        return engine.advance(self.defining(instance), instance, now)

    def _save(
        self,
        stored: StoredInstance,
        lane: Lane,
        before: Instance,
        after: Instance,
        more: Fields | None = None,
    ) -> None:
        """Stores the history that `after` adds, with `more` fields, and schedules what follows."""
        if added := after.history[len(before.history) :]:
            field = stored.addition(lane, added)
            self.storage.put(stored.locator, {**(more or {}), **field})
            cached, found = self.recalled.get(stored.locator) or ({}, None)
            if found and found[1] is before:
                self.recalled[stored.locator] = (
                    {**cached, **field},
                    (stored.after(lane, added), after),
                )
        if lane == stored.lane:
            self.runner.schedule(after, lane, engine.jobs(after), engine.next_due(after))
        self._saved(before, after)

    def _saved(self, before: Instance, after: Instance) -> None:
        """Is called after each save, under the same lock, for a subclass to act on what changed."""


def value_in(locator: str) -> str:
    return locator.partition("/")[0]


def _after_job(
    workflow: Workflow,
    stored: StoredInstance,
    instance: Instance,
    job: Job,
    outcome: Result | Failure,
    now: int,
) -> Instance:
    if isinstance(outcome, Failure):
        problem, is_final = outcome
        return engine.fail(workflow, instance, job.step, problem, now, is_final=is_final)
    carried = [each for each in (outcome.data, outcome.metadata) if each is not None]
    if carried and stored.size_with(instance, *carried) > MAX_INSTANCE_BYTES:
        problem = (
            f"its result takes the instance past {MAX_INSTANCE_BYTES:,} bytes; pass a reference"
        )
        return engine.fail(workflow, instance, job.step, problem, now, is_final=True)
    if not outcome.event:
        return engine.suspend(workflow, instance, job.step, outcome.data, now)
    return engine.complete(workflow, instance, job.step, outcome, now)
