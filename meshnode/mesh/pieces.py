"""An ephemeral node's request, or the answer to it, cut to the size of gRPC's messages."""

from collections.abc import Iterable, Iterator

from meshnode.errors import InputError
from meshnode.mesh import peer_pb2

MAX_BYTES = 64 << 20

_PIECE_BYTES = 256 << 10


def split(content: bytes) -> Iterator[peer_pb2.Piece]:
    _check_size(content)
    starts = range(0, len(content), _PIECE_BYTES)
    return (peer_pb2.Piece(content=content[start : start + _PIECE_BYTES]) for start in starts)


def join(pieces: Iterable[peer_pb2.Piece]) -> bytes:
    content = bytearray()
    for piece in pieces:
        content += piece.content
        _check_size(content)
    return bytes(content)


def _check_size(content: bytes | bytearray) -> None:
    if len(content) > MAX_BYTES:
        raise InputError(
            f"an ephemeral node sends or receives at most {MAX_BYTES >> 20} MiB at once; split it"
        )
