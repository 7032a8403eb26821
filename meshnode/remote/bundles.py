"""The inside of a member's link: a signed piece of a compressed batch of commits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntFlag
from hashlib import sha256

import zstandard

from meshnode.log import codec, signatures
from meshnode.log.commits import Commit, InvalidCommitError, SignedCommit, Signer
from meshnode.log.events import ID_BYTES, split_ids
from meshnode.remote.envelope import KEY_BYTES, BadBundleError

MAX_BATCH_BYTES = 8 << 20  # compressed or not

_SIGNATURE_BYTES = 64
_LENGTH_BYTES = 4
_FINGERPRINT_BYTES = 8
_FIELDS = 8


class Flag(IntFlag):
    """What a bundle says about its place in the chain."""

    NONE = 0
    UNFINISHED = 1  # Its batch goes on in the next bundle.
    COMPACTED = 2  # It is of the push that started the chain.
    PURGES = 4  # Its batch has a purge, whose target an earlier bundle may hold.
    ERASED = 8  # Its batch has an event without its payload.


@dataclass(frozen=True, slots=True)
class Bundle:
    """What a member puts in one link."""

    signer: bytes  # A member's signing key.
    flags: Flag
    previous: tuple[bytes, ...]  # The keys of the bundles that it builds on: most often one.
    parent: str  # If it builds on none, the id of the link that it was pushed onto.
    heads: tuple[bytes, ...]  # Of the commits in its batch and in all that it builds on.
    readers: tuple[bytes, ...]  # The fingerprints of its recipients.
    introduction: bytes  # The signer's admission, if the earlier bundles lack it.
    piece: bytes  # Of a compressed batch. Empty if it only hands on the keys.


def fingerprint(recipient: bytes) -> bytes:
    """Returns a short name for a public encryption key."""
    return sha256(recipient).digest()[:_FINGERPRINT_BYTES]


def encode(bundle: Bundle) -> bytes:
    """Returns a bundle's fields, each after its length."""
    fields = (
        bundle.signer,
        bytes([bundle.flags]),
        b"".join(bundle.previous),
        bundle.parent.encode(),
        b"".join(bundle.heads),
        b"".join(bundle.readers),
        bundle.introduction,
        bundle.piece,
    )
    return b"".join(len(field).to_bytes(_LENGTH_BYTES) + field for field in fields)


def overhead(bundle: Bundle) -> int:
    """Returns how many bytes a bundle takes once signed, without its piece."""
    return _SIGNATURE_BYTES + len(encode(bundle)) - len(bundle.piece)


def sign(signer: Signer, mesh: bytes, key: bytes, bundle: Bundle) -> bytes:
    """Returns the content for the envelope that `key` opens."""
    fields = encode(bundle)
    return signer.sign(_statement(mesh, key, fields)) + fields


def verify(mesh: bytes, key: bytes, content: bytes) -> Bundle:
    """Reads what `sign` wrote, or raises BadBundleError. The signer may yet be no member."""
    signature, rest = content[:_SIGNATURE_BYTES], content[_SIGNATURE_BYTES:]
    signer, flags, previous, parent, heads, readers, introduction, piece = _fields(rest)
    if not signatures.is_signed_by(signer, signature, _statement(mesh, key, rest)):
        raise BadBundleError("is forged")
    if len(flags) != 1 or len(previous) % KEY_BYTES or len(heads) % ID_BYTES:
        raise BadBundleError("is malformed")
    return Bundle(
        signer,
        Flag(flags[0]),
        split_ids(previous, KEY_BYTES),
        parent.decode(errors="replace"),
        split_ids(heads),
        split_ids(readers, _FINGERPRINT_BYTES),
        introduction,
        piece,
    )


def compress(commits: Iterable[SignedCommit]) -> bytes:
    """Returns commits as one compressed batch."""
    return zstandard.compress(codec.pack(commits))


def unpack(pieces: Sequence[bytes], mesh: bytes) -> list[Commit]:
    """Returns the authenticated commits of a batch, or raises BadBundleError."""
    if not (batch := b"".join(pieces)):
        return []
    try:
        # The library allocates whatever size the frame states, so that is checked first.
        if not 0 <= zstandard.frame_content_size(batch) <= MAX_BATCH_BYTES:
            raise BadBundleError(f"does not unpack to at most {MAX_BATCH_BYTES:,} bytes")
        return codec.unpack(zstandard.decompress(batch), mesh)
    except zstandard.ZstdError:
        raise BadBundleError("holds a batch that is truncated or garbled") from None
    except InvalidCommitError as error:
        raise BadBundleError(f"is invalid: {error}") from None


def _fields(data: bytes) -> list[bytes]:
    """Returns the fields that this version knows. A later one may add more after them."""
    fields, end = [], 0
    for _ in range(_FIELDS):
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(data[end:start])
        if end > len(data):
            raise BadBundleError("is malformed")
        fields.append(data[start:end])
    return fields


def _statement(mesh: bytes, key: bytes, fields: bytes) -> bytes:
    return b"meshnode bundle\0" + mesh + key + sha256(fields).digest()
