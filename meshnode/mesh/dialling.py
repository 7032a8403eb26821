"""Whom to dial, and when to try again. It has no I/O; the daemon does the dialling."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from meshnode.mesh.addresses import Address

FIRST_RETRY_SECONDS = 0.2
MAX_RETRY_SECONDS = 4.0
STEADY_SECONDS = 5.0  # a stream that lasted this long starts the back-off afresh
MAX_DIALLED = 64


@dataclass(slots=True)
class Target:
    address: Address
    node: bytes = b""  # who is thought to be there; empty if unknown
    claimed: bytes = b""  # who was last announced or remembered there
    failures: int = 0
    due_at: float = 0.0
    dialled_at: float | None = None  # while an attempt or its stream is under way
    problem: str = ""  # the last one logged


class Dialling:
    def __init__(self, jitter: Callable[[], float]) -> None:
        self._jitter = jitter  # from 0 to 1, so that nodes do not retry in step
        self._targets: dict[Address, Target] = {}

    def start(
        self, known: Mapping[Address, bytes], connected: Collection[bytes], now: float
    ) -> list[Target]:
        """The targets to dial now. Each must be given back to `finish`."""
        self._targets = {
            address: target
            for address, target in self._targets.items()
            if address in known or target.dialled_at is not None
        }
        for address, node in known.items():
            target = self._targets.setdefault(address, Target(address))
            if node and node != target.claimed and target.dialled_at is None:
                target.node = target.claimed = node
        idle = [target for target in self._targets.values() if target.dialled_at is None]
        due = [each for each in idle if each.due_at <= now and each.node not in connected]
        room = MAX_DIALLED - (len(self._targets) - len(idle))
        chosen = sorted(due, key=lambda target: target.due_at)[:room]
        for target in chosen:
            target.dialled_at = now
        return chosen

    def finish(self, target: Target, was_connected: bool, now: float) -> None:
        assert target.dialled_at is not None
        if was_connected and now - target.dialled_at >= STEADY_SECONDS:
            target.failures = 0
        delay = min(FIRST_RETRY_SECONDS * 2 ** min(target.failures, 16), MAX_RETRY_SECONDS)
        target.failures += 1
        target.due_at = now + delay * (0.5 + self._jitter() / 2)
        target.dialled_at = None

    def hurry(self, addresses: Collection[Address]) -> None:
        """These were just announced, so there is no point in waiting."""
        for address in addresses:
            if target := self._targets.get(address):
                target.due_at = 0.0
