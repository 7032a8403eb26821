"""The causal relation of two frontiers, and the order in which a merge applies their difference.

*Open*, *held* and *gap* are defined in `walk.py`. A *candidate* is a vertex that both sides reach
and that is not known to lie below another such.

A frontier stands for its history: its members and all their ancestors. Three rules give the answer:

1. A side is ahead if its history has a vertex that the other's lacks. The verdict says only which
   sides are ahead and, if both are, whether they share anything.
2. Once one side has no open vertex of its own, whatever else it reaches lies below a common vertex.
   No new candidate for the meet can appear, so the walk ends when the known ones are told apart.
3. A verdict is never a guess. If a vertex that is not held could change it, or could hide a member
   of the meet, that is an error which names the vertex.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Final, Generic

from meshnode.dag.walk import COMMON, COVERED, OPPOSITE, OTHER, SUBJECT, Id, Lookup, Vertex, Walk
from meshnode.errors import InputError

ESCALATION: Final = 4


class Relation(StrEnum):
    """How the subject's history stands to the other's."""

    EQUAL = auto()
    DESCENDS = auto()  # It has all of the other's, and more.
    ASCENDS = auto()  # The other has all of it, and more.
    DIVERGED = auto()  # They share a part, and each has more.
    DISJOINT = auto()  # Neither is empty, and they share nothing.
    BUDGET_EXCEEDED = auto()


@dataclass(frozen=True, slots=True)
class Comparison(Generic[Id]):
    """The result of `compare`.

    `meet` holds the greatest common ancestors if the two have diverged, and is otherwise empty.
    """

    relation: Relation
    meet: frozenset[Id] = frozenset()


def compare(
    subject: Iterable[Id], other: Iterable[Id], lookup: Lookup[Id], *, budget: int | None = None
) -> Comparison[Id]:
    """Say how the frontier `subject` stands to the frontier `other`.

    A frontier may be empty, and may name ancestors of its own members. Each id is looked up at most
    once. There is no limit by default. When a `budget` of lookups is spent, it is raised once, to
    four times as many in all; past that the verdict is `budget_exceeded`.

    A vertex that both sides reach need not be held, and can be in the meet. The meet then still has
    every greatest common ancestor, but keeps a lesser one if only unknown edges lead down to it.

    Raises `IncompleteDagError` if the answer depends on a vertex that is not held. To learn that of
    a head takes a walk through all that the other side holds, so a caller with a complete history
    should check for unknown heads first. Raises `InputError` on meeting a cycle or a wrong depth.
    """
    if budget is not None and budget < 0:
        raise InputError(f"The budget is {budget}. Give a number of lookups, or None for no limit.")
    # Escalation keeps the work already done, so its two stages are one walk with the higher limit.
    limit = None if budget is None else budget * ESCALATION
    try:
        return _compare(frozenset(subject), frozenset(other), _metered(lookup, limit))
    except _BudgetSpentError:
        return Comparison(Relation.BUDGET_EXCEEDED)


class _BudgetSpentError(Exception):
    """Unwinds a walk from the lookup that would pass the limit."""


def _metered(lookup: Lookup[Id], limit: int | None) -> Lookup[Id]:
    """Wraps a lookup so that it caches its answers, and raises past `limit` distinct ids."""
    answers: dict[Id, Vertex[Id] | None] = {}

    def metered(vertex_id: Id) -> Vertex[Id] | None:
        if vertex_id not in answers:
            if limit is not None and len(answers) >= limit:
                raise _BudgetSpentError
            answers[vertex_id] = lookup(vertex_id)
        return answers[vertex_id]

    return metered


def _compare(subject: frozenset[Id], other: frozenset[Id], lookup: Lookup[Id]) -> Comparison[Id]:
    if subject == other:
        return Comparison(Relation.EQUAL)
    if _extends(subject, other, lookup):
        return Comparison(Relation.DESCENDS)
    walk = Walk(subject, other, lookup)
    while (result := _conclude(walk)) is None:
        if walk.exhausted:
            raise walk.incomplete(_obstacles(walk))
        walk.step()
    return result


def _extends(subject: frozenset[Id], other: frozenset[Id], lookup: Lookup[Id]) -> bool:
    """Whether all of `other` are parents of `subject`. This usual case need not read them."""
    heads = (lookup(head) for head in subject)
    return other <= {parent for head in heads if head is not None for parent in head.parents}


def _conclude(walk: Walk[Id]) -> Comparison[Id] | None:
    """The answer, if nothing that is still open can change it."""
    match _is_ahead(walk, SUBJECT), _is_ahead(walk, OTHER):
        case False, False:
            return Comparison(Relation.EQUAL)
        case True, False:
            return Comparison(Relation.DESCENDS)
        case False, True:
            return Comparison(Relation.ASCENDS)
        case True, True if _meet_is_known(walk):
            meet = frozenset(vertex for vertex, mark in walk.marks.items() if mark == COMMON)
            return Comparison(Relation.DIVERGED if meet else Relation.DISJOINT, meet)
        case _:
            return None


def _is_ahead(walk: Walk[Id], side: int) -> bool | None:
    """Whether `side` has a vertex that the opposite side lacks, or None if that is not known."""
    if not walk.visited[side]:
        if not walk.open[side]:
            return False
        if not walk.exhausted:
            return None
    return True if _is_empty(_gaps_hiding_lead(walk, side)) else None


def _meet_is_known(walk: Walk[Id]) -> bool:
    """Whether no open vertex and no gap can still change the meet."""
    if not walk.exhausted:
        if walk.open[SUBJECT] and walk.open[OTHER]:
            return False
        # An open candidate may yet turn out to lie below another, unless it is the only one.
        if walk.open[COMMON] and walk.open[COMMON] + len(walk.visited[COMMON]) > 1:
            return False
    return all(_is_empty(_gaps_hiding_meet(walk, side)) for side in (SUBJECT, OTHER))


def _gaps_hiding_lead(walk: Walk[Id], side: int) -> Iterator[Id]:
    """The gaps through which the opposite side may reach even the deepest vertex of `side`."""
    own = walk.visited[side]
    deepest = walk.held[own[0]].depth if own else 0
    return walk.gaps((OPPOSITE[side], COMMON, COVERED), above=deepest)


def _gaps_hiding_meet(walk: Walk[Id], side: int) -> Iterator[Id]:
    """The gaps through which `side` may reach a vertex that seems to be the opposite side's own."""
    return walk.gaps((side,), above=walk.floor(OPPOSITE[side]))


