"""Sync between peers: the protocol as a machine with no I/O, its gRPC transport, and mDNS."""

from typing import TYPE_CHECKING

from meshnode.base import lazy

if TYPE_CHECKING:
    from meshnode.mesh.sync_point import Progress, Standing
else:
    __getattr__ = lazy.exports(__name__, {".sync_point": "Progress Standing"})

__all__ = ["Progress", "Standing"]
