"""`meshnode hook git`: imports newly pushed commits, without making git wait long.

The import runs in a process of its own, which goes on once the hook has stopped waiting. It stores
its progress in steps, so the next import takes up whatever it left.
"""

import os

from meshnode.base import system
from meshnode.base.text import one_line
from meshnode.errors import MeshnodeError
from meshnode.local.folder import Folder

WAIT_SECONDS = 2
IMPORT_SECONDS = 600  # ends one that hangs, as a partial clone's fetch may

_LOCK = "git-import.lock"


def import_commits(folder: str | None) -> None:
    """Imports into the repository's node, if there is one. Raises if that fails in time."""
    found = Folder.find(folder)
    if found.has_node and not found.is_personal:
        problem = system.run_forked(lambda: _import(found), WAIT_SECONDS, IMPORT_SECONDS)
        if problem is None:
            raise MeshnodeError("the import goes on in the background")
        if problem:
            raise MeshnodeError(problem)


def _import(folder: Folder) -> str:
    """Imports after any other hook's import has ended. Returns what went wrong, if anything."""
    from meshnode.node.api import Node

    try:
        system.try_lock(os.open(folder.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o600), waits=True)
        with Node.open(folder.path) as node:
            node.memory.import_git(pushed_only=True)
    except Exception as error:
        return one_line(str(error) or repr(error))
    return ""
