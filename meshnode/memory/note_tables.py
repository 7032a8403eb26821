"""The index of notes: what each is about, and which others it replaces or confirms.

A note is a learning, a decision or an abandoned approach. Its `data` may have these fields too:

    anchor     the code that it describes; see `code/anchors.py`
    given      the short name by which its writer gave the subject, such as a symbol's
    replaces   the ids of the notes that it replaces, and of those that they had replaced
    confirms   the id of the note that it repeats, for the code as it then was

A malformed one of these is ignored, as it is by nodes that do not know it. `notes.py` reads this.
"""

import re
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.database import select_in
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.log.projections import Projection, Skipped, dump_tables
from meshnode.memory.occurrences import Data, canonical_data, kind_of
from meshnode.memory.vocabulary import Kind, OccurrenceType

TYPES = (OccurrenceType.LEARNING, OccurrenceType.DECISION, OccurrenceType.APPROACH_ABANDONED)
MAX_REPLACED = 64  # by one note
IS_PATTERN = "subject GLOB '*[*?[{:#]*'"  # maybe a glob, or an old `FILE::SYMBOL` or `FILE:LINE`

Row = tuple[int, int]  # the time that an event claims, and its position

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
        given    TEXT,                   -- without letter case
        symbol   TEXT,                   -- the anchored symbol's name
        body     TEXT                    -- its fingerprint, without its name if it has a body
    )
    """,
    "CREATE INDEX notes_events_by_note ON notes_events (note)",
    "CREATE INDEX notes_events_by_time ON notes_events (at)",
    "CREATE INDEX notes_events_by_subject ON notes_events (subject, at)",
    f"CREATE INDEX notes_events_of_patterns ON notes_events (subject) WHERE {IS_PATTERN}",
    "CREATE INDEX notes_events_by_symbol ON notes_events (symbol) WHERE symbol IS NOT NULL",
    "CREATE INDEX notes_events_by_body ON notes_events (body) WHERE body IS NOT NULL",
    "CREATE INDEX notes_events_by_given ON notes_events (given) WHERE given IS NOT NULL",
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
    """
    SELECT id, note, kind, at, subject, given, symbol, body FROM notes_events
    WHERE local = ? ORDER BY id
    """,
    """
    SELECT id, replaced FROM notes_replacements JOIN notes_events USING (position)
    WHERE local = ? ORDER BY id, replaced
    """,
    "SELECT name FROM notes_concepts WHERE local = ? ORDER BY name",
)


def data_in(entry: Entry) -> Data:
    """A note event's canonical data. Raises InputError if that is malformed."""
    return canonical_data(OccurrenceType(entry.kind), decode_payload(entry.payload or b""))


def text_of(type_: OccurrenceType, data: Data) -> str:
    """What a note says. For an abandoned approach, that is the approach and the reason."""
    is_abandoned = type_ is OccurrenceType.APPROACH_ABANDONED
    return f"{data['approach']}: {data['reason']}" if is_abandoned else str(data["text"])


def replaced_by(data: Data) -> list[bytes]:
    """The ids of the notes that a note with this data replaces."""
    given = data.get("replaces")
    return [*filter(None, map(_id, given[:MAX_REPLACED]))] if isinstance(given, list) else []


def confirmed_by(data: Data) -> bytes | None:
    """The id of the note that an event with this data confirms, if any."""
    return _id(data.get("confirms"))


def linked(db: sqlite3.Connection, notes: Sequence[Entry]) -> list[Entry]:
    """The notes that these replace or confirm, as the log has them."""
    ids: set[bytes | None] = set()
    for entry in notes:
        with suppress(InputError):
            ids.update(replaced_by(data := data_in(entry)), [confirmed_by(data)])
    positions = list(entries.positions_of(db, filter(None, ids)).values())
    return [each for each in entries.at_positions(db, positions).values() if each.kind in TYPES]


