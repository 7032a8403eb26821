"""The outside of a link: content encrypted under a fresh key, which is wrapped to each recipient.

The host sees random bytes, their size and the number of recipients. `docs/remote-protocol.md` has
the layout.
"""

import hmac
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from hashlib import sha256

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from meshnode.errors import PeerError

VERSION = 1
KEY_BYTES = 32

_MAGIC = b"MNRB"
_HEADER = struct.Struct(">4sBB16s32sH")  # magic, version, kind, label, one-time key, slots
_TAG_BYTES = 16
_SLOT_BYTES = KEY_BYTES + _TAG_BYTES
_MARK_BYTES = 16
_CHECKSUM_BYTES = 8
_NONCE = bytes(12)  # Each key encrypts once.

Randomness = Callable[[int], bytes]


class Kind(IntEnum):
    """What an envelope holds."""

    BUNDLE = 0  # commits, from a member
    LETTER = 1  # anything, from someone who is no member


class BadBundleError(PeerError):
    """A link holds nothing of use. The message completes "it ..."."""


class ForeignBundleError(BadBundleError):
    """A link is whole, and belongs to another mesh."""


class NewerBundleError(BadBundleError):
    """A link is whole and of this mesh, in a format that this version does not know."""


@dataclass(frozen=True, slots=True)
class Envelope:
    """An envelope of our mesh that is whole, and not yet opened."""

    kind: Kind
    label: bytes  # Tells which key opens it: see `label_of`.
    sender: bytes  # A public X25519 key that is used once.
    slots: bytes  # The key, wrapped to each recipient.
    header: bytes  # All that comes before the ciphertext.
    ciphertext: bytes

    def unwrap(self, private_keys: Iterable[X25519PrivateKey]) -> bytes | None:
        """Returns the envelope's key, or None if it is wrapped to none of these."""
        for private in private_keys:
            with suppress(ValueError):
                secret = private.exchange(X25519PublicKey.from_public_bytes(self.sender))
                wrapper = _wrapper(secret, self.sender, private.public_key().public_bytes_raw())
                for start in range(0, len(self.slots), _SLOT_BYTES):
                    with suppress(InvalidTag):
                        return wrapper.decrypt(_NONCE, self.slots[start : start + _SLOT_BYTES], b"")
        return None

    def open(self, key: bytes) -> bytes:
        """Returns the content, or raises BadBundleError."""
        if label_of(key) == self.label:
            with suppress(InvalidTag):
                return ChaCha20Poly1305(key).decrypt(_NONCE, self.ciphertext, self.header)
        raise BadBundleError("has been altered")


def label_of(key: bytes) -> bytes:
    """Returns the public name of an envelope's key."""
    return sha256(b"meshnode remote label\0" + key).digest()[:16]


def overhead(recipients: int) -> int:
    """Returns the most bytes that an envelope adds to its content."""
    return _HEADER.size + recipients * _SLOT_BYTES + _TAG_BYTES + _MARK_BYTES + _CHECKSUM_BYTES


def seal(
    mesh: bytes,
    kind: Kind,
    key: bytes,
    content: bytes,
    recipients: Iterable[bytes],
    random: Randomness,
) -> bytes:
    """Encrypts `content` under a fresh `key`, for the holders of these public X25519 keys.

    A recipient whose key is malformed is left out, so that it cannot stop the others.
    """
    one_time = X25519PrivateKey.from_private_bytes(random(KEY_BYTES))
    sender = one_time.public_key().public_bytes_raw()
    slots = []
    for recipient in recipients:
        with suppress(ValueError):
            secret = one_time.exchange(X25519PublicKey.from_public_bytes(recipient))
            slots.append(_wrapper(secret, sender, recipient).encrypt(_NONCE, key, b""))
    header = _HEADER.pack(_MAGIC, VERSION, kind, label_of(key), sender, len(slots))
    header += b"".join(sorted(slots))
    sealed = header + ChaCha20Poly1305(key).encrypt(_NONCE, content, header)
    sealed += _mark(mesh, sealed)
    return sealed + _checksum(sealed)


def parse(mesh: bytes, data: bytes) -> Envelope:
    """Reads the outside of a link, or raises BadBundleError."""
    if not data.startswith(_MAGIC):
        raise BadBundleError("is not a bundle")
    marked, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
    if len(data) < overhead(0) or _checksum(marked) != checksum:
        raise BadBundleError("is truncated or damaged")
    sealed, mark = marked[:-_MARK_BYTES], marked[-_MARK_BYTES:]
    if not hmac.compare_digest(_mark(mesh, sealed), mark):
        raise ForeignBundleError("belongs to another mesh")
    _, version, kind, label, sender, count = _HEADER.unpack_from(sealed)
    if version != VERSION or kind not in list(Kind):
        raise NewerBundleError("comes from a newer meshnode; upgrade meshnode to read it")
    end = _HEADER.size + count * _SLOT_BYTES
    if end > len(sealed):
        raise BadBundleError("is truncated or damaged")
    slots = sealed[_HEADER.size : end]
    return Envelope(Kind(kind), label, sender, slots, sealed[:end], sealed[end:])


def _wrapper(secret: bytes, sender: bytes, recipient: bytes) -> ChaCha20Poly1305:
    derivation = HKDF(SHA256(), KEY_BYTES, sender + recipient, b"meshnode remote slot")
    return ChaCha20Poly1305(derivation.derive(secret))


def _mark(mesh: bytes, sealed: bytes) -> bytes:
    """Tells those who know the mesh's id that an envelope is that mesh's, and others nothing."""
    return hmac.digest(b"meshnode remote mark\0" + mesh, sealed, "sha256")[:_MARK_BYTES]


def _checksum(data: bytes) -> bytes:
    return sha256(data).digest()[:_CHECKSUM_BYTES]
