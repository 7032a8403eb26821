"""Reads which forgets are in force, and so whether an event is hidden.

A forget hides one event, or all that was observed of a key through some time. An unforget names
the forgets that it undoes, so their order of arrival cannot matter, and a new forget holds again.
A shared mark applies to local events too, but a local forget hides no shared ones.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from meshnode.log.database import select_in
from meshnode.memory.projection import tie_of
from meshnode.memory.timeline import Timeline

_ANY = """
    SELECT EXISTS (SELECT * FROM memory_forgotten), EXISTS (SELECT * FROM memory_forgotten_events)
"""
_UNDONE = "SELECT event FROM memory_unforgotten WHERE mark = ? AND local <= ?"
_OF_EVENT = "SELECT mark, local FROM memory_forgotten_events WHERE tie = ? AND local <= ?"
_OF_KEY = "SELECT mark, local, at, through FROM memory_forgotten WHERE key = ? AND local <= ?"


class Forget(NamedTuple):
    """A forget of a key that has not been undone."""

    id: bytes
    local: bool
    through: int  # the counted time up to which it hides
    spared: frozenset[int]  # the ties of the events that were brought back one by one

    def hides(self, at: int, tie: int, local: int) -> bool:
        """Whether it covers an event with this counted time, tie and privacy."""
        return at <= self.through and local >= self.local and tie not in self.spared


def any_on(db: sqlite3.Connection, keys: Iterable[int]) -> bool:
    """Whether a forget has ever named one of these keys. It may have been undone."""
    return any(db.execute(_OF_KEY, (key, True)).fetchone() for key in keys)


class Forgets:
    """The forgets of one snapshot. An event goes by its tie, which `tie_of` makes of its id."""

    def __init__(self, db: sqlite3.Connection, timeline: Timeline, with_private: bool) -> None:
        self._db = db
        self._timeline = timeline
        self._local = int(with_private)
        self._of_keys: dict[int, list[Forget]] = {}
        self._has_keys, self.has_events = db.execute(_ANY).fetchone()

    def of_event(self, tie: int) -> list[bytes]:
        """The ids of the forgets in force that name this very event. It costs one look-up."""
        if not self.has_events:
            return []
        rows = self._db.execute(_OF_EVENT, (tie, self._local)).fetchall()
        return [mark for mark, _ in rows if not self._undone(mark) & {None, tie}]

    def may_name(self, ties: Sequence[int]) -> bool:
        """Whether a forget, in force or not, names any of these events. It costs one query."""
        query = "SELECT 1 FROM memory_forgotten_events WHERE tie IN (?)"
        return self.has_events and any(select_in(self._db, query, ties))

    def of_keys(self, keys: Iterable[int]) -> list[Forget]:
        """The forgets in force on any of these keys."""
        return [each for key in keys for each in self._of_key(key)] if self._has_keys else []

    def is_undone(self, mark: bytes) -> bool:
        """Whether the forget with this id has been undone as a whole."""
        return None in self._undone(mark)

    def _of_key(self, key: int) -> list[Forget]:
        if key not in self._of_keys:
            found = self._of_keys[key] = []
            for mark, local, at, through in self._db.execute(_OF_KEY, (key, self._local)):
                if None not in (undone := self._undone(mark)):
                    # One that reaches into the future hides only what came before it.
                    through = self._timeline.reach(at, through)
                    found.append(
                        Forget(mark, bool(local), through, frozenset(filter(None, undone)))
                    )
        return self._of_keys[key]

    def _undone(self, mark: bytes) -> set[int | None]:
        """The ties of the events for which a forget is undone. None stands for all."""
        rows = self._db.execute(_UNDONE, (mark, self._local))
        return {tie_of(event) if event else None for (event,) in rows}