def anchored_symbol(data: Data) -> str | None:
    """The name of the symbol that a note with this data was attached to, if any."""
    return _word(data.get("anchor"), "symbol")


def rows_with(db: sqlite3.Connection, column: str, values: Iterable[str]) -> set[Row]:
    """The note events that have one of these values as their `subject`, `symbol` or `body`."""
    query = f"SELECT at, position FROM notes_events WHERE {column} IN (?)"
    return set(select_in(db, query, list(values)))


def given_as(db: sqlite3.Connection, name: str, with_private: bool) -> list[Row]:
    """The time and position of each note event whose subject was given by this short name."""
    query = "SELECT at, position FROM notes_events WHERE given = ? AND local <= ?"
    return db.execute(query, (name.casefold(), with_private)).fetchall()


def spellings(db: sqlite3.Connection, concept: str, with_private: bool) -> list[str]:
    """The ways in which notes spell a concept, which differ in letter case alone."""
    query = "SELECT DISTINCT name FROM notes_concepts WHERE folded = ? AND local <= ? ORDER BY name"
    return [name for (name,) in db.execute(query, (concept.casefold(), with_private))]


def are_replaced(db: sqlite3.Connection, positions: Sequence[int]) -> bool:
    """Whether each of these events belongs to a note that a shared one says that it replaces."""
    query = """
        SELECT 1 FROM notes_events AS old
        JOIN notes_replacements AS link ON link.replaced = old.note
        JOIN notes_events AS new ON new.position = link.position
        WHERE old.position = ? AND NOT new.local
    """
    return all(db.execute(query, (each,)).fetchone() for each in positions)


def confirmations(db: sqlite3.Connection, note_id: bytes) -> list[Entry]:
    """The events that confirm a note. Each has a copy of its text."""
    query = "SELECT position FROM notes_events WHERE note = ? AND id != note"
    positions = [position for (position,) in db.execute(query, (note_id,))]
    return sorted(entries.at_positions(db, positions).values())


def _word(fields: object, name: str) -> str | None:
    value = fields.get(name) if isinstance(fields, dict) else None
    # Unlike `isprintable`, this does not depend on which version of Unicode this Python knows.
    is_sound = isinstance(value, str) and re.fullmatch("[^\0-\x1f\ud800-\udfff]{1,300}", value)
    return str(value) if is_sound else None


def count_notes(db: sqlite3.Connection, with_private: bool) -> int:
    """How many notes have been written, whatever their states."""
    query = "SELECT count(DISTINCT note) FROM notes_events WHERE local <= ?"
    return int(db.execute(query, (with_private,)).fetchone()[0])


def has_notes(db: sqlite3.Connection) -> bool:
    """Whether there is any note."""
    return db.execute("SELECT 1 FROM notes_events").fetchone() is not None


def count(db: sqlite3.Connection, with_private: bool) -> int:
    """How many events write or confirm a note."""
    where = "" if with_private else "WHERE NOT local"
    return int(db.execute(f"SELECT count(*) FROM notes_events {where}").fetchone()[0])


def has_symbols(db: sqlite3.Connection, file: str) -> bool:
    """Whether any note was attached to a symbol of a file."""
    query = "SELECT 1 FROM notes_events WHERE subject = ? AND symbol IS NOT NULL"
    return db.execute(query, (file,)).fetchone() is not None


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
    position, note = entry.position, confirmed_by(data) or entry.id
    given, body = _word(data, "given"), _word(data.get("anchor"), "body")
    names = (data["subject"], given and given.casefold(), anchored_symbol(data), body)
    db.execute(
        "INSERT OR IGNORE INTO notes_events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (position, entry.id, note, entry.local, entry.kind, entry.at, *names),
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
    version=2,
    kinds=tuple(each.value for each in TYPES),
    schema=_SCHEMA,
    apply=_apply,
    dump=partial(dump_tables, _DUMPS),
    retract=_retract,
)
