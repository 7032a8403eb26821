"""The first response to each change over HTTP, kept for a day under its user's idempotency key."""

import json
import sqlite3
from collections.abc import Callable
from typing import Any

from meshnode.base import times
from meshnode.base.quotes import strings_in
from meshnode.log.database import rewrite

KEPT = times.DAY

_PRUNED_AT_ONCE = 64


def recall(db: sqlite3.Connection, user: str, key: str, now: int) -> tuple[bytes, Any] | None:
    """Returns the digest of the request that first used a key, and its response."""
    query = "SELECT request, response FROM idempotency_keys WHERE user = ? AND key = ? AND at > ?"
    row = db.execute(query, (user, key, now - KEPT)).fetchone()
    return (row[0], json.loads(row[1])) if row else None


def remember(
    db: sqlite3.Connection, user: str, key: str, digest: bytes, now: int, response: object
) -> None:
    """Stores the response to a key's first request, and drops some that are past their time."""
    row = (user, key, now, digest, json.dumps(response, ensure_ascii=False))
    db.execute("INSERT OR REPLACE INTO idempotency_keys VALUES (?, ?, ?, ?, ?)", row)
    db.execute(
        """
        DELETE FROM idempotency_keys
        WHERE rowid IN (SELECT rowid FROM idempotency_keys WHERE at <= ? LIMIT ?)
        """,
        (now - KEPT, _PRUNED_AT_ONCE),
    )


def blank(db: sqlite3.Connection, change: Callable[[str], str]) -> None:
    """Erases the result of each response in which `change` would alter a text."""
    for number, text in db.execute("SELECT rowid, response FROM idempotency_keys").fetchall():
        response = json.loads(text)
        if any(change(each) != each for each in strings_in(response.get("result"))):
            blanked = json.dumps(response | {"result": None}, ensure_ascii=False)
            db.execute(
                "UPDATE idempotency_keys SET response = ? WHERE rowid = ?", (blanked, number)
            )


def rewrite_table(db: sqlite3.Connection) -> None:
    """Leaves no stale copy of a row that was blanked or deleted."""
    rewrite(db, "idempotency_keys")
