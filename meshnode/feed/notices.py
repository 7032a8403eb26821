"""Notices: local events that tell one user what happened. They are also the audit trail.

As any event, a notice is a signal: one of the kind `process.completed` is `/log/process/completed`.
"""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.log import entries
from meshnode.log.database import Window
from meshnode.log.events import encode_payload, new_event
from meshnode.log.store import Log
from meshnode.team.users import current_trace

MARK = "~"  # and the user's name make the subject


class Notice(NamedTuple):
    """A local event that tells one user what happened, such as a call of their tool."""

    id: str
    kind: str
    at: int
    data: Mapping[str, Any]

    def to_json(self) -> dict[str, object]:
        """Returns the notice as the HTTP API gives it."""
        return {"id": self.id, "type": self.kind, "at": times.format_time(self.at), **self.data}


def add(log: Log, user: str, kind: str, data: Mapping[str, object]) -> None:
    """Writes a notice for a user, as part of the write under way if there is one."""
    # Two notices with the same content are two, also on a clock that stands still.
    content = {**current_trace().to_json(), **data, "nonce": os.urandom(4).hex()}
    payload = encode_payload(content)
    log.append([new_event(kind, log.clock(), payload, subject=MARK + user, local=True)])


def read(
    log: Log, user: str, kind: str, *, limit: int, offset: int = 0, newest_first: bool = True
) -> list[Notice]:
    """Returns one page of a user's notices of one kind."""
    with log.reading() as db:
        found = entries.page(db, _of(user, kind), Window(limit, offset, newest_first))
    return [Notice(e.id.hex(), kind, e.at, content_of(json.loads(e.payload or b""))) for e in found]


def count(log: Log, user: str, kind: str) -> int:
    with log.reading() as db:
        return entries.count(db, _of(user, kind))


def _of(user: str, kind: str) -> entries.Filter:
    return entries.Filter([kind], notices_of=MARK + user)


def content_of(payload: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in payload.items() if name != "nonce"}
