"""The log as one user may see it: the shared events and that user's own notices, as they arrived.

No other local event shows. Of sealed mail, of calls between nodes and of the records that
meshnode keeps for itself, a user learns that they happened and not what they hold.
"""

import re
import sqlite3
from collections.abc import Collection, Sequence
from hashlib import blake2b
from typing import NamedTuple

from meshnode import activity, notices, times
from meshnode.activity import Activity
from meshnode.errors import ConflictError, InputError
from meshnode.heartbeat.mail.tables import SENT
from meshnode.log.schema import last_event
from meshnode.records import tables
from meshnode.team.membership import Team
from meshnode.text import describe

MAX_TYPES = 32
TYPE_PATTERN = r"^(\*|[A-Za-z0-9_.-]{1,64}\*?)$"
BOOKMARK_PATTERN = r"^(0|[1-9][0-9]{0,17}-[0-9a-f]{8})$"

_SCANNED_EVENTS = 4096
_PAGE_EVENTS = 256
_PAGE_BYTES = 1 << 20

_VISIBLE = """
    SELECT position, id, kind, coalesce(length(payload), 0) FROM events
    WHERE position > ? AND position <= ? AND (NOT local OR subject = ?) ORDER BY position
"""


class Match(NamedTuple):
    position: int
    id: bytes
    kind: str


class Page(NamedTuple):
    matches: Sequence[Match]
    through: int  # the next page starts after this position
    is_last: bool


def check_types(types: Collection[str]) -> tuple[str, ...]:
    """Each is a type, or the start of one and `*`. None at all stands for every type."""
    if len(types) > MAX_TYPES:
        raise InputError(f"a filter has up to {MAX_TYPES} types; use a prefix such as process.*")
    for each in types:
        if not re.fullmatch(TYPE_PATTERN, each):
            raise InputError(f"{describe(each)} is not a type, or a prefix such as process.*")
    return tuple(dict.fromkeys(types))


def page(
    db: sqlite3.Connection,
    user: str,
    types: Collection[str],
    after: int,
    *,
    end: int | None = None,
    limit: int = _PAGE_EVENTS,
) -> Page:
    """It looks at a bounded stretch of the log, so a page may be empty and yet not the last."""
    end = last_event(db) if end is None else end
    through = min(end, after + _SCANNED_EVENTS)
    prefixes = tuple(each[:-1] for each in types or ["*"] if each.endswith("*"))
    matches, size = [], 0
    rows = db.execute(_VISIBLE, (after, through, notices.MARK + user))
    for position, id_, kind, length in rows:
        if kind in types or kind.startswith(prefixes):
            matches.append(Match(position, id_, kind))
            size += length
            if len(matches) >= limit or size >= _PAGE_BYTES:
                through = position
                break
    rows.close()
    return Page(matches, through, through == end)


def shown(team: Team, matches: Sequence[Match]) -> list[dict[str, object]]:
    """The events as they stand now. Call it in the snapshot that found them."""
    return [to_json(each) for each in activity.at(team, [each.position for each in matches])]


def to_json(event: Activity) -> dict[str, object]:
    data = None if _is_withheld(event) else event.data
    return {
        "id": event.id,
        "type": event.kind,
        "timestamp": times.format_time(times.from_datetime(event.at)),
        "author": event.author,
        "subject": "" if event.private else event.subject,
        "private": event.private,
        "purged": event.purged,
        "data": notices.content_of(data) if data and event.private else data,
    }


def _is_withheld(event: Activity) -> bool:
    if event.kind in tables.PROJECTION.kinds:
        return event.subject.startswith(tables.RESERVED)
    return not event.private and (event.kind == SENT or event.kind.startswith("tool."))


def bookmark(team: Team, position: int, event_id: bytes) -> str:
    """A position means something in one log only, so it comes with a check of node and event."""
    return f"{position}-{blake2b(team.node + event_id, digest_size=4).hexdigest()}"


def bookmark_at(db: sqlite3.Connection, team: Team, position: int) -> str:
    row = db.execute("SELECT id FROM events WHERE position = ?", (position,)).fetchone()
    return bookmark(team, position, row[0]) if row else "0"


def position_of(db: sqlite3.Connection, team: Team, given: str) -> int:
    """The bookmark `0` is the start of any log."""
    if not re.fullmatch(BOOKMARK_PATTERN, given):
        raise InputError(f"{describe(given)} is not an id from this stream, or 0 for its start")
    position = int(given.partition("-")[0])
    if bookmark_at(db, team, position) != given:
        raise ConflictError(
            f"{given} is from another node, or from before a restore; start again from 0 or now"
        )
    return position
