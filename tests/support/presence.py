"""Edits as the hooks record them, and as a node shows them."""

from contextlib import closing

from meshnode.base.times import system_clock
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.presence.edits import HERE, Edit, EditStore, OpenEditStore


def edit(file, at, **fields):
    return Edit(HERE, "c1", "claude", "main", file, ("login",), at)._replace(**fields)


def share(path, is_on=True):
    config.store(Folder(path).config, "presence", str(is_on))


def record(path, *files, **fields):
    now = system_clock()
    EditStore(Folder(path).presence).record([edit(each, now, **fields) for each in files], now)
    Folder(path).ring()


def of_others(path):
    """The current edits that the node in this folder has from its peers."""
    edits = EditStore(Folder(path).presence).current(system_clock())
    return [each for each in edits if each.node != HERE]


def shown(path):
    return {each.file for each in of_others(path)}


def hear(store, *edits):
    """Makes these the only edits of other nodes in the store, as a daemon does."""
    by_node = {e.node: frozenset(each for each in edits if each.node == e.node) for e in edits}
    with closing(OpenEditStore(store.path)) as opened:
        opened.mirror(by_node)
