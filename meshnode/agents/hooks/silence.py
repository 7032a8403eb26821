"""Tells without opening a node that it has nothing to say on a file, as is so for most reads."""

import sqlite3
from pathlib import Path

from meshnode.base import times
from meshnode.code.tree import WorkTree
from meshnode.local.folder import Folder
from meshnode.log import glance
from meshnode.memory import silence
from meshnode.presence import claims
from meshnode.presence.edits import EditStore
from meshnode.records import tables


def is_certain(folder: Folder, top: Path, name: str) -> bool:
    """Whether a file has no hint, no claim and no recent edit. Nothing is kept of the answer."""
    now, tree = times.system_clock(), WorkTree(top, folder.path / "cache")

    def has_nothing(db: sqlite3.Connection) -> bool:
        return not claims.may_cover(db, now, name) and silence.is_certain(db, tree, f"./{name}")

    if any(each.file == name for each in EditStore(folder.presence).current(now)):
        return False
    read = [each.key for each in (*silence.PROJECTIONS, tables.PROJECTION)]
    return glance.confirms(folder.database, read, has_nothing)
