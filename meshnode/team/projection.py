"""The team's statements and the roster that follows from them, as tables."""

import sqlite3
from collections.abc import Iterable, Sequence

from meshnode.errors import InputError
from meshnode.log.entries import Entry
from meshnode.log.projections import Projection, Skipped, apply_each
from meshnode.log.store import Gate
from meshnode.team.roster import FOUNDED, KINDS, Member, Role, Statement, parse_statement, roster

_SCHEMA = (
    """
    CREATE TABLE team_statements (       -- in order of arrival, so the founding is first
        at             INTEGER NOT NULL,
        id             BLOB NOT NULL,
        kind           TEXT NOT NULL,
        signer         BLOB NOT NULL,
        signing_key    BLOB NOT NULL,
        name           TEXT NOT NULL,
        role           TEXT NOT NULL,
        encryption_key BLOB NOT NULL,
        expires_at     INTEGER,
        tls_key        BLOB NOT NULL,
        certificate    TEXT NOT NULL
    )
    """,
    """
    CREATE TABLE team_members (          -- oldest first
        name           TEXT NOT NULL,
        role           TEXT NOT NULL,
        signing_key    BLOB NOT NULL UNIQUE,
        encryption_key BLOB NOT NULL,
        admitted_at    INTEGER NOT NULL,
        admitted_by    BLOB NOT NULL,
        admission      BLOB NOT NULL,
        revoked        INTEGER NOT NULL,
        expires_at     INTEGER
    )
    """,
)


def statements(db: sqlite3.Connection) -> list[Statement]:
    """Returns the team's statements in order of arrival, so the founding is first."""
    rows = db.execute("SELECT * FROM team_statements ORDER BY rowid")
    return [
        Statement(at, event_id, kind, signer, key, name, Role(role), *rest)
        for at, event_id, kind, signer, key, name, role, *rest in rows
    ]


def members(db: sqlite3.Connection) -> list[Member]:
    """Returns the roster, oldest first, with the ephemeral and the revoked."""
    rows = db.execute("SELECT * FROM team_members ORDER BY rowid")
    return [
        Member(name, Role(role), key, encryption_key, at, by, admission, bool(revoked), expires_at)
        for name, role, key, encryption_key, at, by, admission, revoked, expires_at in rows
    ]


def names(db: sqlite3.Connection) -> dict[bytes, str]:
    return dict(db.execute("SELECT signing_key, name FROM team_members"))


def revoked_keys(db: sqlite3.Connection) -> set[bytes]:
    return {key for (key,) in db.execute("SELECT signing_key FROM team_members WHERE revoked")}


def _apply(db: sqlite3.Connection, entries: Sequence[Entry]) -> list[Skipped]:
    """Stores the valid statements, and works the whole roster out again."""
    known = statements(db)

    def add(entry: Entry) -> None:
        # The first commit is the same on every node, and it arrives before any other.
        if (entry.kind == FOUNDED) == bool(known):
            raise InputError("a mesh is founded once, in its first commit")
        statement = parse_statement(entry)
        known.append(statement)
        db.execute("INSERT INTO team_statements VALUES (?,?,?,?,?,?,?,?,?,?,?)", statement)

    skipped = apply_each(entries, add)
    if known:
        db.execute("DELETE FROM team_members")
        db.executemany(
            "INSERT INTO team_members VALUES (?,?,?,?,?,?,?,?,?)",
            roster(known[0], known[1:]),
        )
    return skipped


def _dump(db: sqlite3.Connection, local: bool) -> Iterable[object]:
    return () if local else db.execute("SELECT * FROM team_members ORDER BY rowid")


def _admits(db: sqlite3.Connection, author: bytes) -> bool:
    """Returns whether the log takes commits by `author`. It does from a revoked member too."""
    query = "SELECT 1 FROM team_members WHERE signing_key = ? AND role != 'ephemeral'"
    return db.execute(query, (author,)).fetchone() is not None


PROJECTION = Projection("team", 2, KINDS, _SCHEMA, _apply, _dump)
GATE = Gate(PROJECTION, _admits)
