"""Projections: tables that are a pure function of the set of events in the log.

1. A projection owns every table whose name starts with its own and an underscore.
2. Its tables and its cursor change in one transaction, so each event is applied exactly once.
3. It gives the same state for the same events, in any order and in batches of any size.
4. It can be dropped at any time. A new version does so, and it is then built anew, in steps.
5. A purge retracts its event, which leaves the tables as if the payload had never been there.
6. An expired event leaves them as if it had never been written.

An `EventKind` names the projections of one kind of event. The definitions are in
`node/event_kinds.py`.
"""

import sqlite3
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.database import rewrite
from meshnode.log.entries import Entry
from meshnode.log.events import Event
from meshnode.log.schema import last_event

STEP_EVENTS = 1024

# Of an FTS5 index, those are the two tables that hold its words.
_TABLES_WITH_TEXT = """
    SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage AND name GLOB ?
    AND (sql GLOB '* TEXT*' OR name GLOB '*_words_data' OR name GLOB '*_words_idx')
"""

Skipped = tuple[int, str]  # an entry's position, and what is wrong with its payload


class Projection(NamedTuple):
    """The definition of one projection: its tables, and how events change them."""

    name: str
    version: int
    kinds: tuple[str, ...]
    schema: tuple[str, ...]
    # Takes in entries of those kinds. It reads and writes only the projection's own tables, and
    # returns the entries with invalid payloads instead of raising.
    apply: Callable[[sqlite3.Connection, Sequence[Entry]], Iterable[Skipped]]
    # Yields the local (True) or the shared (False) state as rows of plain values, in an order
    # that depends on the state alone. Shared rows hold no position.
    dump: Callable[[sqlite3.Connection, bool], Iterable[object]]
    # A small write leaves it behind, for the next read of it or the daemon to bring up to date.
    is_deferred: bool = False
    # Takes out entries that it has applied, given with the payloads that the log has just erased.
    # It may read the log up to a position, its cursor. It returns the entries that are skipped
    # even so. A projection without this is dropped instead.
    retract: Callable[[sqlite3.Connection, Sequence[Entry], int], Iterable[Skipped]] | None = None
    # Takes out local entries that the log has deleted, if `retract` would not do that.
    expire: Callable[[sqlite3.Connection, Sequence[Entry], int], object] | None = None

    @property
    def key(self) -> tuple[str, int]:
        return self.name, self.version


def progress(db: sqlite3.Connection) -> tuple[int, dict[tuple[str, int], int]]:
    """The log's last position, and how far each projection that has tables has read, by key."""
    rows = db.execute("SELECT *, (SELECT max(position) FROM events) FROM cursors").fetchall()
    end = rows[0][-1] or 0 if rows else last_event(db)
    return end, {(name, version): position for name, version, position, _ in rows}


def advance(db: sqlite3.Connection, *wanted: Projection) -> bool:
    """Applies one bounded step of the log to each, and tells whether all have reached its end."""
    end, cursors = progress(db)
    # Those at one cursor, as nearly always all are, share one reading of the events.
    behind: dict[int, list[Projection]] = {}
    for projection in wanted:
        after = cursors.get(projection.key)
        if after is None:
            reset(db, projection)
        if (after or 0) != end:
            behind.setdefault(after or 0, []).append(projection)
    reached = [_step(db, group, after, end) for after, group in behind.items()]
    return all(through == end for through in reached)


def _step(db: sqlite3.Connection, group: Sequence[Projection], after: int, end: int) -> int:
    through = end if end - after <= STEP_EVENTS else _end_of_unit(db, after + STEP_EVENTS, end)
    arrived = entries.between(db, after, through, group[0].kinds if len(group) == 1 else None)
    for projection in group:
        if batch := [entry for entry in arrived if entry.kind in projection.kinds]:
            for skipped in projection.apply(db, batch):
                db.execute("INSERT INTO skipped VALUES (?, ?, ?)", (projection.name, *skipped))
    moved = [(through, projection.name) for projection in group]
    db.executemany("UPDATE cursors SET position = ? WHERE projection = ?", moved)
    return through


def _end_of_unit(db: sqlite3.Connection, position: int, end: int) -> int:
    row = db.execute(
        """
        SELECT position - 1 FROM events
        WHERE position > :position
          AND unit IS NOT (SELECT unit FROM events WHERE position = :position)
        ORDER BY position LIMIT 1
        """,
        {"position": position},
    ).fetchone()
    return row[0] if row else end


def has_skipped(db: sqlite3.Connection, projection: Projection, position: int) -> bool:
    """Whether the projection left this event out because its payload is invalid."""
    query = "SELECT 1 FROM skipped WHERE projection = ? AND event = ?"
    return db.execute(query, (projection.name, position)).fetchone() is not None


def skipped_by(db: sqlite3.Connection, projection: Projection) -> list[int]:
    """Returns the positions of the events that the projection left out."""
    rows = db.execute("SELECT event FROM skipped WHERE projection = ?", (projection.name,))
    return [position for (position,) in rows]


def skipped_events(db: sqlite3.Connection) -> list[tuple[bytes, str, str]]:
    """Returns the id and kind of each event that a projection skipped, and why, oldest first."""
    query = "SELECT id, kind, reason FROM skipped JOIN events ON position = event ORDER BY event"
    return db.execute(query).fetchall()


