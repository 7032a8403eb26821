"""The index of notes: what each is about, and which others it replaces or confirms.

A note is a learning, a decision or an abandoned approach. Its `data` may have these fields too:

    anchor     the code that it describes; see `code/anchors.py`
    replaces   the ids of the notes that it replaces, and of those that they had replaced
    confirms   the id of the note that it repeats, for the code as it then was

A malformed one of these is ignored, as it is by nodes that do not know it. `notes.py` reads this.
"""

import re
import sqlite3
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from meshnode.errors import InputError
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.log.projections import Projection, Skipped, dump_tables
from meshnode.memory.occurrences import Data, canonical_data, kind_of
from meshnode.memory.vocabulary import Kind, OccurrenceType

TYPES = (OccurrenceType.LEARNING, OccurrenceType.DECISION, OccurrenceType.APPROACH_ABANDONED)
MAX_REPLACED = 64  # by one note
IS_GLOB = "subject GLOB '*[*?[{]*'"

_SCHEMA = (
    """
    CREATE TABLE notes_events (
        position INTEGER PRIMARY KEY,
        id       BLOB NOT NULL,
        note     BLOB NOT NULL,          -- its own id, or that of the note that it confirms
        local    INTEGER NOT NULL,
        kind     TEXT NOT NULL,
        at       INTEGER NOT NULL,
        subject  TEXT NOT NULL,
        symbol   TEXT                    -- the last part of the anchored symbol's name
    )
    """,
    "CREATE INDEX notes_events_by_note ON notes_events (note)",
    "CREATE INDEX notes_events_by_time ON notes_events (at)",
    "CREATE INDEX notes_events_by_subject ON notes_events (subject, at)",
    f"CREATE INDEX notes_events_of_globs ON notes_events (subject) WHERE {IS_GLOB}",
    "CREATE INDEX notes_events_by_symbol ON notes_events (symbol) WHERE symbol IS NOT NULL",
    """
    CREATE TABLE notes_replacements (
        position INTEGER NOT NULL,       -- of the replacement
        replaced BLOB NOT NULL,
        PRIMARY KEY (position, replaced)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX notes_replacements_by_replaced ON notes_replacements (replaced)",
    """
    CREATE TABLE notes_concepts (        -- those that a note names as its subject or target
        position INTEGER NOT NULL,
        name     TEXT NOT NULL,
        folded   TEXT NOT NULL,          -- without letter case
        local    INTEGER NOT NULL,
        PRIMARY KEY (position, name)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX notes_concepts_by_folded ON notes_concepts (folded, name, local)",
)
_TABLES = ("notes_events", "notes_replacements", "notes_concepts")
_DUMPS = (
    "SELECT id, note, kind, at, subject, symbol FROM notes_events WHERE local = ? ORDER BY id",
    """
    SELECT id, replaced FROM notes_replacements JOIN notes_events USING (position)
    WHERE local = ? ORDER BY id, replaced
    """,
    "SELECT name FROM notes_concepts WHERE local = ? ORDER BY name",
)


def data_in(entry: Entry) -> Data:
    """A note event's canonical data. Raises InputError if that is malformed."""
    return canonical_data(OccurrenceType(entry.kind), decode_payload(entry.payload or b""))


def replaced_by(data: Data) -> list[bytes]:
    """The ids of the notes that a note with this data replaces."""
    given = data.get("replaces")
    return [*filter(None, map(_id, given[:MAX_REPLACED]))] if isinstance(given, list) else []


def anchored_symbol(data: Data) -> str | None:
    """The name of the symbol that a note with this data was attached to, if any."""
    anchor = data.get("anchor")
    symbol = anchor.get("symbol") if isinstance(anchor, dict) else None
    return symbol if isinstance(symbol, str) and symbol and symbol.isprintable() else None


def spellings(db: sqlite3.Connection, concept: str, with_private: bool) -> list[str]:
    """The ways in which notes spell a concept, which differ in letter case alone."""
    query = "SELECT DISTINCT name FROM notes_concepts WHERE folded = ? AND local <= ? ORDER BY name"
    return [name for (name,) in db.execute(query, (concept.casefold(), with_private))]


def _id(value: object) -> bytes | None:
    is_id = isinstance(value, str) and re.fullmatch("[0-9a-f]{64}", value)
    return bytes.fromhex(str(value)) if is_id else None


def _apply(db: sqlite3.Connection, arrived: Sequence[Entry]) -> list[Skipped]:
    for entry in arrived:
        if entry.payload is not None:
            with suppress(InputError):  # the memory's projection reports it
                _add(db, entry, data_in(entry))
    return []


def _add(db: sqlite3.Connection, entry: Entry, data: Data) -> None:
    position, note = entry.position, _id(data.get("confirms")) or entry.id
    symbol = (anchored_symbol(data) or "").rpartition(".")[2] or None
    db.execute(
        "INSERT OR IGNORE INTO notes_events VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        (position, entry.id, note, entry.local, entry.kind, entry.at, data["subject"], symbol),
    )
    for replaced in replaced_by(data):
        db.execute("INSERT OR IGNORE INTO notes_replacements VALUES (?, ?)", (position, replaced))
    type_ = OccurrenceType(entry.kind)
    ends = ["subject"] if type_ is OccurrenceType.APPROACH_ABANDONED else ["subject", "target"]
    for end in ends:
        if end in data and kind_of(type_, data, end) is Kind.CONCEPT:
            row = (position, data[end], data[end].casefold(), entry.local)
            db.execute("INSERT OR IGNORE INTO notes_concepts VALUES (?, ?, ?, ?)", row)


def _retract(db: sqlite3.Connection, purged: Sequence[Entry], through: int) -> list[Skipped]:
    for table in _TABLES:
        db.executemany(f"DELETE FROM {table} WHERE position = ?", [(e.position,) for e in purged])
    return []


PROJECTION = Projection(
    name="notes",
    version=1,
    kinds=tuple(each.value for each in TYPES),
    schema=_SCHEMA,
    apply=_apply,
    dump=partial(dump_tables, _DUMPS),
    retract=_retract,
)
