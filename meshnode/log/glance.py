"""A quick look at a node's tables, for a hook that can tell from them that it has nothing to do.

It imports next to nothing, and repairs nothing: whoever gets no answer here opens the node.
"""

import os
import sqlite3
from collections.abc import Callable, Collection
from contextlib import closing

from meshnode.errors import MeshnodeError

_CURRENT = """
    SELECT projection, version FROM cursors WHERE position >= (SELECT max(position) FROM events)
"""


def confirms(
    database: os.PathLike[str],
    projections: Collection[tuple[str, int]],
    test: Callable[[sqlite3.Connection], bool],
) -> bool:
    """Whether `test` holds in a snapshot in which the projections have read the whole log.

    They are given by their keys. It is False too if one is behind, or the file cannot be read now.
    """
    try:
        with closing(sqlite3.connect(database, timeout=0, isolation_level=None)) as db:
            db.execute("BEGIN")
            return set(db.execute(_CURRENT)).issuperset(projections) and test(db)
    except (sqlite3.Error, MeshnodeError):
        return False
