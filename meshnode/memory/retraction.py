"""Takes purged or expired events out of the graph's tables, as if they had never been applied.

A row that one event added is deleted. A row that is the least or the greatest of what several
events say is worked out again from those that are left.
"""

import sqlite3
from collections.abc import Iterable, Sequence

from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.projections import apply_each
from meshnode.memory.marks import MarkType
from meshnode.memory.names import new_edge
from meshnode.memory.rows import NewRows
from meshnode.memory.vocabulary import RELATIONS, OccurrenceType
from meshnode.memory.weights import WEAKENS

_MARK_TABLES = ("memory_pins", "memory_forgotten", "memory_forgotten_events", "memory_unforgotten")
_EDGE = "source = ? AND target = ? AND relation = ? AND pace = ? AND local = ?"


def retract(db: sqlite3.Connection, purged: Sequence[Entry], through: int) -> None:
    """Retracts entries, given with their payloads, from tables that reach up to a position."""
    gone = _rows_of(purged)
    db.executemany(
        """
        DELETE FROM memory_observations
        WHERE key = ? AND local = ? AND at = ? AND tie = ? AND position = ?
        """,
        [row[:5] for row in gone.observations],
    )
    query = "DELETE FROM memory_notes WHERE at = ? AND tie = ? AND position = ? AND local = ?"
    db.executemany(query, gone.notes)
    query = "UPDATE memory_totals SET occurrences = occurrences - ? WHERE local = ?"
    db.executemany(query, [(total, local) for local, total in enumerate(gone.totals)])
    db.execute("DELETE FROM memory_totals WHERE occurrences = 0")
    for edge in gone.edges:
        _redate_edge(db, edge)
    for key, local, _, name in gone.entities:
        _respell_entity(db, key, local, name)
    if gone.files:
        commits = _rows_of(entries.between(db, 0, through, [OccurrenceType.COMMIT]))
        fates = NewRows()
        fates.files, fates.renames = commits.files, commits.renames
        _refill(db, ("memory_files", "memory_renames"), fates)
    if any(entry.kind in list(MarkType) for entry in purged):
        _refill(db, _MARK_TABLES, _rows_of(entries.between(db, 0, through, list(MarkType))))


def is_pinned(db: sqlite3.Connection, entry: Entry) -> bool:
    """Whether someone has pinned an edge that an event observes, or that edge's target."""
    query = "SELECT 1 FROM memory_pins WHERE key IN (?, ?) AND is_pinned"
    return any(
        db.execute(query, (new_edge(source, RELATIONS[relation], target).key, target)).fetchone()
        for source, target, relation, *_ in _rows_of([entry]).edges
    )


def _rows_of(arrived: Iterable[Entry]) -> NewRows:
    rows = NewRows()
    apply_each((each for each in arrived if each.payload is not None), rows.add)
    return rows


def _refill(db: sqlite3.Connection, tables: Sequence[str], rows: NewRows) -> None:
    for table in tables:
        db.execute(f"DELETE FROM {table}")
    rows.write(db)


def _redate_edge(db: sqlite3.Connection, edge: tuple[int, ...]) -> None:
    """Dates an edge by its newest observation at its pace, or deletes it if none is left."""
    source, target, relation, pace, local = edge
    newest = db.execute(
        """
        SELECT at FROM memory_observations WHERE key = ? AND local = ? AND pace = ?
        ORDER BY at DESC LIMIT 1
        """,
        (new_edge(source, RELATIONS[relation], target).key, local, pace),
    ).fetchone()
    if newest is None:
        db.execute(f"DELETE FROM memory_edges WHERE {_EDGE}", edge)
    else:
        db.execute(f"UPDATE memory_edges SET newest = ? WHERE {_EDGE}", (*newest, *edge))


def _respell_entity(db: sqlite3.Connection, key: int, local: int, purged_name: str) -> None:
    """Gives an entity the least spelling that is left, or deletes it if none is."""
    stored = "FROM memory_entities WHERE key = ? AND local = ?"
    if db.execute(f"SELECT name {stored}", (key, local)).fetchone() != (purged_name,):
        return
    db.execute(f"DELETE {stored}", (key, local))
    query = "SELECT position FROM memory_observations WHERE key = ? AND local = ? AND pace != ?"
    spelled = NewRows()
    for (position,) in db.execute(query, (key, local, WEAKENS)):
        found = _rows_of(entries.at_positions(db, [position]).values()).entities
        spelled.entities |= {row for row in found if row[0] == key}
        if any(row[-1] == purged_name for row in spelled.entities):  # it is still the least
            break
    spelled.write(db)
