"""The inviter's own list of the invitations it gave out. Being the only list, it counts exactly."""

import sqlite3

from meshnode.base import times
from meshnode.errors import MembershipError
from meshnode.team.roster import Role

SCHEMA = (
    """
    CREATE TABLE invitations (
        fingerprint BLOB PRIMARY KEY,    -- of the guest certificate
        role        TEXT NOT NULL,
        uses        INTEGER NOT NULL,
        expires_at  INTEGER NOT NULL
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE invitation_uses (
        fingerprint BLOB NOT NULL,
        signing_key BLOB NOT NULL,
        PRIMARY KEY (fingerprint, signing_key)
    ) WITHOUT ROWID
    """,
)

ASK_AGAIN = "ask for a new one from `meshnode invite`"


def record(
    db: sqlite3.Connection, fingerprint: bytes, role: Role, uses: int, expires_at: int
) -> None:
    """Stores a new invitation, by the fingerprint of its guest certificate."""
    db.execute("INSERT INTO invitations VALUES (?, ?, ?, ?)", (fingerprint, role, uses, expires_at))


def is_recorded(db: sqlite3.Connection, fingerprint: bytes) -> bool:
    """Returns whether this node counts the uses of that invitation."""
    query = "SELECT 1 FROM invitations WHERE fingerprint = ?"
    return db.execute(query, (fingerprint,)).fetchone() is not None


def redeem(db: sqlite3.Connection, fingerprint: bytes, signing_key: bytes, now: int) -> Role:
    """Spends one use and returns the invitation's role, or raises MembershipError.

    A node that asks again, because the answer was lost, spends none.
    """
    row = db.execute(
        "SELECT role, uses, expires_at FROM invitations WHERE fingerprint = ?", (fingerprint,)
    ).fetchone()
    if row is None:
        raise MembershipError(
            f"this invitation is wrong: its inviter does not know it; {ASK_AGAIN}"
        )
    role, uses, expires_at = row
    if now >= expires_at:
        raise expired(expires_at)
    others = db.execute(
        "SELECT count(*) FROM invitation_uses WHERE fingerprint = ? AND signing_key != ?",
        (fingerprint, signing_key),
    ).fetchone()[0]
    if others >= uses:
        raise MembershipError(f"this invitation has already been used; {ASK_AGAIN}")
    db.execute("INSERT OR IGNORE INTO invitation_uses VALUES (?, ?)", (fingerprint, signing_key))
    return Role(role)


def expired(expires_at: int) -> MembershipError:
    """Returns the error for an invitation that has expired."""
    moment = times.format_time(expires_at - expires_at % times.SECOND)
    return MembershipError(f"this invitation expired at {moment}; {ASK_AGAIN}")


def forget_all(db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM invitations")
    db.execute("DELETE FROM invitation_uses")
