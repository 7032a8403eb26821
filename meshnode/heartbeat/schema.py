"""The heartbeat's tables. They are this node's own, and no projection: they cannot be rebuilt."""

import sqlite3

SCHEMA = (
    """
    CREATE TABLE beat_ledger (
        number   INTEGER PRIMARY KEY,
        at       INTEGER NOT NULL,
        interval INTEGER,                -- since the beat before
        events   INTEGER NOT NULL,       -- how much of the log it could see
        steps    INTEGER NOT NULL,       -- and how much of operation_steps
        total    INTEGER NOT NULL,       -- the bytes of content in all beats up to here
        content  TEXT NOT NULL           -- JSON: impulses, agenda and notes
    )
    """,
    """
    CREATE TABLE beat_queue (
        number  INTEGER PRIMARY KEY,
        due_at  INTEGER NOT NULL,        -- 0 for the next beat
        key     TEXT UNIQUE,
        signal  TEXT NOT NULL,
        target  TEXT NOT NULL,
        is_ours INTEGER NOT NULL,
        cost    INTEGER NOT NULL,
        trail   TEXT NOT NULL,
        enzyme  TEXT NOT NULL,           -- for a retry, the only one to run
        attempt INTEGER NOT NULL
    )
    """,
    "CREATE INDEX beat_queue_by_time ON beat_queue (due_at)",
    """
    CREATE TABLE beat_causes (           -- of the events that enzymes wrote, until they are read
        last  INTEGER PRIMARY KEY,       -- positions
        first INTEGER NOT NULL,
        cost  INTEGER NOT NULL,
        trail TEXT NOT NULL
    )
    """,
    """
    CREATE TABLE operations (
        number  INTEGER PRIMARY KEY,
        id      TEXT NOT NULL UNIQUE,
        verb    TEXT NOT NULL,
        target  TEXT NOT NULL,
        mode    TEXT NOT NULL,
        payload TEXT NOT NULL,           -- JSON
        closed_at INTEGER,               -- as in its last step
        priority  INTEGER NOT NULL
    )
    """,
    "CREATE INDEX operations_by_closing ON operations (closed_at, verb, priority DESC)",
    """
    CREATE TABLE operation_steps (
        number    INTEGER PRIMARY KEY AUTOINCREMENT,
        operation INTEGER NOT NULL,
        state     TEXT NOT NULL,
        code      INTEGER NOT NULL,
        note      TEXT NOT NULL,
        beat      INTEGER NOT NULL,
        at        INTEGER NOT NULL,
        summary   TEXT NOT NULL          -- JSON
    )
    """,
    "CREATE INDEX operation_steps_by_operation ON operation_steps (operation)",
    """
    CREATE TABLE operation_awaiters (
        number    INTEGER PRIMARY KEY,
        operation INTEGER NOT NULL,
        want      TEXT NOT NULL,
        signal    TEXT NOT NULL,
        payload   TEXT NOT NULL,         -- JSON
        last_beat INTEGER,               -- its deadline is one of these two
        last_at   INTEGER,
        outcome   TEXT                   -- NULL while it waits
    )
    """,
    "CREATE INDEX operation_awaiters_by_operation ON operation_awaiters (operation)",
    "CREATE INDEX awaiters_by_beat ON operation_awaiters (last_beat) WHERE outcome IS NULL",
    "CREATE INDEX awaiters_by_time ON operation_awaiters (last_at) WHERE outcome IS NULL",
)

# These only make lists of operations quick. The daemon adds them, and any release can do without.
_LIST_INDEXES = (
    "CREATE INDEX IF NOT EXISTS operations_by_target ON operations (target, verb)",
    """
    CREATE INDEX IF NOT EXISTS operations_by_user ON operations (json_extract(payload, '$.user'))
    WHERE json_extract(payload, '$.user') NOTNULL
    """,
)


def add_list_indexes(db: sqlite3.Connection) -> None:
    for statement in _LIST_INDEXES:
        db.execute(statement)


def last_beat(db: sqlite3.Connection) -> int:
    """Returns the number of the last beat, or 0 before the first."""
    return int(db.execute("SELECT coalesce(max(number), 0) FROM beat_ledger").fetchone()[0])


def last_beat_at(db: sqlite3.Connection) -> int:
    """Returns the time of the last beat, or 0 before the first."""
    row = db.execute("SELECT at FROM beat_ledger ORDER BY number DESC LIMIT 1").fetchone()
    return int(row[0]) if row else 0
