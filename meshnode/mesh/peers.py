"""What this node remembers of its peers: where to find them, and how they stood when last seen."""

import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass

from meshnode.log.schema import get_fact, set_fact
from meshnode.mesh.addresses import Address
from meshnode.mesh.sync_point import SyncPoint

ROUTES = "routes"  # the fact in which `routes.py` keeps them


@dataclass(frozen=True, slots=True)
class Sighting:
    """How a peer stood when we last heard from it."""

    node: bytes  # its node id
    connected: bool  # to our daemon
    seen_at: int  # by our clock
    skew: int  # its clock minus ours, in microseconds
    sync_point: SyncPoint  # what its log held


def own_address(db: sqlite3.Connection) -> Address | None:
    """Returns where the daemon listens, or last did."""
    address = get_fact(db, "listen").decode()
    return Address.parse(address, listening=True) if address else None


def set_own_address(db: sqlite3.Connection, address: Address) -> None:
    set_fact(db, "listen", str(address).encode())


def announces(db: sqlite3.Connection) -> bool:
    """Returns whether the daemon uses mDNS, or last did."""
    return bool(get_fact(db, "mdns"))


def set_announces(db: sqlite3.Connection, is_on: bool) -> None:
    set_fact(db, "mdns", b"on" if is_on else b"")


def addresses(db: sqlite3.Connection) -> dict[Address, bytes]:
    """Returns the remembered addresses, each with the node that last answered there, if any."""
    rows = db.execute("SELECT address, node FROM peer_addresses ORDER BY discovered, address")
    return {Address.parse(address): node for address, node in rows}


def remember(
    db: sqlite3.Connection, address: Address, node: bytes = b"", *, discovered: bool = False
) -> None:
    """Stores an address, and the node that answers there if that is known.

    An address that the user gave stays. Of a node's discovered ones, only the latest does.
    """
    if discovered:
        db.execute(
            "DELETE FROM peer_addresses WHERE discovered AND node = ? AND address != ?",
            (node, str(address)),
        )
    db.execute(
        """
        INSERT INTO peer_addresses VALUES (?, ?, ?)
        ON CONFLICT (address) DO UPDATE
        SET node = iif(length(excluded.node), excluded.node, node),
            discovered = discovered AND excluded.discovered
        """,
        (str(address), node, discovered),
    )


def forget(db: sqlite3.Connection, address: Address) -> bool:
    """Deletes an address. Returns False if it was not known."""
    return db.execute("DELETE FROM peer_addresses WHERE address = ?", (str(address),)).rowcount > 0


def forget_all(db: sqlite3.Connection) -> None:
    db.execute("DELETE FROM peer_addresses")
    db.execute("DELETE FROM peer_sightings")
    set_fact(db, ROUTES, b"")


def sightings(db: sqlite3.Connection) -> dict[bytes, Sighting]:
    """Returns the last sighting of each peer, by node id."""
    rows = db.execute("SELECT node, connected, seen_at, skew, heads, newest FROM peer_sightings")
    return {
        node: Sighting(node, bool(connected), seen_at, skew, SyncPoint.unpack(heads, newest))
        for node, connected, seen_at, skew, heads, newest in rows
    }


def record(db: sqlite3.Connection, seen: Iterable[Sighting], *, by_daemon: bool) -> None:
    """Stores sightings. Only the daemon's say who is connected: a one-shot sync cannot know."""
    for sighting in seen:
        heads, newest = sighting.sync_point.pack()
        connected = by_daemon and sighting.connected
        db.execute(
            """
            INSERT INTO peer_sightings VALUES (?, ?, ?, ?, ?, ?)
            ON CONFLICT (node) DO UPDATE
            SET connected = iif(?, excluded.connected, connected), seen_at = excluded.seen_at,
                skew = excluded.skew, heads = excluded.heads, newest = excluded.newest
            """,
            (sighting.node, connected, sighting.seen_at, sighting.skew, heads, newest, by_daemon),
        )


def disconnect_all(db: sqlite3.Connection) -> None:
    """Marks every peer as not connected, as when a daemon starts."""
    db.execute("UPDATE peer_sightings SET connected = 0 WHERE connected")
