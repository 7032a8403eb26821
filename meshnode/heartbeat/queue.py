"""The impulses that wait for a beat, in the order in which they were emitted."""

import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from meshnode.heartbeat.budget import UNCAUSED, Cause
from meshnode.heartbeat.paths import Impulse


class Waiting(NamedTuple):
    """An impulse that waits for a beat."""

    impulse: Impulse
    due_at: int = 0
    key: str | None = None  # of those with one key, only the earliest waits
    is_ours: bool = True  # False for an event that another node wrote
    cause: Cause = UNCAUSED
    enzyme: str = ""  # for a retry
    attempt: int = 1
    number: int = 0  # its row, if it has one


def add(db: sqlite3.Connection, waiting: Iterable[Waiting]) -> None:
    db.executemany(
        """
        INSERT INTO beat_queue VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)
        ON CONFLICT (key) DO UPDATE
        SET due_at = excluded.due_at, signal = excluded.signal, target = excluded.target
        WHERE excluded.due_at < due_at
        """,
        (
            (w.due_at, w.key, *w.impulse, int(w.is_ours), *w.cause, w.enzyme, w.attempt)
            for w in waiting
        ),
    )


def due(db: sqlite3.Connection, now: int, limit: int) -> list[Waiting]:
    """Returns the impulses for a beat. Timers go first, so that a flood does not make them late."""
    query = "SELECT * FROM beat_queue WHERE due_at BETWEEN ? AND ? ORDER BY due_at, number LIMIT ?"
    rows = db.execute(query, (1, now, limit)).fetchall()
    rows += db.execute(query, (0, 0, limit - len(rows)))
    return [
        Waiting(Impulse(signal, target), at, key, bool(ours), Cause(cost, trail), only, attempt, n)
        for n, at, key, signal, target, ours, cost, trail, only, attempt in rows
    ]


def remove(db: sqlite3.Connection, waiting: Iterable[Waiting]) -> None:
    db.executemany("DELETE FROM beat_queue WHERE number = ?", ((w.number,) for w in waiting))


def next_due(db: sqlite3.Connection) -> int | None:
    moment: int | None = db.execute("SELECT min(due_at) FROM beat_queue").fetchone()[0]
    return moment


def depth(db: sqlite3.Connection, now: int) -> tuple[int, int]:
    """Returns how many impulses are due, and how many are not yet."""
    query = "SELECT count(*) FILTER (WHERE due_at <= ?), count(*) FROM beat_queue"
    due, total = db.execute(query, (now,)).fetchone()
    return due, total - due


def count_timers(db: sqlite3.Connection, due_by: int, signals: str) -> int:
    """Counts the impulses that were set for a time up to `due_by`. `signals` is a glob."""
    query = "SELECT count(*) FROM beat_queue WHERE due_at BETWEEN 1 AND ? AND signal GLOB ?"
    return int(db.execute(query, (due_by, signals)).fetchone()[0])
