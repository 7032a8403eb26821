"""The runner, which moves every user's runs on this node.

A run is a workflow instance in a private record, and its jobs wait in a pool of threads for each
type of service. The daemon always loads this, so all that a run needs is imported when there is
one.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from meshnode.heartbeat import queue
from meshnode.heartbeat.enzymes import Worker
from meshnode.heartbeat.workers import Workers
from meshnode.records.labels import Label
from meshnode.team.membership import Team
from meshnode.tools.clients import ServiceType
from meshnode.tools.site import EXPIRED, ToolSite
from meshnode.tools.tables import RUNS
from meshnode.workflows import Instance, Workflow, Workflows
from meshnode.workflows.driver import Driver, Failure
from meshnode.workflows.engine import Job
from meshnode.workflows.on_node import HeartbeatHost, Members, OperationRunner, Pool, RecordStorage
from meshnode.workflows.steps import Result
from meshnode.workflows.stored_instance import Lane, StoredInstance

COLLECTION = RUNS

POOL_SIZE = 4
HANDOVER = "handover"  # the pool of the steps that a person or another node answers

_TIMER_SECONDS = 0.05  # how late a timer may be, with no daemon
_MAX_TIMERS = 10_000
_MAX_EXPIRED = 16  # runs that one round deletes


def storage(team: Team) -> RecordStorage:
    """Returns where a node keeps its runs."""

    def labels(_: StoredInstance, instance: Instance) -> Iterator[Label]:
        from meshnode.tools import run_labels

        return run_labels.of(instance)

    return RecordStorage(team, COLLECTION, private=True, labels=labels)


class Runner(Driver):
    """The workflow driver for runs. It builds each one's workflow from its plan."""

    def __init__(self, site: ToolSite, catch_up: Callable[[int], None] = lambda _: None) -> None:
        """`catch_up` is as for a `Heartbeat`."""
        self.site = site
        self._catch_up = catch_up
        self.records = storage(site.team)
        queues = _Queues(self.records, self._pool_of)
        super().__init__(self.records, queues, Members(site.team), site.team.log.clock, site)
        queues.driver = self
        self.instances = Workflows(self)
        self.host = HeartbeatHost(self, self.records)

    def start(self, run_id: str, initial: Mapping[str, Any]) -> Instance:
        """Starts a run of a plan, which is given as `Plan.stored` returns it."""
        return self.instances.start(self._workflow(initial), run_id, initial)

    def expire(self, run_id: str) -> None:
        """Deletes a run that has been kept for long enough. The sweep then takes its events."""
        from meshnode.tools.plans import WORKFLOW

        if instance := self.instances.get(WORKFLOW, run_id):
            self.storage.delete(instance.locator)

    def working(self, timeout: float | None) -> Iterator[None]:
        """Yields as `Log.changes` does, and in between does the work that no daemon does."""
        for has_time in self.site.team.log.changes(timeout, every=_TIMER_SECONDS):
            yield
            if has_time:
                self.work_here()

    def work_here(self) -> bool:
        """Does what is due on this thread, unless a daemon runs. Returns whether it did any."""
        with self.site.standing_in("jobs") as is_ours:
            return is_ours and self._work_through()

    def _work_through(self) -> bool:
        log, workers = self.site.team.log, self.workers({})
        self._catch_up(log.clock())
        with log.reading() as db:
            due = queue.due(db, log.clock(), _MAX_TIMERS)
        for timer in (each for each in due if each.impulse.target.startswith(self.records.path)):
            with log.database.writing() as db:
                queue.remove(db, [timer])
                self.drive(timer.impulse.target.removeprefix(self.records.path))
        for timer in [each for each in due if each.impulse.signal == EXPIRED][:_MAX_EXPIRED]:
            with log.database.writing() as db:
                queue.remove(db, [timer])
                self.expire(timer.impulse.name)
        return Workers(log, None, lambda: workers).work_through()

    def workers(self, pools: Mapping[str, int]) -> dict[str, Worker]:
        """Returns the heartbeat's workers by verb, with the threads that `pools` gives each."""
        sizes = {f"job:{name}": pools.get(name, POOL_SIZE) for name in (*ServiceType, HANDOVER)}
        return {verb: Worker(verb, self.host.work, size) for verb, size in sizes.items()}

    def attempt(
        self,
        stored: StoredInstance,
        instance: Instance,
        lane: Lane,
        job: Job,
        pulse: Callable[[], None] = lambda: None,
    ) -> Result | Failure | None:
        """As the driver's, but it does not serve a call whose result the log already holds."""
        from meshnode.tools import sealed_messages

        is_call = instance.context.initial.get("call")
        if is_call and sealed_messages.was_answered(self.site.team, instance.value):
            return Failure("it was answered before this node was restored")
        return super().attempt(stored, instance, lane, job, pulse)

    def defining(self, instance: Instance) -> Workflow:
        return self._workflow(instance.context.initial)

    def _workflow(self, initial: Mapping[str, Any]) -> Workflow:
        from meshnode.tools import jobs, plans

        return plans.workflow(initial["process"], self.crew.own, jobs.perform)

    def _pool_of(self, instance: Instance, job: Job) -> Pool:
        from meshnode.tools.plans import PRIORITIES, Plan

        plan = Plan.of(instance.context.initial)
        step = plan.step_of(job.step)
        use = step and plan.process.local_use(step, self.crew.own)
        return f"job:{use.type if use else HANDOVER}", PRIORITIES[plan.priority]

    def _saved(self, before: Instance, after: Instance) -> None:
        from meshnode.tools import run_events

        if after is not before:
            run_events.follow(self.site, before, after)


class _Queues(OperationRunner):
    driver: Driver

    def wake(self, locator: str) -> None:
        """Drives the run at once. Every run is this node's own, so it need not wait for a beat."""
        self.driver.drive(locator)
