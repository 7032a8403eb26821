"""Search by meaning: whether a node has it on, and its cache of the texts' vectors.

Vectors are computed when a search needs them, outside any transaction, and never replicate.
"""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from meshnode.errors import StorageError
from meshnode.log import entries
from meshnode.log.events import decode_payload
from meshnode.log.schema import get_fact, set_fact
from meshnode.memory.search import embeddings
from meshnode.memory.search.candidates import Candidate
from meshnode.memory.search.embeddings import Model
from meshnode.memory.search.index import NAME, PROJECTION, texts_of

if TYPE_CHECKING:
    from meshnode.log.store import Log

# Every vector is compared with the query's, so only the newest texts have one.
MAX_TEXTS = 20_000
STEP_TEXTS = 64

_FACT = "search model"
MIN_SIMILARITY = 0.25

_NEWEST = f"""
    SELECT number, key, vector FROM (
        SELECT * FROM search_documents WHERE NOT number & {NAME}
        ORDER BY at DESC, key, tie LIMIT ?
    ) LEFT JOIN search_vectors USING (key)
"""
# A purge may have removed the document while its vector was computed.
_KEEP = "INSERT OR IGNORE INTO search_vectors SELECT key, ? FROM search_documents WHERE number = ?"

_Row = tuple[int, int, bytes | None]


def turn_on(log: "Log", folder: Path | None) -> Iterator[tuple[int, int]]:
    """Embeds what is missing, and yields after each step how many are done, of how many."""
    folder = embeddings.download() if folder is None else folder.expanduser().absolute()
    model = embeddings.load(folder)
    _choose(log, os.fsencode(folder))
    missing = _missing(_newest(log))
    for start in range(0, len(missing), STEP_TEXTS):
        step = missing[start : start + STEP_TEXTS]
        _keep(log, _embed(log, model, step))
        yield start + len(step), len(missing)


def turn_off(log: "Log") -> None:
    _choose(log, b"")


def model_of(log: "Log") -> Model | None:
    with log.database.reading() as db:
        folder = get_fact(db, _FACT)
    return embeddings.load(Path(os.fsdecode(folder))) if folder else None


def nearest(log: "Log", text: str) -> list[Candidate]:
    """The texts that are close in meaning, closest first. It embeds one step of the new ones."""
    if (model := model_of(log)) is None:
        return []
    rows = _newest(log)
    fresh = _embed(log, model, _missing(rows)[:STEP_TEXTS])
    if fresh:
        with suppress(StorageError):  # a full disk costs only the cache
            _keep(log, fresh)
    vectors = {key: vector for _, key, vector in rows if vector}
    vectors |= {candidate.key: vector for candidate, vector in fresh.items()}
    similarity = dict(zip(vectors, model.similarities(text, list(vectors.values())), strict=True))
    close = [Candidate(n, key) for n, key, _ in rows if similarity.get(key, 0) >= MIN_SIMILARITY]
    return sorted(close, key=lambda candidate: -similarity[candidate.key])


def _choose(log: "Log", folder: bytes) -> None:
    with log.database.writing(), log.reading(PROJECTION) as db:
        if get_fact(db, _FACT) != folder:
            set_fact(db, _FACT, folder)
            db.execute("DELETE FROM search_vectors")


def _newest(log: "Log") -> list[_Row]:
    with log.reading(PROJECTION) as db:
        return db.execute(_NEWEST, (MAX_TEXTS,)).fetchall()


def _missing(rows: Sequence[_Row]) -> list[Candidate]:
    numbers = {key: number for number, key, vector in rows if vector is None}
    return [Candidate(number, key) for key, number in numbers.items()]


def _embed(log: "Log", model: Model, wanted: Sequence[Candidate]) -> dict[Candidate, bytes]:
    with log.database.reading() as db:
        texts = _texts(db, wanted)
    return {candidate: model.embed(text) for candidate, text in texts.items()}


def _texts(db: sqlite3.Connection, wanted: Sequence[Candidate]) -> dict[Candidate, str]:
    by_position = {candidate.number % NAME: candidate for candidate in wanted}
    return {
        by_position[position]: texts_of(entry.kind, decode_payload(entry.payload))[0]
        for position, entry in entries.at_positions(db, list(by_position)).items()
        if entry.payload is not None
    }


def _keep(log: "Log", vectors: dict[Candidate, bytes]) -> None:
    with log.database.writing(), log.reading(PROJECTION) as db:
        db.executemany(_KEEP, [(vector, each.number) for each, vector in vectors.items()])
