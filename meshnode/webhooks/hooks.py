"""A webhook is a private record. Its secret derives from the node's key, and is stored nowhere."""

import base64
import hmac
import os
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

from meshnode.base import times
from meshnode.errors import ConflictError
from meshnode.feed import events
from meshnode.records import Record, Records, tables
from meshnode.records.store import LogStore
from meshnode.team.membership import Team

COLLECTION = f"{tables.RESERVED}webhooks"
MAX_PER_USER = 64


@dataclass(frozen=True, slots=True)
class Webhook:
    """A URL to which the events of some types are posted."""

    id: str
    user: str
    url: str
    types: tuple[str, ...]
    active: bool  # False once its URL has answered 410
    created_at: datetime


class Hooks:
    """The webhooks of all of a node's users."""

    def __init__(self, team: Team) -> None:
        self._team = team
        store = LogStore(team.log, team.names)
        self._records = Records(store, team.node, team.log.clock, reserved=True)

    def add(self, user: str, url: str, types: Collection[str]) -> Webhook:
        checked, now = events.check_types(types), self._team.log.clock()
        if len(self.of(user)) >= MAX_PER_USER:
            raise ConflictError(f"a user has at most {MAX_PER_USER} webhooks; delete one first")
        fields = {"user": user, "url": url, "types": [*checked], "created": now, "active": True}
        return _webhook(self._records.put(COLLECTION, os.urandom(8).hex(), fields, private=True))

    def find(self, id: str) -> Webhook | None:
        is_id = isinstance(id, str) and len(id) == 16 and id.isascii() and id.isalnum()
        record = self._records.get(COLLECTION, id, private=True) if is_id else None
        return _webhook(record) if record else None

    def of(self, user: str) -> list[Webhook]:
        """Returns a user's webhooks, oldest first."""
        mine = self._records.list(
            COLLECTION, where={"user": user}, order_by="created", private=True
        )
        return [_webhook(record) for record in mine]

    def deactivate(self, hook: Webhook) -> None:
        self._records.put(COLLECTION, hook.id, {"active": False}, private=True)

    def remove(self, hook: Webhook) -> None:
        self._records.delete(COLLECTION, hook.id, private=True)

    def secret(self, hook: str) -> str:
        return "whsec_" + base64.b64encode(self._key(hook)).decode()

    def signed_headers(self, hook: str, id: str, seconds: int, body: bytes) -> dict[str, str]:
        """Returns the headers that sign a delivery, as Standard Webhooks has them."""
        digest = hmac.digest(self._key(hook), f"{id}.{seconds}.".encode() + body, "sha256")
        return {
            "webhook-id": id,
            "webhook-timestamp": str(seconds),
            "webhook-signature": "v1," + base64.b64encode(digest).decode(),
        }

    def _key(self, hook: str) -> bytes:
        return self._team.keys.derive(f"webhook {hook}")


def _webhook(record: Record) -> Webhook:
    """Reads a webhook's record. If a purge has erased its fields, it is nobody's, and inactive."""
    get = record.fields.get
    user, url, types = get("user", ""), get("url", ""), tuple(get("types", ()))
    return Webhook(
        record.key, user, url, types, get("active", False), times.to_datetime(get("created", 0))
    )
