"""Search by meaning: which model a node uses, and the caches of its texts' vectors.

A vector is the model's picture of what a text means, and two texts are close if their vectors
point the same way. Vectors are computed when a search needs them, outside any transaction, and
never replicate.
"""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from meshnode.errors import StorageError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.projections import Projection
from meshnode.log.schema import get_fact, set_fact
from meshnode.log.store import Log
from meshnode.search import embeddings
from meshnode.search.embeddings import Embedder

STEP_TEXTS = 64  # how many are embedded at once, and at most for one search
MIN_SIMILARITY = 0.25

_FACT = "search model"


class Row(NamedTuple):
    """A text that may be found by its meaning."""

    position: int  # of its event
    key: int  # of its vector, which equal texts may share
    vector: bytes | None  # None until it has been embedded
    similarity: float = 0  # to the query, as a cosine


def choose_model(db: sqlite3.Connection, folder: Path | None) -> bool:
    """Stores the model's folder, or None to use words alone. Returns whether that is a change."""
    value = b"" if folder is None else os.fsencode(folder)
    is_change = get_fact(db, _FACT) != value
    set_fact(db, _FACT, value)
    return is_change


def model_of(log: Log) -> Embedder | None:
    """Loads the node's model. None if search by meaning is off."""
    with log.database.reading() as db:
        folder = get_fact(db, _FACT)
    return embeddings.load(Path(os.fsdecode(folder))) if folder else None


class VectorCache(NamedTuple):
    """The vectors of one projection's texts, in one of its tables, so a purge removes them."""

    projection: Projection
    select: str  # the texts to compare, as rows
    insert: str  # keeps the :vector of the text at :position, unless a purge has removed that
    text_of: Callable[[Entry], str]

    def nearest(self, log: Log, text: str, **parameters: object) -> list[Row]:
        """The texts that are close in meaning, closest first. Embeds one step of new ones."""
        if (model := model_of(log)) is None:
            return []
        rows = self._rows(log, parameters)
        if fresh := self._embed(log, model, _missing(rows)[:STEP_TEXTS]):
            with suppress(StorageError):  # a full disk or a stopped writer costs only the cache
                self._keep(log, fresh, patience=1)
        vectors = {row.key: row.vector for row in (*rows, *fresh) if row.vector}
        cosines = dict(zip(vectors, model.similarities(text, list(vectors.values())), strict=True))
        close = [row for row in rows if cosines.get(row.key, 0) >= MIN_SIMILARITY]
        scored = (row._replace(similarity=cosines[row.key]) for row in close)
        return sorted(scored, key=lambda row: -row.similarity)

    def fill(self, log: Log, model: Embedder) -> Iterator[tuple[int, int]]:
        """Embeds all that is missing, and yields after each step how many are done, of how many."""
        missing = _missing(self._rows(log, {}))
        for start in range(0, len(missing), STEP_TEXTS):
            step = missing[start : start + STEP_TEXTS]
            self._keep(log, self._embed(log, model, step))
            yield start + len(step), len(missing)

    def _rows(self, log: Log, parameters: dict[str, object]) -> list[Row]:
        with log.reading(self.projection) as db:
            return [Row(*each) for each in db.execute(self.select, parameters)]

    def _embed(self, log: Log, model: Embedder, rows: Sequence[Row]) -> list[Row]:
        with log.database.reading() as db:
            found = entries.at_positions(db, [row.position for row in rows])
        held = (row for row in rows if row.position in found and found[row.position].payload)
        return [row._replace(vector=model.embed(self.text_of(found[row.position]))) for row in held]

    def _keep(self, log: Log, rows: Sequence[Row], patience: float | None = None) -> None:
        with log.database.writing(patience), log.reading(self.projection) as db:
            db.executemany(self.insert, [row._asdict() for row in rows])


def _missing(rows: Sequence[Row]) -> list[Row]:
    """One row for each key that has no vector."""
    return list({row.key: row for row in rows if row.vector is None}.values())
