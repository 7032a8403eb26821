"""The signed log: events, commits, their SQLite store, and the projections built from them.

An event is one thing that happened, named by the hash of its content. A commit carries some events,
is signed by its author, and names the commits that the author had seen; those that no other names
are the heads. A position numbers events, or commits, in the order in which they reached this node.
A projection is a set of tables computed from the events. A fact is a named value outside the log.

Only this package has SQL on its tables. The layers above import from its modules, and nothing here
is public API.
"""

__all__: list[str] = []
