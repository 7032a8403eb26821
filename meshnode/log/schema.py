"""The log's tables. A position is a row's number in this node's order of arrival."""

import sqlite3
import struct
from collections.abc import Iterable, Sequence
from typing import Any

from meshnode.log.database import blob, select_in

# Commits and events are indexed by the start of their ids, which takes a third of the space.
ID_START_BYTES = 6
ID_START = f"substr(id, 1, {ID_START_BYTES})"

SCHEMA = (
    """
    CREATE TABLE facts (                 -- this node's own: its mesh id, its certificates
        name  TEXT PRIMARY KEY,
        value BLOB NOT NULL
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE authors (
        number    INTEGER PRIMARY KEY,
        key       BLOB NOT NULL UNIQUE,
        newest    INTEGER NOT NULL,      -- the position of its commit with the highest sequence
        forked_at INTEGER                -- when it last signed a second commit on one previous
    )
    """,
    """
    CREATE TABLE commits (
        position  INTEGER PRIMARY KEY,
        id        BLOB NOT NULL,
        author    INTEGER NOT NULL,
        sequence  INTEGER NOT NULL,
        depth     INTEGER NOT NULL,
        parents   BLOB NOT NULL,         -- packed positions of commits
        events    BLOB NOT NULL,         -- packed positions of events
        body      BLOB NOT NULL,
        signature BLOB NOT NULL,
        guest     BLOB                   -- the ephemeral member that it was made for
    )
    """,
    f"CREATE INDEX commits_by_id ON commits ({ID_START})",
    "CREATE TABLE heads (position INTEGER PRIMARY KEY)",
    """
    CREATE TABLE events (                -- each once, however many commits carry it
        position INTEGER PRIMARY KEY,
        id       BLOB NOT NULL,
        kind     TEXT NOT NULL,
        at       INTEGER NOT NULL,
        subject  TEXT NOT NULL,
        parents  BLOB NOT NULL,          -- event ids, joined
        local    INTEGER NOT NULL,
        unit     INTEGER NOT NULL,       -- events with one unit become visible together
        carrier  INTEGER,                -- its first commit; NULL if local, or pending one
        digest   BLOB,                   -- kept here only once the payload is erased
        payload  BLOB
    )
    """,
    f"CREATE INDEX events_by_id ON events ({ID_START})",
    "CREATE INDEX pending_events ON events (position) WHERE carrier IS NULL AND NOT local",
    "CREATE INDEX erased_events ON events (position) WHERE payload IS NULL",
    "CREATE INDEX notices_by_user ON events (subject, kind) WHERE local AND subject >= '~'",
    """
    CREATE TABLE further_carriers (
        event   INTEGER NOT NULL,
        carrier INTEGER NOT NULL,
        PRIMARY KEY (event, carrier)
    ) WITHOUT ROWID
    """,
    "CREATE TABLE purged (id BLOB PRIMARY KEY) WITHOUT ROWID",
    """
    CREATE TABLE cursors (
        projection TEXT PRIMARY KEY,
        version    INTEGER NOT NULL,
        position   INTEGER NOT NULL      -- of the last event that it has taken in
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE skipped (
        projection TEXT NOT NULL,
        event      INTEGER NOT NULL,
        reason     TEXT NOT NULL,
        PRIMARY KEY (projection, event)
    ) WITHOUT ROWID
    """,
)


def by_ids(db: sqlite3.Connection, select: str, ids: Iterable[bytes]) -> list[Any]:
    """The commits or events with these ids. `select` has no WHERE, and starts its rows with id."""
    wanted = set(ids)
    starts = list(map(blob, {each[:ID_START_BYTES] for each in wanted}))
    rows = select_in(db, f"{select} WHERE {ID_START} IN (?)", starts)
    return [row for row in rows if row[0] in wanted]


def pack_positions(positions: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(positions)}I", *positions)


def unpack_positions(packed: bytes) -> tuple[int, ...]:
    return struct.unpack(f"<{len(packed) // 4}I", packed)


def get_fact(db: sqlite3.Connection, name: str) -> bytes:
    """Returns no bytes for a fact that was never set."""
    row = db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
    return bytes(row[0]) if row else b""


def set_fact(db: sqlite3.Connection, name: str, value: bytes) -> None:
    """Stores a fact, unless it has that value already."""
    if get_fact(db, name) != value:
        db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))


def last_event(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(position), 0) FROM events").fetchone()[0])


def last_commit(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(position), 0) FROM commits").fetchone()[0])
