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
    from meshnode.activity import Activity
    from meshnode.api_tokens import Tokens
    from meshnode.ephemeral import EphemeralNode
    from meshnode.feed import Events, FeedEvent
    from meshnode.log.audit import Verification
    from meshnode.network import Network
    from meshnode.node import Node
    from meshnode.notices import Notice
    from meshnode.settings import MeshSettings
    from meshnode.status import PeerStatus, Status
else:
    __getattr__ = lazy.exports(
        __name__,
        {
            ".activity": "Activity",
            ".api_tokens": "Tokens",
            ".ephemeral": "EphemeralNode",
            ".feed": "Events FeedEvent",
            ".log.audit": "Verification",
            ".network": "Network",
            ".node": "Node",
            ".notices": "Notice",
            ".settings": "MeshSettings",
            ".status": "PeerStatus Status",
        },
    )

__all__ = [
    "Activity",
    "ConflictError",
    "EphemeralNode",
    "Events",
    "FeedEvent",
    "ForbiddenError",
    "InputError",
    "MembershipError",
    "MeshSettings",
    "MeshnodeError",
    "Network",
    "Node",
    "NotFoundError",
    "Notice",
    "PeerError",
    "PeerStatus",
    "Status",
    "StorageError",
    "Tokens",
    "Verification",
]
