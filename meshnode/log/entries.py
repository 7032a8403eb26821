"""Reads events as the log holds them, and finds who wrote them."""

import json
import re
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from meshnode.errors import InputError, NotFoundError
from meshnode.log.database import Window, select_in
from meshnode.log.events import split_ids
from meshnode.log.schema import ID_START, ID_START_BYTES, by_ids

MIN_PREFIX_DIGITS = 6

_FEW_TEXTS = 12

SELECT = "SELECT position, id, kind, at, subject, parents, local, payload FROM events"


class Entry(NamedTuple):
    """An event at its position in this node's log. Positions differ from node to node."""

    position: int
    id: bytes
    kind: str
    at: int
    subject: str
    parents: tuple[bytes, ...]
    local: bool
    payload: bytes | None  # None once purged


def from_row(row: Any) -> Entry:
    position, event_id, kind, at, subject, parents, local, payload = row
    parents = split_ids(parents) if parents else ()
    return Entry(position, event_id, kind, at, subject, parents, bool(local), payload)


def between(
    db: sqlite3.Connection, after: int, through: int, kinds: Sequence[str] | None = None
) -> list[Entry]:
    """The entries in a range of positions, in order: of the given kinds, or of any."""
    of_kinds = "" if kinds is None else f"AND kind IN ({','.join('?' * len(kinds))})"
    query = f"{SELECT} WHERE position > ? AND position <= ? {of_kinds} ORDER BY position"
    return [from_row(row) for row in db.execute(query, (after, through, *(kinds or ())))]


def newest(db: sqlite3.Connection, limit: int) -> Iterator[Entry]:
    return map(from_row, db.execute(f"{SELECT} ORDER BY position DESC LIMIT ?", (limit,)))


def at_positions(db: sqlite3.Connection, positions: Sequence[int]) -> dict[int, Entry]:
    rows = select_in(db, f"{SELECT} WHERE position IN (?)", positions)
    return {row[0]: from_row(row) for row in rows}


def of_kind(db: sqlite3.Connection, positions: Sequence[int], kind: str) -> list[int]:
    """Of these positions, those that hold an event of this kind."""
    rows = select_in(db, "SELECT position, kind FROM events WHERE position IN (?)", positions)
    return [position for position, found in rows if found == kind]


def containing(db: sqlite3.Connection, part: bytes, kinds: Sequence[str]) -> list[tuple[int, int]]:
    """The position and `local` of each event of these kinds whose payload has `part`. It scans."""
    of_kinds = f"kind IN ({','.join('?' * len(kinds))})"
    query = f"SELECT position, local FROM events WHERE instr(payload, ?) AND {of_kinds}"
    return db.execute(query, (part, *kinds)).fetchall()


class Filter(NamedTuple):
    """Which events to list or count. Purged ones are left out."""

    kinds: Sequence[str]
    with_local: bool = True
    notices_of: str = ""  # only the local events with this subject, which starts with a tilde

    def sql(self) -> tuple[str, list[str]]:
        clauses = [f"kind IN ({','.join('?' * len(self.kinds))})", "payload IS NOT NULL"]
        if not self.with_local:
            clauses.append("NOT local")
        if self.notices_of:
            clauses.append("local AND subject >= '~' AND subject = ?")  # as their index has it
        return " AND ".join(clauses), [*self.kinds, *filter(None, [self.notices_of])]


def count(db: sqlite3.Connection, wanted: Filter) -> int:
    where, values = wanted.sql()
    return int(db.execute(f"SELECT count(*) FROM events WHERE {where}", values).fetchone()[0])


def page(
    db: sqlite3.Connection, wanted: Filter, window: Window, *, by_time: bool = False
) -> list[Entry]:
    """Returns one page of events, in the order of their arrival or else of their own times."""
    where, values = wanted.sql()
    order = window.sql("at", "position") if by_time else window.sql("position")
    rows = db.execute(f"SELECT position FROM events WHERE {where} {order}", values)
    found = at_positions(db, positions := [position for (position,) in rows])
    return [found[position] for position in positions]


def sizes(db: sqlite3.Connection, after: int, through: int, subject: str) -> sqlite3.Cursor:
    """Gives the position, id, kind and payload size of the events in a range, in order.

    Of the local events, it gives only those with this subject.
    """
    query = """
        SELECT position, id, kind, coalesce(length(payload), 0) FROM events
        WHERE position > ? AND position <= ? AND (NOT local OR subject = ?) ORDER BY position
    """
    return db.execute(query, (after, through, subject))


def arrivals(db: sqlite3.Connection, after: int, through: int) -> list[Any]:
    """Returns the events in a range, in order, without their payloads.

    A row has the position, id, kind and subject, whether it is purged, and the author and body of
    the first commit that carried it, if any.
    """
    query = """
        SELECT events.position, events.id, kind, subject, payload IS NULL, key, body
        FROM events
        LEFT JOIN commits ON commits.position = carrier
        LEFT JOIN authors ON number = author
        WHERE events.position > ? AND events.position <= ? ORDER BY events.position
    """
    return db.execute(query, (after, through)).fetchall()


def id_at(db: sqlite3.Connection, position: int) -> bytes | None:
    row = db.execute("SELECT id FROM events WHERE position = ?", (position,)).fetchone()
    return row[0] if row else None


def id_in_sql(column: str) -> str:
    """Returns an SQL expression for the id of the event whose position is in a column."""
    return f"(SELECT id FROM events WHERE events.position = {column})"


