"""Moves the instances that we own: the engine's rules, between a storage and a runner."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from copy import copy
from typing import NamedTuple, Protocol, Self

from meshnode.errors import InputError
from meshnode.times import Clock
from meshnode.workflows import dossiers, engine, execution
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.dossiers import Fields, Lane, Start, StoredInstance
from meshnode.workflows.engine import Job
from meshnode.workflows.instances import Instance
from meshnode.workflows.steps import Fail, Result

MAX_INSTANCE_BYTES = 768 << 10  # leaves room in a record for what follows

_RECALLED = 256


class Storage(Protocol):
    """Fields by locator. A locator is `VALUE/SLOT/NUMBER`."""

    def lock(self, value: str) -> AbstractContextManager[object]:
        """A transaction, in which no one else changes an instance with this value. It nests."""

    def get(self, locator: str) -> Fields | None: ...

    def put(self, locator: str, fields: Fields) -> None:
        """Adds to the fields that are there."""

    def delete(self, locator: str) -> None: ...

    def scan(self, prefix: str) -> Iterator[tuple[str, Fields]]:
        """In the order of the locators."""


class JobRunner(Protocol):
    """Sees to it that the driver's `drive` and `work` get called. Both are safe to repeat."""

    def wake(self, locator: str) -> None:
        """There is a new start or request. Called within the lock."""

    def schedule(
        self, instance: Instance, lane: Lane, jobs: Sequence[Job], due_at: int | None
    ) -> None:
        """Called within the lock, with all current jobs, also those that it already has."""

    def catch_up(self) -> None:
        """Called after the lock, and while someone waits: for a runner with no process."""


class Crew(Protocol):
    """Who may own an instance."""

    @property
    def own(self) -> str:
        """Our own id."""

    def find(self, name: str) -> str: ...

    def name_of(self, id: str) -> str: ...


class Failure(NamedTuple):
    problem: str
    is_final: bool = True  # whether to forgo the attempts that are left


class Driver:
    def __init__(
        self, storage: Storage, runner: JobRunner, crew: Crew, clock: Clock, node: object = None
    ) -> None:
        self.storage = storage
        self.runner = runner
        self.crew = crew
        self.clock = clock
        self.definitions: dict[str, dict[int, Workflow]] = {}
        self._node = node
        self.recalled: dict[str, tuple[set[str], tuple[StoredInstance, Instance]]] = {}

    def definition(self, name: str, version: int | None = None) -> Workflow | None:
        """With no version, the newest."""
        versions = self.definitions.get(name, {})
        return versions.get(max(versions, default=0) if version is None else version)

    def defining(self, instance: Instance) -> Workflow | None:
        return self.definition(instance.workflow, instance.version)

    def over(self, storage: Storage) -> Self:
        """The same driver, for reading another storage."""
        other = copy(self)
        other.storage, other.recalled = storage, {}
        return other

    def load(self, locator: str) -> tuple[StoredInstance, Instance] | None:
        fields = self.storage.get(locator)
        if fields is None or fields == dossiers.DELETED:
            return None
        return dossiers.parse(locator, fields, self.crew.name_of)

    def recall(self, locator: str) -> tuple[StoredInstance, Instance] | None:
        """As `load`, but shared with other callers. Fields are only added, so their names tell."""
        if (fields := self.storage.get(locator)) is None or fields == dossiers.DELETED:
            return None
        names, found = self.recalled.get(locator) or (None, None)
        if found is None or names != set(fields):
            found = dossiers.parse(locator, fields, self.crew.name_of)
            if len(self.recalled) >= _RECALLED:
                self.recalled.clear()
            self.recalled[locator] = (set(fields), found)
        return found

    def scan(self, prefix: str = "") -> Iterator[tuple[StoredInstance, Instance]]:
        return self.parsed(self.storage.scan(prefix))

    def parsed(
        self, rows: Iterable[tuple[str, Fields]]
    ) -> Iterator[tuple[StoredInstance, Instance]]:
        """One that cannot be read is left out, so that the others carry on."""
        for locator, fields in rows:
            with suppress(InputError):
                yield dossiers.parse(locator, fields, self.crew.name_of)

    def has_news(self, stored: StoredInstance, instance: Instance, now: int) -> bool:
        """Whether `drive` would add to the history."""
        is_ours = stored.lane.owner == self.crew.own
        return is_ours and self._advanced(instance, now) is not instance

    def is_quiet(self, locator: str) -> bool:
        """True of most instances that have no news, and much cheaper to tell than `has_news`."""
        start = dossiers.undisturbed(self.storage.get(locator) or {})
        return bool(start and self.definition(str(start.get("workflow")), start.get("version")))

    def create(self, locator: str, start: Start) -> None:
        """One that we can run begins in the same write."""
        fields = dossiers.field_of(start)
        stored, instance = dossiers.parse(locator, fields, self.crew.name_of)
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
            return execution.execute(workflow, instance, job, self._node, pulse)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            return Failure(engine.problem_of(error), isinstance(error, Fail))

    def settle(self, locator: str, lane: Lane, job: Job, outcome: Result | Failure) -> None:
        """Stores a job's outcome. If the lane has been superseded, that is all it does."""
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
        if added := after.history[len(before.history) :]:
            field = stored.addition(lane, added)
            self.storage.put(stored.locator, {**(more or {}), **field})
            names, found = self.recalled.get(stored.locator) or (set(), None)
            if found and found[1] is before:
                self.recalled[stored.locator] = (
                    {*names, *field},
                    (stored.after(lane, added), after),
                )
        if lane == stored.lane:
            self.runner.schedule(after, lane, engine.jobs(after), engine.next_due(after))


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
