"""Tells without opening the node that its mesh has no remote. The end of each turn asks this."""

import os
import sqlite3

from meshnode.log import glance

PROJECTION_KEY = ("remotes", 1)  # `setting.py` has the rest of its definition


def is_certain(database: os.PathLike[str]) -> bool:
    """Whether no member has ever named a remote. If that is False, `setting.shared` knows more."""
    return glance.confirms(database, [PROJECTION_KEY], _has_none)


def _has_none(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM remotes_chosen").fetchone() is None
