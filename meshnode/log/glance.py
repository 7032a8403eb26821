"""A quick look at a node's tables, for a hook that can tell from them that it has nothing to do.

It imports next to nothing, and repairs nothing: whoever gets no answer here opens the node.
"""

import os
import sqlite3
from collections.abc import Callable, Collection
from contextlib import closing

_CURRENT = """
    SELECT projection FROM cursors WHERE position >= (SELECT max(position) FROM events)
"""


def confirms(
    database: os.PathLike[str],
    projections: Collection[str],
    test: Callable[[sqlite3.Connection], bool],
) -> bool:
    """Whether `test` holds in a snapshot in which the named projections have read the whole log.

    It is False too if one of them is behind, or the file cannot be read at once.
    """
    try:
        with closing(sqlite3.connect(database, timeout=0, isolation_level=None)) as db:
            db.execute("BEGIN")
            current = {name for (name,) in db.execute(_CURRENT)}
            return current.issuperset(projections) and test(db)
    except sqlite3.Error:
        return False
