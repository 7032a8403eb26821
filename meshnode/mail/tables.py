"""The messages in the log, as a table. An event's subject is its board, or its recipient's id."""

import sqlite3
from collections.abc import Iterable, Sequence

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload, is_bound
from meshnode.log.projections import Projection, Skipped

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
    skipped = []
    for entry in entries:
        try:
            if is_bound(entry.subject):  # it could never be purged
                raise InputError("a message names no mailbox")
            if entry.payload is not None:
                row = (entry.position, entry.id, entry.kind == SENT, entry.subject, entry.at)
                query = "INSERT INTO mail_messages VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
                db.execute(query, row + _envelope(entry.payload))
        except InputError as error:
            skipped.append((entry.position, str(error)))
    return skipped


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


PROJECTION = Projection("mail", 1, (POSTED, SENT), _SCHEMA, _apply, _dump)
