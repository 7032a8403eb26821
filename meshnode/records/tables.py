"""The records' tables. The code that fills them is loaded only when a record's event arrives."""

import json
import sqlite3
from collections.abc import Iterable, Sequence
from typing import Any

from meshnode.log.entries import Entry
from meshnode.log.projections import Projection, Skipped
from meshnode.records.event_kinds import DELETE, EDIT

RESERVED = "meshnode."  # the start of the collections that meshnode keeps for itself
CLAIMS = f"{RESERVED}claims"  # in no list of collections, since most of its records have expired

_SCHEMA = (
    """
    CREATE TABLE records_views (
        number     INTEGER PRIMARY KEY,
        collection TEXT NOT NULL,
        key        TEXT NOT NULL,
        local      INTEGER NOT NULL,
        changed    INTEGER NOT NULL,     -- the position of the last event that it took in
        deleted    INTEGER NOT NULL,
        content    TEXT NOT NULL,        -- JSON: fields, conflicts, back ends and heads
        UNIQUE (collection, key, local)
    )
    """,
    "CREATE INDEX records_changed ON records_views (collection, changed)",
    "CREATE INDEX records_existing ON records_views (collection, local, key, deleted)",
    "CREATE TABLE records_replicas (number INTEGER PRIMARY KEY, snapshot TEXT NOT NULL)",
    """
    CREATE TABLE records_events (
        id        BLOB PRIMARY KEY,
        record    INTEGER NOT NULL,
        position  INTEGER NOT NULL,
        parents   BLOB NOT NULL,         -- event ids, joined
        stamp     INTEGER NOT NULL,
        lane      INTEGER NOT NULL,
        seen      BLOB NOT NULL,         -- packed depths
        is_delete INTEGER NOT NULL,
        is_erased INTEGER NOT NULL,
        twin_of   BLOB                   -- as in `operations.Edit`
    ) WITHOUT ROWID
    """,
    "CREATE INDEX records_history ON records_events (record, twin_of, stamp)",
    """
    CREATE TABLE records_staged (
        awaited  BLOB NOT NULL,          -- one of the parents that it lacks
        position INTEGER NOT NULL,
        id       BLOB NOT NULL,
        kind     TEXT NOT NULL,
        at       INTEGER NOT NULL,
        subject  TEXT NOT NULL,
        parents  BLOB NOT NULL,
        local    INTEGER NOT NULL,
        payload  BLOB
    )
    """,
    "CREATE INDEX records_awaited ON records_staged (awaited)",
    """
    CREATE TABLE records_labels (
        label  INTEGER NOT NULL,         -- the `number_for` its collection and name
        rank   INTEGER NOT NULL,
        key    TEXT NOT NULL,
        item   TEXT NOT NULL,
        record INTEGER NOT NULL,         -- the `number_for` its collection and key
        PRIMARY KEY (label, rank, key, item)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX records_labels_by_record ON records_labels (record)",
    """
    CREATE TABLE records_unlabelled (
        collection TEXT NOT NULL,
        key        TEXT NOT NULL,
        PRIMARY KEY (collection, key)
    ) WITHOUT ROWID
    """,
)


def shared_fields(db: sqlite3.Connection, collection: str, key: str) -> dict[str, Any]:
    """Returns a shared record's fields, or an empty dict if there is no such record."""
    query = """
        SELECT content FROM records_views
        WHERE collection = ? AND key = ? AND NOT local AND NOT deleted
    """
    row = db.execute(query, (collection, key)).fetchone()
    return json.loads(row[0])[0] if row else {}


def written_once(
    db: sqlite3.Connection, collection: str, start: str, end: str
) -> list[tuple[str, int, dict[str, Any]]]:
    """Returns the shared records that have one edit, and a key from `start` up to `end`.

    Each comes as its key, the position of that edit, and its fields.
    """
    query = """
        SELECT key, min(position), content
        FROM records_views CROSS JOIN records_events ON record = number
        WHERE collection = ? AND key >= ? AND key < ? AND NOT local AND NOT deleted
          AND twin_of IS NULL
        GROUP BY key HAVING count(*) = 1
    """
    rows = db.execute(query, (collection, start, end))
    return [(key, position, json.loads(content)[0]) for key, position, content in rows]


def deleted_private(db: sqlite3.Connection, collection: str) -> Iterable[list[int]]:
    """Yields, for each private record of a collection that is deleted, its events' positions."""
    query = "SELECT number FROM records_views WHERE collection = ? AND local AND deleted"
    for record in db.execute(query, (collection,)):
        rows = db.execute("SELECT position FROM records_events WHERE record = ?", record)
        yield [position for (position,) in rows]


def count_staged(db: sqlite3.Connection) -> int:
    """Returns how many events are waiting for a parent that has not arrived."""
    return int(db.execute("SELECT count(*) FROM records_staged").fetchone()[0])


def _apply(db: sqlite3.Connection, arrived: Sequence[Entry]) -> list[Skipped]:
    from meshnode.records import projection

    return projection.apply(db, arrived)


def _dump(db: sqlite3.Connection, local: bool) -> Iterable[object]:
    from meshnode.records import projection

    return projection.dump(db, local)


def _retract(db: sqlite3.Connection, erased: Sequence[Entry], through: int) -> list[Skipped]:
    from meshnode.records import projection

    return projection.retract(db, erased)


def _expire(db: sqlite3.Connection, deleted: Sequence[Entry], through: int) -> None:
    """Removes the records of these events. All the events of a record expire together."""
    query = "SELECT record FROM records_events WHERE id = ?"
    numbers = {row for entry in deleted for row in db.execute(query, (entry.id,))}
    names = "SELECT collection, key FROM records_views WHERE number = ?"
    db.executemany(f"DELETE FROM records_unlabelled WHERE (collection, key) = ({names})", numbers)
    db.executemany("DELETE FROM records_events WHERE record = ?", numbers)
    db.executemany("DELETE FROM records_replicas WHERE number = ?", numbers)
    db.executemany("DELETE FROM records_views WHERE number = ?", numbers)


PROJECTION = Projection(
    "records", 3, (EDIT, DELETE), _SCHEMA, _apply, _dump, retract=_retract, expire=_expire
)
