"""Claims as they are stored, and which of them are in force. Hooks import this.

A claim is a record that is written once, so its member is the signed author of that one edit. A
renewal writes another record and deletes the first, and a release deletes it. The key starts with
the time of expiry, so reading skips all that have expired.
"""

import os
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from meshnode.base import times
from meshnode.base.hashes import sha256
from meshnode.base.text import describe
from meshnode.base.times import DAY, LATEST, MINUTE
from meshnode.code import subjects
from meshnode.code.tree import WorkTree, is_inside
from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.presence.edits import MAX_NAME_LENGTH
from meshnode.records import tables

if TYPE_CHECKING:
    from meshnode.team.membership import Team

DEFAULT_DURATION = 30 * MINUTE
MAX_DURATION = DAY
MAX_CLAIMS = 50  # of one member, in force at once
MAX_REASON_LENGTH = 200
WHOLE_TREE = "./"

_AHEAD = 5 * MINUTE  # by which a writer's clock may lead the reader's
_TIME_DIGITS = len(str(LATEST))
_NAMES = ("agent", "branch", "tree")
_FIELDS = ("path", "at", *_NAMES)  # and "why", which a purge removes


class Claim(NamedTuple):
    """A member's word that it is working on some files. Times are in microseconds."""

    id: str  # stays the same when the claim is renewed
    member: str
    agent: str  # as in `meshnode hook AGENT`; "" if a person or a program made it
    branch: str  # "" if none was checked out
    path: str  # a file, `folder/` or glob, from the top of the work tree
    why: str
    at: int  # when it was first made
    until: int
    tree: str = ""  # a hash that tells the member's work trees apart
    is_here: bool = False  # whether this node made it
    key: str = ""  # of its record
    event: str = ""  # the id of the event that wrote the record
    is_elsewhere: bool = False  # whether this node made it in another work tree than the reader's

    def covers(self, file: str) -> bool:
        """Whether it is a claim on `file`, which is named from the top of the work tree."""
        return covers(self.path, file)

    def is_in(self, tree_top: str | Path | None) -> bool:
        """Whether it was made on this node, in that work tree."""
        return self.is_here and self.tree == tree_hash(tree_top)

    def is_held_by(self, tree_top: str | Path | None, agent: str) -> bool:
        """Whether it was made on this node, in that work tree, by that agent or by none."""
        return self.agent in ("", agent) and self.is_in(tree_top)


def covers(path: str, file: str) -> bool:
    """Whether a claim on `path` takes in `file`."""
    return subjects.covers(None, "." if path == WHOLE_TREE else path, file) is not None


def tree_hash(top: str | Path | None) -> str:
    return WorkTree(Path(top)).key if top and os.path.isdir(top) else ""


def parse_duration(text: str) -> int:
    """Reads how long a claim is to last, or raises InputError."""
    with suppress(InputError):
        if times.SECOND <= (span := times.parse_duration(text)) <= MAX_DURATION:
            return span
    raise InputError(f"{describe(text)} is not a duration from 1s to 24h; write 15m or 2h")


def key_start(until: int) -> str:
    """Returns how the key of a claim that expires then starts."""
    return f"{until:0{_TIME_DIGITS}}"


def in_force(team: "Team", now: int, top: Path | None) -> list[Claim]:
    """Returns the claims in force, earliest first. The order is the same on every node.

    `top` is the reader's work tree.
    """
    found: dict[str, Claim] = {}
    counts: dict[str, int] = {}
    written = _written(team, now, now + _AHEAD + MAX_DURATION, now + _AHEAD, top)
    for claim in sorted(written, key=lambda each: (each.at, each.id, -each.until, each.key)):
        if claim.id not in found and counts.get(claim.member, 0) < MAX_CLAIMS:
            found[claim.id] = claim
            counts[claim.member] = counts.get(claim.member, 0) + 1
    return list(found.values())


def may_cover(db: sqlite3.Connection, now: int, file: str) -> bool:
    """Whether any claim that has not expired takes in a file, whoever made it."""
    records = tables.written_once(db, tables.CLAIMS, key_start(now + 1), key_start(LATEST + 1))
    paths = (fields.get("path") for _, _, fields in records)
    return any(isinstance(path, str) and covers(path, file) for path in paths)


def own_unexpired(team: "Team", now: int, top: Path | None) -> list[Claim]:
    """Returns this node's claims, with any that it dated ahead while its clock was wrong."""
    return sorted(
        (each for each in _written(team, now, LATEST, LATEST, top) if each.is_here),
        key=lambda each: (each.at, each.id),
    )


def _written(
    team: "Team", now: int, last_expiry: int, last_write: int, top: Path | None
) -> list[Claim]:
    """Returns the sound claims of current members that expire after `now`, within the bounds."""
    keys = key_start(now + 1), key_start(last_expiry + 1)
    with team.log.reading(tables.PROJECTION) as db:
        records = tables.written_once(db, tables.CLAIMS, *keys)
        if not records:
            return []
        positions = [position for _, position, _ in records]
        events, carriers = entries.at_positions(db, positions), entries.carriers(db, positions)
    names, revoked, ours = team.names(), team.revoked_keys(), team.keys.public_key
    found, tree = [], tree_hash(top)
    for key, position, fields in records:
        _, author = carriers.get(position, (0, ours))
        event = events[position]
        is_member = author in names and author not in revoked
        if is_member and event.at <= last_write and _is_sound(key, fields, event):
            identity = repr([author, *(fields[name] for name in ("path", "at", "agent", "tree"))])
            claim = Claim(
                id=sha256(identity.encode()).hexdigest()[:12],
                member=names[author],
                why=fields.get("why", ""),
                until=int(key[:_TIME_DIGITS]),
                is_here=author == ours,
                is_elsewhere=author == ours and fields["tree"] != tree,
                key=key,
                event=event.id.hex(),
                **{name: fields[name] for name in _FIELDS},
            )
            found.append(claim)
    return found


def _is_sound(key: str, fields: Mapping[str, Any], event: Entry) -> bool:
    """Whether a record is a claim within the limits. A peer's may be anything."""
    until, at, path = key[:_TIME_DIGITS], fields.get("at"), fields.get("path")
    return (
        until.isdecimal()
        and 0 < int(until) - event.at <= MAX_DURATION + MINUTE
        and type(at) is int
        and 0 <= at < int(until) <= LATEST
        and isinstance(path, str)
        and (path == WHOLE_TREE or is_inside(path.removesuffix("/")))
        and _is_text(fields.get("why", ""), MAX_REASON_LENGTH)
        and all(_is_text(fields.get(name), MAX_NAME_LENGTH) for name in _NAMES)
    )


def _is_text(value: object, length: int) -> bool:
    return isinstance(value, str) and len(value) <= length


def blanked(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Returns what stays of a purged claim: all but its reason."""
    return {name: values[name] for name in _FIELDS}
