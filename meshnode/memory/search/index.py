"""The search index's tables, and how events fill them.

A document is the text of one occurrence, or a name. Disk is scarce, so FTS5 keeps only which
documents have which word; `bm25` reads the rest from the best candidates' events.
Payloads are not validated here, where that would cost every write, but when they are found.
"""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from meshnode.base.hashes import blake2b
from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.log.projections import Projection, Skipped, dump_tables
from meshnode.memory.names import MAX_NAME_LENGTH
from meshnode.memory.vocabulary import DEFINITIONS, Shape
from meshnode.search import length_of, word_tables

# A document's number is its event's position, or a name's place in order of arrival, plus these.
NAME = 1 << 32
LOCAL = 1 << 33

_MAX_FILES_IN_TEXT = 5

_SCHEMA = (
    *word_tables("search", "detail = none, columnsize = 0"),
    "CREATE VIRTUAL TABLE search_postings USING fts5vocab(search_words, instance)",
    """
    CREATE TABLE search_documents (
        number INTEGER PRIMARY KEY,
        length INTEGER NOT NULL,         -- in words, roughly
        at     INTEGER NOT NULL,         -- 0 for a name
        key    INTEGER NOT NULL,         -- a digest of the text, which its repeats share
        tie    INTEGER NOT NULL          -- the first 2 bytes of the event's id
    )
    """,
    """
    CREATE TABLE search_names (
        number INTEGER PRIMARY KEY,
        name   TEXT NOT NULL,
        local  INTEGER NOT NULL,
        UNIQUE (name, local)
    )
    """,
    """
    CREATE TABLE search_totals (
        local     INTEGER PRIMARY KEY,
        documents INTEGER NOT NULL,
        length    INTEGER NOT NULL
    )
    """,
    # A cache that `vectors` fills. It is here so that a purge removes a text's vector too.
    "CREATE TABLE search_vectors (key INTEGER PRIMARY KEY, vector BLOB NOT NULL)",
)

_ADD_TOTAL = """
    INSERT INTO search_totals VALUES (?, ?, ?)
    ON CONFLICT (local)
    DO UPDATE SET documents = documents + excluded.documents, length = length + excluded.length
"""

_DUMPS = (
    f"""
    SELECT at, key, tie, length FROM search_documents
    WHERE (number >= {LOCAL}) = ? ORDER BY at, key, tie
    """,
    "SELECT name FROM search_names WHERE local = ? ORDER BY name",
    "SELECT * FROM search_totals WHERE local = ?",
    f"""
    SELECT CAST(term AS BLOB), count(*) FROM search_postings
    WHERE (doc >= {LOCAL}) = ? GROUP BY term ORDER BY term
    """,
)

_Document = tuple[int, str, str, int, int]  # its number, two texts, time and tie


def texts_of(kind: str, payload: Mapping[str, object]) -> tuple[str, str]:
    """An occurrence's text, and all that it is found by. A commit's files are only names."""
    searched, shape = DEFINITIONS[kind].searched, DEFINITIONS[kind].observes.shape
    about = [each for each in map(payload.get, searched.about) if isinstance(each, str)]
    said = [each for each in map(payload.get, searched.text) if isinstance(each, str) and each]
    text = "\n".join(said or about)
    if "files" in payload and shape is not Shape.FILE_PAIRS:
        about += [each for each in _files(payload)[:_MAX_FILES_IN_TEXT] if isinstance(each, str)]
    return text, "\n".join(about + said)


def _files(payload: Mapping[str, object]) -> list[object]:
    files = payload.get("files")
    return files if isinstance(files, list) else []


