"""Orders the vertices on which two frontiers differ, as a merge would apply them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic

from meshnode.dag.vertices import Id, Lookup
from meshnode.dag.walk import COMMON, COVERED, OTHER, SUBJECT, Walk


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
