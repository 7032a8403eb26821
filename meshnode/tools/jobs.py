"""A job: one attempt at one step of a run. It calls a tool of this node, or prepares to wait."""

import time

import trio

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.feed import notices
from meshnode.heartbeat import Retry, workers
from meshnode.local import metrics
from meshnode.local.config import Config
from meshnode.team.users import tracing
from meshnode.tools import access, clients, plans
from meshnode.tools.clients import Call, Reply, ServiceType
from meshnode.tools.clients.replies import Mask
from meshnode.tools.drafts import Object, Service, Tool
from meshnode.tools.failures import Cause, ToolError
from meshnode.tools.item_store import Item, ItemStore, use_of
from meshnode.tools.plans import Plan
from meshnode.tools.processes import ATTEMPTS, Step
from meshnode.tools.site import EXECUTED, ToolSite
from meshnode.workflows import Fail, Result, Run

MAX_RETRY_AFTER_SECONDS = 60

_Timed = tuple[Reply | ToolError, float]  # how a call ended, and how many seconds it took


def perform(step: Step, run: Run) -> object:
    """Runs a job, as the function of a workflow step.

    A transient error is retried. Any other fails the run if the step is required, and is otherwise
    kept as the step's data.
    """
    plan = Plan.of(run.initial)
    if plan.is_purged:
        raise Fail(str(ToolError(Cause.INVALID_INPUT, "its input was purged", "start a new run")))
    try:
        with tracing(plan.trace):
            return _attempt(run.node, plan, step, run)
    except ToolError as error:
        if error.is_transient and (step.output.required or run.attempt < ATTEMPTS):
            raise Retry(str(error)) from None
        if step.output.required:
            raise Fail(str(error)) from None
        return Result("done", {"error": str(error)})


def _attempt(site: ToolSite, plan: Plan, step: Step, run: Run) -> object:
    """Calls the tool, or returns what the step waits with if a person or a peer answers it."""
    plan.is_wanted(step, run.steps)  # it is, unless its condition fails
    inputs = plan.inputs(step, run.steps)
    plans.check_size(inputs, Cause.INVALID_INPUT, "the input")
    if step.tool_id is None:
        return {"asks": inputs}
    tool, service = access.grant(site, plan.user, step.tool_id, plan.process.uses[step.tool_id])
    if service is None:
        return {
            "call": f"{run.idempotency_key}-{run.attempt}",
            "owner": tool.owner.label(site.team),
        }
    plans.check(tool.draft.input_schema, inputs, Cause.INVALID_INPUT, "the input")
    reply = _call(plan, step, run, tool, service, inputs)
    for schema in (tool.draft.output_schema, step.output.json_schema):
        plans.check(schema, reply.output, Cause.INVALID_OUTPUT, "the output")
    plans.check_size(reply.output, Cause.INVALID_OUTPUT, "the output")
    return Result("done", {"output": reply.output, "usage": dict(reply.usage)})


def _call(
    plan: Plan, step: Step, run: Run, tool: Item[Tool], service: Item[Service], inputs: Object
) -> Reply:
    """Calls the tool and accounts for that. It is the only place where a secret is in the clear."""
    site: ToolSite = run.node
    secret = service.draft.secret_id and ItemStore(site).reveal_secret(service.draft.secret_id)
    call = Call(
        service.draft.config,
        tool.draft.operation,
        inputs,
        secret,
        plan.call["id"].partition("-")[0] if plan.call else run.idempotency_key,
        plan.trace.correlation_id,
        _settings(site),
        site.memory if _is_home_made(site, plan) else site.memory.shared(),
    )
    run.pulse()
    try:
        timed = trio.run(_timed, ServiceType(service.draft.type), call, step, run)
    except BaseExceptionGroup as group:  # or Ctrl-C would count as a failed attempt
        if group.subgroup(KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    _account(plan, step, run, tool, service, timed)
    outcome, mask = timed[0], Mask(secret)
    if isinstance(outcome, ToolError):
        raise ToolError(outcome.cause, mask(outcome.reason), outcome.advice)
    return Reply(mask(outcome.output), outcome.usage)


def _is_home_made(site: ToolSite, plan: Plan) -> bool:
    """Whether both the process and its user are this node's, and so may read private memory.

    A process from another node could pass on what it reads, whoever runs it.
    """
    is_ours = plan.process_id is None or ItemStore(site).is_local(plan.process_id)
    return is_ours and site.is_here(plan.user)


def _settings(site: ToolSite) -> Config:
    try:
        return site.settings()
    except InputError:
        reason = "the config.toml of the tool's node cannot be read"
        raise ToolError(Cause.NOT_ALLOWED, reason, "run `meshnode config` there") from None


async def _timed(type_: ServiceType, call: Call, step: Step, run: Run) -> _Timed:
    """Makes the call within the step's time limit. Returns its outcome and its seconds.

    If the service asks for a pause, the worker sits that out, which also slows the rest of its
    pool.
    """
    reason = f"the service did not answer within {step.seconds:g} s"
    outcome: Reply | ToolError = ToolError(Cause.TIMEOUT, reason, "retry it, or allow more time")
    started = time.monotonic()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_keep_pulsing, run)
        with trio.move_on_after(step.seconds):
            try:
                outcome = await clients.call(type_, call)
            except ToolError as error:
                outcome = error
        seconds = time.monotonic() - started
        if isinstance(outcome, ToolError) and run.attempt % ATTEMPTS:
            await trio.sleep(min(outcome.retry_after, MAX_RETRY_AFTER_SECONDS))
        nursery.cancel_scope.cancel()
    return outcome, seconds


async def _keep_pulsing(run: Run) -> None:
    while True:
        await trio.sleep(workers.PULSE / times.SECOND)
        run.pulse()


def _account(
    plan: Plan, step: Step, run: Run, tool: Item[Tool], service: Item[Service], timed: _Timed
) -> None:
    """Writes a call's audit notices and metrics. It bills the owner of the service."""
    site: ToolSite = run.node
    outcome, seconds = timed
    log, usage = site.team.log, dict(outcome.usage) if isinstance(outcome, Reply) else {}
    entry = access.audit_entry(site, plan.user, tool.id, use_of(tool)) | {
        "billedTo": service.owner.id,
        "runId": plan.call["run"] if plan.call else run.value,
        "stepId": plan.call["step"] if plan.call else step.id,
        "errorType": outcome.cause if isinstance(outcome, ToolError) else None,
        "durationMs": round(seconds * 1000, 1),
        "usage": usage,
    }
    figures = {"job_time_ms": seconds * 1000, "job_errors": isinstance(outcome, ToolError), **usage}
    with log.transaction():
        for user in filter(site.is_here, dict.fromkeys((plan.user, tool.owner, service.owner))):
            notices.add(log, user.name, EXECUTED, entry)
        about = (tool.id, tool.owner.name, log.clock())
        metrics.add(log, [metrics.Value(name, *about, value) for name, value in figures.items()])
