"""Decides who needs a new commit from us, so that a hub relays and a full mesh does not flood."""

from bisect import bisect_right
from collections import deque

from meshnode.mesh.link import Link
from meshnode.mesh.sync_point import SHORT_ID_BYTES, short_id

_REMEMBERED_BATCHES = 4096


class Relay:
    """Remembers by which link recent commits came. Forgetting costs a repeat, never a commit."""

    def __init__(self) -> None:
        self._arrivals: deque[tuple[range, int, bytes]] = deque(maxlen=_REMEMBERED_BATCHES)

    def arrived(self, positions: range, by: Link) -> None:
        self._arrivals.append((positions, by.number, by.connection.node[:SHORT_ID_BYTES]))

    def is_needed(self, to: Link, position: int, author: bytes) -> bool:
        """Our own commits go to every peer. Others go to those that have no shorter route."""
        index = bisect_right(self._arrivals, position, key=lambda arrival: arrival[0].start) - 1
        if index < 0 or position not in self._arrivals[index][0]:
            return True
        _, link, source = self._arrivals[index]
        return link != to.number and to.their_neighbours.isdisjoint((source, short_id(author)))
