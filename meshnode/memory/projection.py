"""The knowledge graph's tables. `rows.py` fills them, and `retraction.py` undoes that.

Local and shared events never meet in one row.
"""

import sqlite3
from collections.abc import Sequence
from functools import partial

from meshnode.log.entries import Entry
from meshnode.log.projections import Projection, Skipped, apply_each, dump_tables
from meshnode.memory.marks import MarkType
from meshnode.memory.rows import NEVER as NEVER
from meshnode.memory.rows import NewRows
from meshnode.memory.rows import tie_of as tie_of
from meshnode.memory.vocabulary import OccurrenceType, Pace

CHANGED = "/memory/changed"  # a signal

URGENT = f"pace IN ({Pace.CI:d}, {Pace.CAUTION:d}, {Pace.DECIDED:d})"
# What is learned is mostly a text with one edge, so those edges need no index by target and time.
NOT_LEARNED = f"pace != {Pace.LEARNED:d}"

_SCHEMA = (
    """
    CREATE TABLE memory_observations (   -- all of them; a window is the end of a key's range
        key      INTEGER NOT NULL,       -- of an entity or an edge
        local    INTEGER NOT NULL,
        at       INTEGER NOT NULL,
        tie      INTEGER NOT NULL,       -- the first 8 bytes of the event's id, in the same order
        position INTEGER NOT NULL,       -- of the event
        type     INTEGER NOT NULL,       -- -1 for a mark
        pace     INTEGER NOT NULL,       -- -1 if it weakens
        strength REAL NOT NULL,          -- -1 for the type's default
        spread   INTEGER NOT NULL,
        PRIMARY KEY (key, local, at, tie, position)
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE memory_entities (
        key   INTEGER NOT NULL,
        local INTEGER NOT NULL,
        kind  TEXT NOT NULL,
        name  TEXT NOT NULL,             -- the least of its spellings
        PRIMARY KEY (key, local)
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE memory_edges (          -- once for each pace, so that fast ones bury no slow one
        source   INTEGER NOT NULL,
        target   INTEGER NOT NULL,
        relation INTEGER NOT NULL,
        pace     INTEGER NOT NULL,
        local    INTEGER NOT NULL,
        newest   INTEGER NOT NULL,       -- when it was last reinforced at this pace
        PRIMARY KEY (target, pace, source, relation, local)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX memory_edges_from ON memory_edges (source, pace, newest)",
    f"CREATE INDEX memory_edges_to ON memory_edges (target, pace, newest) WHERE {NOT_LEARNED}",
    f"CREATE INDEX memory_edges_urgent ON memory_edges (pace, newest) WHERE {URGENT}",
    """
    CREATE TABLE memory_files (          -- those that commits name
        key     INTEGER NOT NULL,
        local   INTEGER NOT NULL,
        stem    TEXT NOT NULL,
        changed INTEGER NOT NULL,        -- when a commit last left it in place
        removed INTEGER NOT NULL,        -- when one last deleted or renamed it
        PRIMARY KEY (key, local)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX memory_files_by_stem ON memory_files (stem, changed)",
    "CREATE INDEX memory_files_by_time ON memory_files (changed)",
    """
    CREATE TABLE memory_renames (
        old   INTEGER NOT NULL,
        new   INTEGER NOT NULL,
        local INTEGER NOT NULL,
        at    INTEGER NOT NULL,
        PRIMARY KEY (old, new, local)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX memory_renames_to ON memory_renames (new)",
    """
    CREATE TABLE memory_pins (           -- the last pin or unpin of each key
        key       INTEGER NOT NULL,
        local     INTEGER NOT NULL,
        at        INTEGER NOT NULL,
        tie       INTEGER NOT NULL,
        is_pinned INTEGER NOT NULL,
        source    INTEGER,               -- these three are NULL for an entity
        relation  INTEGER,
        target    INTEGER,
        PRIMARY KEY (key, local)
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE memory_forgotten (      -- each forget of a key, also if it has been undone
        key     INTEGER NOT NULL,
        local   INTEGER NOT NULL,
        mark    BLOB NOT NULL,           -- the id of the forget
        at      INTEGER NOT NULL,
        through INTEGER NOT NULL,
        PRIMARY KEY (key, local, mark)
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE memory_forgotten_events (  -- each forget of one event, likewise
        tie   INTEGER NOT NULL,          -- of the event that is hidden
        local INTEGER NOT NULL,
        mark  BLOB NOT NULL,
        PRIMARY KEY (tie, local, mark)
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE memory_unforgotten (
        mark  BLOB NOT NULL,             -- the id of the forget that is undone
        local INTEGER NOT NULL,
        event BLOB NOT NULL,             -- the one event for which it is; empty for all
        PRIMARY KEY (mark, local, event)
    ) WITHOUT ROWID
    """,
    """
    CREATE TABLE memory_notes (          -- learnings and abandoned approaches, for the briefing
        at       INTEGER NOT NULL,
        tie      INTEGER NOT NULL,
        position INTEGER NOT NULL,
        local    INTEGER NOT NULL,
        PRIMARY KEY (at, tie, position)
    ) WITHOUT ROWID
    """,
    "CREATE TABLE memory_totals (local INTEGER PRIMARY KEY, occurrences INTEGER NOT NULL)",
)

_DUMPS = (
    """
    SELECT key, at, tie, type, pace, strength, spread FROM memory_observations
    WHERE local = ? ORDER BY key, local, at, tie
    """,
    "SELECT * FROM memory_entities WHERE local = ? ORDER BY key",
    "SELECT * FROM memory_edges WHERE local = ? ORDER BY source, target, relation, pace",
    "SELECT * FROM memory_files WHERE local = ? ORDER BY key",
    "SELECT * FROM memory_renames WHERE local = ? ORDER BY old, new",
    "SELECT * FROM memory_pins WHERE local = ? ORDER BY key",
    "SELECT * FROM memory_forgotten WHERE local = ? ORDER BY key, mark",
    "SELECT * FROM memory_forgotten_events WHERE local = ? ORDER BY tie, mark",
    "SELECT * FROM memory_unforgotten WHERE local = ? ORDER BY mark, event",
    "SELECT at, tie FROM memory_notes WHERE local = ? ORDER BY at, tie",
    "SELECT * FROM memory_totals WHERE local = ?",
)


def _apply(db: sqlite3.Connection, entries: Sequence[Entry]) -> list[Skipped]:
    batch = NewRows()
    skipped = apply_each((each for each in entries if each.payload is not None), batch.add)
    batch.write(db)
    return skipped


def _retract(db: sqlite3.Connection, purged: Sequence[Entry], through: int) -> list[Skipped]:
    from meshnode.memory import retraction

    retraction.retract(db, purged, through)
    return []


PROJECTION = Projection(
    name="memory",
    version=5,
    kinds=tuple(each.value for each in (*OccurrenceType, *MarkType)),
    schema=_SCHEMA,
    apply=_apply,
    dump=partial(dump_tables, _DUMPS),
    retract=_retract,
)
