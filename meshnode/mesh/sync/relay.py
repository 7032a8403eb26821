"""Decides who needs a new commit from us, so that a hub relays and no mesh floods.

To *relay* is to pass on a commit that came from a peer. A node's *neighbours* are the peers that it
has a lasting stream to, which it tells each of them.

1. Our own commits go to every peer.
2. Another's never goes back to where it came from, nor to a peer that is connected to its author.
3. A node covers a peer if it is connected to all of that peer's peers, as a hub is. It always
   relays to that peer, so those who get a commit from it do not.
4. A link is spare from when the peer already had a batch until it asks for one. A spare link
   relays only if it is among the closest few of either end. So a link that is the only route always
   relays, and of the others enough do for a commit to get round a broken one.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from functools import lru_cache, partial
from typing import NamedTuple

from meshnode.mesh.sync.link import Link
from meshnode.mesh.sync_point import SHORT_ID_BYTES, distance, short_id

RELAYING_LINKS = 2

_REMEMBERED_BATCHES = 4096


class _Arrival(NamedTuple):
    """A batch of commits in our log, and the link and peer that it came from."""

    positions: range
    link: int
    source: bytes
    neighbours: frozenset[bytes]  # of the source


class Relay:
    """Remembers by which link recent commits came. Forgetting costs a repeat, never a commit."""

    def __init__(self, node: bytes) -> None:
        self.neighbours: frozenset[bytes] = frozenset()  # short ids, like all ids here
        self._us = node[:SHORT_ID_BYTES]
        self._arrivals: deque[_Arrival] = deque(maxlen=_REMEMBERED_BATCHES)

    def connected_by(self, links: Iterable[Link]) -> None:
        """Sets our neighbours from the links that are open. A one-shot sync does not count."""
        self.neighbours = frozenset(_peer(link) for link in links if not link.once)

    def arrived(self, positions: range, by: Link) -> None:
        """Records that the commits at these positions came by this link."""
        self._arrivals.append(_Arrival(positions, by.number, _peer(by), by.their_neighbours))

    def is_needed(self, to: Link, position: int, author: bytes) -> bool:
        """Returns whether to send the commit at `position` on the link `to`."""
        index = bisect_right(self._arrivals, position, key=lambda each: each.positions.start) - 1
        if index < 0 or position not in (arrival := self._arrivals[index]).positions:
            return True
        if arrival.link == to.number or short_id(author) in to.their_neighbours:
            return False
        if _covers(arrival.source, arrival.neighbours, to):
            return False
        return (
            not to.is_spare
            or _covers(self._us, self.neighbours, to)
            or _is_close(self._us, self.neighbours, _peer(to))
            or _is_close(_peer(to), to.their_neighbours, self._us)
        )


def _peer(link: Link) -> bytes:
    return link.connection.node[:SHORT_ID_BYTES]


def _covers(node: bytes, neighbours: frozenset[bytes], to: Link) -> bool:
    """Returns whether `node` is connected to the peer of `to`, and to all of that peer's peers."""
    return _peer(to) in neighbours and to.their_neighbours - neighbours <= {node}


@lru_cache(maxsize=4096)
def _is_close(node: bytes, neighbours: frozenset[bytes], peer: bytes) -> bool:
    """Returns whether `peer` is among the closest few to `node`."""
    return peer in sorted(neighbours | {peer}, key=partial(distance, node))[:RELAYING_LINKS]
