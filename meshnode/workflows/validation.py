"""The six checks that a workflow's graph passes when it is defined."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from meshnode.errors import InputError
from meshnode.workflows.steps import DONE, Step

# For each step and event, the sets of steps that it may start together.
Graph = Mapping[Step, Mapping[str, Sequence[Sequence[Step]]]]


def validate(
    name: str, start: Step, graph: Graph, configured: Iterable[Step]
) -> dict[str, frozenset[str]]:
    """Returns the names of all that can follow each step."""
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
