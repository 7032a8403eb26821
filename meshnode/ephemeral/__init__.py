"""Nodes that keep no history, such as CI jobs, and the side of a durable peer that serves them."""

from meshnode.ephemeral.node import EphemeralNode

__all__ = ["EphemeralNode"]
