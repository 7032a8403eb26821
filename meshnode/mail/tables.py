"""The messages in the log, as a table. An event's subject is its board, or its recipient's id.

A message's lifetime in wall-clock time ends at one moment for the whole mesh. One in beats is
counted by each node for itself, from the beat that first sees the message. Whichever ends first
wins.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload, is_bound
from meshnode.log.projections import Projection, Skipped, apply_each

POSTED = "mail.posted"
SENT = "mail.sent"

CHANGED = "/mail/changed"  # a signal

MAX_BEATS = 1 << 30

# This node's own, and no projection.
LOCAL_SCHEMA = (
    "CREATE TABLE read_mail (event BLOB PRIMARY KEY) WITHOUT ROWID",
    """
    CREATE TABLE counted_mail (          -- messages whose lifetime is counted in beats
        event     BLOB PRIMARY KEY,
        last_beat INTEGER NOT NULL
    ) WITHOUT ROWID
    """,
)

_SCHEMA = (
    """
    CREATE TABLE mail_messages (
        position INTEGER PRIMARY KEY,
        event    BLOB NOT NULL UNIQUE,
        private  INTEGER NOT NULL,
        mailbox  TEXT NOT NULL,
        at       INTEGER NOT NULL,
        expires  INTEGER NOT NULL,
        beats    INTEGER,
        sender   TEXT NOT NULL,          -- as it claims; readers go by who committed it
        id       TEXT NOT NULL,
        digest   TEXT NOT NULL
    )
    """,
    "CREATE INDEX mail_by_mailbox ON mail_messages (private, mailbox, at)",
    "CREATE INDEX mail_by_id ON mail_messages (id)",
    "CREATE INDEX mail_by_expiry ON mail_messages (sender, expires)",
    "CREATE INDEX mail_counted ON mail_messages (beats) WHERE beats NOTNULL",
)


def _apply(db: sqlite3.Connection, entries: Sequence[Entry]) -> list[Skipped]:
    def add(entry: Entry) -> None:
        if is_bound(entry.subject):  # it could never be purged
            raise InputError("a message names no mailbox")
        if entry.payload is not None:
            row = (entry.position, entry.id, entry.kind == SENT, entry.subject, entry.at)
            query = "INSERT INTO mail_messages VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
            db.execute(query, row + _envelope(entry.payload))

    return apply_each(entries, add)


def _retract(db: sqlite3.Connection, purged: Sequence[Entry], through: int) -> list[Skipped]:
    db.executemany("DELETE FROM mail_messages WHERE position = ?", [e[:1] for e in purged])
    return []


def _envelope(payload: bytes) -> tuple[object, ...]:
    match {"expires": times.LATEST, "beats": None} | decode_payload(payload):
        case {
            "by": str(sender),
            "id": str(id_),
            "digest": str(digest),
            "body": str(),
            "expires": int(expires),
            "beats": None | int() as beats,
        } if 0 <= expires <= times.LATEST and 0 <= (beats or 0) <= MAX_BEATS:
            return expires, beats, sender, id_, digest
    raise InputError("a message is malformed, or comes from a newer meshnode")


def _dump(db: sqlite3.Connection, local: bool) -> Iterable[object]:
    query = "SELECT event, mailbox, expires, beats, sender, id FROM mail_messages ORDER BY event"
    return () if local else db.execute(query)


PROJECTION = Projection("mail", 1, (POSTED, SENT), _SCHEMA, _apply, _dump, retract=_retract)


FOREVER = times.LATEST
BOARD_LIFETIME = 30 * times.DAY


class Lifetime(NamedTuple):
    span: int | None = None
    beats: int | None = None


def resolve(message: Lifetime, mailbox: Lifetime, mesh: Lifetime, is_private: bool) -> Lifetime:
    """Returns the first lifetime that is set: the message's, its mailbox's or the mesh's.

    The mesh's is for boards alone.
    """
    fallback = Lifetime(FOREVER if is_private else BOARD_LIFETIME)
    sources = (message, mailbox, fallback) if is_private else (message, mailbox, mesh, fallback)
    span = next(each.span for each in sources if each.span is not None)
    return Lifetime(span, next((each.beats for each in sources if each.beats is not None), None))


class Plan(NamedTuple):
    """What one beat does about expiry. Each list has events' ids."""

    uncounted: list[bytes]  # their beats start now
    past_beats: list[bytes]  # for us to erase
    past_time: list[bytes]  # likewise
    next_at: int | None  # when the next of ours expires


def plan(
    db: sqlite3.Connection,
    node: str,
    beat: int,
    now: int,
    limit: int,
    doubted: tuple[int, int] = (FOREVER, FOREVER),
) -> Plan:
    """Finds the messages that this node is to erase, and those whose beats it is to count.

    One node erases a message, so that the mesh gets one purge for it. That is its sender, or for
    private mail past its beats its recipient, whose count is the one that matters. A message whose
    life reaches into the `doubted` span of time is spared.
    """
    counted = db.execute(
        """
        SELECT event, last_beat FROM mail_messages INDEXED BY mail_counted
        LEFT JOIN counted_mail USING (event)
        WHERE beats NOTNULL
            AND (last_beat IS NULL OR last_beat < ? AND iif(private, mailbox, sender) = ?)
        ORDER BY event LIMIT ?
        """,
        (beat, node, limit),
    ).fetchall()
    past_beats = [event for event, last in counted if last is not None]
    query = """
        SELECT event FROM mail_messages
        WHERE sender = ? AND expires <= ? AND (expires <= ? OR at >= ?)
        ORDER BY expires, event LIMIT ?
    """
    expired = db.execute(query, (node, now, *doubted, limit))
    (next_at,) = db.execute(
        "SELECT min(expires) FROM mail_messages WHERE sender = ? AND expires BETWEEN ? AND ?",
        (node, now + 1, FOREVER - 1),
    ).fetchone()
    return Plan(
        [event for event, last in counted if last is None],
        past_beats,
        [event for (event,) in expired if event not in past_beats],
        next_at,
    )


def start_counting(db: sqlite3.Connection, events: list[bytes], beat: int) -> None:
    db.executemany(
        """
        INSERT OR IGNORE INTO counted_mail
        SELECT event, ? + beats FROM mail_messages WHERE event = ?
        """,
        [(beat, event) for event in events],
    )
