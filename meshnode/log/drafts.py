"""Builds projections on the side, while another process writes the log, and then installs them.

A *draft* is a projection in temporary tables. It takes no lock and is never flushed, and it gets
its indexes only at the end. No query sees it until one transaction has copied all of it into the
database, so a draft that is lost or spoiled costs nothing but time.
"""

import sqlite3
from collections.abc import Sequence

from meshnode.log import entries, projections
from meshnode.log.database import Database
from meshnode.log.projections import Projection
from meshnode.log.schema import get_fact, last_event

_INDEX = "CREATE INDEX "


class Draft:
    """Some projections of one mesh's log. They must need no index to apply events, nor FTS5.

    Its tables hide the real ones, so the `database` must serve nothing else.
    """

    def __init__(self, database: Database, mesh: bytes, drafted: Sequence[Projection]) -> None:
        self._database = database
        self._mesh = mesh
        self._drafted = drafted
        self._through = 0  # the last position that has been applied
        self._events = 0  # how many there were up to it
        self._erased: list[int] = []  # the positions of those that had no payload
        self._skipped: list[tuple[str, int, str]] = []
        database.keep_temporary_tables_on_disk()
        with database.drafting() as db:
            for projection in drafted:
                for statement in projection.schema:
                    if not statement.startswith(_INDEX):
                        db.execute(statement.replace("CREATE TABLE", "CREATE TEMP TABLE"))

    def advance(self) -> bool:
        """Applies one step of the log. Returns False if there was nothing new."""
        with self._database.reading() as db:
            through = min(last_event(db), self._through + projections.STEP_EVENTS)
            if through <= self._through or get_fact(db, "mesh") != self._mesh:
                return False
            arrived = entries.between(db, self._through, through)
        self._through = through
        self._events += len(arrived)
        self._erased += [entry.position for entry in arrived if entry.payload is None]
        with self._database.drafting() as db:
            for projection in self._drafted:
                if batch := [entry for entry in arrived if entry.kind in projection.kinds]:
                    skipped = projection.apply(db, batch)
                    self._skipped += [(projection.name, *each) for each in skipped]
        return True

    def install(self) -> bool:
        """Replaces the projections by their drafts, in one write.

        Returns False, and changes nothing, if an event has been purged, filled in or deleted since
        the draft took it in.
        """
        with self._database.writing() as db:
            if not self._is_true_to(db):
                return False
            for projection in self._drafted:
                projections.drop(db, projection.name)
                _copy(db, projection)
                db.execute("INSERT INTO cursors VALUES (?, ?, ?)", (*projection.key, self._through))
            db.executemany("INSERT INTO skipped VALUES (?, ?, ?)", self._skipped)
        return True

    def _is_true_to(self, db: sqlite3.Connection) -> bool:
        query = "SELECT count(*) FROM events WHERE position <= ?"
        (events,) = db.execute(query, (self._through,)).fetchone()
        query = """
            SELECT position FROM events INDEXED BY erased_events
            WHERE payload IS NULL AND position <= ? ORDER BY position
        """
        erased = [position for (position,) in db.execute(query, (self._through,))]
        return (get_fact(db, "mesh"), events, erased) == (self._mesh, self._events, self._erased)


def _copy(db: sqlite3.Connection, projection: Projection) -> None:
    """Creates a projection's tables, fills them from its draft, and then indexes them."""
    for statement in projection.schema:
        if not statement.startswith(_INDEX):
            db.execute(statement)
    query = "SELECT name FROM sqlite_temp_master WHERE type = 'table' AND name GLOB ?"
    for (table,) in db.execute(query, (f"{projection.name}_*",)).fetchall():
        db.execute(f'INSERT INTO main."{table}" SELECT * FROM temp."{table}"')
    for statement in projection.schema:
        if statement.startswith(_INDEX):
            db.execute(statement.replace(_INDEX, f"{_INDEX}main.", 1))
