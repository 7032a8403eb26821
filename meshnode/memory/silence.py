"""Tells that a file's hint is empty, with a few statements and far fewer imports than a hint takes.

Most files that an agent reads have nothing to be told. This looks for whatever `query/hints.py`
could make a line of, whether or not that has faded or been forgotten. So a new source of a hint's
lines needs a look here too.
"""

import sqlite3

from meshnode.code import reverts
from meshnode.code.tree import WorkTree
from meshnode.memory import note_candidates, note_tables, projection
from meshnode.memory.names import Entity, readings
from meshnode.memory.rows import file_key
from meshnode.memory.vocabulary import NOTE_PACES, Kind

PROJECTIONS = (projection.PROJECTION, note_tables.PROJECTION)  # those that it reads

_PACES = ", ".join(f"{each:d}" for each in NOTE_PACES)
_HAS_NOTE_EDGE = f"""
    SELECT 1 FROM memory_edges WHERE source = :key AND pace IN ({_PACES})
    UNION ALL
    SELECT 1 FROM memory_edges WHERE target = :key AND pace IN ({_PACES})
"""
_KEYS_IT_HAS_HAD = """
    WITH RECURSIVE keys (key) AS (
        VALUES (?) UNION SELECT old FROM memory_renames JOIN keys ON new = key
    )
    SELECT key FROM keys
"""


def is_certain(db: sqlite3.Connection, tree: WorkTree, name: str) -> bool:
    """Whether the hint on a file of the tree has no line and withholds no note."""
    file, *others = readings(name, None)
    if file.kind is not Kind.FILE or not tree.has(file.name) or _may_mean(db, others):
        return False
    keys = {key for (key,) in db.execute(_KEYS_IT_HAS_HAD, (file.key,))}
    if any(db.execute(_HAS_NOTE_EDGE, {"key": key}).fetchone() for key in keys):
        return False
    query = "SELECT name FROM memory_entities WHERE key = ?"
    names = [name for key in keys for (name,) in db.execute(query, (key,))]
    if note_tables.has_notes(db) and note_candidates.of_file(db, tree, file.name, names).events:
        return False
    reverted = reverts.standing(tree) if names else ()  # a revert is told only of a known file
    return keys.isdisjoint(file_key(name) for each in reverted for name in each.files)


def _may_mean(db: sqlite3.Connection, others: list[Entity]) -> bool:
    """Whether anything but the file is known by its name."""
    query = "SELECT 1 FROM memory_observations WHERE key = ?"
    return any(
        db.execute(query, (each.key,)).fetchone()
        or (each.kind is Kind.CONCEPT and note_tables.spellings(db, each.name, True))
        for each in others
    )
