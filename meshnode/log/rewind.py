"""Winds a table back in a throwaway copy of the database, to show it as it once was."""

import sqlite3


class Rewound:
    """A table that only grows, with its rows taken out so that they can be put back in order."""

    def __init__(self, db: sqlite3.Connection, table: str, order: str) -> None:
        self._table, self._order = table, order
        db.execute(f"CREATE TABLE later_{table} AS SELECT * FROM {table}")
        db.execute(f"CREATE INDEX later_{table}_order ON later_{table} ({order})")
        db.execute(f"DELETE FROM {table}")

    def wind_to(self, db: sqlite3.Connection, last: int) -> None:
        """Puts back the rows up to and including `last`."""
        rows = f"FROM later_{self._table} WHERE {self._order} <= ?"
        db.execute(f"INSERT INTO {self._table} SELECT * {rows}", (last,))
        db.execute(f"DELETE {rows}", (last,))


def rewind_events(db: sqlite3.Connection) -> Rewound:
    """Takes every event out of the log, and has the projections built anew."""
    db.execute("DELETE FROM cursors")
    return Rewound(db, "events", "position")
