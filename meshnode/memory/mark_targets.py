"""Finds what a pin, unpin, weaken or forget is aimed at, and makes its events.

A key that only this machine knows goes in a local mark, and no shared mark holds the time of a
local observation. So teammates learn nothing about a private note, not even that there is one.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.errors import InputError, NotFoundError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.events import Event, decode_payload
from meshnode.memory import marks, note_tables
from meshnode.memory.graph import Graph
from meshnode.memory.marks import Mark, MarkType
from meshnode.memory.names import Edge, Entity
from meshnode.memory.occurrences import Effect, canonical_data, effect_of
from meshnode.memory.projection import NEVER
from meshnode.memory.vocabulary import OccurrenceType, Relation

_Group = TypeVar("_Group", bound=Hashable)


@dataclass(frozen=True, slots=True)
class Aim:
    """The entities and edges that a mark is meant for."""

    entities: Sequence[int] = ()  # their keys
    edges: Sequence[Edge] = ()
    is_private: bool = False  # whether it was named by a local event's id


def aim_at(
    graph: Graph,
    name: str,
    readings: Sequence[Entity],
    relation: Relation | None,
    targets: Sequence[Entity] | None,
) -> Aim:
    """Finds what a name or an event's id stands for, narrowed to a relation and targets if given.

    A known name wins over an id, since a word such as "facade" could be either.
    """
    known = _with_earlier_names(graph, graph.known_now(readings))
    narrows = relation is not None or targets is not None
    if known:
        if not narrows:
            return Aim(entities=known)
        aim = Aim(edges=_retained_edges(graph, known))
    elif rows := note_tables.given_as(graph.db, readings[0].name, graph.with_private):
        aim = Aim(edges=sorted({effect_in(graph.entry(each)).edges[0] for _, each in rows}))
    elif entries.is_id_prefix(name):
        aim = _aim_at_event(graph, name)
    else:
        raise NotFoundError(
            f"nothing is known about {describe(name)}; give a name that `meshnode context` knows,"
            " or an id from `meshnode log`"
        )
    if not narrows:
        return aim
    ends = set(_with_earlier_names(graph, graph.known_now(targets or ())))
    edges = [
        edge
        for edge in aim.edges
        if relation in (None, edge.relation) and (targets is None or _joins(edge, known, ends))
    ]
    if not edges:
        raise NotFoundError(
            f"{describe(name)} has no such relationship; `meshnode context --all` lists them"
        )
    return Aim(edges=edges, is_private=aim.is_private)


def _with_earlier_names(graph: Graph, known: Sequence[Entity]) -> list[int]:
    names = (item for entity in known for item in graph.lineage.names(entity.key).items())
    return [key for key, until in names if until == times.LATEST]


def _joins(edge: Edge, near: Sequence[int], far: set[int]) -> bool:
    return any(
        end in far and (not near or edge.other_end(end) in near)
        for end in (edge.source, edge.target)
    )


def _retained_edges(graph: Graph, keys: Sequence[int]) -> list[Edge]:
    edges = {edge for key in keys for edge in graph.edges_of(key)}
    return [edge for edge in edges if graph.edge_state(edge).reinforcements]


def effect_in(entry: Entry) -> Effect:
    """The effect of a stored occurrence. Raises if the event is none, or has been purged."""
    name = f"event {entry.id.hex()[:12]}"
    if entry.payload is None:
        raise NotFoundError(f"{name} was purged; nothing of it is left")
    if entry.kind not in list(OccurrenceType):
        raise InputError(f"{name} is {describe(entry.kind)}; give the id of an occurrence")
    type_ = OccurrenceType(entry.kind)
    return effect_of(type_, canonical_data(type_, decode_payload(entry.payload)))


def _aim_at_event(graph: Graph, prefix: str) -> Aim:
    """Finds what an event's id stands for: its edges, or its entities if it has no edges."""
    effect = effect_in(entry := entries.find(graph.db, prefix))
    entities = [] if effect.edges else [entity.key for entity in effect.entities]
    if not entities and not effect.edges:
        raise NotFoundError(f"event {prefix} names no file or subject, so there is nothing to mark")
    return Aim(entities, effect.edges, entry.local)


def forgotten_under(
    graph: Graph,
    readings: Sequence[Entity],
    relation: Relation | None,
    targets: Sequence[Entity] | None,
) -> Aim:
    """Finds what a name stands for as `aim_at` does, but among all that was ever observed."""

    def keys_of(entities: Sequence[Entity]) -> list[int]:
        latest = (graph.lineage.current(each.key) for each in graph.spelled(entities))
        return [name for key in latest for name in graph.lineage.names(key) if graph.ties(name)]

    keys, ends = keys_of(readings), set(keys_of(targets or ()))
    edges = [
        edge
        for key in keys
        for edge in graph.edges_of(key)
        if relation in (None, edge.relation) and (targets is None or _joins(edge, keys, ends))
    ]
    for _, position in note_tables.given_as(graph.db, readings[0].name, graph.with_private):
        if relation is None and targets is None:
            edges += effect_in(graph.entry(position)).edges
    return Aim(keys if relation is None and targets is None else (), edges)


def widened(graph: Graph, aim: Aim) -> Aim:
    """Adds the entities' edges. A pin or a forget covers those anyway; a weakening does not."""
    return replace(aim, edges=[*aim.edges, *_retained_edges(graph, aim.entities)])


def events_for(graph: Graph, type_: MarkType, aim: Aim, factor: float) -> list[Event]:
    """Makes a mark's events: shared ones for what teammates know, and local ones for the rest."""
    mark = Mark(type_, aim.entities, aim.edges, factor)
    if type_ is MarkType.FORGET:
        return _forgetting(graph, mark, aim.is_private)

    def place(key: int) -> tuple[bool, int]:
        """Where a key's mark goes, and its time: after all that it must follow, on any clock."""
        is_local = aim.is_private or not graph.is_shared(key)
        if type_ is MarkType.WEAKEN:
            shared, local = graph.last_observed(key)
            follows = max(shared, local) if is_local else shared
        else:
            follows = graph.pin(key).at
        return is_local, min(max(graph.now, follows + 1), times.LATEST)

    return [
        event
        for (is_local, at), part in _split(mark, place).items()
        for event in marks.to_events(part, at, is_local)
    ]


def _forgetting(graph: Graph, mark: Mark, is_private: bool) -> list[Event]:
    """The events of a forget. Each hides up to the newest observation of its own privacy.

    If that is dated far in the future, it hides up to now, and so nothing that comes later.
    """
    events, is_misdated = [], graph.timeline.is_misdated
    for local in (True,) if is_private else (False, True):
        keys = mark.keys if local else filter(graph.is_shared, mark.keys)
        newest = {key: graph.last_observed(key)[local] for key in keys}
        observed = {key for key, at in newest.items() if at != NEVER}
        if part := _split(mark, observed.__contains__).get(True):
            through = max(graph.now if is_misdated(at) else at for at in newest.values())
            part = part._replace(through=through)
            events += marks.to_events(part, graph.now, local)
    return events


def _split(mark: Mark, group_of: Callable[[int], _Group]) -> dict[_Group, Mark]:
    """Divides a mark into one for each group of its keys."""
    groups: defaultdict[_Group, tuple[list[int], list[Edge]]] = defaultdict(lambda: ([], []))
    for key in mark.entities:
        groups[group_of(key)][0].append(key)
    for edge in mark.edges:
        groups[group_of(edge.key)][1].append(edge)
    return {
        group: mark._replace(entities=entities, edges=edges)
        for group, (entities, edges) in groups.items()
    }
