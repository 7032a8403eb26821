"""What a conversation is made of. A turn is not stored: it is the alternatives that name it.

An id starts with its depth, so a path can only lead upward, and is read with one range of keys.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from hashlib import sha256
from typing import Any, NamedTuple, TypeVar

from meshnode import times

# The verbs of the operations that follow a turn. `background` has their workers.
INGEST, COMPRESS, ENRICH, INTROSPECT = VERBS = tuple(
    f"conversation.{each}" for each in ("ingest", "compress", "enrich", "introspect")
)

_ID = re.compile(r"[1-9][0-9]{0,7}-[0-9a-f]{12}")


@dataclass(frozen=True, slots=True)
class Header:
    id: str
    title: str
    owner: str  # a user's id
    created_at: int
    is_shared: bool = False
    focus: str = ""  # the alternative that was selected last
    stamp: int = 0  # of that selection
    process_id: str = ""  # a hint for the next reply, and nothing more
    extraction_tool_id: str = ""
    is_archived: bool = False
    parent_id: str = ""
    origin_turn: str = ""
    entities: tuple[str, ...] = ()  # those that a fork took along


@dataclass(frozen=True, slots=True)
class Alternative:
    id: str
    turn: str
    parent: str  # the alternative that it follows; empty at a root
    speaker: str
    author: str  # a user's id
    created_at: int
    stamp: int  # of its last selection
    text: str = ""
    is_reference: bool = False  # a fork's copy of the turn that it left from
    process_id: str = ""  # what made it, for good
    run_id: str = ""  # on its author's node
    deadline: int = 0  # by which that run has ended; 0 once it has
    error: str = ""

    @property
    def depth(self) -> int:
        return depth_of(self.id)

    def problem(self, now: int) -> str:
        is_lost = 0 < self.deadline < now
        return "the node that was generating it has not reported back" if is_lost else self.error

    def is_generating(self, now: int) -> bool:
        return self.deadline >= now


@dataclass(frozen=True, slots=True)
class Summary:
    """It stands for a stretch of one path, and holds on every branch that passes its anchor."""

    id: str
    anchor: str  # an alternative
    level: int
    text: str
    method: str  # model or extractive
    first: int  # the depths that it stands for
    last: int
    sources: tuple[str, ...]  # alternatives at level 1, and summaries above
    cover: tuple[str, ...]  # the summaries that together stand for all up to the anchor
    number: int  # of the compressions on this path
    created_at: int
    source_tokens: int = 0
    similarity: float = 0.0


class Stretch(NamedTuple):
    """A path, as its summaries and the turns after them. Each is oldest first."""

    turns: Sequence[Alternative]
    summaries: Sequence[Summary]
    number: int  # of the compressions that led to these


_Part = TypeVar("_Part", Header, Alternative, Summary)


def depth_of(id: str) -> int:
    """0 for no id."""
    return int(id.partition("-")[0] or 0)


def is_id(text: object) -> bool:
    return isinstance(text, str) and _ID.fullmatch(text) is not None


def new_id(depth: int) -> str:
    return f"{depth}-{os.urandom(6).hex()}"


def turn_after(conversation: str, parent: str, speaker: str) -> str:
    """Nodes that go on from one place while apart make alternatives of one turn."""
    digest = sha256(f"{conversation} {parent} {speaker}".encode()).hexdigest()
    return f"{depth_of(parent) + 1}-{digest[:12]}"


def stored(part: Header | Alternative | Summary) -> dict[str, Any]:
    values = ((each, getattr(part, each.name)) for each in fields(part))
    return {field.name: value for field, value in values if value != field.default}


def parse(kind: type[_Part], values: Mapping[str, Any]) -> _Part | None:
    """None for a peer's record that is malformed."""
    given: dict[str, Any] = {}
    for field in fields(kind):
        if field.name not in values:
            continue
        value: Any = values[field.name]
        given[field.name] = value
        if field.type == tuple[str, ...] and type(value) is list and {*map(type, value)} <= {str}:
            given[field.name] = tuple(value)
        elif type(value) is not field.type or (
            type(value) is int and not 0 <= value < times.LATEST
        ):
            return None
    try:
        part = kind(**given)
    except TypeError:
        return None
    return part if _is_sound(part) else None


def _is_sound(part: Header | Alternative | Summary) -> bool:
    match part:
        case Header():
            return not part.focus or is_id(part.focus)
        case Alternative():
            ids = (part.id, part.turn, *filter(None, [part.parent]))
            return (
                all(map(is_id, ids))
                and part.depth == depth_of(part.turn) == depth_of(part.parent) + 1
                and part.speaker in ("user", "agent")
            )
        case Summary():
            return all(map(is_id, (part.id, part.anchor, *part.cover)))
