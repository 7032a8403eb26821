"""The hash functions of `hashlib`, for the modules that hooks import.

Importing `hashlib` loads OpenSSL, which takes a quarter as long as starting Python. BLAKE2 does not
come from there, and most hooks never need SHA-256.
"""

from _blake2 import blake2b
from functools import cache

from meshnode.base.lean_typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable
    from hashlib import _Hash

__all__ = ["blake2b", "sha256"]


def sha256(content: bytes) -> "_Hash":
    return _load_sha256()(content)


@cache
def _load_sha256() -> "Callable[[bytes], _Hash]":
    import hashlib

    return hashlib.sha256
