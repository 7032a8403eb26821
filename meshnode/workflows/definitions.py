"""A workflow: its steps, where each of their events leads, and the checks on that graph.

A step ends with one of its events, and a transition maps that event to a target: a step, several
steps that run in parallel as branches, or `DONE`. A step that several branches lead to is a join.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from graphlib import CycleError, TopologicalSorter
from typing import Any, Literal, Self

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.records.build_event import checked
from meshnode.workflows.steps import DONE, Configured, Connector, Context, Step, check_name

Scope = Literal["workflow", "version", "global", "none"]
Target = Step | Configured | Sequence[Step | Configured]  # several run in parallel
# For each step and event, the sets of steps that it may start together.
Graph = Mapping[Step, Mapping[str, Sequence[Sequence[Step]]]]

SCOPES = ("workflow", "version", "global", "none")
MAX_STEPS = 500


class Choice:
    """A transition that `choose(context)` decides, by returning one of `targets`."""

    def __init__(self, choose: Callable[[Context], Target], *targets: Target) -> None:
        if not targets:
            raise InputError("a Choice lists the targets that its function may return")
        self.choose = choose
        self.targets = targets


class Workflow:
    """A graph of steps, with no cycle, which is validated as it is made.

    Raise `version` when the graph changes, and keep the old one among the plugins until its
    instances have finished.
    """

    def __init__(
        self,
        name: str,
        *,
        start: Step | Configured,
        transitions: Mapping[Step, Mapping[str, Target | Choice]],
        key: str = "id",
        scope: Scope = "workflow",
        version: int = 1,
        tags: Iterable[str] = (),
        metadata: Mapping[str, Any] = {},
        config: Mapping[Step, Mapping[str, Any]] = {},
        connectors: Mapping[str, Connector] = {},
        concurrency: int = 8,
    ) -> None:
        """Defines a workflow. `transitions` gives, for each step, the target of each event.

        `key` says what an instance's value is, and `scope` among which open ones it is unique.
        `concurrency` is how many of its steps one node runs at once.
        """
        self.name = check_name(name, "a workflow")
        self.key = check_name(key, "a business key")
        if scope not in SCOPES:
            raise InputError(f"a scope is one of {', '.join(SCOPES)}, not {describe(scope)}")
        for what, number in (("version", version), ("concurrency", concurrency)):
            if type(number) is not int or not 0 < number < 1 << 31:
                raise InputError(f"{what} is a whole number from 1, not {describe(number)}")
        self.scope, self.version, self.concurrency = scope, version, concurrency
        self.tags = tuple(
            check_name(tag, "a tag") for tag in ([tags] if type(tags) is str else tags)
        )
        self.metadata = dict(metadata)
        checked(self.metadata)
        self.config = {each.name: dict(values) for each, values in config.items()}
        self.connectors = dict(connectors)
        (self.start,) = branches(start)
        self.transitions = {each: dict(routes) for each, routes in transitions.items()}
        graph = {each: _options(routes) for each, routes in self.transitions.items()}
        if len(graph) > MAX_STEPS:
            raise InputError(f"workflow {name} has more than {MAX_STEPS} steps; split it")
        # For each step's name, the names of all the steps that can come after it.
        self.descendants = _validate(name, self.start.step, graph, config)
        self.steps = {each.name: each for each in self.transitions}

    def __repr__(self) -> str:
        return f"<workflow {self.name}, version {self.version}>"

    @property
    def resumable(self) -> list[str]:
        """The events that `resume` may bring."""
        return sorted({event for each in self.transitions if each.waits for event in each.events})

    def with_connectors(self, **connectors: Connector) -> Self:
        """Returns a copy with these connectors added or replaced, as for a test."""
        changed = copy(self)
        changed.connectors = self.connectors | connectors
        return changed

    def edges(self) -> list[tuple[str, str, str]]:
        """Lists the graph's edges, each as the names of a step, an event and a target."""
        return [
            (each.name, event, target.name)
            for each, routes in self.transitions.items()
            for event, options in _options(routes).items()
            for target in dict.fromkeys(target for option in options for target in option)
        ]


