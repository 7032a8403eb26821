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
    from meshnode.ephemeral import EphemeralNode
    from meshnode.node import Node
else:

    def __getattr__(name: str) -> object:
        # Loaded on first use, so that `meshnode.dag` and `meshnode --help` start quickly.
        from importlib import import_module

        module = {"Node": "node", "EphemeralNode": "ephemeral"}.get(name)
        if module is None:
            raise AttributeError(f"module 'meshnode' has no attribute {name!r}")
        return getattr(import_module(f"meshnode.{module}"), name)


__all__ = [
    "EphemeralNode",
    "InputError",
    "MembershipError",
    "MeshnodeError",
    "Node",
    "NotFoundError",
    "PeerError",
    "StorageError",
]
