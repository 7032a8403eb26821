"""Follows files through renames and deletions.

A file's *lineage* is what became of it: still there, deleted, or renamed. The log holds the commits
of every branch, so the reader's work tree decides first: a file that is there has kept its name,
and one that is not follows a rename to a file that is. Otherwise the newest commit that names it
decides. Git dates commits to the second, so on a tie a removal counts as the later one.
"""

import sqlite3
from collections.abc import Mapping

from meshnode.base import times
from meshnode.code.tree import WorkTree
from meshnode.memory.names import Entity
from meshnode.memory.projection import NEVER
from meshnode.memory.timeline import Timeline
from meshnode.memory.vocabulary import Kind, Pace

MAX_NAMES = 8  # of one file; older ones are not followed

_FATE = """
    SELECT max(removed), max(changed) FROM memory_files WHERE key = :key AND local <= :local
"""
_COMMITTED = f"""
    SELECT at FROM memory_observations
    WHERE key = :key AND local <= :local AND pace = {Pace.COMMITS:d}
"""
_RENAMED_TO = """
    SELECT new FROM memory_renames
    WHERE old = :key AND local <= :local AND at >= (
        SELECT max(removed) FROM memory_files WHERE key = :key AND local <= :local
    )
    ORDER BY at DESC, new
"""
_EVER_RENAMED_TO = """
    SELECT new FROM memory_renames WHERE old = :key AND local <= :local ORDER BY at DESC, new
"""
_FILE_NAME = f"""
    SELECT name FROM memory_entities WHERE key = :key AND local <= :local AND kind = '{Kind.FILE}'
"""
_RENAMED_FROM = """
    SELECT old, at FROM memory_renames WHERE new = :key AND local <= :local ORDER BY at DESC, old
"""


class Lineage:
    """The lineage of each file, for one question.

    Files go by their entities' keys. The key of anything else has one name, and is never gone.
    """

    def __init__(
        self, db: sqlite3.Connection, timeline: Timeline, with_private: bool, tree: WorkTree | None
    ) -> None:
        self._tree = tree
        self._db = db
        self._timeline = timeline
        self._local = int(with_private)
        self._has_renames = db.execute("SELECT 1 FROM memory_renames").fetchone() is not None
        self._present: dict[int, bool | None] = {}
        self._latest: dict[int, int] = {}
        self._removed: dict[int, bool] = {}
        self._names: dict[int, dict[int, int]] = {}

    def is_in_tree(self, key: int) -> bool | None:
        """Whether the work tree has the file. None with no tree, or if the key is no known file."""
        if self._tree is None:
            return None
        if key not in self._present:
            row = self._ask(_FILE_NAME, key).fetchone()
            self._present[key] = self._tree.has(row[0]) if row else None
        return self._present[key]

    def introduce(self, file: Entity) -> None:
        """Gives the name of a file's key. A rename alone does not store its old name."""
        if self._tree is not None:
            self._present[file.key] = self._tree.has(file.name)

    def is_elsewhere(self, key: int, beside: int) -> bool:
        """Whether the work tree lacks a file, although it has the file `beside`.

        A tree that has neither may be another project's, and so says nothing.
        """
        return bool(self.is_in_tree(beside)) and self.is_in_tree(key) is False

    def is_gone(self, key: int) -> bool:
        """Whether the file was deleted or renamed, and is not in the work tree."""
        return self._is_removed(key) and not self.is_in_tree(key)

    def _is_removed(self, key: int) -> bool:
        """Whether the newest commit that names the file deleted it or renamed it."""
        if key not in self._removed:
            removed, changed = self._ask(_FATE, key).fetchone()
            self._removed[key] = removed not in (None, NEVER) and self._is_last(
                key, removed, changed
            )
        return self._removed[key]

    def _is_last(self, key: int, removed: int, changed: int) -> bool:
        counted = self._timeline.counted
        if self._timeline.is_misdated(changed):  # it may stand before another commit
            changed = max(counted(at) for (at,) in self._ask(_COMMITTED, key) if at != removed)
        return counted(removed) >= changed

    def current(self, key: int) -> int:
        """The file's name in the work tree, or else its latest name."""
        if not self._has_renames:
            return key
        if key not in self._latest:
            found = self._name_in_tree(key)
            self._latest[key] = self._name_in_log(key) if found is None else found
        return self._latest[key]

    def _name_in_tree(self, key: int) -> int | None:
        """The nearest name that the work tree has, among those that any branch gave the file."""
        if self._tree is None:
            return None
        names = [key]
        for name in names:  # it grows, breadth first
            later = [new for (new,) in self._ask(_EVER_RENAMED_TO, name) if new not in names]
            if name == key and not later:
                return key
            if self.is_in_tree(name):
                return name
            # After a plain deletion, the name last meant a new file, which went nowhere.
            if not self._is_removed(name) or self._ask(_RENAMED_TO, name).fetchone():
                names += later[: MAX_NAMES - len(names)]
        return None

    def _name_in_log(self, key: int) -> int:
        passed = [key]
        while self.is_gone(passed[-1]) and len(passed) < MAX_NAMES:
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
                    if self.is_elsewhere(key, beside=old):  # in this tree, it was not renamed
                        continue
                    if old not in names and len(names) < MAX_NAMES:
                        is_taken = self.current(old) != key
                        until = self._timeline.counted(at) + times.SECOND
                        names[old] = until if is_taken else times.LATEST
                        pending.append(old)
        return self._names[key]

    def _ask(self, query: str, key: int) -> sqlite3.Cursor:
        return self._db.execute(query, {"key": key, "local": self._local})
