"""This node's request to join through the remote, while it waits. It is cheap to import."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from meshnode.base import times
from meshnode.log.schema import get_fact, set_fact
from meshnode.log.store import Log
from meshnode.team import invitations

_FACT = "remote request"
_JOIN_AGAIN = "run `meshnode join` here with a new invitation, which keeps what this node wrote"


class Request(NamedTuple):
    """A request that no admin has granted yet. Bytes are in hex."""

    mesh: str
    fingerprint: str  # Of the invitation's guest certificate.
    secret: str  # The invitation's, with which this node reads meanwhile.
    root: str  # The mesh's root certificate, in PEM.
    letter: str
    expires_at: int  # The invitation's end, after which no admin grants it.
    is_left: bool = False  # The remote has taken the letter.
    refusal: str = ""  # Why it will not be granted, once that is known.
    remote: Sequence[str] = ()  # The URL and the ref that the invitation names.


def request(log: Log) -> Request | None:
    """Returns the request, or None if this node waits for nothing."""
    with log.database.reading() as db:
        stored = json.loads(get_fact(db, _FACT) or "{}")
        return Request(**stored) if stored.get("mesh") == log.mesh.hex() else None


def keep(log: Log, request: Request | None) -> None:
    """Stores the request or, with None, ends the wait."""
    with log.database.writing() as db:
        set_fact(db, _FACT, json.dumps(request._asdict()).encode() if request else b"")


def warning(log: Log) -> str | None:
    """Returns what this node waits for and, after a semicolon, what to do. None if nothing."""
    if not (waiting := request(log)):
        return None
    if waiting.refusal:
        return f"this node was not let in, as {waiting.refusal}; {_JOIN_AGAIN}"
    end = times.format_time(waiting.expires_at - waiting.expires_at % times.SECOND)
    if log.clock() >= waiting.expires_at:
        return (
            f"this node has not heard that it was let in, and its invitation expired at {end};"
            f" if `meshnode sync` does not change that, {invitations.ASK_AGAIN}"
        )
    if not waiting.is_left:
        return (
            "this node could not push its request to join, so its writes stay here; get write"
            " access to the remote, and run `meshnode sync`"
        )
    return (
        "this node has not been admitted yet, so it reads, and its writes stay here; any admin's"
        f" next sync before {end} admits it"
    )
