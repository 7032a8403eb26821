"""When this node last had a stream with a member, and whether one has refused it since.

A briefing reads this, so unlike `peers` it imports nothing that is slow.
"""

import sqlite3
from collections.abc import Collection
from contextlib import suppress

from meshnode.errors import MembershipError, StorageError
from meshnode.log.schema import get_fact, set_fact
from meshnode.team.membership import Team

_REFUSED = "refused as revoked"  # a fact, whose value is the `_mark` of that moment


def last(db: sqlite3.Connection, nodes: Collection[bytes]) -> tuple[int, bool]:
    """Returns when any of these nodes was last seen, or 0, and whether one is marked connected."""
    rows = db.execute("SELECT node, seen_at, connected FROM peer_sightings")
    seen = [(at, connected) for node, at, connected in rows if node in nodes]
    return max((at for at, _ in seen), default=0), any(connected for _, connected in seen)


def note_refusal(team: Team, error: Exception) -> None:
    """Remembers it if `error` is a peer's word that this node has been revoked.

    A revoked node seldom learns that from the log, since no member sends it another commit.
    """
    if isinstance(error, MembershipError) and str(error).startswith(
        f"{team.name} has been revoked"
    ):
        with team.log.reading() as db:
            is_known = is_refused(db)
        if not is_known:
            with suppress(StorageError), team.log.database.writing() as db:
                set_fact(db, _REFUSED, _mark(db))


def is_refused(db: sqlite3.Connection) -> bool:
    """Returns whether a peer has called this node revoked, and none has synced with it since."""
    return get_fact(db, _REFUSED) == _mark(db)


def _mark(db: sqlite3.Connection) -> bytes:
    """Returns bytes that change with the mesh, and with each sighting of a peer."""
    (seen_at,) = db.execute("SELECT coalesce(max(seen_at), 0) FROM peer_sightings").fetchone()
    return get_fact(db, "mesh") + b"%d" % seen_at
