"""Verifies that a commit was signed by its author, for this mesh.

`codec.parse` has checked its hashes before, and `Log.receive` checks its parents and its author's
membership after.
"""

from collections.abc import Sequence

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from meshnode.log.commits import Commit
from meshnode.log.events import ID_BYTES


def authenticate(commits: Sequence[Commit], mesh: bytes) -> None:
    """Verifies one signature for each author and branch.

    An id covers a whole commit, so by naming `previous` an author vouches for all of that chain.
    """
    vouched = {(commit.author, commit.previous) for commit in commits}
    for commit in commits:
        if (commit.author, commit.id) in vouched:
            continue
        statement = signed_bytes(mesh, commit.parents, commit.signed.body)
        if not is_signed_by(commit.author, commit.signed.signature, statement):
            raise commit.invalid("is forged, or was signed for another mesh")


def is_signed_by(public_key: bytes, signature: bytes, message: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True


def signed_bytes(mesh: bytes, parents: tuple[bytes, ...], body: bytes) -> bytes:
    """Returns what an author signs. A mesh's first commit is signed before the mesh has an id."""
    return b"meshnode commit\0" + (mesh if parents else bytes(ID_BYTES)) + body
