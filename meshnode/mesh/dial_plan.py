"""Whom to dial, when to try again, and when to hang up. It has no I/O.

A *target* is an address to dial. A peer is *closer* if its `distance` from this node is smaller,
which has nothing to do with the network. It is *nearby* if mDNS announces it.

1. A node wants a stream to each of its `PEERS` closest peers that answer. So a small mesh is full.
2. A peer that does not answer is passed over for the next, and is tried again while it is closer.
3. The peers that mDNS announces and the others are counted apart, so that a crowd on the local
   network never displaces the hub that leads elsewhere.
4. A node hangs up a stream that it dialled once it is connected to `PEERS` closer peers.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from hashlib import sha256

from meshnode.base.retry import back_off
from meshnode.mesh.addresses import Address
from meshnode.mesh.sync_point import distance

PEERS = 12
FIRST_RETRY_SECONDS = 0.2
MAX_RETRY_SECONDS = 4.0  # for up to `PEERS` silent addresses; more of them take turns
STEADY_SECONDS = 5.0  # a stream that lasted this long starts the back-off afresh
MAX_DIALLED = 64


@dataclass(slots=True)
class Target:
    """An address, and how dialling it has gone."""

    address: Address
    node: bytes = b""  # who is thought to be there; empty if unknown
    claimed: bytes = b""  # who was last announced or remembered there
    is_nearby: bool = False  # announced by mDNS
    is_silent: bool = False  # the last attempt failed
    failures: int = 0  # attempts since the last steady stream; each doubles the wait
    due_at: float = 0.0  # the earliest time for the next attempt, in seconds
    dialled_at: float | None = None  # while an attempt or its stream is under way
    problem: str = ""  # the last one logged


class Dialling:
    """One node's targets. The daemon asks it what to dial, and tells it how each attempt ended."""

    def __init__(self, node: bytes, jitter: Callable[[], float]) -> None:
        self._node = node
        self._jitter = jitter  # from 0 to 1, so that nodes do not retry in step
        self._targets: dict[Address, Target] = {}

    def know(self, remembered: Mapping[Address, bytes], announced: Mapping[Address, bytes]) -> None:
        """Takes all the addresses that there are to dial, each with its node if that is known."""
        known = {**remembered, **announced}
        self._targets = {
            address: target
            for address, target in self._targets.items()
            if address in known or target.dialled_at is not None
        }
        for address, node in known.items():
            target = self._targets.setdefault(address, Target(address))
            target.is_nearby = address in announced
            if node and node != target.claimed and target.dialled_at is None:
                target.node = target.claimed = node

    def start(self, connected: Collection[bytes], now: float) -> list[Target]:
        """Returns the targets to dial now. Each must be given back to `finish`."""
        wanted: list[Target] = []
        for peers in self._closest_first():
            answering = 0
            for node, targets in peers:
                if answering == PEERS:
                    break
                answering += node in connected or not all(each.is_silent for each in targets)
                if node not in connected:
                    wanted += targets
        due = [each for each in wanted if each.dialled_at is None and each.due_at <= now]
        room = MAX_DIALLED - sum(each.dialled_at is not None for each in self._targets.values())
        chosen = sorted(due, key=lambda target: target.due_at)[:room]
        for target in chosen:
            target.dialled_at = now
        return chosen

    def surplus(self, connected: Collection[bytes]) -> Iterator[bytes]:
        """Yields the nodes to hang up on. A stream that the other side dialled is for it to end."""
        for peers in self._closest_first():
            for node, targets in [peer for peer in peers if peer[0] in connected][PEERS:]:
                if any(each.dialled_at is not None for each in targets):
                    yield node

    def finish(self, target: Target, was_connected: bool, now: float) -> None:
        """Records that an attempt or its stream has ended, and sets the time of the next."""
        assert target.dialled_at is not None
        if was_connected and now - target.dialled_at >= STEADY_SECONDS:
            target.failures = 0
        target.is_silent = not was_connected
        silent = sum(each.is_silent for each in self._targets.values())
        longest = MAX_RETRY_SECONDS * max(1, silent / PEERS)
        delay = back_off(FIRST_RETRY_SECONDS, longest, target.failures)
        target.failures += 1
        target.due_at = now + delay * (0.5 + self._jitter() / 2)
        target.dialled_at = None

    def hurry(self, addresses: Collection[Address]) -> None:
        """Makes these addresses due at once, as when they have just been announced."""
        for address in addresses:
            if target := self._targets.get(address):
                target.due_at = 0.0

    def _closest_first(self) -> Iterator[list[tuple[bytes, list[Target]]]]:
        """Yields the nearby peers and then the others, closest first, each with its targets."""
        by_node = defaultdict(list)
        for address, target in self._targets.items():
            by_node[target.node or sha256(str(address).encode()).digest()].append(target)
        peers = sorted(by_node.items(), key=lambda peer: distance(self._node, peer[0]))
        for is_nearby in (True, False):
            yield [peer for peer in peers if any(each.is_nearby for each in peer[1]) == is_nearby]
