"""A plan: a process as it was when a run began, with that run's user and input.

It becomes a workflow. Each of its steps is a join, which decides whether the step is wanted, and a
job. A job's data has `output` or `error`, and before that, `call` or `asks` if it waits.
"""

import json
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple, get_args

from meshnode.errors import InputError
from meshnode.team.users import Trace, User
from meshnode.tools import expressions, json_schema
from meshnode.tools.failures import Cause, ToolError
from meshnode.tools.processes import ATTEMPTS, Process, Step, Use
from meshnode.workflows import DONE, Choice, Context, Fail, Run, Workflow
from meshnode.workflows import steps as flow
from meshnode.workflows.blanks import PURGED
from meshnode.workflows.execution import storable

WORKFLOW = "process"
JOB, JOIN, ANSWER = ".job", ".join", ".answer"  # after a step's id
BACKOFF = timedelta(seconds=1)

Priority = Literal["low", "normal", "high"]
PRIORITIES = {name: rank for rank, name in enumerate(get_args(Priority), -1)}  # normal is 0


class Plan(NamedTuple):
    """All that a run needs. It is stored as the input of the run's workflow instance."""

    process: Process
    process_id: str | None  # None for the call of a single tool
    user: User  # who started the run
    input: Any
    trace: Trace  # the ids of the request that started it
    priority: str = "normal"
    origin: Any = None  # is passed on in the run's notices
    call: Any = None  # if another node asked for the run: `id`, `run` and `step` there
    is_purged: bool = False  # if so, only the outline of its process is left, and no input

    def stored(self) -> dict[str, Any]:
        """Returns the plan as JSON, which `of` reads."""
        process = json.dumps(self.process.written(), ensure_ascii=False)
        return self._asdict() | {"process": process, "user": self.user.id}

    @classmethod
    def of(cls, initial: Mapping[str, Any]) -> "Plan":
        parsed = {
            "process": _process(initial["process"]),
            "user": User.parse(initial["user"]),
            "trace": Trace(*initial["trace"]),
        }
        return cls(**{**initial, **parsed})

    def use(self, step: Step) -> Use | None:
        """Returns what is known of a step's tool, or None for a manual step."""
        return self.process.uses.get(step.tool_id or "")

    def step_of(self, name: str) -> Step | None:
        """Returns the process's step that a workflow step belongs to.

        It is None for the workflow's own `begin` and `end`, even if a step has that id.
        """
        id_, is_of_step, _ = name.partition(".")
        return self.process.step(id_) if is_of_step else None

    def names(self, results: Mapping[str, Any]) -> dict[str, Any]:
        """Returns what expressions can read, given the jobs' data. A skipped step is null."""
        outputs = {
            s.variable: results.get(s.id + JOB, {}).get("output") for s in self.process.steps
        }
        return {"input": self.input, "steps": outputs}

    def is_wanted(self, step: Step, results: Mapping[str, Any]) -> bool:
        """Whether a step's condition holds, or it has none."""
        condition = step.execution.condition
        return condition is None or bool(expressions.evaluate(condition, self.names(results)))

    def inputs(self, step: Step, results: Mapping[str, Any]) -> dict[str, Any]:
        """Returns a step's inputs, with their expressions filled in."""
        if isinstance(filled := expressions.fill(step.inputs, self.names(results)), dict):
            return filled
        reason = f"the inputs of step {step.id} are not an object"
        raise ToolError(Cause.INVALID_INPUT, reason, "correct the process")

    def result(self, results: Mapping[str, Any]) -> Any:
        """Returns the run's result: the process's `output`, or else that of its last step."""
        names, process = self.names(results), self.process
        if process.output is None:
            return names["steps"][process.steps[-1].variable]
        return expressions.fill(process.output, names)


def blank_plan(initial: Mapping[str, Any]) -> dict[str, Any]:
    """Returns what stays of a stored plan once it is purged: who ran which steps, in what order."""
    process = _process(initial["process"])
    steps = [
        {
            "id": step.id,
            "toolId": step.tool_id,
            "dependsOn": step.depends_on,
            "execution": step.execution.model_copy(update={"condition": None}),
            "output": step.output.model_copy(update={"json_schema": None}),
        }
        for step in process.steps
    ]
    outline = Process.model_validate({"name": PURGED, "steps": steps, "uses": process.uses})
    return Plan.of(initial)._replace(process=outline, input={}, is_purged=True).stored()


