"""Whom to dial, when to try again, and when to hang up. It has no I/O.

A *target* is an address to dial. A peer is *closer* if its `distance` from this node is smaller,
which has nothing to do with the network. It is *nearby* if mDNS announces it, and *learned* if only
its route tells of it.

1. A node wants a stream to each of its `PEERS` closest peers that answer. So a small mesh is full.
2. A peer that does not answer is passed over for the next, and is tried again while it is closer.
3. Nearby peers, learned ones and the others are counted apart, so that a crowd never displaces the
   hub that leads elsewhere.
4. A node hangs up a stream that it dialled once it is connected to `PEERS` closer peers.
5. Many learned addresses never answer, so they are tried less often, and never crowd out the rest.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from hashlib import sha256

from meshnode.base.retry import back_off
from meshnode.mesh.addresses import Address
from meshnode.mesh.routes import Lead
from meshnode.mesh.sync_point import distance

PEERS = 12
FIRST_RETRY_SECONDS = 0.2
MAX_RETRY_SECONDS = 4.0  # for up to `PEERS` silent addresses; more of them take turns
STEADY_SECONDS = 5.0  # a stream that lasted this long starts the back-off afresh
MAX_LEARNED_RETRY_SECONDS = 30.0  # likewise
MAX_DIALLED = 64
MAX_LEARNED_DIALLED = 32  # of those


@dataclass(slots=True)
class Target:
    """An address, and how dialling it has gone."""

    address: Address
    node: bytes = b""  # who is thought to be there; empty if unknown
    claimed: bytes = b""  # who was last announced or remembered there
    is_nearby: bool = False  # announced by mDNS
    is_learned: bool = False  # from a route, so only `node` may answer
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
        self._targets: dict[Address | Lead, Target] = {}  # members may share a private address

    def know(
        self,
        remembered: Mapping[Address, bytes],
        announced: Mapping[Address, bytes],
        learned: Collection[Lead] = (),
    ) -> None:
        """Takes all the addresses that there are to dial, each with its node if that is known."""
        known = {**remembered, **announced}
        leads = dict.fromkeys(lead for lead in learned if lead[0] not in known)
        self._targets = {
            key: target
            for key, target in self._targets.items()
            if key in known or key in leads or target.dialled_at is not None
        }
        for lead in leads:
            self._targets.setdefault(lead, Target(*lead, is_learned=True))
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
        due.sort(key=lambda target: target.due_at)
        busy = [each for each in self._targets.values() if each.dialled_at is not None]
        room = MAX_LEARNED_DIALLED - sum(each.is_learned for each in busy)
        learned = [each for each in due if each.is_learned][:room]
        chosen = ([each for each in due if not each.is_learned] + learned)[
            : MAX_DIALLED - len(busy)
        ]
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
        alike = [each for each in self._targets.values() if each.is_learned == target.is_learned]
        longest = MAX_LEARNED_RETRY_SECONDS if target.is_learned else MAX_RETRY_SECONDS
        longest *= max(1, sum(each.is_silent for each in alike) / PEERS)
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
        """Yields each group of peers, closest first, each peer with its targets."""
        by_node = defaultdict(list)
        for target in self._targets.values():
            by_node[target.node or sha256(str(target.address).encode()).digest()].append(target)
        peers = sorted(by_node.items(), key=lambda peer: distance(self._node, peer[0]))
        for group in range(3):
            yield [peer for peer in peers if min(map(_group, peer[1])) == group]


def _group(target: Target) -> int:
    return 0 if target.is_nearby else 2 if target.is_learned else 1
