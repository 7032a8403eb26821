"""Commits: one transaction's events, signed by their author and linked to all it had seen."""

from typing import NamedTuple, Protocol

from meshnode.errors import InputError, PeerError
from meshnode.log.events import Event

MAX_COMMIT_BYTES = 4 << 20
MAX_COMMIT_EVENTS = 4096
# A long call becomes several commits of about this size, so that peers apply it in short steps.
_COMMIT_EVENTS = 256
_COMMIT_BYTES = 256 << 10
_ROOM_FOR_PARENTS = 64 << 10


class InvalidCommitError(PeerError):
    """A commit is forged, truncated, oversized or from another mesh."""


class Signer(Protocol):
    """What the log needs of the node's keys, which belong to the layer above."""

    @property
    def public_key(self) -> bytes: ...

    def sign(self, message: bytes) -> bytes: ...


class SignedCommit(NamedTuple):
    """A commit's bytes, exactly as its author made them. A purged payload is None."""

    body: bytes
    signature: bytes
    payloads: tuple[bytes | None, ...]

    @property
    def size(self) -> int:
        return len(self.body) + sum(map(len, filter(None, self.payloads)))

    def check_size(self) -> None:
        """Raises InputError if it has too many bytes or events."""
        if self.size > MAX_COMMIT_BYTES or len(self.payloads) > MAX_COMMIT_EVENTS:
            limits = f"{MAX_COMMIT_BYTES:,} bytes or {MAX_COMMIT_EVENTS:,} events"
            raise InputError(f"it exceeds {limits}")


class Commit(NamedTuple):
    """A commit, parsed."""

    id: bytes
    author: bytes  # an Ed25519 public key
    sequence: int
    previous: bytes  # empty in an author's first commit
    parents: tuple[bytes, ...]  # `previous` is among them
    depth: int
    at: int
    events: tuple[Event, ...]
    signed: SignedCommit
    guest: bytes = b""  # the ephemeral member whose events these are

    def invalid(self, reason: str) -> InvalidCommitError:
        return InvalidCommitError(f"commit {self.id.hex()[:12]} {reason}")


class Place(NamedTuple):
    """Where a commit stands in this node's log. A parent's position is below its children's."""

    position: int
    author: bytes
    sequence: int
    depth: int


def check_lineage(commit: Commit, places: dict[bytes, Place], mesh: bytes) -> None:
    """Checks what a commit claims about its parents, all of which must be in `places`."""
    if not commit.parents:
        if commit.id != mesh:
            raise commit.invalid("starts another mesh")
        return
    if commit.depth != 1 + max([places[parent].depth for parent in commit.parents]):
        raise commit.invalid("has a depth that does not follow from its parents")
    sequence = 0
    if commit.previous:
        previous = places[commit.previous]
        if previous.author != commit.author:
            raise commit.invalid("continues the chain of another author")
        sequence = previous.sequence + 1
    if commit.sequence != sequence:
        raise commit.invalid(f"has sequence number {commit.sequence} where {sequence} is due")


def one_group(events: list[Event]) -> list[list[Event]]:
    size_limit = MAX_COMMIT_BYTES - _ROOM_FOR_PARENTS
    if len(events) > MAX_COMMIT_EVENTS or sum(event.size for event in events) > size_limit:
        raise InputError(
            f"one transaction holds at most {MAX_COMMIT_EVENTS:,} events and {size_limit:,} bytes;"
            " split it"
        )
    return [events] if events else []


def small_groups(events: list[Event]) -> list[list[Event]]:
    groups: list[list[Event]] = []
    size = _COMMIT_BYTES
    for event in events:
        if size >= _COMMIT_BYTES or len(groups[-1]) == _COMMIT_EVENTS:
            groups.append([])
            size = 0
        groups[-1].append(event)
        size += event.size
    return groups