def holding(
    db: sqlite3.Connection,
    texts: Collection[str],
    kinds: Sequence[str] | None,
    through: int,
    only_local: bool = False,
) -> Iterator[Entry]:
    """Yields, newest first, the events up to a position whose JSON may have one of these texts.

    It misses none. With many texts it is quicker to yield all events, for the caller to check.
    """
    parts = [json.dumps(each, ensure_ascii=False)[1:-1].encode() for each in texts]
    parts = [*parts, b"\\u", b"\\/"] if len(parts) <= _FEW_TEXTS else []  # JSON's other spellings
    where = " OR ".join(["instr(payload, ?)"] * len(parts)) or "payload IS NOT NULL"
    of_kinds = "" if kinds is None else f"AND kind IN ({','.join('?' * len(kinds))})"
    # The plus keeps SQLite from walking the whole log, where it has an index of local events.
    among, order = ("local AND +position", "+position") if only_local else ("position",) * 2
    query = f"{SELECT} WHERE {among} <= ? {of_kinds} AND ({where}) ORDER BY {order} DESC"
    with closing(db.execute(query, (through, *(kinds or ()), *parts))) as rows:
        yield from map(from_row, rows)


def about(db: sqlite3.Connection, subject: str) -> list[Entry]:
    """Returns the events with a subject, in order. It reads the whole log."""
    rows = db.execute(f"{SELECT} WHERE subject = ? ORDER BY position", (subject,))
    return list(map(from_row, rows))


def positions_of(db: sqlite3.Connection, ids: Iterable[bytes]) -> dict[bytes, int]:
    """Returns the position of each of these events that the log holds."""
    return dict(by_ids(db, "SELECT id, position FROM events", ids))


def purged_among(db: sqlite3.Connection, ids: Sequence[bytes]) -> set[bytes]:
    """Returns those of these ids that a purge has named."""
    if db.execute("SELECT 1 FROM purged").fetchone() is None:
        return set()
    return {each for (each,) in select_in(db, "SELECT id FROM purged WHERE id IN (?)", ids)}


def has_more(db: sqlite3.Connection, other: sqlite3.Connection) -> bool:
    """Returns whether one log has a payload that another neither has nor has purged.

    Statements of membership do not count, since they go when a node changes its mesh.
    """
    ids = db.execute("SELECT id FROM events WHERE payload IS NOT NULL AND subject NOT GLOB '@*'")
    while step := [event_id for (event_id,) in ids.fetchmany(4096)]:
        rows = by_ids(other, "SELECT id, payload IS NOT NULL FROM events", step)
        if set(step) - {event_id for event_id, has in rows if has} - purged_among(other, step):
            return True
    return False


def count_purged(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT count(*) FROM purged").fetchone()[0])


def count_pending(db: sqlite3.Connection) -> int:
    """Counts the shared events that are in no commit yet."""
    query = "SELECT count(*) FROM events WHERE carrier IS NULL AND NOT local"
    return int(db.execute(query).fetchone()[0])


def is_id_prefix(text: str) -> bool:
    return re.fullmatch(f"[0-9a-fA-F]{{{MIN_PREFIX_DIGITS},64}}", text) is not None


def find(db: sqlite3.Connection, prefix: str) -> Entry:
    """The one entry whose id, in hex, starts with `prefix`."""
    if not is_id_prefix(prefix):
        raise InputError(
            f"{prefix!r} is not an event id; give at least {MIN_PREFIX_DIGITS} of the hex digits"
            " that `meshnode log` shows"
        )
    bounds = [bytes.fromhex(prefix.ljust(64, digit)) for digit in "0f"]
    query = f"{SELECT} WHERE {ID_START} BETWEEN ? AND ? AND id BETWEEN ? AND ? LIMIT 2"
    rows = db.execute(query, [bound[:ID_START_BYTES] for bound in bounds] + bounds).fetchall()
    if not rows:
        raise NotFoundError(f"no event has the id {prefix}; `meshnode log` lists them")
    if len(rows) > 1:
        raise InputError(f"several event ids start with {prefix}; give more digits")
    return from_row(rows[0])


def carriers(db: sqlite3.Connection, positions: Sequence[int]) -> dict[int, tuple[int, bytes]]:
    """For each event, the position and the author of the commit that gets the credit.

    When several commits carry an event, that is the shallowest, so that all nodes agree.
    An ephemeral member counts as the author. An event that is in no commit is left out.
    """
    query = """
        WITH wanted AS (SELECT position, carrier FROM events WHERE position IN (?)),
             carried AS (
                 SELECT position AS event, carrier FROM wanted
                 UNION ALL
                 SELECT event, further_carriers.carrier
                 FROM wanted CROSS JOIN further_carriers ON event = position
             )
        SELECT event, carrier, coalesce(guest, key)
        FROM carried
        CROSS JOIN commits ON commits.position = carrier
        CROSS JOIN authors ON number = author
        ORDER BY depth DESC, id DESC
    """
    return {event: (carrier, key) for event, carrier, key in select_in(db, query, positions)}


def credits(db: sqlite3.Connection) -> dict[bytes, bytes]:
    """Returns the key of the author of every committed event, by the event's id."""
    ids = dict(db.execute("SELECT position, id FROM events WHERE carrier IS NOT NULL"))
    return {ids[position]: key for position, (_, key) in carriers(db, list(ids)).items()}
