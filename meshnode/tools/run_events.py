"""What follows from a run's new history, in the same transaction: notices, calls and results."""

import re
from typing import Any

from meshnode.base import times
from meshnode.feed import notices
from meshnode.heartbeat import Impulse, Operations, queue
from meshnode.heartbeat.queue import Waiting
from meshnode.team.users import User, tracing
from meshnode.tools import plans, run_views, sealed_messages
from meshnode.tools.failures import Cause, ToolError
from meshnode.tools.plans import JOB, JOIN, Plan
from meshnode.tools.processes import Step
from meshnode.tools.site import EXPIRED, ToolSite
from meshnode.tools.tables import CALL, RESULT, WITHDRAWAL
from meshnode.workflows import Instance, Status
from meshnode.workflows.instances import Entry, Phase

KEPT = 7 * times.DAY

_ENDINGS = {Status.COMPLETED: "ok", Status.FAILED: "failed", Status.CANCELLED: "cancelled"}


def follow(site: ToolSite, before: Instance, after: Instance) -> None:
    """Writes all that follows from the history that `after` adds to `before`."""
    events = _RunEvents(site, Plan.of(after.context.initial), after)
    with tracing(events.plan.trace):
        events.open()
        for entry in after.history[len(before.history) :]:
            if step := events.plan.step_of(entry.step):
                events.after_entry(step, entry)
        for name in before.in_phase(Phase.WAITING):
            events.withdraw(name, before)
        if after.status in _ENDINGS:
            events.close()


class _RunEvents:
    def __init__(self, site: ToolSite, plan: Plan, instance: Instance) -> None:
        self.plan = plan
        self._site = site
        self._instance = instance
        self._operations = Operations(site.team.log)
        self._operation = run_views.operation_id(instance)
        self._target = f"/runs/{instance.value}"

    def open(self) -> None:
        """Starts the run's operation if need be. It lasts to the end, and a retry gets another."""
        user = {} if self.plan.call else {"user": self.plan.user.name}
        payload = user | self.plan.trace.to_json()
        self._operations.start("process.run", self._target, payload=payload, id=self._operation)

    def after_entry(self, step: Step, entry: Entry) -> None:
        """Tells the user of one entry of a step's history, or sends the step's call."""
        about = {"stepId": step.id, "jobId": f"{self._instance.value}.{step.id}"}
        if entry.kind == Phase.WAITING and step.is_manual:
            self._tell("process.input_required", about)
        elif entry.kind == Phase.WAITING:
            self._call(step, entry.data["call"])
        elif entry.kind == Phase.DEAD:
            self._tell_failure(step, ToolError.parse(entry.note), about)
        elif entry.kind == Phase.FINISHED and entry.step.endswith(JOIN):
            if step.id + JOB not in self._instance.steps:
                self._tell("process.step_skipped", about)
        elif entry.kind == Phase.FINISHED and (error := plans.failure(step, entry.data)):
            self._tell_failure(step, error, about)
            self._tell("process.step_skipped", about)
        elif entry.kind == Phase.FINISHED:
            self._tell("process.step_completed", about)

    def withdraw(self, name: str, before: Instance) -> None:
        """Withdraws a call to another node, if the step no longer waits for it.

        Otherwise an owner that comes back later would spend its key on a call that no one awaits.
        """
        instance, data = self._instance, before.context.steps[name]
        last = next(entry for entry in reversed(instance.history) if entry.step == name)
        is_given_up = instance.is_closed if last.kind == Phase.WAITING else not last.request
        if "call" in data and is_given_up and (step := self.plan.step_of(name)):
            owner = self._owner(step).node
            sealed_messages.send(self._site.team, owner, WITHDRAWAL, {"id": data["call"]})

    def close(self) -> None:
        """Reports the run's end to all who wait for it, and sets the time of its deletion."""
        instance, plan, team = self._instance, self.plan, self._site.team
        if instance.is_closed or plan.call:
            with team.log.database.writing() as db:
                expiry = Impulse(EXPIRED, self._target)
                queue.add(db, [Waiting(expiry, team.log.clock() + KEPT, str(expiry))])
        is_open = self._operations.is_open(self._operation)
        outcome, error = run_views.outcome(plan, instance), run_views.first_failure(instance)
        if is_open:
            status, note = _ENDINGS[instance.status], str(error or "")
            self._operations.close(self._operation, status, summary=outcome, note=note)
        if is_open or instance.is_closed:
            self._tell(f"process.{instance.status}", {"error": outcome["error"]})
            if plan.origin:
                ended = outcome | {"status": instance.status}
                self._site.on_end(plan.user.name, plan.origin, ended)
        if is_open and plan.call:
            job = instance.context.steps.get(plan.process.steps[0].id + JOB)
            stopped = ToolError(Cause.UNAVAILABLE, "the owner's node cancelled it", "retry it")
            answer = (
                job if instance.status is Status.COMPLETED else {"error": str(error or stopped)}
            )
            if not sealed_messages.was_answered(team, instance.value):
                result = plan.call | {"answer": answer}
                sealed_messages.send(team, plan.user.node, RESULT, result, instance.value)

    def _call(self, step: Step, id: str) -> None:
        plan, instance = self.plan, self._instance
        content = {
            "id": id,
            "run": instance.value,
            "step": step.id,
            "user": plan.user.name,
            "tool": step.tool_id,
            "name": plan.process.uses[step.tool_id or ""].name,
            "owner": self._owner(step).name,
            "input": plan.inputs(step, instance.context.steps),
            "timeout": step.seconds,
            "priority": plan.priority,
            "trace": plan.trace,
        }
        sealed_messages.send(self._site.team, self._owner(step).node, CALL, content)

    def _owner(self, step: Step) -> User:
        return User.parse(self.plan.process.uses[step.tool_id or ""].owner_id)

    def _tell_failure(self, step: Step, error: ToolError, about: dict[str, Any]) -> None:
        cause = re.sub("(?<=.)(?=[A-Z])", "_", error.cause).lower()
        use = self.plan.use(step)
        details = {"toolId": step.tool_id, "ownerId": use and use.owner_id, "reason": error.reason}
        self._tell(f"process.execution_failed.{cause}", about | details)

    def _tell(self, kind: str, details: dict[str, Any]) -> None:
        plan = self.plan
        about = {"runId": self._instance.value, "processId": plan.process_id, "origin": plan.origin}
        if not plan.call:
            notices.add(self._site.team.log, plan.user.name, kind, about | details)
