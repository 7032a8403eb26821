"""Notices: local events that tell one user what happened. They are also the audit trail.

As any event, a notice is a signal: one of the kind `process.completed` is `/log/process/completed`.
"""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from meshnode import times
from meshnode.log.events import encode_payload, new_event
from meshnode.log.store import Log
from meshnode.users import current_trace

MARK = "~"  # and the user's name make the subject

_OF_USER = "FROM events WHERE local AND subject >= '~' AND subject = ? AND kind = ?"


class Notice(NamedTuple):
    id: str
    kind: str
    at: int
    data: Mapping[str, Any]

    def to_json(self) -> dict[str, object]:
        return {"id": self.id, "type": self.kind, "at": times.format_time(self.at), **self.data}


def add(log: Log, user: str, kind: str, data: Mapping[str, object]) -> None:
    """It is part of the write under way, if there is one."""
    # Two notices with the same content are two, also on a clock that stands still.
    content = {**current_trace().to_json(), **data, "nonce": os.urandom(4).hex()}
    payload = encode_payload(content)
    log.append([new_event(kind, log.clock(), payload, subject=MARK + user, local=True)])


def read(
    log: Log, user: str, kind: str, *, limit: int, offset: int = 0, newest_first: bool = True
) -> list[Notice]:
    query = f"""
        SELECT id, at, payload {_OF_USER} AND payload IS NOT NULL
        ORDER BY position {"DESC" * newest_first} LIMIT ? OFFSET ?
    """
    with log.reading() as db:
        rows = db.execute(query, (MARK + user, kind, limit, offset)).fetchall()
    return [Notice(id_.hex(), kind, at, content_of(json.loads(data))) for id_, at, data in rows]


def count(log: Log, user: str, kind: str) -> int:
    with log.reading() as db:
        query = f"SELECT count(*) {_OF_USER} AND payload IS NOT NULL"
        return int(db.execute(query, (MARK + user, kind)).fetchone()[0])


def content_of(payload: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in payload.items() if name != "nonce"}
