"""Where members listen, as they tell each other. A *route* is one member's signed word on that.

1. Only a member itself can sign its route. Any member passes it on, and the newest one counts.
2. A route lasts for `LIFETIME`. A running daemon renews its own each day.
3. It holds IP addresses only, and none that is link-local or a cloud's metadata service.
4. Routes stay out of the log. A node saves them when an address changes; a mere renewal waits for
   a write that happens anyway, so that an idle mesh writes nothing.
"""

import json
import sqlite3
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import ip_address, ip_network

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.log import signatures
from meshnode.log.schema import get_fact, last_commit, set_fact
from meshnode.mesh.addresses import Address, likeliest_first, own_interfaces, reachable_at, resolve
from meshnode.mesh.peers import ROUTES
from meshnode.mesh.sync_point import distance
from meshnode.team.keys import node_id
from meshnode.team.membership import Team

LIFETIME = 30 * times.DAY
RENEW_AFTER = times.DAY
MAX_AHEAD = times.DAY  # of our clock
MAX_ROUTES = 256
MAX_ADDRESSES = 8  # in each

_METADATA = tuple(
    ip_network(network)
    for network in (
        "100.100.100.200",  # Alibaba
        "168.63.129.16",  # Azure
        "192.0.0.0/24",  # Oracle, and other special uses
        "fd00:ec2::/32",  # AWS
        "fd20:ce::254",  # Google
        "fd00:c1::a9fe:a9fe",  # Oracle
    )
)
# These stand for this machine, or wrap an IPv4 address that could be any.
_ALIASES = tuple(map(ip_network, ("0.0.0.0/8", "::ffff:0:0/96", "2001::/32", "2002::/16")))

# An address, and the only member that may answer there.
Lead = tuple[Address, bytes]


@dataclass(frozen=True, slots=True)
class Route:
    """Where one member listens. With no addresses, it withdraws the member's earlier route."""

    node: bytes  # the member's node id
    issued_at: int  # by its clock, in microseconds
    addresses: tuple[str, ...]  # each as `HOST:PORT`
    signature: bytes = b""

    def claim(self, mesh: bytes) -> bytes:
        """Returns the bytes that the member signs."""
        content = json.dumps([self.issued_at, *self.addresses]).encode()
        return b"meshnode route\0" + mesh + self.node + content

    def is_fresh(self, now: int) -> bool:
        return now - LIFETIME < self.issued_at < now + MAX_AHEAD


class RouteBook:
    """The routes that one process knows. It is not thread-safe, but `routes` is replaced whole.

    A book that does not `learn` holds only this node's own route.
    """

    def __init__(self, team: Team, *, learns: bool = True) -> None:
        self._team = team
        self._mesh = team.log.mesh
        self._learns = learns
        self._keys: dict[bytes, bytes] = {}  # the signing keys of current members, by node id
        self._keys_at = -1  # the log's length when they were read
        self._heard: dict[Route, None] = {}  # not yet checked, oldest first
        with team.log.database.reading() as db:
            self._saved = _load(db)
        self.routes = frozenset(self._saved)
        self.settle()

    def hear(self, routes: Iterable[Route]) -> None:
        """Takes routes from a peer. They count once `settle` has checked them."""
        if self._learns:
            heard = self._heard | dict.fromkeys(each for each in routes if each not in self.routes)
            self._heard = dict.fromkeys(list(heard)[-2 * MAX_ROUTES :])

    def issue(self, addresses: Sequence[Address]) -> None:
        """Signs this node's own route, if it has changed or is due for renewal."""
        now, texts = self._team.log.clock(), tuple(map(str, addresses))
        last = next((each for each in self.routes if each.node == self._team.node), None)
        is_same = texts == (last.addresses if last else ())
        if is_same and not (last and texts and now - last.issued_at > RENEW_AFTER):
            return
        route = Route(self._team.node, max(now, last.issued_at + 1) if last else now, texts)
        signature = self._team.keys.sign(route.claim(self._mesh))
        self.routes = self.routes - {last} | {replace(route, signature=signature)}

    def settle(self) -> None:
        """Adopts the genuine routes among those heard, and drops the stale and the revoked.

        A route may arrive before its member's admission does, and then waits for it.
        """
        with self._team.log.database.reading() as db:
            length = last_commit(db)
        if length != self._keys_at:
            keys = [each.signing_key for each in self._team.members() if not each.revoked]
            self._keys, self._keys_at = {node_id(key): key for key in keys}, length
        genuine = [each for each in self._heard if self._is_genuine(each)]
        self._heard = {each: None for each in self._heard if each.node not in self._keys}
        self._adopt(genuine)

    @property
    def has_unsaved_addresses(self) -> bool:
        """Whether an address is new or withdrawn since the last `save`."""
        return not _content(self.routes) <= _content(self._saved)

    def save(self, db: sqlite3.Connection) -> None:
        """Stores the routes, together with any newer ones that another process has stored."""
        self._adopt(_load(db))
        routes = sorted(self.routes, key=lambda route: route.node)
        rows = [(r.node.hex(), r.issued_at, r.addresses, r.signature.hex()) for r in routes]
        set_fact(db, ROUTES, json.dumps(rows).encode() if rows else b"")

        def note() -> None:
            self._saved = routes

        self._team.log.database.after_commit(note)

    def _is_genuine(self, route: Route) -> bool:
        key = self._keys.get(route.node)
        if key is None or len(route.addresses) > MAX_ADDRESSES:
            return False
        is_signed = signatures.is_signed_by(key, route.signature, route.claim(self._mesh))
        return is_signed and all(map(may_be_learned, route.addresses))

    def _adopt(self, routes: Iterable[Route]) -> None:
        """Keeps each member's newest route. Past `MAX_ROUTES`, ours and the closest members'."""
        now, ours = self._team.log.clock(), self._team.node
        newest = {
            route.node: route
            for route in sorted([*routes, *self.routes], key=lambda route: route.issued_at)
            if route.is_fresh(now)
            if route.node == ours or (self._learns and route.node in self._keys)
        }
        kept = list(newest)
        if len(kept) > MAX_ROUTES:
            kept.sort(key=lambda node: (node != ours, distance(ours, node)))
        if (adopted := frozenset(newest[node] for node in kept[:MAX_ROUTES])) != self.routes:
            self.routes = adopted


