"""What commits say became of each file: still there, deleted, or renamed.

A file is gone if its newest commit removed it. Git dates commits to the second, so on a tie the
removal counts as the later one.
"""

import sqlite3
from collections.abc import Mapping

from meshnode.base import times

MAX_NAMES = 8  # of one file; older ones are not followed

_FATE = """
    SELECT max(removed) >= max(changed) FROM memory_files WHERE key = :key AND local <= :local
"""
_RENAMED_TO = """
    SELECT new FROM memory_renames
    WHERE old = :key AND local <= :local AND at >= (
        SELECT max(removed) FROM memory_files WHERE key = :key AND local <= :local
    )
    ORDER BY at DESC, new
"""
_RENAMED_FROM = """
    SELECT old, at FROM memory_renames WHERE new = :key AND local <= :local ORDER BY at DESC, old
"""


class Lineage:
    """Follows files through renames and deletions.

    Files go by their entities' keys. The key of anything else has one name, and is never gone.
    """

    def __init__(self, db: sqlite3.Connection, with_private: bool) -> None:
        self._db = db
        self._local = int(with_private)
        self._has_renames = db.execute("SELECT 1 FROM memory_renames").fetchone() is not None
        self._gone: dict[int, bool] = {}
        self._names: dict[int, dict[int, int]] = {}

    def is_gone(self, key: int) -> bool:
        """Whether the newest commit that names the file deleted it or renamed it."""
        if key not in self._gone:
            self._gone[key] = bool(self._ask(_FATE, key).fetchone()[0])
        return self._gone[key]

    def current(self, key: int) -> int:
        """The file's latest name."""
        passed = [key]
        while self._has_renames and self.is_gone(passed[-1]) and len(passed) < MAX_NAMES:
            row = self._ask(_RENAMED_TO, passed[-1]).fetchone()
            if row is None:
                break
            if row[0] in passed:  # renamed and back within a second
                return min(passed[passed.index(row[0]) :])
            passed.append(row[0])
        return passed[-1]

    def names(self, key: int) -> Mapping[int, int]:
        """The file's own name and its earlier ones, each with the time up to which it meant it.

        A name goes on meaning the renamed file, unless a new file has taken it.
        """
        if key not in self._names:
            names = self._names[key] = {key: times.LATEST}
            pending = [key] if self._has_renames else []
            while pending:
                for old, at in self._ask(_RENAMED_FROM, pending.pop(0)).fetchall():
                    if old not in names and len(names) < MAX_NAMES:
                        is_taken = self.current(old) != key
                        names[old] = at + times.SECOND if is_taken else times.LATEST
                        pending.append(old)
        return self._names[key]

    def _ask(self, query: str, key: int) -> sqlite3.Cursor:
        return self._db.execute(query, {"key": key, "local": self._local})
