"""Calls and their results between nodes. Each is an event that only its addressee can read."""

import json
from typing import Any

from meshnode.errors import InputError
from meshnode.log import entries, returned
from meshnode.log.events import decode_payload, encode_payload, new_event
from meshnode.mail import sealing
from meshnode.team.keys import node_id
from meshnode.team.membership import Team
from meshnode.tools.tables import RESULT


def send(team: Team, node: str, kind: str, content: dict[str, Any], run: str = "") -> None:
    """Encrypts `content` for one node and logs it, unless that node is revoked or unknown.

    For a result, `run` is the id of the run that served the call. It stays readable.
    """
    if (member := team.member(bytes.fromhex(node))) and not member.revoked:
        text = json.dumps(content, ensure_ascii=False)
        body = sealing.seal(text, member.encryption_key, team.node + kind.encode())
        payload = encode_payload({"body": body, "run": run} if run else {"body": body})
        team.log.append([new_event(kind, team.log.clock(), payload, subject=node)])


def was_answered(team: Team, run: str) -> bool:
    """Returns whether this node's own result of a run has come back from a peer."""
    with team.log.reading() as db:
        positions = [
            entry.position
            for stretch in returned.stretches(db)
            for entry in entries.between(db, stretch.start - 1, stretch.stop - 1, [RESULT])
            if f'"{run}"'.encode() in (entry.payload or b"")
        ]
        authors = {author for _, author in entries.carriers(db, positions).values()}
    return team.keys.public_key in authors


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
