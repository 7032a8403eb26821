"""Runs are workflow instances in private records, and their jobs wait in a pool for each type.

The daemon always loads this, so all that a run needs is imported when there is one.
"""

from collections.abc import Mapping

from meshnode.heartbeat import Beat, Heartbeat, Impulse, enzyme, queue
from meshnode.heartbeat.enzymes import Worker
from meshnode.heartbeat.operations import CANCELLED
from meshnode.heartbeat.workers import Workers
from meshnode.records import tables
from meshnode.tools.clients import ServiceType
from meshnode.tools.site import Site
from meshnode.workflows import Instance, Workflow, Workflows
from meshnode.workflows.dossiers import Dossier, Fields, Lane
from meshnode.workflows.driver import Driver
from meshnode.workflows.engine import Job
from meshnode.workflows.hosting import Host
from meshnode.workflows.node_adapters import Members, OperationRunner, Pool, RecordStorage

COLLECTION = f"{tables.RESERVED}runs"
EXPIRED = "/run/expired"

PRIORITIES = {"low": -1, "normal": 0, "high": 1}
POOL_SIZE = 4
HANDOVER = "handover"  # the pool of the steps that a person or another node answers

_MAX_TIMERS = 10_000


class Runner(Driver):
    def __init__(self, site: Site) -> None:
        self.site = site
        self.records = RecordStorage(site.team, COLLECTION, private=True)
        queues = _Queues(self.records, self._pool_of)
        super().__init__(self.records, queues, Members(site.team), site.team.log.clock, site)
        queues.driver = self
        self.instances = Workflows(self)
        self._host = Host(self, self.records)

    def run_on(self, heartbeat: Heartbeat, pools: Mapping[str, int]) -> None:
        posted = ("/log/tool/call", "/log/tool/result", "/log/tool/withdrawal")
        heartbeat.register(
            self._host.enzyme,
            enzyme(*posted, name="meshnode.calls", everywhere=True)(self._on_post),
            enzyme(EXPIRED, CANCELLED, on="/runs/*", name="meshnode.endings")(self._on_ending),
            *self._workers(pools).values(),
        )

    def work_here(self) -> bool:
        """With no daemon, does on this thread what is due, and tells whether there was anything."""
        with self.site.standing_in("jobs") as is_ours:
            return is_ours and self._work_through()

    def _work_through(self) -> bool:
        log, workers = self.site.team.log, self._workers({})
        with log.reading() as db:
            due = queue.due(db, log.clock(), _MAX_TIMERS)
        for timer in (each for each in due if each.impulse.target.startswith(self.records.path)):
            with log.database.writing() as db:
                queue.remove(db, [timer])
                self.drive(timer.impulse.target.removeprefix(self.records.path))
        return Workers(log, None, lambda: workers).work_through()

    def _workers(self, pools: Mapping[str, int]) -> dict[str, Worker]:
        sizes = {f"job:{name}": pools.get(name, POOL_SIZE) for name in (*ServiceType, HANDOVER)}
        return {verb: Worker(verb, self._host.work, size) for verb, size in sizes.items()}

    def defining(self, instance: Instance) -> Workflow:
        from meshnode.tools import jobs, plans

        return plans.workflow(instance.context.initial["process"], self.crew.own, jobs.perform)

    def _pool_of(self, instance: Instance, job: Job) -> Pool:
        from meshnode.tools.plans import Plan

        plan = Plan.of(instance.context.initial)
        step = plan.step_of(job.step)
        use = step and plan.process.local_use(step, self.crew.own)
        return f"job:{use.type if use else HANDOVER}", PRIORITIES[plan.priority]

    def _save(
        self,
        dossier: Dossier,
        lane: Lane,
        before: Instance,
        after: Instance,
        more: Fields | None = None,
    ) -> None:
        from meshnode.tools import sequels

        super()._save(dossier, lane, before, after, more)
        if after is not before:
            sequels.follow(self.site, before, after)

    def _on_post(self, beat: Beat, impulse: Impulse) -> None:
        from meshnode.tools import post

        if letter := post.receive(beat._parts.team, impulse.name):
            from meshnode.tools import serving

            beat._stage.write(letter[1], impulse.name, lambda _: serving.take(self, *letter))

    def _on_ending(self, beat: Beat, impulse: Impulse) -> None:
        from meshnode.tools import serving

        end = serving.expire if impulse.signal == EXPIRED else serving.cancel
        beat._stage.write(f"end {impulse.name}", None, lambda _: end(self, impulse.name))


class _Queues(OperationRunner):
    driver: Driver

    def wake(self, locator: str) -> None:
        """Every run is this node's own, so it need not wait for a beat."""
        self.driver.drive(locator)
