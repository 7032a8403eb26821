"""Episodes: texts from conversations, as events, with an index of their words and their entities.

An episode's `owner` is the user whose private one it is. A shared one has none.
"""

import sqlite3
from collections.abc import Iterable, Sequence

from meshnode.log.entries import Entry
from meshnode.log.projections import Projection, Skipped
from meshnode.search import word_tables

EPISODE = "conversation.episode"

_SCHEMA = (
    """
    CREATE TABLE episodes_items (
        position     INTEGER PRIMARY KEY,
        id           BLOB NOT NULL,
        at           INTEGER NOT NULL,
        owner        TEXT NOT NULL,
        source       TEXT NOT NULL,      -- turn, summary, introspection, enrichment or entity
        name         TEXT NOT NULL,      -- of what it is about, which several may be
        conversation TEXT NOT NULL,
        has_text     INTEGER NOT NULL
    )
    """,
    "CREATE INDEX episodes_by_name ON episodes_items (name)",
    "CREATE INDEX episodes_by_source ON episodes_items (owner, source, at)",
    *word_tables("episodes"),
    """
    CREATE TABLE episodes_mentions (
        entity   TEXT NOT NULL,          -- the folded name
        position INTEGER NOT NULL,
        spelling TEXT NOT NULL,
        kind     TEXT NOT NULL,
        found_by TEXT NOT NULL,          -- memory, model or user
        PRIMARY KEY (entity, position, spelling)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX episodes_mentions_by_item ON episodes_mentions (position)",
    """
    CREATE TABLE episodes_aliases (
        alias    TEXT NOT NULL,          -- both are folded names
        entity   TEXT NOT NULL,
        position INTEGER NOT NULL,
        PRIMARY KEY (alias, entity, position)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX episodes_aliases_by_entity ON episodes_aliases (entity)",
    "CREATE TABLE episodes_vectors (position INTEGER PRIMARY KEY, vector BLOB NOT NULL)",  # a cache
)

_DUMPS = (
    "SELECT id, at, owner, source, name, conversation FROM episodes_items WHERE {} ORDER BY id",
    """
    SELECT id, entity, spelling, kind, found_by FROM episodes_mentions
    JOIN episodes_items USING (position) WHERE {} ORDER BY 1, 2, 3
    """,
    """
    SELECT id, alias, entity FROM episodes_aliases
    JOIN episodes_items USING (position) WHERE {} ORDER BY 1, 2, 3
    """,
)


def _apply(db: sqlite3.Connection, arrived: Sequence[Entry]) -> list[Skipped]:
    from meshnode.conversations import episodes

    return episodes.apply(db, arrived)


def _retract(db: sqlite3.Connection, purged: Sequence[Entry], through: int) -> list[Skipped]:
    from meshnode.conversations import episodes

    episodes.retract(db, purged)
    return []


def _dump(db: sqlite3.Connection, local: bool) -> Iterable[object]:
    for query in _DUMPS:
        yield from db.execute(query.format("(owner != '') = ?"), (local,))


PROJECTION = Projection(
    "episodes", 2, (EPISODE,), _SCHEMA, _apply, _dump, is_deferred=True, retract=_retract
)
