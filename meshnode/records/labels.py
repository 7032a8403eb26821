"""An index of a collection by labels, so that a page of it reads only the records on that page.

A *label* is something that a record is found by, such as `("status", "failed")`. The collection's
owner works them out, with a function from a record's key to its labels. When that function changes,
so must the version of the records' projection.

An edit only drops its record's labels, and marks it as unlabelled. The daemon or the next reader
stores the new ones. A reader that cannot write works them out for itself, so no answer is stale.
"""

import heapq
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import NamedTuple

from meshnode.errors import StorageError
from meshnode.log.database import Window
from meshnode.log.store import Log
from meshnode.records import tables
from meshnode.records.names import number_for
from meshnode.team import projection as team

_STEP_RECORDS = 64
_MAX_STEPS = 1 << 16
_PATIENCE_SECONDS = 0.05
_PROJECTIONS = (tables.PROJECTION, team.PROJECTION)  # a record's history names its authors

Name = tuple[str | None, ...]


class Label(NamedTuple):
    """One list that a record is in, and its place there."""

    name: Name
    rank: int = 0
    item: str = ""  # the part of the record that is listed, if it may be there several times


class Found(NamedTuple):
    """One entry of a label's list, which is sorted as these tuples are."""

    rank: int
    key: str
    item: str


class Labels:
    """The index of one of the collections that `projection` lists as labelled."""

    def __init__(self, log: Log, collection: str, of: Callable[[str], Iterable[Label]]) -> None:
        self._log = log
        self._collection = collection
        self._of = of

    @contextmanager
    def reading(self) -> Iterator["Lists"]:
        """Opens a snapshot, in which the records can be read too."""
        self.update()
        with self._log.reading(*_PROJECTIONS) as db:
            yield Lists(db, self._collection, self._label(self._unlabelled(db)))

    def update(self, steps: int = _MAX_STEPS) -> None:
        """Stores the labels of changed records, as far as other writers and the disk let it."""
        log = self._log
        for _ in range(0 if log.database.is_reading else steps):
            with log.reading(*_PROJECTIONS) as db:
                if not self._unlabelled(db, 1):
                    return
            with suppress(StorageError):
                with log.database.writing(_PATIENCE_SECONDS), log.reading(*_PROJECTIONS) as db:
                    self._store(db, self._unlabelled(db, _STEP_RECORDS))
                continue
            return

    def _unlabelled(self, db: sqlite3.Connection, limit: int = -1) -> list[str]:
        query = "SELECT key FROM records_unlabelled WHERE collection = ? LIMIT ?"
        return [key for (key,) in db.execute(query, (self._collection, limit))]

    def _label(self, keys: Iterable[str]) -> list[tuple[int, Found]]:
        return [
            (number_for(self._collection, *name), Found(rank, key, item))
            for key in keys
            for name, rank, item in set(self._of(key))
        ]

    def _store(self, db: sqlite3.Connection, keys: list[str]) -> None:
        rows = [
            (label, *found, number_for(self._collection, found.key))
            for label, found in self._label(keys)
        ]
        db.executemany("INSERT OR IGNORE INTO records_labels VALUES (?, ?, ?, ?, ?)", rows)
        done = [(self._collection, key) for key in keys]
        db.executemany("DELETE FROM records_unlabelled WHERE collection = ? AND key = ?", done)


class Lists:
    """Each label's list of records, in one snapshot."""

    def __init__(
        self, db: sqlite3.Connection, collection: str, unstored: Iterable[tuple[int, Found]]
    ) -> None:
        self._db = db
        self._collection = collection
        self._unstored: dict[int, list[Found]] = {}  # by label, sorted
        for label, found in sorted(unstored):
            self._unstored.setdefault(label, []).append(found)

    def count(self, *names: Name) -> int:
        """Counts the entries of these labels."""
        query = "SELECT count(*) FROM records_labels WHERE label = ?"
        return sum(
            self._db.execute(query, (label,)).fetchone()[0] + len(unstored)
            for label, unstored in map(self._list, names)
        )

    def page(self, window: Window, *names: Name) -> list[Found]:
        """Returns one page of these labels' entries, merged."""
        first = Window(window.offset + window.limit, 0, window.descending)
        order = first.sql("rank", "key", "item")
        query = f"SELECT rank, key, item FROM records_labels WHERE label = ? {order}"
        parts = []
        for label, unstored in map(self._list, names):
            parts.append([*map(Found._make, self._db.execute(query, (label,)))])
            parts.append(unstored[::-1] if window.descending else unstored)
        merged = heapq.merge(*parts, reverse=window.descending)
        return [*islice(merged, first.limit)][window.offset :]

    def between(self, name: Name, least: int, most: int) -> list[Found]:
        """Returns a label's entries with a rank from `least` to `most`."""
        label, unstored = self._list(name)
        query = (
            "SELECT rank, key, item FROM records_labels WHERE label = ? AND rank BETWEEN ? AND ?"
        )
        stored = map(Found._make, self._db.execute(query, (label, least, most)))
        return [*stored, *(each for each in unstored if least <= each.rank <= most)]

    def one_of_each_rank(self, name: Name) -> list[Found]:
        """Returns one of a label's entries for each rank from 0 up. It skips over the others."""
        label, unstored = self._list(name)
        query = """
            SELECT rank, key, item FROM records_labels WHERE label = ? AND rank > ?
            ORDER BY rank LIMIT 1
        """
        found, rank = {each.rank: each for each in unstored}, -1
        while row := self._db.execute(query, (label, rank)).fetchone():
            found[rank := row[0]] = Found(*row)
        return list(found.values())

    def _list(self, name: Name) -> tuple[int, list[Found]]:
        label = number_for(self._collection, *name)
        return label, self._unstored.get(label, [])
