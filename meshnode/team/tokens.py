"""An invitation as one pasteable word.

It is `meshnode1_` and then, in base 62, a zlib stream of fields that each follow a two-byte
length. The stream's checksum catches a token that was mistyped or cut short. Base 62 has only
letters and digits: chat turns base64's `--` into a dash, and its `_` into italics.
"""

import re
import string
import zlib
from dataclasses import dataclass

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.log.events import ID_BYTES
from meshnode.team.certificates import Chain, Credentials
from meshnode.team.keys import NODE_ID_BYTES, SECRET_BYTES, p256_key

VERSION = 1
MAX_TOKEN_LENGTH = 8192

_MAX_CONTENT_BYTES = 16384
_DIGITS = string.digits + string.ascii_letters


@dataclass(frozen=True, slots=True)
class Invitation:
    """What a token holds: where the mesh is, and the credentials with which to call it."""

    mesh: bytes  # the id of its first commit
    inviter: bytes  # a node id
    expires_at: int  # in microseconds
    root: x509.Certificate  # by which the holder knows the mesh's nodes
    guest: x509.Certificate  # the certificate that the holder shows
    guest_secret: bytes  # from which the key of `guest` derives
    addresses: tuple[str, ...]  # of the inviter
    is_ephemeral: bool = False
    issuers: Chain = ()  # of the guest certificate; with these, every member accepts it
    is_personal: bool = False  # whether the mesh is one person's own
    remote: tuple[str, str] | None = None  # the URL and ref of the mesh's remote, both unchecked

    @property
    def credentials(self) -> Credentials:
        """The TLS credentials with which the token's holder connects."""
        return Credentials((self.root,), p256_key(self.guest_secret), (self.guest, *self.issuers))


def encode(invitation: Invitation) -> str:
    """Returns the token for an invitation."""
    fields = (
        invitation.mesh,
        invitation.inviter,
        invitation.expires_at.to_bytes(8),
        invitation.root.public_bytes(Encoding.DER),
        invitation.guest.public_bytes(Encoding.DER),
        invitation.guest_secret,
        " ".join(invitation.addresses).encode(),
        _flags(invitation),
        *(issuer.public_bytes(Encoding.DER) for issuer in invitation.issuers),
    )
    content = b"".join(len(field).to_bytes(2) + field for field in fields)
    return f"meshnode{VERSION}_{_to_digits(zlib.compress(content, 9))}"


def decode(token: str) -> Invitation:
    """Reads a token, or raises InputError.

    It forgives what chat and mail do to a long word: text before it, marks around and inside it.
    """
    match = len(token) <= MAX_TOKEN_LENGTH and re.search(
        "[Mm]eshnode([0-9]{1,4})_(.*)", re.sub("[^0-9A-Za-z_]", "", token)
    )
    if not match:
        raise InputError(
            "this is not a meshnode invitation; paste the token that `meshnode invite` printed"
        )
    if int(match[1]) > VERSION:
        raise InputError("this invitation comes from a newer meshnode; upgrade meshnode")
    try:
        return _invitation(_fields(_from_digits(match[2].replace("_", ""))))
    except (ValueError, zlib.error, x509.InvalidVersion):
        raise InputError(
            "this invitation is wrong: it was mistyped or cut short; copy the whole token again"
        ) from None


def _flags(invitation: Invitation) -> bytes:
    """Each flag is a small letter, which older readers look for anywhere in the field.

    So the remote, which follows `r`, is in capital hex digits.
    """
    flags = ("e" if invitation.is_ephemeral else "") + ("p" if invitation.is_personal else "")
    if invitation.remote:
        flags += "r" + "\n".join(invitation.remote).encode().hex().upper()
    return flags.encode()


def _remote(flags: bytes) -> tuple[str, str] | None:
    if not (match := re.search(rb"r([0-9A-F]*)", flags)):
        return None
    url, ref = bytes.fromhex(match[1].decode()).decode().split("\n")
    return url, ref


def _to_digits(data: bytes) -> str:
    number, digits = int.from_bytes(data), []
    while number:
        number, digit = divmod(number, len(_DIGITS))
        digits.append(_DIGITS[digit])
    return "".join(reversed(digits))


def _from_digits(digits: str) -> bytes:
    """Reads base 62. No leading zero byte is lost, since a zlib stream never starts with one."""
    number = 0
    for digit in digits:
        number = number * len(_DIGITS) + _DIGITS.index(digit)
    return number.to_bytes((number.bit_length() + 7) // 8)


def _fields(packed: bytes) -> list[bytes]:
    inflater = zlib.decompressobj()
    content = inflater.decompress(packed, _MAX_CONTENT_BYTES)
    if not inflater.eof or inflater.unused_data:
        raise ValueError("not one whole stream")
    fields = []
    while content:
        end = 2 + int.from_bytes(content[:2])
        fields.append(content[2:end])
        content = content[end:]
    return fields


def _invitation(fields: list[bytes]) -> Invitation:
    mesh, inviter, expires, root, guest, secret, addresses, flags, *issuers = fields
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
        b"e" in flags,
        tuple(map(x509.load_der_x509_certificate, issuers)),
        is_personal=b"p" in flags,
        remote=_remote(flags),
    )
