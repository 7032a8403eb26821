"""What a conversation is made of.

A *turn* is one place where the user or the agent speaks, and an *alternative* is one thing said
there; an edit or a regenerated reply adds another. Each alternative follows one parent, so they
form a tree. A *path* is a chain from a root, and its last alternative is the *tip*. A turn is not
stored: it is the alternatives that name it.

An id starts with its depth, so a path can only lead upward, and is read with one range of keys.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from hashlib import sha256
from typing import Any, NamedTuple, TypeVar

from meshnode.base import times

# The verbs of the operations that follow a turn. `background` has their workers.
INGEST, COMPRESS, ENRICH, INTROSPECT = VERBS = tuple(
    f"conversation.{each}" for each in ("ingest", "compress", "enrich", "introspect")
)

_ID = re.compile(r"[1-9][0-9]{0,7}-[0-9a-f]{12}")


@dataclass(frozen=True, slots=True)
class Header:
    """A conversation's title, owner and settings. Times are in microseconds since 1970."""

    id: str
    title: str
    owner: str  # a user's id
    created_at: int
    is_shared: bool = False
    focus: str = ""  # the alternative that was selected last
    stamp: int = 0  # the time of that selection
    process_id: str = ""  # the default for the next reply
    extraction_tool_id: str = ""  # the LLM tool that finds entities in its turns, if any
    is_archived: bool = False
    parent_id: str = ""  # the conversation that it was forked from, if any
    origin_turn: str = ""  # the turn there that it left from
    entities: tuple[str, ...] = ()  # those that a fork took along


@dataclass(frozen=True, slots=True)
class Alternative:
    """One thing said at a turn: a user's words, or a reply. Times are in microseconds."""

    id: str
    turn: str  # its id
    parent: str  # the alternative that it follows; empty at a root
    speaker: str  # user or agent
    author: str  # a user's id
    created_at: int
    stamp: int  # when it was last selected
    text: str = ""  # empty until a reply has come
    is_reference: bool = False  # a fork's copy of the turn that it left from
    process_id: str = ""  # the process that made a reply
    run_id: str = ""  # that process's run, on its author's node
    deadline: int = 0  # by which that run has ended; 0 once it has
    error: str = ""  # why the reply failed

    @property
    def depth(self) -> int:
        """The number of its turn, counted from 1 at the root."""
        return depth_of(self.id)

    def problem(self, now: int) -> str:
        """Why the reply failed, or is overdue at the time `now`. Empty if neither is so."""
        is_lost = 0 < self.deadline < now
        return "the node that was generating it has not reported back" if is_lost else self.error

    def is_generating(self, now: int) -> bool:
        """Whether it is a reply that may still come, at the time `now`."""
        return self.deadline >= now


@dataclass(frozen=True, slots=True)
class Summary:
    """A text that stands for a stretch of one path, on every branch that passes its anchor."""

    id: str
    anchor: str  # the last alternative that was summarised when it was made
    level: int  # 1 for a summary of turns, 2 for one of those, and so on
    text: str
    method: str  # model or extractive
    first: int  # the depth of the first turn that it stands for
    last: int  # and of the last
    sources: tuple[str, ...]  # alternatives at level 1, and summaries above
    cover: tuple[str, ...]  # the summaries that together stand for all up to the anchor
    number: int  # counts the compressions on this path, from 1
    created_at: int
    source_tokens: int = 0  # the size of what it stands for
    similarity: float = 0.0  # to that, from 0 to 1


class Stretch(NamedTuple):
    """A path, as its summaries and the turns after them. Each is oldest first."""

    turns: Sequence[Alternative]
    summaries: Sequence[Summary]
    number: int  # how many compressions led to these


_Part = TypeVar("_Part", Header, Alternative, Summary)


def depth_of(id: str) -> int:
    """The depth in an id, or 0 for an empty id."""
    return int(id.partition("-")[0] or 0)


def is_id(text: object) -> bool:
    """Whether a value is the id of a turn, an alternative or a summary."""
    return isinstance(text, str) and _ID.fullmatch(text) is not None


def new_id(depth: int) -> str:
    """A random id at this depth."""
    return f"{depth}-{os.urandom(6).hex()}"


def turn_after(conversation: str, parent: str, speaker: str) -> str:
    """The id of the turn in which `speaker` follows `parent`.

    It is a hash, so nodes that go on from one place while apart make alternatives of one turn.
    """
    digest = sha256(f"{conversation} {parent} {speaker}".encode()).hexdigest()
    return f"{depth_of(parent) + 1}-{digest[:12]}"


def stored(part: Header | Alternative | Summary) -> dict[str, Any]:
    """The fields that a record holds: those that differ from their defaults."""
    values = ((each, getattr(part, each.name)) for each in fields(part))
    return {field.name: value for field, value in values if value != field.default}


def blanked(values: Mapping[str, Any]) -> dict[str, Any]:
    """What stays of an alternative's or a summary's purged fields: all but the words."""
    blanks = {"text": "", "error": "(purged)"}
    return {name: value and blanks.get(name, value) for name, value in values.items()}


def parse(kind: type[_Part], values: Mapping[str, Any]) -> _Part | None:
    """Reads a part from its record's fields. None if they are malformed, as a peer's may be."""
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
