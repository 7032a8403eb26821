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
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.database import select_in
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.log.projections import Projection, Skipped, dump_tables
from meshnode.memory.occurrences import Data, canonical_data, kind_of, read_stored
from meshnode.memory.vocabulary import Kind, OccurrenceType

TYPES = (OccurrenceType.LEARNING, OccurrenceType.DECISION, OccurrenceType.APPROACH_ABANDONED)
MAX_REPLACED = 64  # by one note
IS_PATTERN = "subject GLOB '*[*?[{:#]*'"  # maybe a glob, or an old `FILE::SYMBOL` or `FILE:LINE`

Row = tuple[int, int]  # the time that an event claims, and its position

# Disk is scarce, so a row has its subject's number and its type's code, and no id.
BY_SUBJECT = "notes_subjects CROSS JOIN notes_events USING (subject_number)"
WITH_SUBJECT = "notes_events CROSS JOIN notes_subjects USING (subject_number)"
ID = entries.id_in_sql("notes_events.position")
NOTE = f"coalesce(confirms, {ID})"  # the id of the note that a row writes or confirms
TYPE_CODES = {type_.value: code for code, type_ in enumerate(TYPES)}

_SCHEMA = (
    """
    CREATE TABLE notes_subjects (
        subject_number INTEGER PRIMARY KEY,
        subject        TEXT NOT NULL UNIQUE
    )
    """,
    f"CREATE INDEX notes_subjects_of_patterns ON notes_subjects (subject) WHERE {IS_PATTERN}",
    """
    CREATE TABLE notes_events (
        position       INTEGER PRIMARY KEY,
        local          INTEGER NOT NULL,
        type           INTEGER NOT NULL,
        at             INTEGER NOT NULL,
        subject_number INTEGER NOT NULL,
        confirms       BLOB,             -- the id of a note
        given          TEXT,             -- without letter case
        symbol         TEXT,             -- the anchored symbol's name
        body           TEXT              -- its fingerprint, without its name if it has a body
    )
    """,
    "CREATE INDEX notes_events_by_time ON notes_events (at)",
    "CREATE INDEX notes_events_by_subject ON notes_events (subject_number, at)",
    "CREATE INDEX notes_events_confirming ON notes_events (confirms) WHERE confirms IS NOT NULL",
    "CREATE INDEX notes_events_by_symbol ON notes_events (symbol, at) WHERE symbol IS NOT NULL",
    "CREATE INDEX notes_events_by_body ON notes_events (body, at) WHERE body IS NOT NULL",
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
_ADD_EVENT = """
    INSERT OR IGNORE INTO notes_events VALUES (
        ?2, ?3, ?4, ?5, (SELECT subject_number FROM notes_subjects WHERE subject = ?1),
        ?6, ?7, ?8, ?9
    )
"""
_DUMPS = (
    f"""
    SELECT at, type, subject, confirms, given, symbol, body FROM {WITH_SUBJECT}
    WHERE local = ? ORDER BY at, type, subject, confirms, given, symbol, body
    """,
    """
    SELECT at, replaced FROM notes_replacements JOIN notes_events USING (position)
    WHERE local = ? ORDER BY at, replaced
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


def on_subjects(db: sqlite3.Connection, names: Iterable[str]) -> set[Row]:
    """The note events that were stored with one of these subjects."""
    query = f"SELECT at, position FROM {BY_SUBJECT} WHERE subject IN (?)"
    return set(select_in(db, query, list(names)))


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
    query = f"""
        SELECT 1 FROM notes_replacements CROSS JOIN notes_events USING (position)
        WHERE replaced = (SELECT {NOTE} FROM notes_events WHERE position = ?) AND NOT local
    """
    return all(db.execute(query, (each,)).fetchone() for each in positions)


def confirmations(db: sqlite3.Connection, note_id: bytes) -> list[Entry]:
    """The events that confirm a note. Each has a copy of its text."""
    query = "SELECT position FROM notes_events WHERE confirms = ?"
    positions = [position for (position,) in db.execute(query, (note_id,))]
    return sorted(entries.at_positions(db, positions).values())


def _word(fields: object, name: str) -> str | None:
    if not isinstance(fields, dict) or not isinstance(value := fields.get(name), str):
        return None
    # Unlike `isprintable`, this does not depend on which version of Unicode this Python knows.
    return value if re.fullmatch("[^\0-\x1f\ud800-\udfff]{1,300}", value) else None


def count_notes(db: sqlite3.Connection, with_private: bool) -> int:
    """How many notes have been written, whatever their states."""
    query = "SELECT count(*) FROM notes_events WHERE confirms IS NOT NULL AND local <= ?"
    written = count(db, with_private) - db.execute(query, (with_private,)).fetchone()[0]
    query = "SELECT DISTINCT confirms FROM notes_events WHERE confirms IS NOT NULL AND local <= ?"
    confirmed = [note for (note,) in db.execute(query, (with_private,))]
    query = "SELECT local FROM notes_events WHERE confirms IS NULL AND position IN (?)"
    held = select_in(db, query, list(entries.positions_of(db, confirmed).values()))
    # A note that is known only from its confirmations counts too.
    return int(written + len(confirmed) - sum(local <= with_private for (local,) in held))


def has_notes(db: sqlite3.Connection) -> bool:
    """Whether there is any note."""
    return db.execute("SELECT 1 FROM notes_events").fetchone() is not None


def count(db: sqlite3.Connection, with_private: bool) -> int:
    """How many events write or confirm a note."""
    where = "" if with_private else "WHERE NOT local"
    return int(db.execute(f"SELECT count(*) FROM notes_events {where}").fetchone()[0])


def has_symbols(db: sqlite3.Connection, file: str) -> bool:
    """Whether any note was attached to a symbol of a file."""
    query = f"SELECT 1 FROM {BY_SUBJECT} WHERE subject = ? AND symbol IS NOT NULL"
    return db.execute(query, (file,)).fetchone() is not None


def _id(value: object) -> bytes | None:
    is_id = isinstance(value, str) and re.fullmatch("[0-9a-f]{64}", value)
    return bytes.fromhex(str(value)) if is_id else None


def _apply(db: sqlite3.Connection, arrived: Sequence[Entry]) -> list[Skipped]:
    events, replacements, concepts = [], [], []
    for position, _, kind, at, _, _, local, payload in arrived:
        try:
            type_, data = read_stored(kind, payload or b"")
        except InputError:
            continue  # it is purged, or the memory's projection reports it
        given, body = _word(data, "given"), _word(data.get("anchor"), "body")
        details = (confirmed_by(data), given and given.casefold(), anchored_symbol(data), body)
        events.append((data["subject"], position, int(local), TYPE_CODES[kind], at, *details))
        replacements += [(position, each) for each in replaced_by(data)]
        concepts += [(position, each, each.casefold(), local) for each in _concepts(type_, data)]
    subjects = zip(dict.fromkeys(row[0] for row in events))
    for statement, rows in (
        ("INSERT OR IGNORE INTO notes_subjects (subject) VALUES (?)", subjects),
        (_ADD_EVENT, events),
        ("INSERT OR IGNORE INTO notes_replacements VALUES (?, ?)", replacements),
        ("INSERT OR IGNORE INTO notes_concepts VALUES (?, ?, ?, ?)", concepts),
    ):
        if rows:
            db.executemany(statement, rows)
    return []


def _concepts(type_: OccurrenceType, data: Data) -> Iterator[str]:
    if kind_of(type_, data, "subject") is Kind.CONCEPT:
        yield data["subject"]
    has_target = "target" in data and type_ is not OccurrenceType.APPROACH_ABANDONED
    if has_target and kind_of(type_, data, "target") is Kind.CONCEPT:
        yield data["target"]


def _retract(db: sqlite3.Connection, purged: Sequence[Entry], through: int) -> list[Skipped]:
    for table in _TABLES:
        db.executemany(f"DELETE FROM {table} WHERE position = ?", [(e.position,) for e in purged])
    db.execute(
        """
        DELETE FROM notes_subjects WHERE NOT EXISTS (
            SELECT * FROM notes_events WHERE subject_number = notes_subjects.subject_number
        )
        """
    )
    return []


PROJECTION = Projection(
    name="notes",
    version=3,
    kinds=tuple(each.value for each in TYPES),
    schema=_SCHEMA,
    apply=_apply,
    dump=partial(dump_tables, _DUMPS),
    retract=_retract,
)