def follow(workflow: Workflow, step: Step, event: str, context: Context) -> list[Configured]:
    """Returns the steps that this event of a step leads to, calling its `Choice` if it has one."""
    target = workflow.transitions[step][event]
    if not isinstance(target, Choice):
        return branches(target)
    chosen = branches(target.choose(deepcopy(context)))
    steps = {each.step for each in chosen}
    if all(steps != {each.step for each in branches(option)} for option in target.targets):
        names = ", ".join(sorted(each.name for each in steps))
        raise InputError(f"the choice after {step.name} returned {names}, which it does not list")
    return chosen


def branches(target: object) -> list[Configured]:
    """Returns the steps that a target starts, each with its configuration."""
    several: Sequence[Any] = target if isinstance(target, list | tuple) else [target]
    if not several or not all(isinstance(each, Step | Configured) for each in several):
        raise InputError(f"a transition leads to a step, a list of steps or {DONE}, not {target!r}")
    configured = [each.using() if isinstance(each, Step) else each for each in several]
    for each in configured:
        checked(each.config)  # it is stored with the instance
    return configured


def _options(routes: Mapping[str, Target | Choice]) -> dict[str, list[list[Step]]]:
    """Returns, for each event, the sets of steps that it may start together."""
    options = {}
    for event, target in routes.items():
        choices = target.targets if isinstance(target, Choice) else [target]
        options[event] = [[each.step for each in branches(choice)] for choice in choices]
    return options


def _validate(
    name: str, start: Step, graph: Graph, configured: Iterable[Step]
) -> dict[str, frozenset[str]]:
    """Runs the six checks on a graph. Returns the names of all that can follow each step."""
    for each in graph:
        if not isinstance(each, Step) or each is DONE:
            raise InputError(f"workflow {name}: {each!r} is not a step; declare it with @step()")
    following = {
        each: dict.fromkeys(t for options in routes.values() for option in options for t in option)
        for each, routes in graph.items()
    }
    try:
        order = list(TopologicalSorter({start: {}} | following).static_order())
    except CycleError as error:
        cycle = " -> ".join(each.name for each in reversed(error.args[1]))
        raise InputError(f"workflow {name}: the steps {cycle} form a cycle") from None
    below: dict[Step, set[Step]] = {}
    for each in order:
        below[each] = {s for t in following.get(each, ()) for s in (t, *below[t])} - {DONE}
    steps = [each for each in reversed(order) if each is not DONE]
    problems = [
        *_unreachable(start, [*steps, *configured], below),
        *_dead_ends(start, steps, following),
        *_open_fans(graph, below),
        *_shared_keys(steps),
        *_stray_events(graph),
    ]
    if problems:
        raise InputError(f"workflow {name}: {'; '.join(problems)}")
    return {each.name: frozenset(later.name for later in below[each]) for each in steps}


def _unreachable(start: Step, steps: list[Step], below: dict[Step, set[Step]]) -> Iterator[str]:
    if lost := set(steps) - below[start] - {start}:
        yield f"{_names(lost)} cannot be reached from {start.name}"


def _dead_ends(start: Step, steps: list[Step], following: Mapping[Step, object]) -> Iterator[str]:
    if start is DONE:
        yield "it needs a step to start with"
    if ends := [each for each in steps if not following.get(each)]:
        yield f"no transition leads on from {_names(ends)}, and each path must end in DONE"


def _open_fans(graph: Graph, below: dict[Step, set[Step]]) -> Iterator[str]:
    for each, routes in graph.items():
        for fan in (option for options in routes.values() for option in options if len(option) > 1):
            if not set.intersection(*(below[branch] | {branch} for branch in fan)) - {DONE}:
                yield f"the branches {_names(fan)} from {each.name} do not join before DONE"


def _shared_keys(steps: list[Step]) -> Iterator[str]:
    for what in ("name", "key"):
        holders = defaultdict(list)
        for each in steps:
            holders[getattr(each, what)].append(each)
        for word, sharing in holders.items():
            if len(sharing) > 1 or word == DONE.name:
                yield f"the {what} {word} is taken twice, by {_names(sharing)}"


def _stray_events(graph: Graph) -> Iterator[str]:
    for each, routes in graph.items():
        if routes and (unrouted := [event for event in each.events if event not in routes]):
            yield f"{each.name} declares {', '.join(unrouted)}, with no transition"
        if undeclared := [str(event) for event in routes if event not in each.events]:
            yield f"{each.name} does not declare {', '.join(undeclared)}, which has a transition"


def _names(steps: Iterable[Step]) -> str:
    return ", ".join(sorted(each.name for each in steps))
