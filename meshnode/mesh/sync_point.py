"""Sync points: a summary of a log whose size follows the number of authors, not the history.

The *heads* of a log are its commits that have no child. A sync point is those, and the newest
commit by each author, from which a peer works out what the log lacks.

A time stamp could not serve: it would skip the old commits that a third node relays late.

The *distance* between two nodes is a fixed, random-looking value, by which a large mesh thins out
its links.

It is the same from both ends and on every node, so nodes agree on their links without a word, and
one that comes or goes changes only its own. Links between the closest few form a random graph,
which is connected and has short paths.
"""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from hashlib import blake2b

from meshnode.log import history
from meshnode.log.events import ID_BYTES, split_ids
from meshnode.team.keys import node_id

SHORT_ID_BYTES = 8


class Standing(StrEnum):
    """How a peer's log compares with ours.

    A peer that is `AHEAD` has all our commits and more, one that is `BEHIND` lacks some and has no
    others, and one that has `DIVERGED` both lacks some and has others.
    """

    IN_SYNC = "in sync"
    AHEAD = "ahead"
    BEHIND = "behind"
    DIVERGED = "diverged"


@dataclass(frozen=True, slots=True)
class Progress:
    """How far a sync has come, in commits.

    `sent` and `received` leave out those that were already held. `remaining` is how many are known
    to be still to come, in both directions.
    """

    sent: int
    received: int
    remaining: int


@dataclass(frozen=True, slots=True)
class SyncPoint:
    """A summary of what one log holds."""

    heads: frozenset[bytes]
    newest: Mapping[bytes, bytes] = field(default_factory=dict)  # commit ids, by author's short id

    def pack(self) -> tuple[bytes, bytes]:
        """Returns the heads and the newest commits as bytes, for a frame or a table."""
        pairs = (author + commit for author, commit in sorted(self.newest.items()))
        return b"".join(sorted(self.heads)), b"".join(pairs)

    @classmethod
    def unpack(cls, heads: bytes, newest: bytes) -> "SyncPoint":
        """Reads what `pack` returned."""
        pairs = split_ids(newest, SHORT_ID_BYTES + ID_BYTES)
        by_author = {pair[:SHORT_ID_BYTES]: pair[SHORT_ID_BYTES:] for pair in pairs}
        return cls(frozenset(split_ids(heads)), by_author)


def short_id(signing_key: bytes) -> bytes:
    """Returns the start of a node id, to steer replay and relay by. A clash costs only time."""
    return node_id(signing_key)[:SHORT_ID_BYTES]


def ours(db: sqlite3.Connection) -> SyncPoint:
    """Returns the sync point of this node's log."""
    newest = {short_id(key): commit for key, commit in history.newest_by_author(db).items()}
    return SyncPoint(history.heads(db), newest)


def lacking(db: sqlite3.Connection, theirs: SyncPoint) -> Sequence[int]:
    """Returns the positions of the commits that a peer lacks, parents first.

    If we do not hold the peer's newest commit by some author, we take it that the peer has all of
    ours by that author. That is wrong only if the author has forked, and then the peer is left with
    a gap and asks for it.
    """
    return beyond(db, _frontier(db, theirs))


def beyond(db: sqlite3.Connection, held: Iterable[bytes]) -> Sequence[int]:
    """Returns the positions of our commits outside the history of `held`, ignoring unknown ids."""
    return history.beyond(db, [place.position for place in history.places(db, held).values()])


def standing(db: sqlite3.Connection, theirs: SyncPoint) -> Standing:
    """Returns how a peer's log compares with ours.

    No commit of ours descends from a head of ours, so this needs no walk through the DAG.
    """
    our_heads = history.heads(db)
    if history.holds(db, theirs.heads):
        return Standing.IN_SYNC if our_heads <= theirs.heads else Standing.BEHIND
    return Standing.AHEAD if our_heads <= _frontier(db, theirs) else Standing.DIVERGED


def _frontier(db: sqlite3.Connection, theirs: SyncPoint) -> set[bytes]:
    """Returns the commits whose history we presume the peer to hold, as `lacking` explains."""
    held = history.places(db, theirs.newest.values())
    our_newest = ours(db).newest
    presumed = {
        commit if commit in held else our_newest.get(author, commit)
        for author, commit in theirs.newest.items()
    }
    return presumed | theirs.heads


def distance(one: bytes, other: bytes) -> bytes:
    """Returns bytes that sort the closest pairs first. It takes node ids or short ids."""
    pair = sorted((one[:SHORT_ID_BYTES], other[:SHORT_ID_BYTES]))
    return blake2b(b"".join(pair), digest_size=8).digest()
