"""The frames of a sync stream, to and from bytes. `peer.proto` explains each field."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from itertools import islice
from typing import Any

import zstandard
from google.protobuf.message import DecodeError

from meshnode.base.text import one_line
from meshnode.errors import PeerError
from meshnode.log.commits import MAX_COMMIT_BYTES
from meshnode.log.events import ID_BYTES, split_ids
from meshnode.mesh import peer_pb2
from meshnode.mesh.presence_report import MAX_BODY_BYTES, Report
from meshnode.mesh.routes import MAX_ROUTES, Route
from meshnode.mesh.sync_point import SHORT_ID_BYTES, SyncPoint

PROTOCOL = 1
OLDEST_PROTOCOL = 1

BATCH_BYTES = 512 << 10  # a batch is full once it reaches this
MAX_FRAME_BYTES = MAX_COMMIT_BYTES + 6 * BATCH_BYTES  # also after decompression
MAX_CONTROL_BYTES = 256 << 10  # any frame but Commits: room for 3,000 authors
MAX_REPORTS = 7  # in one frame, which then fits those bytes

_WORTH_COMPRESSING_BYTES = 1024
_MAX_REASON_LENGTH = 300
_MAX_ROUTE_BYTES = 512
_MAX_REPORT_BYTES = MAX_BODY_BYTES + 128


class ProtocolError(PeerError):
    """The peer sent something that the protocol does not allow."""


@dataclass(frozen=True, slots=True)
class Hello:
    """The first frame each way: who the sender is, the proof of it, and what its log holds."""

    mesh: bytes
    instance: bytes
    attempt: int
    proof: bytes
    introduction: bytes
    wants_introduction: bool
    sync_point: SyncPoint
    neighbours: frozenset[bytes]
    clock: int
    once: bool
    routes: frozenset[Route] = frozenset()


@dataclass(frozen=True, slots=True)
class Commits:
    """A batch of commits, and how many more the sender has lined up."""

    batch: bytes
    remaining: int


@dataclass(frozen=True, slots=True)
class Ack:
    """The answer to a batch: how many of its commits were new."""

    stored: int


@dataclass(frozen=True, slots=True)
class Announcement:
    """What the sender's log holds and whom it is connected to, once it has nothing to send."""

    sync_point: SyncPoint
    neighbours: frozenset[bytes]
    wants_answered: int


@dataclass(frozen=True, slots=True)
class Want:
    """A request for every commit outside the history of `held`."""

    held: frozenset[bytes]


@dataclass(frozen=True, slots=True)
class Goodbye:
    """The last frame, with the reason for closing the stream."""

    reason: str
    is_fault: bool


@dataclass(frozen=True, slots=True)
class Routes:
    """Where members listen, as far as the sender has not yet said."""

    routes: frozenset[Route]


@dataclass(frozen=True, slots=True)
class Presence:
    """Members' reports of what their agents are editing."""

    reports: Sequence[Report]


Frame = Hello | Commits | Ack | Announcement | Want | Goodbye | Routes | Presence


def our_versions() -> peer_pb2.Versions:
    """Returns the range of protocols that this node speaks."""
    return peer_pb2.Versions(oldest=OLDEST_PROTOCOL, newest=PROTOCOL)


def check_versions(theirs: peer_pb2.Versions) -> None:
    """Raises ProtocolError unless the two nodes have a protocol in common."""
    if theirs.oldest > PROTOCOL or theirs.newest < OLDEST_PROTOCOL:
        older, newer = sorted((PROTOCOL, theirs.newest))
        raise ProtocolError(
            f"one node speaks protocol {older} and the other protocol {newer};"
            " upgrade meshnode on the older one"
        )


def encode(number: int, frame: Frame) -> bytes:
    """Returns a frame as bytes. `number` counts the frames sent on its stream, from 0."""
    message = peer_pb2.Frame(number=number)
    match frame:
        case Hello():
            message.hello.CopyFrom(peer_pb2.Hello(versions=our_versions(), **_plain_fields(frame)))
            message.hello.sync_point.CopyFrom(_encode_point(frame.sync_point))
            message.hello.neighbours = b"".join(sorted(frame.neighbours))
            message.hello.routes.extend(_encode_routes(frame.routes))
        case Commits(batch, remaining):
            is_large = len(batch) >= _WORTH_COMPRESSING_BYTES
            message.commits.compressed = is_large
            message.commits.batch = zstandard.compress(batch, 1) if is_large else batch
            message.commits.remaining = remaining
        case Ack(stored):
            message.ack.stored = stored
        case Announcement(point, neighbours, wants_answered):
            message.announcement.sync_point.CopyFrom(_encode_point(point))
            message.announcement.neighbours = b"".join(sorted(neighbours))
            message.announcement.wants_answered = wants_answered
        case Want(held):
            message.want.held = b"".join(sorted(held))
        case Goodbye(reason, is_fault):
            message.goodbye.reason = one_line(reason)[:_MAX_REASON_LENGTH]
            message.goodbye.is_fault = is_fault
        case Routes(routes):
            message.routes.routes.extend(_encode_routes(routes))
        case Presence(reports):
            for r in reports:
                message.presence.reports.add(
                    node=r.node, version=r.version, body=r.body, signature=r.signature, age=r.age
                )
    return message.SerializeToString()


