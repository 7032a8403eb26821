"""What a token's holder leaves on the remote: a request to join, or a job's writes.

A letter is a signature by the token's key, and then the token's fingerprint and a compressed body.
"""

import zlib
from collections.abc import Mapping

from meshnode.log import signatures
from meshnode.team.keys import Keys
from meshnode.team.shared_invitations import SharedInvitation

MAX_BODY_BYTES = 16 << 20

NOTHING_THERE = (
    "the remote holds nothing of this token's mesh; ask a member to run `meshnode sync`, and try"
    " again, or for a new token if the mesh no longer uses this remote"
)

_SIGNATURE_BYTES = 64
_FINGERPRINT_BYTES = 32


def write(mesh: bytes, fingerprint: bytes, keys: Keys, body: bytes) -> bytes:
    """Returns a letter in the name of a token."""
    content = fingerprint + zlib.compress(body)
    return keys.sign(_statement(mesh, content)) + content


def read(
    mesh: bytes, invitations: Mapping[bytes, SharedInvitation], letter: bytes
) -> tuple[SharedInvitation, bytes] | None:
    """Returns a letter's invitation and body, or None unless a holder of one of these wrote it."""
    signature, content = letter[:_SIGNATURE_BYTES], letter[_SIGNATURE_BYTES:]
    invitation = invitations.get(content[:_FINGERPRINT_BYTES])
    if not invitation or not signatures.is_signed_by(
        invitation.signing_key, signature, _statement(mesh, content)
    ):
        return None
    inflater = zlib.decompressobj()
    try:
        body = inflater.decompress(content[_FINGERPRINT_BYTES:], MAX_BODY_BYTES)
    except zlib.error:
        return None
    return (invitation, body) if inflater.eof else None


def _statement(mesh: bytes, content: bytes) -> bytes:
    return b"meshnode letter\0" + mesh + content
