"""Deletes local events for good, with their rows in the projections, and wins their space back.

A purge erases a payload and leaves its event. Expiry leaves nothing, which is safe only for events
that no commit carries. The newest event always stays, so that no position is given out twice.
"""

import sqlite3
from collections.abc import Iterable, Sequence

from meshnode.log import entries, projections
from meshnode.log.entries import Entry
from meshnode.log.projections import Projection
from meshnode.log.schema import get_fact, last_event, set_fact

_THROUGH = "expired through"  # a fact: the highest position that has been deleted

# It is no step of the format, so that the first release can still open the file.
_INDEX = "CREATE INDEX IF NOT EXISTS local_events ON events (kind, at) WHERE local"

_MAX_REPACKED = 2048  # rows in one go
_MAX_REPACKED_BYTES = 2048  # of a row's payload; a longer one has pages of its own


def older_than(db: sqlite3.Connection, kind: str, before: int) -> Iterable[Entry]:
    """Yields the local events of a kind that are dated before a time, oldest first, in a write."""
    db.execute(_INDEX)
    query = f"{entries.SELECT} WHERE local AND kind = ? AND at < ? ORDER BY at"
    return map(entries.from_row, db.execute(query, (kind, before)))


def notices_older_than(db: sqlite3.Connection, before: int) -> Iterable[Entry]:
    """Yields the local events whose subject starts with a tilde, and are dated before a time."""
    query = f"""
        {entries.SELECT} INDEXED BY notices_by_user
        WHERE local AND subject >= '~' AND subject GLOB '~*' AND at < ?
    """
    return map(entries.from_row, db.execute(query, (before,)))


def delete(db: sqlite3.Connection, known: Iterable[Projection], expired: Sequence[Entry]) -> None:
    """Deletes local events, in a write. None of them may be the log's newest."""
    positions = sorted(entry.position for entry in expired)
    if not positions:
        return
    if positions[-1] >= last_event(db) or not all(entry.local for entry in expired):
        raise ValueError("only local events expire, and never the newest")
    db.executemany("DELETE FROM events WHERE position = ?", zip(positions))
    projections.expire(db, known, expired)
    set_fact(db, _THROUGH, b"%d" % max(positions[-1], through(db)))
    _repack(db, positions[0], positions[-1])


def through(db: sqlite3.Connection) -> int:
    """Returns a position after which no event has expired."""
    return int(get_fact(db, _THROUGH) or 0)


def _repack(db: sqlite3.Connection, first: int, last: int) -> None:
    """Writes the events in a range anew, which closes the holes in their pages.

    New rows go to the table's end, so nothing else would ever fill those.
    """
    query = """
        SELECT * FROM (SELECT * FROM events WHERE position BETWEEN ? AND ? LIMIT ?)
        WHERE coalesce(length(payload), 0) < ?
    """
    if rows := db.execute(query, (first, last, _MAX_REPACKED, _MAX_REPACKED_BYTES)).fetchall():
        db.executemany("DELETE FROM events WHERE position = ?", [row[:1] for row in rows])
        db.executemany(f"INSERT INTO events VALUES ({', '.join('?' * len(rows[0]))})", rows)
