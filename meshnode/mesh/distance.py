"""A fixed, random-looking distance between nodes, by which a large mesh thins out its links.

It is the same from both ends and on every node, so nodes agree on their links without a word, and
one that comes or goes changes only its own. Links between the closest few form a random graph,
which is connected and has short paths.
"""

from hashlib import blake2b

from meshnode.mesh.sync_point import SHORT_ID_BYTES


def distance(one: bytes, other: bytes) -> bytes:
    """Returns bytes that sort the closest pairs first. It takes node ids or short ids."""
    pair = sorted((one[:SHORT_ID_BYTES], other[:SHORT_ID_BYTES]))
    return blake2b(b"".join(pair), digest_size=8).digest()
