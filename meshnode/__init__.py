"""Shared memory and durable work for a team's coding agents, peer to peer."""

from typing import TYPE_CHECKING

from meshnode import lazy
from meshnode.errors import (
    ConflictError,
    ForbiddenError,
    InputError,
    MembershipError,
    MeshnodeError,
    NotFoundError,
    PeerError,
    StorageError,
)

if TYPE_CHECKING:
    from meshnode.ephemeral import EphemeralNode
    from meshnode.node import Node
else:
    __getattr__ = lazy.exports(__name__, {"Node": "node", "EphemeralNode": "ephemeral"})

__all__ = [
    "ConflictError",
    "EphemeralNode",
    "ForbiddenError",
    "InputError",
    "MembershipError",
    "MeshnodeError",
    "Node",
    "NotFoundError",
    "PeerError",
    "StorageError",
]
