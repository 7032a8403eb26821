"""Picks the documents that are worth scoring, from the index alone.

They come in an order that depends on their content and never on their numbers, so every node
cuts the list at the same place.
"""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from itertools import accumulate

from meshnode.log import entries
from meshnode.memory.search.index import LOCAL, NAME, PROJECTION
from meshnode.search.bm25 import K1, B, Statistics
from meshnode.search.queries import ParsedQuery, expression

# When few documents have every term, only the rarest terms pick among the others.
_MAX_POSTINGS = 30_000
# Punctuation is not indexed, so a query of nothing else reads this many occurrences at most.
_MAX_UNINDEXED = 2_000
_FIRST_PAGE = 256
_PAGE_GROWTH = 16

Candidate = tuple[int, int]  # a document's number, and the key that its repeats share

_POSTINGS = """
    SELECT rowid AS number, {weight} AS weight FROM search_words
    WHERE search_words MATCH ? AND rowid BETWEEN {low} AND {high} AND rowid & {flag} = {low}
"""
_SUMMED = "SELECT number, sum(weight) AS weight FROM ({}) GROUP BY number"
_BEST = """
    SELECT number, key FROM ({}) CROSS JOIN search_documents USING (number)
    ORDER BY (? + length) / weight, at DESC, key, tie LIMIT ? OFFSET ?
"""
_NEWEST_OF = f"""
    SELECT number, doc.key FROM json_each(?) CROSS JOIN search_documents AS doc ON number = value
    WHERE number <= ? ORDER BY at DESC, doc.key, tie, number LIMIT {_MAX_UNINDEXED}
"""


class Candidates:
    """The documents that match a query, and the index's `statistics` for its terms."""

    def __init__(self, db: sqlite3.Connection, query: ParsedQuery, with_private: bool) -> None:
        self._db = db
        self._query = query
        self._high = (2 if with_private else 1) * LOCAL - 1
        self._expressions = list(map(expression, query.terms))
        documents, length = db.execute(
            "SELECT total(documents), total(length) FROM search_totals WHERE local <= ?",
            (with_private,),
        ).fetchone()
        counting = "SELECT count(*) FROM search_words WHERE search_words MATCH ? AND rowid <= ?"
        counts = [db.execute(counting, (e, self._high)).fetchone()[0] for e in self._expressions]
        self.statistics = Statistics(documents, length / documents if documents else 1, counts)

    def with_all(self, *, names: bool) -> Iterator[Candidate]:
        """The names, or else the texts, that have every term, best first."""
        if not self._expressions:
            yield from self._with_punctuation(names)
        elif all(self.statistics.counts):
            yield from self._best([(" AND ".join(self._expressions), 1)], names)

    def with_some(self, *, names: bool) -> Iterator[Candidate]:
        """The names, or else the texts, that have any of the rarer terms, best first."""
        if len(self._expressions) < 2:
            return
        statistics = self.statistics
        terms = zip(statistics.counts, self._expressions, statistics.weights(), strict=True)
        rarest = sorted(term for term in terms if term[0])
        totals = accumulate(count for count, _, _ in rarest)
        affordable = max(1, sum(total <= _MAX_POSTINGS for total in totals))
        # Whole numbers add up alike in any order.
        chosen = [(match, 1 + int(1000 * weight)) for _, match, weight in rarest[:affordable]]
        if chosen:
            yield from self._best(chosen, names)

    def _best(self, weighted: Sequence[tuple[str, int]], names: bool) -> Iterator[Candidate]:
        """Yields the documents with any of these weighted FTS5 expressions, a page at a time.

        They are ranked by BM25, as if each term stood once in a document, and then the newest
        first.
        """
        bounds = {"low": NAME if names else 0, "high": self._high, "flag": NAME}
        postings = " UNION ALL ".join(_POSTINGS.format(weight=w, **bounds) for _, w in weighted)
        query = _BEST.format(_SUMMED.format(postings) if weighted[1:] else postings)
        padding = self.statistics.mean_length * (1 + K1 * (1 - B)) / (K1 * B)
        parameters = [*(match for match, _ in weighted), padding]
        offset, size = 0, _FIRST_PAGE
        while True:
            page = self._db.execute(query, (*parameters, size, offset)).fetchall()
            yield from page
            if len(page) < size:
                return
            offset, size = offset + size, size * _PAGE_GROWTH

    def _with_punctuation(self, names: bool) -> Iterator[Candidate]:
        """The newest texts whose payload has the query as it stands, which has no words."""
        if names:
            return
        stored = json.dumps(self._query.text, ensure_ascii=False)[1:-1].encode()
        found = entries.containing(self._db, stored, PROJECTION.kinds)
        numbers = json.dumps([position + local * LOCAL for position, local in found])
        yield from self._db.execute(_NEWEST_OF, (numbers, self._high)).fetchall()
