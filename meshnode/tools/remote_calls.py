"""Acts on what other nodes post: it runs their calls, and takes in their results."""

from contextlib import suppress
from hashlib import sha256
from typing import Annotated, Any

from pydantic import Field, ValidationError

from meshnode.errors import InputError
from meshnode.feed import notices
from meshnode.team.users import Trace, User, check_user, tracing
from meshnode.tools import access, plans, sealed_messages
from meshnode.tools.clients.fields import Fields
from meshnode.tools.drafts import Object, Tool
from meshnode.tools.failures import Cause, ToolError
from meshnode.tools.item_store import ItemStore, process_of
from meshnode.tools.plans import ANSWER, JOB, WORKFLOW, Plan, Priority
from meshnode.tools.runner import Runner
from meshnode.tools.site import EXECUTED
from meshnode.tools.tables import CALL, RESULT
from meshnode.workflows.instances import Phase

_Word = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,100}$")]
_Text = Annotated[str, Field(max_length=256)]


class _Address(Fields):
    id: _Word
    run: _Word
    step: _Word


class _Call(_Address):
    user: _Text
    tool: _Word
    name: _Text
    owner: _Text
    input: Object
    timeout: float
    priority: Priority
    trace: Annotated[list[_Text | None], Field(min_length=2, max_length=2)]


class _Answer(Fields):
    output: Any = None
    usage: dict[_Word, int] = Field(default_factory=dict, max_length=16)
    error: Annotated[str, Field(min_length=1, max_length=1000)] | None = None


class _Result(_Address):
    answer: _Answer


def take(runner: Runner, sender: str, kind: str, content: dict[str, Any]) -> None:
    """Acts on a call, a result or a withdrawal from another node.

    What is malformed is dropped, and the other side's timeout reports it.
    """
    with suppress(InputError, ValidationError):
        if kind == CALL:
            _serve(runner, sender, _Call.model_validate(content, extra="ignore"))
        elif kind == RESULT:
            _accept(runner, sender, _Result.model_validate(content, extra="ignore"))
        else:
            cancel(runner, _run_id(sender, str(content.get("id"))))


def cancel(runner: Runner, run_id: str) -> None:
    """Cancels a run, if it is still open."""
    if (instance := runner.instances.get(WORKFLOW, run_id)) and not instance.is_closed:
        runner.instances.cancel(WORKFLOW, run_id)


def _run_id(sender: str, call_id: str) -> str:
    return f"call-{sha256(f'{sender} {call_id}'.encode()).hexdigest()[:24]}"


def _serve(runner: Runner, sender: str, call: _Call) -> None:
    """Starts a run for another node's call, or sends back why it cannot.

    The call names only its user. That user's node is the one that signed the commit.
    """
    site, run_id = runner.site, _run_id(sender, call.id)
    if sealed_messages.was_answered(site.team, run_id):
        return
    address = {"id": call.id, "run": call.run, "step": call.step}
    user, store = User(check_user(call.user), sender), ItemStore(site)
    tool = store.visible(user, Tool, call.tool) if store.is_local(call.tool) else None
    try:
        if tool is None:
            raise access.unshared(site, user, User.of(site.team, call.owner), call.name)
        if runner.instances.get(WORKFLOW, run_id) is None:
            process, trace = process_of(tool, call.timeout), Trace(*call.trace)
            plan = Plan(process, None, user, call.input, trace, call.priority, call=address)
            plans.check_size(plan.stored(), Cause.INVALID_INPUT, "the input")
            runner.start(run_id, plan.stored())
    except ToolError as error:
        sealed_messages.send(site.team, sender, RESULT, address | {"answer": {"error": str(error)}})


def _accept(runner: Runner, sender: str, result: _Result) -> None:
    """Gives a result to the step that waits for it, if the tool's owner sent it."""
    instance, name = runner.instances.get(WORKFLOW, result.run), result.step + JOB
    if instance is None or instance.is_closed or name not in instance.in_phase(Phase.WAITING):
        return
    plan = Plan.of(instance.context.initial)
    step = plan.step_of(name)
    use = step and plan.use(step)
    is_awaited = instance.context.steps[name].get("call") == result.id
    if not (step and use and is_awaited and User.parse(use.owner_id).node == sender):
        return
    answer = result.answer
    entry = access.audit_entry(runner.site, plan.user, step.tool_id or "", use) | {
        "runId": result.run,
        "stepId": step.id,
        "errorType": answer.error and ToolError.parse(answer.error).cause,
        "usage": answer.usage,
    }
    with tracing(plan.trace):
        notices.add(runner.site.team.log, plan.user.name, EXECUTED, entry)
    try:
        if answer.error is not None:
            raise ToolError.parse(answer.error)
        plans.check(step.output.json_schema, answer.output, Cause.INVALID_OUTPUT, "the output")
        runner.instances.resume(
            WORKFLOW, result.run, step.id + ANSWER, answer.written() | {"output": answer.output}
        )
    except (InputError, ToolError) as error:
        if not isinstance(error, ToolError):
            error = ToolError(Cause.INVALID_OUTPUT, str(error), "make it smaller")
        runner.instances.resume(WORKFLOW, result.run, step.id + ANSWER, {"error": str(error)})
