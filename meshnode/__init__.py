"""Shared memory and durable work for a team's coding agents, peer to peer."""

from meshnode.base import lazy
from meshnode.base.lean_typing import TYPE_CHECKING
from meshnode.errors import (
    ConflictError,
    ForbiddenError,
    InputError,
    MembershipError,
    MeshnodeError,
    NotFoundError,
    PeerError,
    SecretWarning,
    StorageError,
)

if TYPE_CHECKING:
    from meshnode.ephemeral import EphemeralNode
    from meshnode.feed.activity import Activity
    from meshnode.feed.events import Events, FeedEvent
    from meshnode.feed.notices import Notice
    from meshnode.local.api_tokens import Tokens
    from meshnode.local.sharing import Sharing
    from meshnode.local.status import PeerStatus, RemoteStatus, Status
    from meshnode.log.audit import Verification
    from meshnode.node.api import Node
    from meshnode.node.network import Network
    from meshnode.node.remote import Remote
    from meshnode.node.settings import MeshSettings
    from meshnode.remote.exchange import Exchanged
else:
    __getattr__ = lazy.exports(
        __name__,
        {
            ".ephemeral": "EphemeralNode",
            ".feed.activity": "Activity",
            ".feed.events": "Events FeedEvent",
            ".feed.notices": "Notice",
            ".local.api_tokens": "Tokens",
            ".local.sharing": "Sharing",
            ".local.status": "PeerStatus RemoteStatus Status",
            ".log.audit": "Verification",
            ".node.api": "Node",
            ".node.network": "Network",
            ".node.remote": "Remote",
            ".node.settings": "MeshSettings",
            ".remote.exchange": "Exchanged",
        },
    )

__all__ = [
    "Activity",
    "ConflictError",
    "EphemeralNode",
    "Events",
    "Exchanged",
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
    "Remote",
    "RemoteStatus",
    "SecretWarning",
    "Sharing",
    "Status",
    "StorageError",
    "Tokens",
    "Verification",
]