def _read(arrived: Iterable[Entry]) -> tuple[list[_Document], set[tuple[str, int]]]:
    """Returns the documents of some events, and their names, each with whether it is local."""
    documents: list[_Document] = []
    names: set[tuple[str, int]] = set()
    for entry in arrived:
        try:
            payload = decode_payload(entry.payload or b"")
        except InputError:
            continue  # it is purged, or the memory projection reports it
        local = int(entry.local)
        text, searched = texts_of(entry.kind, payload)
        if text:
            tie = int.from_bytes(entry.id[:2], signed=True)
            documents.append((entry.position + local * LOCAL, text, searched, entry.at, tie))
        get = payload.get
        for name in (get("subject"), get("target"), get("task"), *_files(payload)):
            if isinstance(name, str) and len(name) <= MAX_NAME_LENGTH:
                names.add((name, local))
    return documents, names


def _apply(db: sqlite3.Connection, arrived: Sequence[Entry]) -> list[Skipped]:
    documents, names = _read(arrived)
    documents += _add_names(db, names)
    if documents:
        _add_documents(db, sorted(documents))  # FTS5 starts a segment at each step backward
    return []


def _retract(db: sqlite3.Connection, purged: Sequence[Entry], through: int) -> list[Skipped]:
    from meshnode.search.words import erase_unindexed

    _remove(db, purged, through)
    erase_unindexed(db, "search")
    return []


def _remove(db: sqlite3.Connection, gone: Sequence[Entry], through: int) -> None:
    """Removes the documents of some events, and the names that no other event has."""
    from meshnode.search.words import unindex

    documents, names = _read(gone)
    texts, only_local = {name for name, _ in names}, all(entry.local for entry in gone)
    for entry in entries.holding(db, texts, PROJECTION.kinds, through, only_local) if names else ():
        if not names:
            break
        names -= _read([entry])[1]
    for name, local in names:
        row = "FROM search_names WHERE name = ? AND local = ?"
        (number,) = db.execute(f"SELECT number {row}", (name, local)).fetchone()
        db.execute(f"DELETE {row}", (name, local))
        documents.append((number + NAME + local * LOCAL, name, name, 0, 0))
    for number, text, searched, _, _ in documents:
        db.execute("DELETE FROM search_documents WHERE number = ?", (number,))
        db.execute("DELETE FROM search_vectors WHERE key = ?", (_key(text),))
        db.execute(_ADD_TOTAL, (number >= LOCAL, -1, -length_of(searched)))
    db.execute("DELETE FROM search_totals WHERE documents = 0")
    unindex(db, "search", [(number, searched) for number, _, searched, _, _ in documents])


def _key(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(), digest_size=6).digest(), signed=True)


def _add_names(db: sqlite3.Connection, names: set[tuple[str, int]]) -> list[_Document]:
    """Stores names, and returns the documents of those that are new."""
    (last,) = db.execute("SELECT coalesce(max(number), 0) FROM search_names").fetchone()
    db.executemany("INSERT OR IGNORE INTO search_names (name, local) VALUES (?, ?)", names)
    added = db.execute("SELECT number, name, local FROM search_names WHERE number > ?", (last,))
    return [(number + NAME + local * LOCAL, name, name, 0, 0) for number, name, local in added]


def _add_documents(db: sqlite3.Connection, documents: Sequence[_Document]) -> None:
    from meshnode.search.words import indexed

    rows = []
    for number, text, searched, at, tie in documents:
        rows.append((number, length_of(searched), at, _key(text), tie))
    db.executemany("INSERT INTO search_documents VALUES (?, ?, ?, ?, ?)", rows)
    for local in (False, True):
        if lengths := [row[1] for row in rows if (row[0] >= LOCAL) is local]:
            db.execute(_ADD_TOTAL, (local, len(lengths), sum(lengths)))
    db.executemany(
        "INSERT INTO search_words (rowid, words) VALUES (?, ?)",
        [(number, indexed(searched)) for number, _, searched, _, _ in documents],
    )


PROJECTION = Projection(
    name="search",
    version=1,
    kinds=tuple(str(type_) for type_, each in DEFINITIONS.items() if each.searched.label),
    schema=_SCHEMA,
    apply=_apply,
    dump=partial(dump_tables, _DUMPS),
    is_deferred=True,
    retract=_retract,
    expire=_remove,
)
