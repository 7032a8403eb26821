"""Private mail is sealed with HPKE (RFC 9180) to the key in its recipient's admission.

The sender's id is part of the context, so a message that another member posts anew does not open.
"""

import base64

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from meshnode.errors import InputError

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)


def seal(text: str, recipient_key: bytes, sender: bytes) -> str:
    try:
        key = X25519PublicKey.from_public_bytes(recipient_key)
        return base64.b64encode(_SUITE.encrypt(text.encode(), key, _context(sender))).decode()
    except ValueError:
        raise InputError("that member has no usable key for private mail") from None


def unseal(body: str, key: X25519PrivateKey, sender: bytes) -> str | None:
    try:
        return _SUITE.decrypt(base64.b64decode(body), key, _context(sender)).decode()
    except (InvalidTag, ValueError):
        return None


def _context(sender: bytes) -> bytes:
    return b"meshnode mail\0" + sender
