"""What a node has learned from reading the chain, kept so that it reads each link once."""

import json
import sqlite3
from dataclasses import dataclass, field, fields
from typing import NamedTuple

from meshnode.log.schema import get_fact, set_fact
from meshnode.remote.chain import Link

_FACT = "remote position 1"


class End(NamedTuple):
    """A sound bundle that no other builds on. All three fields are in hex."""

    key: str
    heads: list[str]
    readers: list[str]


@dataclass(slots=True)
class Summary:
    """What the links up to `tip` amount to. Keys and fingerprints are in hex."""

    tip: str = ""  # The last link that was read.
    before_tip: str = ""  # The link before that one.
    ends: list[End] = field(default_factory=list)
    signers: list[str] = field(default_factory=list)  # Of the sound bundles.
    readers: list[str] = field(default_factory=list)  # Of any of the sound bundles.
    letters: list[Link] = field(default_factory=list)  # Those that are still open.
    erased: list[str] = field(default_factory=list)  # Events with no payload and no known purge.
    dense_bytes: int = 0  # In links that a compaction would hardly shrink.
    loose_bytes: int = 0  # In all other links.
    is_ours: bool = False  # Some link is of this mesh.
    is_foreign: bool = False  # Some link is of another.
    unreadable: int = 0  # Bundles of this mesh that we cannot open.
    last_unreadable: str = ""  # The id of the newest of those.
    lockout: str = ""  # Why we cannot open one that no readable bundle of another member follows.
    has_orphans: bool = False  # Some commits lack their parents.
    is_stale: bool = False  # It has a purged payload, a gap, a stranger's bundle or the log twice.
    is_tainted: bool = False  # It holds a bundle that we refused as a revoked member's.

    def covered(self) -> set[bytes]:
        """Returns the heads of the commits that the chain holds."""
        return {bytes.fromhex(head) for end in self.ends for head in end.heads}


@dataclass(slots=True)
class Position:
    """A summary of the chain, and what must outlast a new reading of it."""

    reader: str = ""  # Stands for the mesh and for the keys with which the chain was read.
    summary: Summary = field(default_factory=Summary)
    last_commit: int = 0  # Of our log, when the chain was read.
    moved_at: int = 0  # When we first saw the ref at its tip.
    unreadable_at: int = 0  # When we first saw `summary.last_unreadable`.
    incomplete_since: int = 0  # Since when some of this chain could not be read or stored.
    introductions: int = 0  # Pushes of our whole log onto chains that we could not read.
    introduced_at: int = 0  # The last of those.
    posted: list[str] = field(default_factory=list)  # Digests of our letters in this chain.
    reported: list[str] = field(default_factory=list)  # The last links that were skipped.
    problems: list[str] = field(default_factory=list)  # Not yet returned to a caller.


def load(db: sqlite3.Connection, reader: str) -> Position:
    """Returns the stored position, or a new one if that was another reader's."""
    stored = json.loads(get_fact(db, _FACT) or "{}")
    if stored.get("reader") != reader:
        return Position(reader)
    summary = Summary(**stored.pop("summary"))
    summary.ends = [End(*each) for each in summary.ends]
    summary.letters = [Link(*each) for each in summary.letters]
    return Position(summary=summary, **stored)


def save(db: sqlite3.Connection, position: Position) -> None:
    """Stores the position, unless it has not changed."""

    def by_name(value: Position | Summary) -> dict[str, object]:
        return {each.name: getattr(value, each.name) for each in fields(value)}

    set_fact(db, _FACT, json.dumps(position, default=by_name).encode())
