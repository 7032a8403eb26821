"""Which local events have outlived their kind's lifetime, and the sweep that deletes them.

A *sweep* begins once a day, and goes in short steps: one after each local write, and others in the
daemon. It goes by the time at which the sweep before it began. So a clock that jumps ahead, and is
set right within a day, has erased nothing.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from meshnode.base import times
from meshnode.errors import StorageError
from meshnode.log.entries import Entry
from meshnode.log.schema import get_fact, last_event, set_fact
from meshnode.log.store import Log
from meshnode.memory.projection import PROJECTION as MEMORY
from meshnode.node.event_kinds import KINDS, NOTICE_LIFETIME
from meshnode.records.tables import PROJECTION as RECORDS

STEP_EVENTS = 256

_FACT = "sweep"
_EVERY = times.DAY
_PATIENCE_SECONDS = 0.05


class _Sweep(NamedTuple):
    """The latest sweep."""

    began: int
    trusted: int  # the time that it goes by
    is_done: int

    @classmethod
    def due(cls, db: sqlite3.Connection, now: int) -> "_Sweep | None":
        """Returns the sweep that is unfinished, or else a new one if its time has come."""
        if not (stored := get_fact(db, _FACT)):
            return cls(now, times.EARLIEST, False)
        last = cls(*map(int, stored.split()))
        if now < last.began - _EVERY:  # the clock has been set back
            return cls(now, times.EARLIEST, False)
        if now >= last.began + _EVERY:
            return cls(now, last.began, False)
        return None if last.is_done else last


def sweep(log: Log) -> bool:
    """Takes one step of the sweep, if one is due. Returns whether more are left.

    If another writer or the disk is in the way, it leaves the step for the next time.
    """
    with suppress(StorageError):
        with log.reading() as db:
            if not _Sweep.due(db, log.clock()):
                return False
        return _step(log)
    return False


def _step(log: Log) -> bool:
    from meshnode.log import expiry, projections

    with log.database.writing(_PATIENCE_SECONDS) as db:
        if not (current := _Sweep.due(db, log.clock())):
            return False
        if not projections.advance(db, MEMORY, RECORDS):  # they know the pins and the ended runs
            return True
        expired: list[Entry] = []
        end = last_event(db)
        for group in _outlived(db, current.trusted):
            if all(entry.position < end for entry in group):
                expired += group
            if len(expired) >= STEP_EVENTS:
                break
        expiry.delete(db, log.projections, expired)
        is_done = len(expired) < STEP_EVENTS
        set_fact(db, _FACT, b"%d %d %d" % current._replace(is_done=is_done))
    if is_done:
        log.database.shrink()
    return not is_done


def _outlived(db: sqlite3.Connection, now: int) -> Iterator[list[Entry]]:
    """Yields the events that have expired, in groups that must go together."""
    from meshnode.log import entries, expiry
    from meshnode.memory import retraction
    from meshnode.records import tables as records
    from meshnode.tools.tables import RUNS

    for name, kind in KINDS.items():
        if isinstance(kind.lifetime, int):
            old = expiry.older_than(db, name, now - kind.lifetime)
            yield from ([entry] for entry in old if not retraction.is_pinned(db, entry))
    notices = expiry.notices_older_than(db, now - NOTICE_LIFETIME)
    yield from ([entry] for entry in notices if entry.kind not in KINDS)
    for positions in records.deleted_private(db, RUNS):
        yield list(entries.at_positions(db, positions).values())
