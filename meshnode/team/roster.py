"""Membership, as a pure function of the team's statements in the log.

A *statement* is an event by which its *signer* founds the mesh, or admits, revokes or renews a
member. The *roster* is the list of members that follows from them, in whatever order they arrived.

1. The founder is an admin. So is anyone whom an admin has admitted as one.
2. A statement counts if its signer is an admin, even one who has since been revoked: what a
   member delivered stays, so that all nodes converge.
3. Revocation is final. It also ends the ephemeral tokens that the member made, and so holds.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from enum import StrEnum
from typing import NamedTuple

from meshnode.base import times
from meshnode.base.text import one_line
from meshnode.errors import InputError
from meshnode.log.entries import Entry
from meshnode.log.events import Event, decode_payload, is_bound
from meshnode.team.keys import node_id

FOUNDED = "team.founded"
ADMITTED = "team.admitted"
REVOKED = "team.revoked"
RENEWED = "team.renewed"
KINDS = (FOUNDED, ADMITTED, REVOKED, RENEWED)

MAX_NAME_LENGTH = 64


class Role(StrEnum):
    """What a member may do. An admin also invites and revokes; an ephemeral one keeps no log."""

    ADMIN = "admin"
    MEMBER = "member"
    EPHEMERAL = "ephemeral"  # all holders of one token; its key is the hash of their certificate


class Member(NamedTuple):
    """A node that was admitted to the mesh, or an ephemeral token. Times are in microseconds."""

    name: str  # unique in the mesh, in any letter case
    role: Role
    signing_key: bytes  # public; it signs the member's commits
    encryption_key: bytes  # public; for mail that only this member may read
    admitted_at: int
    admitted_by: bytes  # a signing key; the founder's is its own
    admission: bytes  # the id of the event that gave it its role
    revoked: bool  # cut off for good; what it wrote before stays
    expires_at: int | None = None  # only an ephemeral member does

    @property
    def id(self) -> str:
        """The member's node id, in hex."""
        return node_id(self.signing_key).hex()


class Statement(NamedTuple):
    """One team event: `signer` says something about the holder of `signing_key`."""

    at: int
    id: bytes
    kind: str
    signer: bytes
    signing_key: bytes
    name: str = ""
    role: Role = Role.MEMBER
    encryption_key: bytes = b""
    expires_at: int | None = None  # of an ephemeral member, or of a renewed certificate
    tls_key: bytes = b""
    certificate: str = ""  # a chain in PEM


def check_name(name: object) -> str:
    """Returns the name in NFC, so that two spellings of one accent are one name."""
    if isinstance(name, str):
        name = unicodedata.normalize("NFC", name)
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME_LENGTH or one_line(name) != name:
        raise InputError(
            f"a member's name is one line of 1 to {MAX_NAME_LENGTH} printable characters"
        )
    return name


def unique_name(name: str, taken: Collection[str]) -> str:
    """Returns `name`, with a number added if it is among the case-folded names in `taken`."""
    candidates = (f"{name[: MAX_NAME_LENGTH - 8]}-{n}" for n in range(2, len(taken) + 3))
    return next(each for each in (name, *candidates) if each.casefold() not in taken)


def parse_statement(event: Entry | Event) -> Statement:
    """Reads a team event, or raises InputError if it is malformed."""
    if not is_bound(event.subject):
        raise InputError("a team event must be bound to its signer")
    kind, data = event.kind, decode_payload(event.payload or b"")
    about = (
        event.at,
        event.id,
        kind,
        parse_key(event.subject[1:]),
        parse_key(data.get("signing_key")),
    )
    if kind == REVOKED:
        return Statement(*about)
    if kind == RENEWED:
        if not isinstance(chain := data.get("certificate"), str) or not chain.isascii():
            raise InputError("a renewal has a certificate")
        return Statement(*about, expires_at=parse_time(data.get("expires")), certificate=chain)
    if data.get("role") not in list(Role):
        raise InputError("the role is unknown")
    name, role = check_name(data.get("name")), Role(data["role"])
    if role is Role.EPHEMERAL:
        return Statement(*about, name, role, expires_at=parse_time(data.get("expires")))
    tls_key = parse_key(data["tls_key"], digits=66) if "tls_key" in data else b""
    return Statement(*about, name, role, parse_key(data.get("encryption_key")), tls_key=tls_key)


def parse_key(value: object, digits: int = 64) -> bytes:
    """Reads a key in hex from a payload, or raises InputError."""
    if not isinstance(value, str) or not re.fullmatch(f"[0-9a-f]{{{digits}}}", value):
        raise InputError(f"a key is {digits} hex digits")
    return bytes.fromhex(value)


def parse_time(value: object) -> int:
    """Reads a time of expiry from a payload, or raises InputError."""
    if type(value) is not int or not 0 <= value <= times.LATEST:
        raise InputError("the time at which it expires is missing")
    return value


def roster(founding: Statement, statements: Iterable[Statement]) -> list[Member]:
    """Returns everyone who was ever admitted, oldest first."""
    ordered = sorted(statements)
    admissions = [statement for statement in ordered if statement.kind == ADMITTED]
    # Admins are found in rounds, so that following `admitted_by` always ends at the founder.
    grants = {founding.signing_key: founding}
    while promoted := {
        each.signing_key: each
        for each in reversed(admissions)
        if each.role is Role.ADMIN and each.signer in grants and each.signing_key not in grants
    }:
        grants |= promoted
    admins = frozenset(grants)
    revoked = {s.signing_key for s in ordered if s.kind == REVOKED and s.signer in admins}

    members: dict[bytes, Member] = {}
    taken: set[str] = set()
    for first in (founding, *admissions):
        key = first.signing_key
        if key in members or first.signer not in admins:
            continue
        grant = grants.get(key, first)
        role = Role.ADMIN if key in admins else first.role
        members[key] = Member(
            name=unique_name(first.name, taken),
            role=role,
            signing_key=key,
            encryption_key=first.encryption_key,
            admitted_at=first.at,
            admitted_by=grant.signer,
            admission=grant.id,
            revoked=key in revoked or (role is Role.EPHEMERAL and first.signer in revoked),
            expires_at=None if key in admins else first.expires_at,
        )
        taken.add(members[key].name.casefold())
    return list(members.values())
