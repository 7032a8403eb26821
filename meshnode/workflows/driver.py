"""Moves the instances that we own: the engine's rules, between a storage and a runner."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import copy
from typing import NamedTuple, Self

from meshnode.errors import InputError
from meshnode.times import Clock
from meshnode.workflows import dossiers, engine, execution
from meshnode.workflows.adapters import Crew, Runner, Storage
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.dossiers import Dossier, Fields, Lane, Start
from meshnode.workflows.engine import Job
from meshnode.workflows.instances import Instance
from meshnode.workflows.steps import Fail, Result

MAX_INSTANCE_BYTES = 768 << 10  # leaves room in a record for what follows

_RECALLED = 256


class Failure(NamedTuple):
    problem: str
    is_final: bool = True  # whether to forgo the attempts that are left


class Driver:
    def __init__(
        self, storage: Storage, runner: Runner, crew: Crew, clock: Clock, node: object = None
    ) -> None:
        self.storage = storage
        self.runner = runner
        self.crew = crew
        self.clock = clock
        self.definitions: dict[str, dict[int, Workflow]] = {}
        self._node = node
        self._recalled: dict[str, tuple[set[str], tuple[Dossier, Instance]]] = {}

    def definition(self, name: str, version: int | None = None) -> Workflow | None:
        """With no version, the newest."""
        versions = self.definitions.get(name, {})
        return versions.get(max(versions, default=0) if version is None else version)

    def defining(self, instance: Instance) -> Workflow | None:
        return self.definition(instance.workflow, instance.version)

    def over(self, storage: Storage) -> Self:
        """The same driver, for reading another storage."""
        other = copy(self)
        other.storage, other._recalled = storage, {}
        return other

    def load(self, locator: str) -> tuple[Dossier, Instance] | None:
        fields = self.storage.get(locator)
        if fields is None or fields == dossiers.DELETED:
            return None
        return dossiers.parse(locator, fields, self.crew.name_of)

    def recall(self, locator: str) -> tuple[Dossier, Instance] | None:
        """As `load`, but shared with other callers. Fields are only added, so their names tell."""
        if (fields := self.storage.get(locator)) is None or fields == dossiers.DELETED:
            return None
        names, found = self._recalled.get(locator) or (None, None)
        if found is None or names != set(fields):
            found = dossiers.parse(locator, fields, self.crew.name_of)
            if len(self._recalled) >= _RECALLED:
                self._recalled.clear()
            self._recalled[locator] = (set(fields), found)
        return found

    def scan(self, prefix: str = "") -> Iterator[tuple[Dossier, Instance]]:
        return self.parsed(self.storage.scan(prefix))

    def parsed(self, stored: Iterable[tuple[str, Fields]]) -> Iterator[tuple[Dossier, Instance]]:
        """One that cannot be read is left out, so that the others carry on."""
        for locator, fields in stored:
            with suppress(InputError):
                yield dossiers.parse(locator, fields, self.crew.name_of)

    def has_news(self, dossier: Dossier, instance: Instance, now: int) -> bool:
        """Whether `drive` would add to the history."""
        is_ours = dossier.lane.owner == self.crew.own
        return is_ours and self._advanced(instance, now) is not instance

    def is_quiet(self, locator: str) -> bool:
        """True of most instances that have no news, and much cheaper to tell than `has_news`."""
        start = dossiers.undisturbed(self.storage.get(locator) or {})
        return bool(start and self.definition(str(start.get("workflow")), start.get("version")))

    def create(self, locator: str, start: Start) -> None:
        """One that we can run begins in the same write."""
        fields = dossiers.field_of(start)
        dossier, instance = dossiers.parse(locator, fields, self.crew.name_of)
        if start.owner == self.crew.own and self.defining(instance):
            self._save(dossier, dossier.lane, instance, self._advanced(instance, start.at), fields)
        else:
            self.storage.put(locator, fields)
            self.runner.wake(locator)

    def drive(self, locator: str) -> None:
        """Answers requests, fires timers, and schedules what is to run."""
        with self.storage.lock(value_in(locator)):
            if (found := self.recall(locator)) and found[0].lane.owner == self.crew.own:
                dossier, instance = found
                self._save(dossier, dossier.lane, instance, self._advanced(instance, self.clock()))

    def work(self, locator: str, lane: Lane, job: Job) -> None:
        """Runs a job and stores its outcome, unless it is no longer wanted."""
        if (found := self.recall(locator)) and (outcome := self.attempt(*found, lane, job)):
            self.settle(locator, lane, job, outcome)

    def attempt(
        self,
        dossier: Dossier,
        instance: Instance,
        lane: Lane,
        job: Job,
        pulse: Callable[[], None] = lambda: None,
    ) -> Result | Failure | None:
        """Runs a job, or returns None if it is no longer wanted."""
        if dossier.lane != lane or job not in engine.jobs(instance):
            return None
        if (workflow := self.defining(instance)) is None:
            self.drive(dossier.locator)  # which says so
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
                dossier, instance = found
                is_current = lane == dossier.lane
                before = instance if is_current else dossier.instance(lane)
                workflow = self.defining(before)
                if workflow and job in engine.jobs(before):
                    now = self.clock()
                    after = _after_job(workflow, dossier, before, job, outcome, now)
                    self._save(
                        dossier, lane, before, self._advanced(after, now) if is_current else after
                    )

    def _advanced(self, instance: Instance, now: int) -> Instance:
        return engine.advance(self.defining(instance), instance, now)

    def _save(
        self,
        dossier: Dossier,
        lane: Lane,
        before: Instance,
        after: Instance,
        more: Fields | None = None,
    ) -> None:
        if added := after.history[len(before.history) :]:
            self.storage.put(
                dossier.locator, {**(more or {}), **(field := dossier.addition(lane, added))}
            )
            names, found = self._recalled.get(dossier.locator) or (set(), None)
            if found and found[1] is before:
                self._recalled[dossier.locator] = (
                    {*names, *field},
                    (dossier.after(lane, added), after),
                )
        if lane == dossier.lane:
            self.runner.schedule(after, lane, engine.jobs(after), engine.next_due(after))


def value_in(locator: str) -> str:
    return locator.partition("/")[0]


def _after_job(
    workflow: Workflow,
    dossier: Dossier,
    instance: Instance,
    job: Job,
    outcome: Result | Failure,
    now: int,
) -> Instance:
    if isinstance(outcome, Failure):
        problem, is_final = outcome
        return engine.fail(workflow, instance, job.step, problem, now, is_final=is_final)
    carried = [each for each in (outcome.data, outcome.metadata) if each is not None]
    if carried and dossier.size_with(instance, *carried) > MAX_INSTANCE_BYTES:
        problem = (
            f"its result takes the instance past {MAX_INSTANCE_BYTES:,} bytes; pass a reference"
        )
        return engine.fail(workflow, instance, job.step, problem, now, is_final=True)
    if not outcome.event:
        return engine.suspend(workflow, instance, job.step, outcome.data, now)
    return engine.complete(workflow, instance, job.step, outcome, now)
