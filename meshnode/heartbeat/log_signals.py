"""Turns the events that reach the log into impulses, from a cursor that moves with each beat.

Other nodes' events up to this node's own admission are history, and signal nothing. Its own
events that come back from a peer have had their reactions, and signal only `RETURNED`.
"""

import sqlite3
from typing import NamedTuple

from meshnode.heartbeat import budget
from meshnode.heartbeat.budget import UNCAUSED, Cause
from meshnode.heartbeat.paths import Impulse
from meshnode.heartbeat.queue import Waiting
from meshnode.log import codec, cursors, entries, returned
from meshnode.log.cursors import Cursor
from meshnode.log.schema import last_event
from meshnode.team.membership import Team

STEP_EVENTS = 1024

EVENTS_ARRIVED = "/events/arrived"  # only while the log has a follower
RETURNED = "/events/returned"

FOLLOWER = "follower "  # starts the name of the cursor of one who reads the log itself

_CURSOR = "beat cursor"


class Arrivals(NamedTuple):
    through: int  # the position of the last event
    impulses: list[Waiting]


def cursor(db: sqlite3.Connection) -> int | None:
    """Returns how much of the log the beats have taken, or None before the heartbeat's start."""
    found = cursors.get(db, _CURSOR)
    return None if found is None else found.position


def move_cursor(db: sqlite3.Connection, position: int) -> None:
    cursors.move(db, _CURSOR, Cursor(position))
    db.execute("DELETE FROM beat_causes WHERE last <= ?", (position,))


def clamp_cursors(db: sqlite3.Connection) -> None:
    """Moves the readers' cursors back to the end of a log that has become shorter."""
    for name in (_CURSOR, *(FOLLOWER + each for each in cursors.names(db, FOLLOWER))):
        try:
            if found := cursors.get(db, name):
                cursors.move(db, name, found)
        except (ValueError, TypeError):  # it is damaged
            cursors.move(db, name, Cursor(last_event(db), 0))
    db.execute("DELETE FROM beat_causes WHERE first > ?", (last_event(db),))


def note_cause(db: sqlite3.Connection, first: int, cause: Cause) -> None:
    """Says that an enzyme wrote the events from position `first` on."""
    if (last := last_event(db)) >= first:
        db.execute("REPLACE INTO beat_causes VALUES (?, ?, ?, ?)", (last, first, *cause))


def read(db: sqlite3.Connection, team: Team, after: int) -> Arrivals:
    """Returns the impulses of one bounded stretch of the log."""
    through = min(last_event(db), after + STEP_EVENTS)
    rows = entries.arrivals(db, after, through)
    if not rows:
        return Arrivals(through, [])
    members = [each for each in team.members() if not each.revoked]
    own_key = team.keys.public_key
    admission = [each.admission for each in members if each.signing_key == own_key]
    history_end = min(entries.positions_of(db, admission).values(), default=through)
    impulses, summaries, came_back = [], set[str](), returned.stretches(db)
    for position, event_id, name, subject, is_purged, author, body in rows:
        kind, is_ours = team.log.kind(name), author in (None, own_key)
        summaries.update(kind.summaries)
        if is_purged or (position <= history_end and not is_ours):
            continue
        target = kind.target.format(id=event_id.hex(), subject=subject)
        if author == own_key and any(position in each for each in came_back):
            impulses.append(Waiting(Impulse(RETURNED, target)))
            continue
        if is_ours:
            cause = _own_cause(db, position)
        elif cost := codec.cost_of(body):
            cause = Cause(cost + budget.spread(len(members)))  # every member may react to it
        else:
            cause = UNCAUSED
        impulse = Impulse("/log/" + name.replace(".", "/"), target)
        impulses.append(Waiting(impulse, is_ours=is_ours, cause=cause))
        if kind.signal_to_recipient and subject == team.node.hex():
            impulses.append(Waiting(Impulse(kind.signal_to_recipient, target), cause=cause))
    if cursors.names(db, FOLLOWER):
        impulses.append(Waiting(Impulse(EVENTS_ARRIVED)))
    impulses += [Waiting(Impulse(signal)) for signal in sorted(summaries, reverse=True)]
    return Arrivals(through, impulses)


def _own_cause(db: sqlite3.Connection, position: int) -> Cause:
    query = "SELECT first, cost, trail FROM beat_causes WHERE last >= ? ORDER BY last LIMIT 1"
    row = db.execute(query, (position,)).fetchone()
    return Cause(*row[1:]) if row and row[0] <= position else UNCAUSED
