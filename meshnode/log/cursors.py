"""Named cursors: how far each reader of the log has got, kept across restarts.

A reader moves its cursor in the transaction that stores what it made of the events, and so takes
each of them exactly once. The cursors of projections are apart, in `projections.py`.
"""

import sqlite3
from typing import NamedTuple

from meshnode.log.schema import get_fact, last_event, set_fact


class Cursor(NamedTuple):
    """A reader's place in the log."""

    position: int  # of the last event that it has taken
    paused_until: int | None = None  # for a reader that can be told to wait


def get(db: sqlite3.Connection, name: str) -> Cursor | None:
    """Returns the cursor, if there is one. It is never past the end, which a join can move back."""
    if not (stored := get_fact(db, name)):
        return None
    position, *pause = map(int, stored.split())
    return Cursor(min(position, last_event(db)), *pause)


def move(db: sqlite3.Connection, name: str, cursor: Cursor) -> None:
    """Creates the cursor, or moves it."""
    set_fact(db, name, b" ".join(b"%d" % each for each in cursor if each is not None))


def remove(db: sqlite3.Connection, name: str) -> None:
    db.execute("DELETE FROM facts WHERE name = ?", (name,))


def names(db: sqlite3.Connection, prefix: str) -> list[str]:
    """Returns the names of the cursors that start with `prefix`, without it."""
    rows = db.execute("SELECT name FROM facts WHERE name GLOB ?", (f"{prefix}*",))
    return [name.removeprefix(prefix) for (name,) in rows]
