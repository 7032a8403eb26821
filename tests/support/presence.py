from contextlib import closing

from meshnode.presence.edits import OpenEditStore


def hear(store, *edits):
    """Makes these the only edits of other nodes in the store, as a daemon does."""
    by_node = {e.node: frozenset(each for each in edits if each.node == e.node) for e in edits}
    with closing(OpenEditStore(store.path)) as opened:
        opened.mirror(by_node)