def correct(
    db: sqlite3.Connection, known: Iterable[Projection], erased: Sequence[Entry], filled: set[str]
) -> None:
    """Brings the projections in line with payloads that were erased, or that have arrived late.

    `filled` has the kinds of the late ones. A projection of those is dropped, and so is one that
    only another process knows.
    """
    by_key = {each.key: each for each in known}
    for (name, version), through in progress(db)[1].items():
        projection = by_key.get((name, version))
        if projection is None or not filled.isdisjoint(projection.kinds):
            drop(db, name)
        elif taken := [e for e in erased if e.position <= through and e.kind in projection.kinds]:
            _retract(db, projection, sorted(taken), through)


def _retract(
    db: sqlite3.Connection, projection: Projection, taken: Sequence[Entry], through: int
) -> None:
    if projection.retract is None:
        drop(db, projection.name)
        return
    rows = [(projection.name, entry.position) for entry in taken]
    db.executemany("DELETE FROM skipped WHERE projection = ? AND event = ?", rows)
    for skipped in projection.retract(db, taken, through):
        db.execute("REPLACE INTO skipped VALUES (?, ?, ?)", (projection.name, *skipped))
    for (table,) in db.execute(_TABLES_WITH_TEXT, (f"{projection.name}_*",)).fetchall():
        rewrite(db, table)


def expire(db: sqlite3.Connection, known: Iterable[Projection], deleted: Sequence[Entry]) -> None:
    """Takes deleted events out of the projections. One that cannot do that is dropped."""
    by_key = {each.key: each for each in known}
    for key, through in progress(db)[1].items():
        if (projection := by_key.get(key)) is None:
            drop(db, key[0])
        elif taken := [e for e in deleted if e.position <= through and e.kind in projection.kinds]:
            if take_out := projection.expire or projection.retract:
                take_out(db, sorted(taken), through)
            else:
                drop(db, projection.name)
            rows = [(projection.name, entry.position) for entry in taken]
            db.executemany("DELETE FROM skipped WHERE projection = ? AND event = ?", rows)


def sketch(db: sqlite3.Connection, projection: Projection, chosen: Sequence[Entry]) -> None:
    """Projects only some entries, into temporary tables that hide the projection's own.

    They go when the read ends.
    """
    for statement in projection.schema:
        temporary = statement.replace("CREATE TABLE", "CREATE TEMP TABLE")
        db.execute(temporary.replace("CREATE VIRTUAL TABLE ", "CREATE VIRTUAL TABLE temp."))
    list(projection.apply(db, chosen))


def reset(db: sqlite3.Connection, projection: Projection) -> None:
    """Replaces the projection's tables, of whatever version, with empty ones."""
    drop(db, projection.name)
    for statement in projection.schema:
        db.execute(statement)
    db.execute("INSERT INTO cursors VALUES (?, ?, 0)", projection.key)


def drop(db: sqlite3.Connection, name: str) -> None:
    """Removes a projection's tables and its cursor."""
    tables = db.execute(
        # A virtual table has no root page, and goes first because it takes its own tables along.
        "SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB ? ORDER BY rootpage",
        (f"{name}_*",),
    ).fetchall()
    for (table,) in tables:
        db.execute(f'DROP TABLE IF EXISTS main."{table}"')
    db.execute("DELETE FROM skipped WHERE projection = ?", (name,))
    db.execute("DELETE FROM cursors WHERE projection = ?", (name,))


class EventKind(NamedTuple):
    """The rules for events of one kind. The defaults are those for a kind that is unknown here."""

    # The projections that are built from it.
    projections: tuple[Projection, ...] = ()
    # Says from a shared event's subject whether the node's users may see its payload.
    is_open: Callable[[str], bool] = lambda subject: False
    # The target of its signal, which for the kind `a.b` is `/log/a/b`.
    target: str = "/events/{id}"
    # Signals that a beat gets once, however many such events have come.
    summaries: tuple[str, ...] = ()
    # A further signal, on the node whose id is the event's subject.
    signal_to_recipient: str = ""
    # The places outside the log that may quote its payload. A purge erases those too.
    # Traces are what the heartbeat, the HTTP API and the daemon's log keep.
    copies: tuple[Literal["context file", "traces"], ...] = ("traces",)
    # Returns the events to write in place of purged ones, which it is given with their payloads,
    # unless the log has them. It may read the kind's projections.
    twins: Callable[[sqlite3.Connection, Sequence[Entry]], Iterable[Event]] | None = None
    # How long its payload stays. Mail that expires is purged by a built-in enzyme. A number is
    # the age, in microseconds, at which `node/lifetimes.py` deletes a local event.
    lifetime: Literal["permanent", "until purged", "until it expires"] | int = "until purged"


UNKNOWN = EventKind()


def apply_each(arrived: Iterable[Entry], apply: Callable[[Entry], object]) -> list[Skipped]:
    """Applies the entries one by one. Returns those that raised an InputError, as skipped."""
    skipped = []
    for entry in arrived:
        try:
            apply(entry)
        except InputError as error:
            skipped.append((entry.position, str(error)))
    return skipped


def dump_tables(queries: Sequence[str], db: sqlite3.Connection, local: bool) -> Iterable[object]:
    """Yields each query's number and then its rows. A query takes `local` as its parameter."""
    for table, query in enumerate(queries):
        yield table
        yield from db.execute(query, (local,))
