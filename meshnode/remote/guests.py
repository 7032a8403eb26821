"""How those who are no members use the chain: as extra recipients, and by letters.

A *letter* is a link that anyone who knows the mesh's id may seal to the members. The exchange
carries it without looking inside, so whoever takes it must check who wrote it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

MAX_LETTER_BYTES = 900_000
MAX_OPEN_LETTERS = 256


@dataclass(frozen=True, slots=True)
class Guests:
    """An exchange's hooks. It calls each after it has read the chain, and maybe more than once."""

    # More keys with which this node reads, such as its invitation's.
    keys: Sequence[X25519PrivateKey] = ()
    # Returns the public X25519 keys that may read beside the members'.
    recipients: Callable[[], Iterable[bytes]] = tuple
    # Acts on a letter, and returns True if it is still open. An open one survives compaction, and
    # is offered again when the chain or the log changes. What it appends goes in the same exchange.
    on_letter: Callable[[bytes], bool] = lambda letter: True
    # Returns the letters that this node wants in the chain. Each is pushed once, and again if the
    # chain has been replaced or rewound.
    outbox: Callable[[], Iterable[bytes]] = tuple
