"""Looks up single words in the search index, at a bounded cost however much it holds."""

from collections.abc import Mapping

from meshnode.memory.graph import Graph
from meshnode.memory.search.index import LOCAL, NAME

_MAX_POSTINGS = 10_000  # that are read for one question

_MATCHING = "FROM search_words WHERE search_words MATCH ? AND search_words.rowid <= ?"
_OF_TEXTS = f"SELECT rowid % {NAME} {_MATCHING} AND NOT rowid & {NAME}"
_OF_NOTES = f"""
    {_OF_TEXTS} AND EXISTS (SELECT 1 FROM notes_events WHERE position = search_words.rowid % {NAME})
"""


class Postings:
    """Which documents have some words. Each word is given by its stem, with a spelling."""

    def __init__(self, graph: Graph, spellings: Mapping[bytes, str]) -> None:
        self._db = db = graph.db
        high = (2 if graph.with_private else 1) * LOCAL - 1
        self._asked = {stem: (f'"{word}"', high) for stem, word in spellings.items()}
        totals = "SELECT total(documents) FROM search_totals WHERE local <= ?"
        self.documents = int(db.execute(totals, (graph.with_private,)).fetchone()[0])
        self.counts: dict[bytes, int] = {
            stem: db.execute(f"SELECT count(*) {_MATCHING}", asked).fetchone()[0]
            for stem, asked in self._asked.items()
        }

    def positions(self, *, of_notes: bool) -> dict[bytes, list[int]]:
        """For each of the rarer words, the positions of the texts or the notes that have it."""
        found, left = {}, _MAX_POSTINGS
        for count, stem in sorted((count, stem) for stem, count in self.counts.items() if count):
            if left <= 0:
                break
            query = f"{_OF_NOTES if of_notes else _OF_TEXTS} ORDER BY rowid DESC LIMIT ?"
            rows = self._db.execute(query, (*self._asked[stem], left))
            found[stem] = [position for (position,) in rows]
            left -= count
        return found
