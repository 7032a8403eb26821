"""An invitation as one pasteable word.

It is `meshnode1_` and then, in URL-safe base64, a zlib stream of fields that each follow a
two-byte length. The stream's checksum catches a token that was mistyped or cut short.
"""

import base64
import re
import zlib
from dataclasses import dataclass

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from meshnode import times
from meshnode.errors import InputError
from meshnode.log.events import ID_BYTES
from meshnode.team.certificates import Credentials
from meshnode.team.keys import NODE_ID_BYTES, SECRET_BYTES, p256_key

VERSION = 1
MAX_TOKEN_LENGTH = 8192

_MAX_CONTENT_BYTES = 16384


@dataclass(frozen=True, slots=True)
class Invitation:
    mesh: bytes
    inviter: bytes  # a node id
    expires_at: int
    root: x509.Certificate
    guest: x509.Certificate
    guest_secret: bytes
    addresses: tuple[str, ...]

    @property
    def credentials(self) -> Credentials:
        return Credentials((self.root,), p256_key(self.guest_secret), (self.guest,))


def encode(invitation: Invitation) -> str:
    fields = (
        invitation.mesh,
        invitation.inviter,
        invitation.expires_at.to_bytes(8),
        invitation.root.public_bytes(Encoding.DER),
        invitation.guest.public_bytes(Encoding.DER),
        invitation.guest_secret,
        " ".join(invitation.addresses).encode(),
    )
    content = b"".join(len(field).to_bytes(2) + field for field in fields)
    packed = base64.urlsafe_b64encode(zlib.compress(content, 9)).rstrip(b"=")
    return f"meshnode{VERSION}_{packed.decode()}"


def decode(token: str) -> Invitation:
    """Forgives what chat and mail do to a long word: quotes around it, line breaks inside."""
    match = len(token) <= MAX_TOKEN_LENGTH and re.fullmatch(
        r"meshnode(\d{1,4})_(.*)", "".join(token.split()).strip("\ufeff'\"`")
    )
    if not match:
        raise InputError(
            "this is not a meshnode invitation; paste the token that `meshnode invite` printed"
        )
    if int(match[1]) > VERSION:
        raise InputError("this invitation comes from a newer meshnode; upgrade meshnode")
    try:
        return _invitation(_fields(match[2]))
    except (ValueError, zlib.error, x509.InvalidVersion):
        raise InputError(
            "this invitation is wrong: it was mistyped or cut short; copy the whole token again"
        ) from None


def _fields(packed: str) -> list[bytes]:
    inflater = zlib.decompressobj()
    content = inflater.decompress(base64.urlsafe_b64decode(packed + "=="), _MAX_CONTENT_BYTES)
    if not inflater.eof or inflater.unused_data:
        raise ValueError("not one whole stream")
    fields = []
    while content:
        end = 2 + int.from_bytes(content[:2])
        fields.append(content[2:end])
        content = content[end:]
    return fields


def _invitation(fields: list[bytes]) -> Invitation:
    mesh, inviter, expires, root, guest, secret, addresses, *_ = fields
    expires_at = int.from_bytes(expires)
    sizes = (len(mesh), len(inviter), len(secret))
    if sizes != (ID_BYTES, NODE_ID_BYTES, SECRET_BYTES) or expires_at > times.LATEST:
        raise ValueError("a field is out of range")
    return Invitation(
        mesh,
        inviter,
        expires_at,
        x509.load_der_x509_certificate(root),
        x509.load_der_x509_certificate(guest),
        secret,
        tuple(addresses.decode().split()),
    )
