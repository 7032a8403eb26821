"""Marks: the events by which someone pins, unpins, weakens, forgets or unforgets.

A mark holds keys and ids, never a name or a note's text, so that a purge leaves no copy behind.
"""

import re
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.log.events import Event, encode_payload, new_event
from meshnode.memory.names import Edge, format_key, new_edge
from meshnode.memory.vocabulary import Relation, parse_word

MAX_MARK_EDGES = 10_000


class MarkType(StrEnum):
    """The five marks. Each value is the kind of its event."""

    PIN = "memory.pin"
    UNPIN = "memory.unpin"
    WEAKEN = "memory.weaken"
    FORGET = "memory.forget"
    UNFORGET = "memory.unforget"


class Mark(NamedTuple):
    """What one mark's event says."""

    type: MarkType
    entities: Sequence[int]  # their keys
    edges: Sequence[Edge]
    factor: float = 1.0  # by which it weakens
    through: int = 0  # the time up to which it forgets
    events: Sequence[bytes] = ()  # if any, a forget or an unforget is of just these
    undoes: Sequence[bytes] = ()  # the ids of the forgets that an unforget undoes
    # A forget that hides a replaced note from nodes that know no replacements. Others ignore it.
    is_for_older_nodes: bool = False

    @property
    def keys(self) -> set[int]:
        """The keys of all the entities and edges that it marks."""
        return {*self.entities, *(edge.key for edge in self.edges)}


class Marked(NamedTuple):
    """What a pin, unpin, weaken or forget has marked."""

    ids: tuple[str, ...]  # of the events that were written
    entities: int  # how many
    relationships: int  # how many
    private: bool  # whether all of those events stay on this machine


def to_events(mark: Mark, at: int, local: bool) -> list[Event]:
    """Encodes a mark as one event, or as several if it has more edges than fit in a payload."""
    fields: dict[str, object] = {"entities": sorted(map(format_key, mark.entities))}
    if mark.type is MarkType.WEAKEN:
        fields["factor"] = mark.factor
    if mark.type is MarkType.FORGET:
        fields["through"] = mark.through
    if mark.is_for_older_nodes:
        fields["for_older_nodes"] = True
    for field, ids in (("events", mark.events), ("undoes", mark.undoes)):
        if ids:
            fields[field] = sorted(each.hex() for each in ids)
    edges = sorted((format_key(e.source), e.relation, format_key(e.target)) for e in mark.edges)
    events = []
    for start in range(0, len(edges) or 1, MAX_MARK_EDGES):
        payload = encode_payload(fields | {"edges": edges[start : start + MAX_MARK_EDGES]})
        events.append(new_event(mark.type.value, at, payload, local=local))
        fields["entities"] = []
    return events


def from_payload(type_: MarkType, payload: dict[str, Any]) -> Mark:
    """Reads a mark from its event's payload. Raises InputError if that is malformed."""
    entities, edges = payload.get("entities"), payload.get("edges")
    if not isinstance(entities, list) or not isinstance(edges, list):
        raise InputError("a mark has a list of entities and a list of edges")
    mark = Mark(type_, [_key(each) for each in entities], [_edge(each) for each in edges])
    if type_ is MarkType.WEAKEN:
        return mark._replace(factor=check_factor(payload.get("factor")))
    if type_ is MarkType.FORGET:
        through = payload.get("through")
        if type(through) is not int or not times.EARLIEST <= through <= times.LATEST:
            raise InputError(f"through: {describe(through)} is not a time")
        mark = mark._replace(is_for_older_nodes=payload.get("for_older_nodes") is True)
        return mark._replace(through=through, events=_ids(payload, "events"))
    if type_ is MarkType.UNFORGET:
        mark = mark._replace(events=_ids(payload, "events"), undoes=_ids(payload, "undoes"))
        if len(mark.events) > 1:
            raise InputError("an unforget is of one event, or of all that its forgets hide")
    return mark


def check_factor(factor: object) -> float:
    """Returns a weakening's factor as a float. Raises InputError unless 0 <= factor < 1."""
    if isinstance(factor, bool) or not isinstance(factor, int | float) or not 0 <= factor < 1:
        raise InputError(f"the factor must be at least 0 and below 1, not {describe(factor)}")
    return float(factor)


def _ids(payload: dict[str, Any], field: str) -> list[bytes]:
    ids = payload.get(field, [])
    if not isinstance(ids, list) or not all(
        isinstance(each, str) and re.fullmatch("[0-9a-f]{64}", each) for each in ids
    ):
        raise InputError(f"{field}: expected a list of ids, each of 64 hex digits")
    return [bytes.fromhex(each) for each in ids]


def _key(text: object) -> int:
    if not isinstance(text, str) or not re.fullmatch("[0-9a-f]{16}", text):
        raise InputError("a key is 16 hex digits")
    return int.from_bytes(bytes.fromhex(text), signed=True)


def _edge(value: object) -> Edge:
    match value:
        case [source, relation, target]:
            return new_edge(_key(source), parse_word(Relation, relation), _key(target))
    raise InputError("an edge is a source, a relation and a target")
