"""Shared memory and durable work for a team's coding agents, peer to peer."""

from typing import TYPE_CHECKING

from meshnode.errors import (
    InputError,
    MembershipError,
    MeshnodeError,
    NotFoundError,
    PeerError,
    StorageError,
)

if TYPE_CHECKING:
    from meshnode.node import Node
else:

    def __getattr__(name: str) -> object:
        # Loaded on first use, so that `meshnode.dag` and `meshnode --help` start quickly.
        if name != "Node":
            raise AttributeError(f"module 'meshnode' has no attribute {name!r}")
        from meshnode.node import Node

        return Node


__all__ = [
    "InputError",
    "MembershipError",
    "MeshnodeError",
    "Node",
    "NotFoundError",
    "PeerError",
    "StorageError",
]
