"""What both sides of a gRPC connection share: its options, and how messages are sent on it."""

from collections.abc import Iterable, Iterator

from google.protobuf.message import Message

from meshnode.errors import InputError
from meshnode.mesh import peer_pb2
from meshnode.mesh.addresses import Address
from meshnode.mesh.proxy import Proxy
from meshnode.mesh.sync.frames import MAX_FRAME_BYTES

SERVICE = "meshnode.mesh.Peer"

MAX_ASK_BYTES = 64 << 20  # of an ephemeral node's request, or of the answer to it
_PIECE_BYTES = 256 << 10

# A dead link is noticed after at most the sum of these two.
_PING_EVERY_MS = 3000
_PING_TIMEOUT_MS = 5000  # anything that arrives meanwhile counts as an answer
# The ping's own answer may wait behind megabytes on a slow link.
_PING_ANSWER_MS = 600_000

# Each of these options has a default that would hurt.
_BOTH_SIDES = (
    ("grpc.max_receive_message_length", MAX_FRAME_BYTES),
    ("grpc.keepalive_time_ms", _PING_EVERY_MS),
    ("grpc.keepalive_timeout_ms", _PING_TIMEOUT_MS),
    ("grpc.http2.ping_timeout_ms", _PING_ANSWER_MS),
    ("grpc.http2.max_pings_without_data", 0),
)

SERVER_OPTIONS = (
    *_BOTH_SIDES,
    ("grpc.so_reuseport", 0),  # or two nodes would silently share a port
    ("grpc.http2.min_ping_interval_without_data_ms", _PING_EVERY_MS // 3),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.server_handshake_timeout_ms", 10_000),
    ("grpc.max_connection_idle_ms", 30_000),
)

CLIENT_OPTIONS = (
    *_BOTH_SIDES,
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
    # Each attempt gets a connection of its own, free of the back-off of earlier ones.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.min_reconnect_backoff_ms", 5000),  # despite its name, the time allowed for connecting
)


def tunnel_options(proxy: Proxy, peer: Address) -> list[tuple[str, str]]:
    """Returns the options with which a channel to `proxy` asks it for a tunnel to `peer`.

    With `grpc.http_proxy` instead, gRPC would parse the password, and obey `no_proxy`.
    """
    options = [("grpc.http_connect_server", str(peer))]
    if proxy.login:
        options.append(("grpc.http_connect_headers", f"Proxy-Authorization:{proxy.authorization}"))
    return options


def encode(message: Message) -> bytes:
    return message.SerializeToString()


def to_pieces(content: bytes) -> Iterator[peer_pb2.Piece]:
    """Cuts an ephemeral node's request, or the answer, to the size of gRPC's messages."""
    _check_size(content)
    starts = range(0, len(content), _PIECE_BYTES)
    return (peer_pb2.Piece(content=content[start : start + _PIECE_BYTES]) for start in starts)


def from_pieces(pieces: Iterable[peer_pb2.Piece]) -> bytes:
    """Joins what `to_pieces` cut. Raises InputError as soon as it is too large."""
    content = bytearray()
    for piece in pieces:
        content += piece.content
        _check_size(content)
    return bytes(content)


def _check_size(content: bytes | bytearray) -> None:
    if len(content) > MAX_ASK_BYTES:
        mebibytes = MAX_ASK_BYTES >> 20
        raise InputError(
            f"an ephemeral node sends or receives at most {mebibytes} MiB at once; split it"
        )
