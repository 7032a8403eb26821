"""A *report*: one member's signed list of all that its agents have edited in the last minutes.

Its times are by its author's clock, and only their differences count. So it travels with its *age*,
the time since it was signed, to which each node adds how long it has held it.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

from google.protobuf.message import DecodeError

from meshnode.code.tree import is_inside
from meshnode.log import signatures
from meshnode.mesh import peer_pb2
from meshnode.presence.edits import LIFETIME, MAX_EDITS, MAX_NAME_LENGTH, MAX_SYMBOLS, Edit
from meshnode.team.keys import Keys, node_id

MAX_BODY_BYTES = 32 << 10

_FRAMING_BYTES = 16  # at most, around the body's time and around each edit
# Control characters, line separators, and the marks that reorder text.
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Report:
    """A report as it travels. With no edits, it withdraws the member's earlier ones."""

    node: bytes  # the author's node id
    version: int  # higher in each of the author's reports
    body: bytes  # a serialised `ReportBody`
    signature: bytes = b""
    age: int = 0  # in microseconds; it is not signed

    def signed_bytes(self, mesh: bytes) -> bytes:
        return b"meshnode presence\0" + mesh + self.node + self.version.to_bytes(8) + self.body

    def is_signed_by(self, key: bytes, mesh: bytes) -> bool:
        return signatures.is_signed_by(key, self.signature, self.signed_bytes(mesh))


def sign(keys: Keys, mesh: bytes, version: int, edits: Iterable[Edit], now: int) -> Report:
    """Returns a report of as many `edits` as fit, which come newest first."""
    body, size = peer_pb2.ReportBody(signed_at=now), _FRAMING_BYTES
    for packed in filter(None, map(_pack, edits)):
        size += len(packed) + _FRAMING_BYTES
        if size > MAX_BODY_BYTES or len(body.edits) == MAX_EDITS:
            break
        body.edits.append(packed)
    report = Report(node_id(keys.public_key), version, body.SerializeToString())
    return replace(report, signature=keys.sign(report.signed_bytes(mesh)))


def read_body(body: bytes) -> tuple[int, list[bytes]]:
    """Returns when a report was signed, and its packed edits. A garbled one has none."""
    try:
        message = peer_pb2.ReportBody.FromString(body)
    except DecodeError:
        return 0, []
    return message.signed_at, message.edits[:MAX_EDITS]


def unpack(packed: bytes, node: bytes, signed_at: int, skew: int) -> Edit | None:
    """Returns an edit dated by our clock, or None if it is malformed or had expired when signed.

    `skew` is the author's clock minus ours.
    """
    try:
        sent = peer_pb2.Edit.FromString(packed)
    except DecodeError:
        return None
    at, symbols = min(sent.at, signed_at) - skew, tuple(sent.symbols)
    edit = Edit(node, sent.conversation, sent.agent, sent.branch, sent.file, symbols, at)
    return edit if signed_at - sent.at <= LIFETIME and _is_well_formed(edit) else None


@lru_cache(maxsize=2 * MAX_EDITS)
def _pack(edit: Edit) -> bytes | None:
    if not _is_well_formed(edit):
        return None
    return peer_pb2.Edit(
        conversation=edit.conversation,
        agent=edit.agent,
        branch=edit.branch,
        file=edit.file,
        symbols=edit.symbols,
        at=edit.at,
    ).SerializeToString()


def _is_well_formed(edit: Edit) -> bool:
    names = (edit.conversation, edit.agent, edit.branch, *edit.symbols)
    return (
        len(edit.symbols) <= MAX_SYMBOLS
        and all(edit.symbols)
        and max(map(len, names)) <= MAX_NAME_LENGTH
        and is_inside(edit.file)
        and not _CONTROL.search("".join((edit.file, *names)))
    )
