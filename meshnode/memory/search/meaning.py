"""Turns search by meaning on and off, and defines the cache of the memory's vectors."""

from collections.abc import Iterator
from pathlib import Path

from meshnode.log.events import decode_payload
from meshnode.log.store import Log
from meshnode.memory.search.index import LOCAL, NAME, PROJECTION, texts_of
from meshnode.search import embeddings, vectors

# Every vector is compared with the query's, so only the newest texts have one.
MAX_TEXTS = 20_000

VECTORS = vectors.VectorCache(
    PROJECTION,
    select=f"""
        SELECT number % {NAME}, key, vector FROM (
            SELECT * FROM search_documents WHERE NOT number & {NAME}
            ORDER BY at DESC, key, tie LIMIT {MAX_TEXTS}
        ) LEFT JOIN search_vectors USING (key)
    """,
    insert=f"""
        INSERT OR IGNORE INTO search_vectors SELECT key, :vector FROM search_documents
        WHERE number IN (:position, :position + {LOCAL})
    """,
    text_of=lambda entry: texts_of(entry.kind, decode_payload(entry.payload or b""))[0],
)


def turn_on(log: Log, folder: Path | None) -> Iterator[tuple[int, int]]:
    """Starts to use the model in `folder`, or a downloaded one. Yields the embedding's progress."""
    folder = embeddings.download() if folder is None else folder.expanduser().absolute()
    model = embeddings.load(folder)
    choose(log, folder)
    return VECTORS.fill(log, model)


def choose(log: Log, folder: Path | None) -> None:
    """Sets the model's folder, or None for no model. A change drops the cached vectors."""
    with log.database.writing(), log.reading(PROJECTION) as db:
        if vectors.choose_model(db, folder):
            db.execute("DELETE FROM search_vectors")
