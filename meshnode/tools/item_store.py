"""The items of the catalogue, each a draft with an id and an owner, and where they are kept.

1. An item is a private record on its owner's node. That node reads and runs nothing else.
2. A shared item also has a shared record, of its public fields. Its node signs that, and its id
   starts with its node's, so no member can pass an item off as another's.
3. A secret's value is in no event. It is in a table, encrypted with a key of this node's.
"""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from meshnode.base import times
from meshnode.log.events import decode_payload
from meshnode.records import Record, tables
from meshnode.team.users import User
from meshnode.tools import drafts
from meshnode.tools.drafts import Draft, Tool
from meshnode.tools.processes import Process, Use
from meshnode.tools.site import ToolSite

COLLECTION = f"{tables.RESERVED}catalogue"

_NODE_DIGITS = 16
_NONCE_BYTES = 12
_DOMAIN = b"meshnode catalogue\0"

D = TypeVar("D", bound=Draft)

KINDS: dict[type[Draft], str] = {
    drafts.Secret: "secret",
    drafts.ServiceTemplate: "service_template",
    drafts.Service: "service",
    drafts.ToolTemplate: "tool_template",
    drafts.Tool: "tool",
    Process: "process",
}


@dataclass(frozen=True, slots=True)
class Item(Generic[D]):
    """A secret, service, tool, template or process, with its id and its owner."""

    id: str
    owner: User
    created_at: int  # microseconds since 1970
    updated_at: int
    draft: D  # the fields that its owner wrote

    @property
    def name(self) -> str:
        """The name that its owner gave it, which need not be unique."""
        return self.draft.name

    def stored(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Returns the item as its record holds it, with `fields` for its draft."""
        return {
            "id": self.id,
            "ownerId": self.owner.id,
            "createdAt": self.created_at,
            "updatedAt": self.updated_at,
            "fields": fields,
        }

    def to_json(self, viewer: User) -> dict[str, Any]:
        """Returns the item as JSON. Only its owner sees all of its fields."""
        return {
            "id": self.id,
            **(self.draft.written() if viewer == self.owner else self.draft.public()),
            "ownerId": self.owner.id,
            "createdAt": times.format_time(self.created_at),
            "updatedAt": times.format_time(self.updated_at),
        }


def noun(model: type[Draft]) -> str:
    return KINDS[model].replace("_", " ")


def use_of(tool: Item[Tool]) -> Use:
    """Returns what a process remembers of a tool."""
    about = {"name": tool.name, "type": tool.draft.type, "serviceId": tool.draft.service_id}
    return Use.model_validate(about | {"ownerId": tool.owner.id})


def process_of(tool: Item[Tool], timeout: float | None) -> Process:
    """Returns the process that only calls this tool."""
    step = {"id": "call", "name": tool.name, "toolId": tool.id, "execution": {"timeout": timeout}}
    uses = {tool.id: use_of(tool)}
    return Process.parse({"name": tool.name, "steps": [step], "uses": uses}, "job")


class ItemStore:
    """Reads and writes items and secrets' values. Only `visible` checks who may see them."""

    def __init__(self, site: ToolSite) -> None:
        self._team = site.team
        self._records = site.records
        self._prefix = site.team.node.hex()[:_NODE_DIGITS]

    def new_id(self) -> str:
        return self._prefix + os.urandom(8).hex()

    def is_local(self, id: str) -> bool:
        """Whether an id is that of one of this node's items."""
        return id.startswith(self._prefix)

    def get(self, model: type[D], id: str) -> Item[D] | None:
        if not (id.isascii() and id.isalnum() and len(id) == 2 * _NODE_DIGITS):
            return None
        record = self._records.get(COLLECTION, _key(model, id), private=self.is_local(id))
        return None if record is None else self._item(model, record)

    def visible(self, user: User, model: type[D], id: str) -> Item[D] | None:
        """Returns the item if it is the user's own, or shared."""
        item = self.get(model, id)
        return item if item and (item.owner == user or item.draft.shared) else None

    def all(self, model: type[D]) -> list[Item[D]]:
        prefix = _key(model, "")
        found = (
            self._item(model, record)
            for private in (True, False)
            for record in self._records.list(COLLECTION, prefix=prefix, private=private)
            if private == self.is_local(record.key.removeprefix(prefix))
        )
        return [item for item in found if item is not None]

    def put(self, item: Item[Any]) -> None:
        key = _key(type(item.draft), item.id)
        with self._records.transaction():
            text = json.dumps(item.stored(item.draft.written()), ensure_ascii=False)
            self._records.put(COLLECTION, key, {"item": text}, private=True)
            if item.draft.shared:
                text = json.dumps(item.stored(item.draft.public()), ensure_ascii=False)
                signature = self._team.keys.sign(_signed(key, text)).hex()
                fields = {"item": text, "signature": signature}
                self._records.put(COLLECTION, key, fields, private=False)
            else:
                self._records.delete(COLLECTION, key, private=False)

    def delete(self, item: Item[Any]) -> None:
        with self._records.transaction():
            for private in (True, False):
                self._records.delete(COLLECTION, _key(type(item.draft), item.id), private=private)

    def put_secret(self, id: str, value: str) -> None:
        nonce = os.urandom(_NONCE_BYTES)
        sealed = nonce + self._cipher().encrypt(nonce, value.encode(), id.encode())
        with self._team.log.database.writing() as db:
            db.execute("INSERT OR REPLACE INTO secrets (id, sealed) VALUES (?, ?)", (id, sealed))

    def reveal_secret(self, id: str) -> str | None:
        with self._team.log.reading() as db:
            row = db.execute("SELECT sealed FROM secrets WHERE id = ?", (id,)).fetchone()
        if row is None:
            return None
        nonce, encrypted = row[0][:_NONCE_BYTES], row[0][_NONCE_BYTES:]
        return self._cipher().decrypt(nonce, encrypted, id.encode()).decode()

    def erase_secret(self, id: str) -> None:
        """Deletes a secret's value, and then clears it out of the database's files."""
        database = self._team.log.database
        with database.writing() as db:
            db.execute("DELETE FROM secrets WHERE id = ?", (id,))
            database.after_commit(database.scrub)

    def _cipher(self) -> AESGCM:
        return AESGCM(self._team.keys.derive("secrets"))

    def _item(self, model: type[D], record: Record) -> Item[D] | None:
        """Parses a record. Returns None if it is malformed, forged or a revoked member's."""
        with suppress(InvalidSignature, LookupError, RecursionError, TypeError, ValueError):
            item: Item[D] = _parse(model, str(record["item"]))
            if record.private:
                return item
            member = self._team.member(bytes.fromhex(item.owner.node))
            is_theirs = item.id[:_NODE_DIGITS] == item.owner.node[:_NODE_DIGITS]
            if member and not member.revoked and is_theirs and record.key == _key(model, item.id):
                _verify(member.signing_key, record["signature"], record.key, record["item"])
                return item
        return None


def _key(model: type[Any], id: str) -> str:
    return f"{KINDS[model]}/{id}"


def _signed(key: str, text: str) -> bytes:
    return _DOMAIN + f"{key}\0{text}".encode()


@lru_cache(maxsize=1024)
def _verify(signing_key: bytes, signature: str, key: str, text: str) -> None:
    public_key = Ed25519PublicKey.from_public_bytes(signing_key)
    public_key.verify(bytes.fromhex(signature), _signed(key, text))


@lru_cache(maxsize=1024)
def _parse(model: Any, text: str) -> Item[Any]:
    """Parses an item's JSON. Fields that a newer meshnode has added are left out."""
    match decode_payload(text.encode()):
        case {"id": str(id_), "ownerId": str(owner), "fields": fields} as stored:
            moments = [stored["createdAt"], stored["updatedAt"]]
            if all(type(each) is int and 0 <= each < 1 << 57 for each in moments):
                draft = model.model_validate(fields, extra="ignore")
                if isinstance(draft, Process) and not draft.is_resolved:
                    raise ValueError("a step's tool is not described")
                return Item(id_, User.parse(owner), moments[0], moments[1], draft)
    raise ValueError("not an item")
