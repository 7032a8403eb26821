"""Turns the events that reach the log into impulses, from a cursor that moves with each beat.

Other nodes' events up to this node's own admission are history, and signal nothing.
"""

import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from meshnode.heartbeat import budget
from meshnode.heartbeat.budget import UNCAUSED, Cause
from meshnode.heartbeat.mail import tables as mail
from meshnode.heartbeat.paths import Impulse
from meshnode.heartbeat.queue import Waiting
from meshnode.log import codec
from meshnode.log.events import PURGE
from meshnode.log.schema import by_ids, get_fact, last_event, set_fact
from meshnode.memory.projection import PROJECTION as MEMORY
from meshnode.records.tables import PROJECTION as RECORDS
from meshnode.team.membership import Team

STEP_EVENTS = 1024

MEMORY_CHANGED = "/memory/changed"
MAIL_CHANGED = "/mail/changed"
MAIL_RECEIVED = "/mail/received"
EVENTS_ARRIVED = "/events/arrived"  # only while the log has a follower

FOLLOWER = "follower "  # starts the name of a fact: the cursor of one who reads the log itself

_CURSOR = "beat cursor"
_EVENTS = """
    SELECT events.position, events.id, kind, subject, payload IS NULL, key, body
    FROM events
    LEFT JOIN commits ON commits.position = carrier
    LEFT JOIN authors ON number = author
    WHERE events.position > ? AND events.position <= ? ORDER BY events.position
"""


class Arrivals(NamedTuple):
    through: int  # the position of the last event
    impulses: list[Waiting]


def cursor(db: sqlite3.Connection) -> int | None:
    """None until the heartbeat first starts. Joining a mesh may shorten the log."""
    fact = get_fact(db, _CURSOR)
    return min(int(fact), last_event(db)) if fact else None


def move_cursor(db: sqlite3.Connection, position: int) -> None:
    set_fact(db, _CURSOR, b"%d" % position)
    db.execute("DELETE FROM beat_causes WHERE last <= ?", (position,))


def note_cause(db: sqlite3.Connection, first: int, cause: Cause) -> None:
    """Says that an enzyme wrote the events from position `first` on."""
    if (last := last_event(db)) >= first:
        db.execute("REPLACE INTO beat_causes VALUES (?, ?, ?, ?)", (last, first, *cause))


def read(db: sqlite3.Connection, team: Team, after: int) -> Arrivals:
    through = min(last_event(db), after + STEP_EVENTS)
    rows = db.execute(_EVENTS, (after, through)).fetchall()
    if not rows:
        return Arrivals(through, [])
    members = [each for each in team.members() if not each.revoked]
    own_key = team.keys.public_key
    admission = [each.admission for each in members if each.signing_key == own_key]
    admitted = by_ids(db, "SELECT id, position FROM events", admission)
    history_end = admitted[0][1] if admitted else through
    impulses = []
    for position, event_id, kind, subject, is_purged, author, body in rows:
        is_ours = author in (None, own_key)
        if is_purged or (position <= history_end and not is_ours):
            continue
        if is_ours:
            cause = _own_cause(db, position)
        elif cost := codec.cost_of(body):
            cause = Cause(cost + budget.spread(len(members)))  # every member may react to it
        else:
            cause = UNCAUSED
        impulse = _impulse(event_id, kind, subject)
        impulses.append(Waiting(impulse, is_ours=is_ours, cause=cause))
        if kind == mail.SENT and subject == team.node.hex():
            impulses.append(Waiting(Impulse(MAIL_RECEIVED, impulse.target), cause=cause))
    if db.execute(f"SELECT 1 FROM facts WHERE name GLOB '{FOLLOWER}*'").fetchone():
        impulses.append(Waiting(Impulse(EVENTS_ARRIVED)))
    return Arrivals(through, [*impulses, *_summaries({row[2] for row in rows})])


def _impulse(event_id: bytes, kind: str, subject: str) -> Impulse:
    if kind in RECORDS.kinds:
        target = f"/records/{subject}"
    elif kind == mail.POSTED:
        target = f"/boards/{subject}/{event_id.hex()}"
    else:
        target = f"/events/{event_id.hex()}"
    return Impulse("/log/" + kind.replace(".", "/"), target)


def _summaries(kinds: set[str]) -> Iterator[Waiting]:
    """One signal for any number of events, history included."""
    for signal, projection in ((MEMORY_CHANGED, MEMORY), (MAIL_CHANGED, mail.PROJECTION)):
        if not kinds.isdisjoint((*projection.kinds, PURGE)):
            yield Waiting(Impulse(signal))


def _own_cause(db: sqlite3.Connection, position: int) -> Cause:
    query = "SELECT first, cost, trail FROM beat_causes WHERE last >= ? ORDER BY last LIMIT 1"
    row = db.execute(query, (position,)).fetchone()
    return Cause(*row[1:]) if row and row[0] <= position else UNCAUSED
