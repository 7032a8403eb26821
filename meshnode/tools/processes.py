"""A process: steps that call tools, as data. All that can be checked without the tools is here."""

from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.team.users import User
from meshnode.tools import expressions
from meshnode.tools.clients.fields import Fields
from meshnode.tools.drafts import DERIVED, Draft, Id, Object, Schema, TypeName

MAX_STEPS = 100
ATTEMPTS = 3
TOOL_SECONDS = 120
MANUAL_SECONDS = 7 * 86_400

Word = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_-]{0,63}$")]


class Execution(Fields):
    """When and how a step runs. `timeout` is in seconds."""

    timeout: Annotated[float, Field(gt=0, le=365 * 86_400)] | None = None  # seconds
    condition: Annotated[str, Field(max_length=4000)] | None = None
    interaction_mode: Literal["auto", "manual"] = "auto"


class Output(Fields):
    """What becomes of a step's output. If it is not `required`, a failure only skips the step."""

    variable: Word | None = None
    required: bool = True
    json_schema: Schema | None = Field(None, alias="schema")


class Step(Fields):
    """One step of a process. It calls a tool, or if it is manual, waits for a person."""

    id: Word
    name: Annotated[str, Field(max_length=200)] | None = None
    tool_id: Id | None = None
    depends_on: list[Word] = Field(default_factory=list, max_length=MAX_STEPS)
    inputs: Object | str = "{{ input }}"
    execution: Execution = Execution.model_construct()
    output: Output = Output.model_construct()

    @property
    def variable(self) -> str:
        """The name under which later steps read its output."""
        return self.output.variable or self.id

    @property
    def is_manual(self) -> bool:
        """Whether a person gives its output."""
        return self.execution.interaction_mode == "manual"

    @property
    def seconds(self) -> float:
        """Its time limit, in seconds."""
        return self.execution.timeout or (MANUAL_SECONDS if self.is_manual else TOOL_SECONDS)


class Use(Fields):
    """A tool as it was last seen, so that a diagnosis can name one that is gone."""

    name: str
    type: TypeName
    owner_id: str
    service_id: str


class Process(Draft):
    """A graph of steps that call tools."""

    steps: list[Step] = Field(min_length=1, max_length=MAX_STEPS)
    input_schema: Schema | None = None
    output: Any = None  # a template; by default, the last step's output
    output_schema: Schema | None = None
    token_budget: Annotated[int, Field(ge=64, le=50_000)] = 4000  # of a conversation's prompt
    uses: dict[str, Use] = Field(default_factory=dict, json_schema_extra=DERIVED)

    @property
    def is_resolved(self) -> bool:
        """Whether `uses` describes the tool of every step."""
        return all(step.tool_id in (None, *self.uses) for step in self.steps)

    def step(self, id: str) -> Step | None:
        """Returns the step with this id, or None."""
        return next((each for each in self.steps if each.id == id), None)

    def local_use(self, step: Step, node: str) -> Use | None:
        """Returns a step's tool if it runs on `node`, or None if a person or a peer answers."""
        use = self.uses.get(step.tool_id or "")
        return use if use and User.parse(use.owner_id).node == node else None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for what in ("id", "variable"):
            words = [getattr(each, what) for each in self.steps]
            if twice := [word for word in words if words.count(word) > 1]:
                raise InputError(f"two steps have the {what} {twice[0]}")
        earlier = _earlier(self.steps)
        for step in self.steps:
            if step.is_manual == (step.tool_id is not None):
                raise InputError(f"step {step.id} needs either a toolId or to be manual")
            reads = expressions.roots(step.inputs)
            if step.execution.condition is not None:
                reads |= expressions.roots(step.execution.condition, is_expression=True)
            _check_reads(f"step {step.id}", reads, earlier[step.id])
        variables = {each.variable for each in self.steps}
        _check_reads("the output", expressions.roots(self.output), variables)
        return self


def _earlier(steps: list[Step]) -> dict[str, set[str]]:
    """Returns, for each step, the variables of all that it depends on, directly or not."""
    by_id = {each.id: each for each in steps}
    for step in steps:
        if unknown := [each for each in step.depends_on if each not in by_id]:
            raise InputError(f"step {step.id} depends on {unknown[0]}, which is no step")
    try:
        order = list(TopologicalSorter({s.id: s.depends_on for s in steps}).static_order())
    except CycleError as error:
        raise InputError(f"the steps {' -> '.join(error.args[1])} form a cycle") from None
    earlier: dict[str, set[str]] = {}
    for id_ in order:
        needed = by_id[id_].depends_on
        earlier[id_] = {word for each in needed for word in (by_id[each].variable, *earlier[each])}
    return earlier


def _check_reads(reader: str, reads: set[tuple[str, str | None]], variables: set[str]) -> None:
    for name, key in sorted(reads, key=str):
        if name not in ("input", "steps"):
            raise InputError(f"{reader} reads {describe(name)}; there are `input` and `steps`")
        if name == "steps" and key is not None and key not in variables:
            raise InputError(f"{reader} reads the step {describe(key)}, but does not depend on it")