def may_be_learned(text: str) -> bool:
    """Returns whether a peer may have us dial this. A host name may not: it could lead anywhere."""
    try:
        address = Address.parse(text)
        host = ip_address(address.host)
    except (InputError, ValueError):
        return False
    if text != str(address) or any(host in network for network in (*_METADATA, *_ALIASES)):
        return False
    return host.is_loopback or not (host.is_link_local or host.is_multicast or host.is_reserved)


def own_addresses(listen: Address) -> list[Address]:
    """Returns what goes in the route of a listener. Loopback does only if it serves no other."""
    addresses = [each for each in reachable_at(resolve(listen)) if may_be_learned(str(each))]
    beyond = [each for each in addresses if not each.is_loopback]
    return likeliest_first(beyond or addresses)[:MAX_ADDRESSES]


def leads(routes: Iterable[Route], node: bytes, listen: Address) -> list[Lead]:
    """Returns what `node` may dial of the others' routes, closest member first.

    A node that listens on loopback dials only loopback, and any other never does. A host that we
    have too, such as a container bridge, leads back to this machine, so it is a last resort.
    """
    others = [route for route in routes if route.node != node]
    own = {str(each.ip) for each in own_interfaces()} if others else set()
    found = []
    for route in sorted(others, key=lambda route: distance(node, route.node)):
        addresses = map(Address.parse, route.addresses)
        allowed = [each for each in addresses if each.is_loopback == listen.is_loopback]
        elsewhere = [each for each in allowed if each.host not in own]
        found += [(address, route.node) for address in elsewhere or allowed]
    return found


def stored_leads(team: Team, listen: Address, known: Collection[Address]) -> list[Lead]:
    """Returns the leads in the saved routes, less the `known` addresses."""
    with suppress(OSError):
        listen = resolve(listen)
    found = leads(RouteBook(team).routes, team.node, listen)
    return [(address, node) for address, node in found if address not in known]


def _load(db: sqlite3.Connection) -> list[Route]:
    try:
        return [
            Route(bytes.fromhex(node), int(at), tuple(addresses), bytes.fromhex(signature))
            for node, at, addresses, signature in json.loads(get_fact(db, ROUTES) or b"[]")
            if all(map(may_be_learned, addresses))
        ]
    except (ValueError, TypeError, AttributeError):  # damaged, and peers will tell them again
        return []


def _content(routes: Iterable[Route]) -> set[tuple[bytes, tuple[str, ...]]]:
    return {(route.node, route.addresses) for route in routes}
