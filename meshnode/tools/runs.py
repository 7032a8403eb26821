"""One user's runs of processes, and the jobs in them. They never leave this node."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from hashlib import sha256
from typing import Any

from meshnode.base.text import describe
from meshnode.errors import ConflictError, InputError, MeshnodeError, NotFoundError
from meshnode.heartbeat import Operations
from meshnode.heartbeat.operations import PROCESSING, targets_in_progress
from meshnode.records.labels import Found
from meshnode.team.users import User, current_trace
from meshnode.tools import json_schema, run_labels, run_views
from meshnode.tools.catalogue import Catalogue
from meshnode.tools.clients import ServiceType
from meshnode.tools.drafts import Tool
from meshnode.tools.item_store import ItemStore, process_of, use_of
from meshnode.tools.plans import ANSWER, JOB, PRIORITIES, WORKFLOW, Plan
from meshnode.tools.processes import Process
from meshnode.tools.runner import Runner
from meshnode.workflows import Instance, Page, Status, pages
from meshnode.workflows.execution import storable
from meshnode.workflows.instances import Phase

Json = dict[str, Any]

_QUEUED = "queued"


class Runs:
    """Starts, steers and reads one user's runs. Each is returned as the HTTP API shows it.

    The daemon does the work. If there is none, `wait` does.
    """

    def __init__(self, runner: Runner, user: User) -> None:
        self._runner = runner
        self._site = runner.site
        self._user = user
        self._prefix = sha256(user.id.encode()).hexdigest()[: run_labels.USER_DIGITS]

    def start(
        self,
        process_id: str,
        input: Mapping[str, object] | None = None,
        *,
        priority: str = "normal",
        origin: Mapping[str, str] | None = None,
    ) -> Json:
        """Starts a run of a process. `priority` is low, normal or high.

        `origin` is passed on in the run's notices. A tool that is out of reach fails its step, with
        a diagnosis, and not this call.
        """
        process = Catalogue(self._site, self._user, Process).get(process_id).draft
        store, uses = ItemStore(self._site), dict(process.uses)
        for id_ in filter(None, (step.tool_id for step in process.steps)):
            if tool := store.visible(self._user, Tool, id_):
                uses[id_] = use_of(tool)
        process = process.model_copy(update={"uses": uses})
        plan = Plan(process, process_id, self._user, input, current_trace(), priority, origin)
        return self._start(plan, process.input_schema)

    def call(
        self,
        tool_id: str,
        input: Mapping[str, object] | None = None,
        *,
        priority: str = "normal",
        timeout: float | None = None,
        origin: Mapping[str, str] | None = None,
    ) -> Json:
        """Starts a run whose one job calls this tool, within `timeout` seconds."""
        tool = Catalogue(self._site, self._user, Tool).get(tool_id)
        process = process_of(tool, timeout)
        plan = Plan(process, None, self._user, input, current_trace(), priority, origin)
        return self._start(plan, tool.draft.input_schema)

    def get(self, run_id: str) -> Json:
        """Returns a run. Raises NotFoundError if the user has none with this id."""
        return self._view(self._find(run_id))

    def list(self, *, process_id: str | None = None, status: str | None = None) -> Sequence[Json]:
        """Lists the user's runs, newest first. A completed or cancelled one is kept for a week."""
        return [*self.page(process_id=process_id, status=status, limit=pages.MAX_ITEMS).items]

    def page(
        self,
        *,
        process_id: str | None = None,
        status: str | None = None,
        limit: int = 20,
        offset: int = 0,
        newest_first: bool = True,
    ) -> Page[Json]:
        """Returns one page of what `list` gives, and reads only those runs."""
        label = (run_labels.RUNS, self._prefix, process_id, status)
        window = pages.window(limit, offset, newest_first)
        with self._runner.records.labels.reading() as lists:
            found = filter(None, (self._runner.load(e.key) for e in lists.page(window, label)))
            return Page(tuple(self._view(instance) for _, instance in found), lists.count(label))

    def wait(self, run_id: str, timeout: float | None = None) -> Json:
        """Blocks until a run has completed, failed or been cancelled, and returns it.

        It needs no daemon. After `timeout` seconds it raises MeshnodeError.
        """
        for _ in self._runner.working(timeout):
            if (instance := self._find(run_id)).status not in (Status.RUNNING, Status.WAITING):
                return self._view(instance)
        raise MeshnodeError(f"the run {run_id} is still {instance.status}")

    def answer(self, run_id: str, step_id: str, output: object) -> Json:
        """Gives a manual step its output."""
        with self._runner.storage.lock(run_id):
            instance = self._find(run_id)
            if (step := Plan.of(instance.context.initial).process.step(step_id)) is None:
                raise NotFoundError(f"run {run_id} has no step {describe(step_id)}")
            is_waiting = step_id + JOB in instance.in_phase(Phase.WAITING)
            if not step.is_manual or not is_waiting or instance.is_closed:
                raise ConflictError(f"step {step_id} is not waiting for input")
            schema, event = step.output.json_schema, step_id + ANSWER
            json_schema.validate(schema, storable(output, "the output"), "the output")
            resumed = self._runner.instances.resume(WORKFLOW, run_id, event, {"output": output})
            return self._view(resumed)

    def retry(self, run_id: str) -> Json:
        """Gives each dead letter of a failed run three more attempts."""
        with self._runner.storage.lock(run_id):
            if (status := self._find(run_id).status) is not Status.FAILED:
                raise ConflictError(f"the run is {status}, and only a failed one can be retried")
            return self._view(self._runner.instances.retry(WORKFLOW, run_id))

    def cancel(self, run_id: str) -> Json:
        """Cancels a run. Raises ConflictError if it has completed."""
        with self._runner.storage.lock(run_id):
            if self._find(run_id).status is Status.COMPLETED:
                raise ConflictError("the run has completed, so there is nothing to cancel")
            return self._view(self._runner.instances.cancel(WORKFLOW, run_id))

    def jobs(self, *, type: str | None = None, status: str | None = None) -> Sequence[Json]:
        """Lists the jobs that have been attempted, in all of the user's runs. Newest run first.

        `type` is that of the tool's service, or `manual`.
        """
        return [
            job
            for run in self.list()
            for job in run["steps"]
            if job["attempts"] and type in (None, job["type"]) and status in (None, job["status"])
        ]

    def job_page(
        self,
        *,
        type: str | None = None,
        status: str | None = None,
        limit: int = 20,
        offset: int = 0,
        newest_first: bool = True,
    ) -> Page[Json]:
        """Returns one page of what `jobs` gives, in the order of their ids."""
        label = (run_labels.JOBS, self._prefix, type, status)
        window, jobs_of = pages.window(limit, offset, newest_first), cache(self._jobs_of)
        with self._runner.records.labels.reading() as lists:
            # The labels have a job as queued while a worker has it.
            types = self._taken() if status in (_QUEUED, PROCESSING) else {}
            taken = {each for each in types if type in (None, types[each])}
            first = window._replace(limit=offset + limit + len(taken), offset=0)
            found, total = set(lists.page(first, label)), lists.count(label)
            if status == _QUEUED:
                found, total = found - taken, total - len(taken)
            else:
                found, total = found | taken, total + len(taken)
            shown = sorted(found, reverse=newest_first)[offset:][:limit]
            return Page(tuple(jobs_of(each.key)[each.item] for each in shown), total)

    def job_counts(self) -> dict[str, dict[str, int]]:
        """Returns how many of the user's jobs have each status, by type."""
        counts = {}
        with self._runner.records.labels.reading() as lists:
            busy = Counter(self._taken().values())
            for type_ in (*map(str, ServiceType), run_views.MANUAL):
                label = (run_labels.JOBS, self._prefix, type_)
                found = Counter({each: lists.count((*label, each)) for each in run_views.ATTEMPTED})
                found.update({_QUEUED: -busy[type_], PROCESSING: busy[type_]})
                counts[type_] = dict(+found)
        return counts

    def _jobs_of(self, locator: str) -> dict[str, Json]:
        """Returns a run's jobs by their steps' ids."""
        if not (found := self._runner.load(locator)):
            return {}
        jobs = run_views.jobs(found[1], Operations(self._site.team.log), self._runner.crew.own)
        return {job["stepId"]: job for job in jobs}

    def _taken(self) -> dict[Found, str]:
        """Returns the user's jobs that a worker has now, each with its type."""
        path = self._runner.records.path
        with self._site.team.log.reading() as db:
            targets = targets_in_progress(db, "job:*")
        return {
            Found(0, locator, step): job["type"]
            for locator in (each.removeprefix(path) for each in targets)
            if locator.startswith(self._prefix)
            for step, job in self._jobs_of(locator).items()
            if job["status"] == PROCESSING and job["heartbeatAt"]
        }

    def job(self, type: str, job_id: str) -> Json:
        """Returns one job. Raises NotFoundError if there is none of this type with this id."""
        for job in self.get(job_id.partition(".")[0])["steps"]:
            if (job["type"], job["jobId"]) == (type, job_id):
                return dict(job)
        raise NotFoundError(f"you have no {type} job {describe(job_id)}")

    def retry_job(self, type: str, job_id: str) -> Json:
        """Retries a failed job, along with any other dead letters of its run. Returns the run."""
        if (job := self.job(type, job_id))["status"] != "failed":
            raise ConflictError(f"the job is {job['status']}, and only a failed one can be retried")
        return self.retry(job["runId"])

    def _start(self, plan: Plan, schema: object) -> Json:
        input, priority = plan.input, plan.priority
        if not isinstance(input, Mapping | None):
            raise InputError(f"the input is an object, not {describe(input)}")
        if priority not in tuple(PRIORITIES):
            raise InputError(f"a priority is {', '.join(PRIORITIES)}, not {describe(priority)}")
        json_schema.validate(schema, given := storable(input or {}, "the input"), "the input")
        run_id = f"{self._prefix}{self._runner.clock():014x}{os.urandom(3).hex()}"
        return self._view(self._runner.start(run_id, plan._replace(input=given).stored()))

    def _find(self, run_id: str) -> Instance:
        is_ours = run_id.startswith(self._prefix) and run_id.isalnum() and len(run_id) <= 64
        if is_ours and (instance := self._runner.instances.get(WORKFLOW, run_id)):
            return instance
        raise NotFoundError(f"you have no run {describe(run_id)}")

    def _view(self, instance: Instance) -> Json:
        return run_views.run(instance, Operations(self._site.team.log), self._runner.crew.own)
