"""Calls and their results between nodes. Each is an event that only its addressee can read."""

import json
from typing import Any

from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.events import decode_payload, encode_payload, new_event
from meshnode.mail import sealing
from meshnode.team.keys import node_id
from meshnode.team.membership import Team


def send(team: Team, node: str, kind: str, content: dict[str, Any]) -> None:
    """Encrypts `content` for one node and logs it, unless that node is revoked or unknown."""
    if (member := team.member(bytes.fromhex(node))) and not member.revoked:
        text = json.dumps(content, ensure_ascii=False)
        body = sealing.seal(text, member.encryption_key, team.node + kind.encode())
        event = new_event(kind, team.log.clock(), encode_payload({"body": body}), subject=node)
        team.log.append([event])


def receive(team: Team, event_id: str) -> tuple[str, str, dict[str, Any]] | None:
    """Decrypts an event, and returns its sender's id, its kind and its content.

    It returns None unless a current member has sealed the event for this node.
    """
    with team.log.reading() as db:
        entry = entries.find(db, event_id)
        carrier = entries.carriers(db, [entry.position]).get(entry.position)
    if entry.subject != team.node.hex() or carrier is None:
        return None
    sender = node_id(carrier[1])
    if (member := team.member(sender)) is None or member.revoked:
        return None
    try:
        body = str(decode_payload(entry.payload or b"").get("body"))
        text = sealing.unseal(body, team.keys.encryption, sender + entry.kind.encode())
        return sender.hex(), entry.kind, decode_payload((text or "").encode())
    except InputError:
        return None
