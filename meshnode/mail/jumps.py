"""Notices jumps of the clock, so that mail that only seems expired is not erased.

A running daemon looks at the clock every few hours. A longer step is a jump, or time spent down,
and a node cannot tell which. Mail from before it is hidden once it has expired, as ever, but is
erased only when the node has run for a week with the new time.
"""

import json
import sqlite3
from typing import NamedTuple

from meshnode.base import times
from meshnode.log.schema import get_fact, set_fact

_FACT = "mail.clock"
_LONGEST_STEP = 7 * times.HOUR
_PROBATION = 7 * times.DAY


class Watch(NamedTuple):
    """What a node has seen of its clock."""

    seen: int  # the last reading
    jumps: list[list[int]]  # from, to, and the running time since; oldest first

    def doubted(self) -> tuple[int, int]:
        """The span of time that may not have passed. It is empty if there is no jump."""
        return (self.jumps[0][0], self.jumps[-1][1]) if self.jumps else (times.LATEST,) * 2


def watch(db: sqlite3.Connection, node: str, now: int) -> Watch | None:
    """Takes in a reading of the clock. Returns None if the node has no mail that expires."""
    query = "SELECT min(at) FROM mail_messages WHERE sender = ? AND expires < ?"
    (oldest,) = db.execute(query, (node, times.LATEST)).fetchone()
    if oldest is None:
        return None
    seen, jumps = json.loads(get_fact(db, _FACT) or b"null") or (oldest, [])
    seen = max(seen, oldest)
    is_jump = now - seen > _LONGEST_STEP
    run = 0 if is_jump else max(now - seen, 0)
    kept = [
        [start, min(end, now), age + run]
        for start, end, age in jumps
        if age + run < _PROBATION and now > start + _LONGEST_STEP
    ]
    return Watch(now, [*kept, [seen, now, 0]] if is_jump else kept)


def save(db: sqlite3.Connection, seen: Watch) -> None:
    """Stores a watch, in a write."""
    set_fact(db, _FACT, json.dumps(seen).encode())