def _obstacles(walk: Walk[Id]) -> Iterator[Id]:
    """The gaps that keep an exhausted walk from its answer."""
    for side in SUBJECT, OTHER:
        if _is_ahead(walk, side) is None:
            yield from _gaps_hiding_lead(walk, side)
        yield from _gaps_hiding_meet(walk, side)


def _is_empty(gaps: Iterator[Id]) -> bool:
    return not any(True for _ in gaps)


@dataclass(frozen=True, slots=True)
class Layer(Generic[Id]):
    """Vertices that are concurrent with one another, by the side that holds them, sorted by id."""

    subject: tuple[Id, ...]
    other: tuple[Id, ...]


def layers(subject: Iterable[Id], other: Iterable[Id], lookup: Lookup[Id]) -> list[Layer[Id]]:
    """Order the vertices that only one of two frontiers reaches, from their meet upward.

    Each vertex is in the first layer that comes after all of its parents. With incoming heads as
    `subject` and ours as `other`, a layer's `subject` is what to apply, and its `other` is what we
    applied already and it competes with. Any two frontiers will do: if the subject descends, every
    `other` is empty, and if they are equal there are no layers.

    Each id is looked up at most once; to share those reads with `compare`, pass both one cached
    lookup. Raises as `compare` does. The meet need not be held, but all that is above it must be.
    """
    walk = Walk(subject, other, lookup)
    while (walk.open[SUBJECT] or walk.open[OTHER]) and not walk.exhausted:
        walk.step()

    # A common gap matters if it could hide one of these vertices, which would be applied twice.
    floor = min(walk.floor(SUBJECT), walk.floor(OTHER))
    if gaps := [*walk.gaps((SUBJECT, OTHER)), *walk.gaps((COMMON, COVERED), above=floor)]:
        raise walk.incomplete(gaps)

    subjects, others = _generations(walk, SUBJECT), _generations(walk, OTHER)
    return [
        Layer(subject=tuple(sorted(subjects[number])), other=tuple(sorted(others[number])))
        for number in range(max(len(subjects), len(others)))
    ]


def _generations(walk: Walk[Id], side: int) -> defaultdict[int, list[Id]]:
    """One side's own vertices by layer number. No edge joins them to the opposite side's own."""
    numbers: dict[Id, int] = {}
    generations: defaultdict[int, list[Id]] = defaultdict(list)
    for vertex_id in reversed(walk.visited[side]):
        parents = walk.held[vertex_id].parents
        number = 1 + max((numbers.get(parent, -1) for parent in parents), default=-1)
        numbers[vertex_id] = number
        generations[number].append(vertex_id)
    return generations
