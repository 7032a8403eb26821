"""A node's private keys. All derive from one secret, so one file is its whole identity.

The cryptography library is slow to import, so it loads when a key is first used.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from meshnode.base.hashes import sha256
from meshnode.errors import StorageError

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

SECRET_BYTES = 32
NODE_ID_BYTES = 16


def node_id(signing_key: bytes) -> bytes:
    """Returns the id of the node that has this public signing key."""
    return sha256(signing_key).digest()[:NODE_ID_BYTES]


def p256_key(secret: bytes) -> "EllipticCurvePrivateKey":
    """Derives a TLS key. It is P-256, because gRPC's handshake fails with Ed25519."""
    from cryptography.hazmat.primitives.asymmetric import ec

    curve = ec.SECP256R1()
    return ec.derive_private_key(int.from_bytes(secret) % (curve.group_order - 1) + 1, curve)


class Keys:
    """One node's keys, each derived when it is first used.

    `known_public_key` spares a process that only reads from loading the secret at all.
    """

    def __init__(self, load_secret: Callable[[], bytes], known_public_key: bytes = b"") -> None:
        self._load_secret = load_secret
        self._known_public_key = known_public_key

    @cached_property
    def public_key(self) -> bytes:
        """The Ed25519 key by which the log knows this node."""
        return self._known_public_key or self._signing.public_key().public_bytes_raw()

    def sign(self, message: bytes) -> bytes:
        """Returns this node's signature of `message`."""
        return self._signing.sign(message)

    @cached_property
    def encryption(self) -> "X25519PrivateKey":
        """The key that decrypts what is sent to this member alone."""
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        return X25519PrivateKey.from_private_bytes(self.derive("encryption"))

    @cached_property
    def tls(self) -> "EllipticCurvePrivateKey":
        """The key of this node's own certificate."""
        return p256_key(self.derive("tls"))

    @cached_property
    def authority(self) -> "EllipticCurvePrivateKey":
        """The key that signs others' certificates, if this member is an admin."""
        return p256_key(self.derive("authority"))

    @cached_property
    def _signing(self) -> "Ed25519PrivateKey":
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        key = Ed25519PrivateKey.from_private_bytes(self.derive("signing"))
        if self._known_public_key not in (b"", key.public_key().public_bytes_raw()):
            raise StorageError(
                "the key file belongs to another node than the database beside it;"
                " restore both from the same backup"
            )
        return key

    def derive(self, purpose: str) -> bytes:
        """Returns 32 secret bytes, which tell nothing about those for another purpose."""
        return sha256(f"meshnode {purpose} key\0".encode() + self._load_secret()).digest()