def decode(data: bytes) -> tuple[int, Frame | None]:
    """Returns a frame's number and the frame, which is None for a kind from a later version."""
    if len(data) > MAX_FRAME_BYTES:
        raise ProtocolError(f"a frame is larger than {MAX_FRAME_BYTES:,} bytes")
    try:
        message = peer_pb2.Frame.FromString(data)
    except DecodeError:
        raise ProtocolError("a frame is truncated or garbled") from None
    if len(data) > MAX_CONTROL_BYTES and not message.HasField("commits"):
        raise ProtocolError(f"a frame without commits is larger than {MAX_CONTROL_BYTES:,} bytes")
    return message.number, _decode_kind(message)


def _decode_kind(message: peer_pb2.Frame) -> Frame | None:
    match message.WhichOneof("kind"):
        case "hello":
            hello = message.hello
            check_versions(hello.versions)
            point = _decode_point(hello.sync_point)
            neighbours = frozenset(split_ids(hello.neighbours, SHORT_ID_BYTES))
            routes, plain = _decode_routes(hello.routes), _plain_fields(hello)
            return Hello(sync_point=point, neighbours=neighbours, routes=routes, **plain)
        case "commits":
            commits = message.commits
            batch = _decompress(commits.batch) if commits.compressed else commits.batch
            return Commits(batch, commits.remaining)
        case "ack":
            return Ack(message.ack.stored)
        case "announcement":
            news = message.announcement
            neighbours = frozenset(split_ids(news.neighbours, SHORT_ID_BYTES))
            return Announcement(_decode_point(news.sync_point), neighbours, news.wants_answered)
        case "want":
            return Want(frozenset(split_ids(message.want.held)))
        case "goodbye":
            goodbye = message.goodbye
            return Goodbye(one_line(goodbye.reason[:_MAX_REASON_LENGTH]), goodbye.is_fault)
        case "routes":
            return Routes(_decode_routes(message.routes.routes))
        case "presence":
            return Presence(_decode_reports(message.presence.reports))
    return None


def _plain_fields(hello: Hello | peer_pb2.Hello) -> dict[str, Any]:
    """Returns the fields that are the same in a Hello and in its protobuf message."""
    names = {each.name for each in fields(Hello)} - {"sync_point", "neighbours", "routes"}
    return {name: getattr(hello, name) for name in names}


def _decompress(data: bytes) -> bytes:
    try:
        # The library allocates whatever size the frame states, so that is checked first.
        if not 0 <= zstandard.frame_content_size(data) <= MAX_FRAME_BYTES:
            raise ProtocolError(f"a batch does not unpack to at most {MAX_FRAME_BYTES:,} bytes")
        return zstandard.decompress(data)
    except zstandard.ZstdError:
        raise ProtocolError("a compressed batch is truncated or garbled") from None


def _encode_routes(routes: Iterable[Route]) -> list[peer_pb2.Route]:
    return [peer_pb2.Route(**asdict(each)) for each in sorted(routes, key=lambda each: each.node)]


def _decode_routes(messages: Iterable[peer_pb2.Route]) -> frozenset[Route]:
    """Reads as many routes as a node keeps, less any that are too large to be genuine."""
    return frozenset(
        Route(each.node, each.issued_at, tuple(each.addresses), each.signature)
        for each in islice(messages, MAX_ROUTES)
        if each.ByteSize() <= _MAX_ROUTE_BYTES
    )


def _decode_reports(messages: Iterable[peer_pb2.Report]) -> list[Report]:
    """Reads as many reports as a frame may have, less any that are too large."""
    return [
        Report(each.node, each.version, each.body, each.signature, each.age)
        for each in islice(messages, MAX_REPORTS)
        if len(each.node) + len(each.body) + len(each.signature) <= _MAX_REPORT_BYTES
    ]


def _encode_point(point: SyncPoint) -> peer_pb2.SyncPoint:
    heads, newest = point.pack()
    return peer_pb2.SyncPoint(heads=heads, newest=newest)


def _decode_point(message: peer_pb2.SyncPoint) -> SyncPoint:
    point = SyncPoint.unpack(message.heads, message.newest)
    if any(len(each) != ID_BYTES for each in (*point.heads, *point.newest.values())):
        raise ProtocolError("a sync point is truncated")
    return point
