"""A run and its jobs as JSON, all derived from the instance's history."""

from contextlib import suppress
from typing import Any

from meshnode.base import times
from meshnode.errors import NotFoundError
from meshnode.heartbeat import Operations
from meshnode.heartbeat.operations import PROCESSING
from meshnode.tools import plans
from meshnode.tools.failures import ToolError
from meshnode.tools.plans import JOB, JOIN, Plan
from meshnode.tools.processes import Step
from meshnode.workflows import Instance, Status, on_node
from meshnode.workflows.engine import Job
from meshnode.workflows.instances import Phase
from meshnode.workflows.stored_instance import Lane

MANUAL = "manual"

_ENDED = ("completed", "skipped", "failed", "cancelled")
ATTEMPTED = ("queued", PROCESSING, "waiting", *_ENDED)  # the statuses of a job that has begun


def operation_id(instance: Instance) -> str:
    """Returns the id of a run's current operation: the run's own, and a number after retries."""
    retries = {e.request for e in instance.history if e.kind == Phase.ACTIVE and e.request}
    return f"{instance.value}-{len(retries)}" if retries else instance.value


def first_failure(instance: Instance) -> ToolError | None:
    """Returns the error of a failed run's first dead letter, or None."""
    dead = instance.in_phase(Phase.DEAD) if instance.status is Status.FAILED else {}
    return next((ToolError.parse(state.error) for state in dead.values()), None)


def outcome(plan: Plan, instance: Instance) -> dict[str, Any]:
    """Returns a run's id with its result, or with the diagnosis of its failure."""
    is_done, error = instance.status is Status.COMPLETED, first_failure(instance)
    name = next(iter(instance.in_phase(Phase.DEAD)), "")
    result = None
    with suppress(ToolError):  # an output that it is made from has been purged
        result = plan.result(instance.context.steps) if is_done else None
    return {
        "runId": instance.value,
        "result": result,
        "error": error and _diagnosis(plan, instance, plan.step_of(name), error),
    }


def run(instance: Instance, operations: Operations, node: str) -> dict[str, Any]:
    """Returns a run as the HTTP API shows it. `node` is this node's id."""
    plan = Plan.of(instance.context.initial)
    is_over = instance.is_closed or instance.status is Status.FAILED
    return {
        "id": instance.value,
        "processId": plan.process_id,
        "name": plan.process.name,
        "status": instance.status.value,
        "operationId": operation_id(instance),
        "input": plan.input,
        **outcome(plan, instance),
        "steps": [_job(plan, instance, step, operations, node) for step in plan.process.steps],
        "createdAt": times.format_time(instance.started_at),
        "completedAt": times.format_time(instance.history[-1].at) if is_over else None,
        **plan.trace.to_json(),
    }


def jobs(
    instance: Instance, operations: Operations | None = None, node: str = ""
) -> list[dict[str, Any]]:
    """Returns a run's jobs. Without `operations`, one that a worker has still shows as queued."""
    plan = Plan.of(instance.context.initial)
    return [_job(plan, instance, step, operations, node) for step in plan.process.steps]


def _job(
    plan: Plan, instance: Instance, step: Step, operations: Operations | None, node: str
) -> dict[str, Any]:
    name, use = step.id + JOB, plan.use(step)
    state, data = instance.steps.get(name), instance.context.steps.get(name, {})
    moments = [entry.at for entry in instance.history if entry.step == name]
    error, pulse = None, None
    match state and state.phase:
        case None:
            is_passed = step.id + JOIN in instance.in_phase(Phase.FINISHED)
            status = "skipped" if is_passed else "pending"
        case Phase.FINISHED:
            status = "skipped" if (error := plans.failure(step, data)) else "completed"
        case Phase.WAITING:
            status = "waiting" if step.is_manual else PROCESSING
        case Phase.ACTIVE if operations is None:
            status = "queued"
        case Phase.ACTIVE if state and operations:
            id_ = on_node.operation_id(instance, Lane(0, node), Job(name, state.attempt))
            with suppress(NotFoundError):
                last = operations.get(id_).history[-1]
                pulse = last if last.state == PROCESSING else None
            status = PROCESSING if pulse else "queued"
        case phase:
            error = ToolError.parse(state.error) if state and state.error else None
            status = "failed" if phase is Phase.DEAD else "queued"
    if instance.is_closed and status not in _ENDED:
        status = "cancelled"
    return {
        "jobId": f"{instance.value}.{step.id}",
        "runId": instance.value,
        "stepId": step.id,
        "toolId": step.tool_id,
        "type": use.type if use else MANUAL,
        "status": status,
        "progress": 100 if status in _ENDED else 0,
        "priority": plan.priority,
        "attempts": state.attempt if state else 0,
        "asks": data.get("asks"),
        "result": data.get("output"),
        "usage": data.get("usage", {}),
        "error": error and _diagnosis(plan, instance, step, error),
        "worker": pulse.note if pulse else data.get("owner"),
        "heartbeatAt": pulse and times.format_time(times.from_datetime(pulse.at)),
        "startedAt": times.format_time(moments[0]) if moments else None,
        "completedAt": times.format_time(moments[-1]) if moments and status in _ENDED else None,
        **plan.trace.to_json(),
    }


def _diagnosis(
    plan: Plan, instance: Instance, step: Step | None, error: ToolError
) -> dict[str, Any]:
    name, use = step.id + JOB if step else "end", step and plan.use(step)
    at = next(entry.at for entry in reversed(instance.history) if entry.step == name)
    return {
        "error": "ProcessExecutionFailed",
        "errorType": error.cause.value,
        "errorMessage": error.reason,
        "reason": error.reason,
        "suggestedAction": error.advice,
        "processId": plan.process_id,
        "step": step and plan.process.steps.index(step) + 1,
        "stepId": step and step.id,
        "stepName": step and (step.name or step.id),
        "toolId": step and step.tool_id,
        "serviceId": use and use.service_id,
        "ownerId": use and use.owner_id,
        "retryCount": max(instance.steps[name].attempt - 1, 0),
        "timestamp": times.format_time(at),
    }
