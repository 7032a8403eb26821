"""The one long-running process of a node, and how to start and stop it. Nothing here is public."""

__all__: list[str] = []
