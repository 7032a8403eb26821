"""Says what a mark or a purge refers to. Their payloads hold only keys and ids."""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress

from meshnode.errors import InputError, NotFoundError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.events import PURGE, decode_payload, purge_target
from meshnode.memory import marks
from meshnode.memory.graph import name_of
from meshnode.memory.marks import MarkType

_MAX_SHOWN = 3
_MARKS = frozenset(MarkType)


def refers_to(db: sqlite3.Connection, entry: Entry) -> tuple[str, ...]:
    """Describes the first few events, names or relationships that an event refers to."""
    with suppress(InputError):
        if entry.kind == PURGE and (target := purge_target(entry.subject)):
            return (_event(db, target),)
        if entry.kind in _MARKS and entry.payload:
            return tuple(_marked(db, entry))
    return ()


def _marked(db: sqlite3.Connection, entry: Entry) -> Iterator[str]:
    mark = marks.from_payload(MarkType(entry.kind), decode_payload(entry.payload or b""))
    if ids := mark.events or mark.undoes:
        yield from (_event(db, each) for each in ids[:_MAX_SHOWN])
    elif mark.entities:
        yield from dict.fromkeys(name_of(db, key) for key in mark.entities[:_MAX_SHOWN])
    else:
        for edge in mark.edges[:_MAX_SHOWN]:
            yield f"{name_of(db, edge.source)} {edge.relation} {name_of(db, edge.target)}"


def _event(db: sqlite3.Connection, event_id: bytes) -> str:
    short = event_id.hex()[:12]
    try:
        entry = entries.find(db, event_id.hex())
    except NotFoundError:
        return short
    data = decode_payload(entry.payload) if entry.payload and entry.kind not in _MARKS else {}
    about = data.get("subject") or data.get("task") or entry.subject
    return f"{short} ({entry.kind}{f' on {about}' if about else ''})"
