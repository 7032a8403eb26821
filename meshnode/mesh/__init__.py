"""Sync between peers: the protocol as a machine with no I/O, its gRPC transport, and mDNS."""

from meshnode.mesh.sync_point import Progress, Standing

__all__ = ["Progress", "Standing"]
