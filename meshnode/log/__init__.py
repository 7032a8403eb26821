"""The signed log: events, commits, their SQLite store, and the projections built from them.

The layers above import from its modules. Nothing here is public API.
"""

__all__: list[str] = []