def blank_job_data(data: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Returns what stays of a job's data once it is purged: how it ended, or what it waits for."""
    if data is None:
        return None
    blanks: dict[str, Any] = {"output": None, "error": PURGED, "asks": {}}
    kept = {name: data[name] for name in ("call", "owner", "usage") if name in data}
    return kept | {name: blank for name, blank in blanks.items() if name in data}


def check(schema: object, value: object, cause: Cause, what: str) -> None:
    """As `schemas.validate`, but raises a ToolError, which fails the step."""
    try:
        json_schema.validate(schema, value, what)
    except InputError as error:
        raise ToolError(cause, str(error), "correct it, or the schema") from None


def check_size(value: object, cause: Cause, what: str) -> None:
    """Raises ToolError if a value cannot be stored in the run."""
    try:
        storable({"output": value}, what)
    except InputError as error:
        raise ToolError(cause, str(error).partition(";")[0], "make it smaller") from None


def failure(step: Step, data: Mapping[str, Any]) -> ToolError | None:
    """Returns the error of a job that has ended, or None if it succeeded.

    A job with neither output nor error was waiting, and got no answer in time.
    """
    if "output" in data or "error" in data:
        return ToolError.parse(data["error"]) if "error" in data else None
    if step.is_manual:
        reason = f"no one gave the input within {step.seconds:g} s"
        return ToolError(Cause.TIMEOUT, reason, "retry the run, and answer the step")
    reason = f"the node of {data['owner']} did not answer within {step.seconds:g} s"
    advice = f"ask {data['owner']} to bring it online and retry the run, or use another tool"
    return ToolError(Cause.OWNER_OFFLINE, reason, advice)


@lru_cache(maxsize=128)
def workflow(process_text: str, node: str, perform: Callable[[Step, Run], object]) -> Workflow:
    """Builds the workflow for a process, given as JSON, to run on this node."""
    process = _process(process_text)
    begin, end = _join("begin"), _join("end")
    joins = {step.id: _join(step.id + JOIN) for step in process.steps}
    routes: dict[flow.Step, Any] = {
        begin: {"done": [joins[step.id] for step in process.steps if not step.depends_on]},
        end: {"done": Choice(_finish, DONE)},
    }
    for step in process.steps:
        after = [joins[each.id] for each in process.steps if step.id in each.depends_on] or [end]
        waits = process.local_use(step, node) is None
        job = flow.step(
            *(["done", step.id + ANSWER] if waits else ["done"]),
            name=step.id + JOB,
            attempts=ATTEMPTS,
            backoff=BACKOFF,
            waits=waits and timedelta(seconds=step.seconds),
        )(partial(perform, step))
        routes[joins[step.id]] = {"done": Choice(partial(_gate, step, job, after), job, after)}
        routes[job] = dict.fromkeys(job.events, Choice(partial(_go_on, step, after), after))
    return Workflow(WORKFLOW, start=begin, transitions=routes)


@lru_cache(maxsize=128)
def _process(text: str) -> Process:
    return Process.model_validate(json.loads(text))


def _join(name: str) -> flow.Step:
    return flow.Step(name, name, ("done",))


def _gate(step: Step, job: flow.Step, after: list[flow.Step], context: Context) -> Any:
    """Chooses what follows a step's join: its job, or the steps after it if it is not wanted."""
    try:
        return job if Plan.of(context.initial).is_wanted(step, context.steps) else after
    except ToolError:
        return job  # which meets the same error, and fails as any job does


def _go_on(step: Step, after: list[flow.Step], context: Context) -> list[flow.Step]:
    """Chooses the steps after a job, or fails the run if a required step has failed."""
    if step.output.required and (error := failure(step, context.steps[step.id + JOB])):
        raise Fail(str(error))
    return after


def _finish(context: Context) -> flow.Step:
    """Checks the run's result before it ends."""
    plan = Plan.of(context.initial)
    try:
        result = plan.result(context.steps)
        check(plan.process.output_schema, result, Cause.INVALID_OUTPUT, "the result")
        check_size(result, Cause.INVALID_OUTPUT, "the result")
    except ToolError as error:
        raise Fail(str(error)) from None
    return DONE
