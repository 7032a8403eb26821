"""Finds in the search index what shares words with a task: commits, notes and the names of files.

A task is a sentence or a whole prompt, so nothing is expected to have all of its words. Each word
has a *weight*, which is greater the rarer it is, and a match is scored by those that it has.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import NamedTuple

from meshnode.base.times import DAY
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.memory.graph import Graph
from meshnode.memory.search.index import LOCAL, NAME
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.search import queries, stems, vocabulary, words
from meshnode.search.bm25 import Statistics

_WORDS_AT_AN_END = 32
_TERMS_AT_AN_END = 48  # an identifier has several
_MAX_WORD_LENGTH = 100
_MAX_WORDS = 16  # the rarest of a long task
_MAX_POSTINGS = 8_000  # a word that would pass this is too common to tell much
_MAX_TEXTS = 400  # among which the commits are sought
_PADDING_WORDS = 20  # added to each length, so that a short text gains only a little
_RECENT_MICROSECONDS = 365 * DAY
_EVERYDAY_WORTH, _COMMON_WORTH = 0.25, 0.5
_PER_MISS, _MAX_MISSES = 0.25, 2.0

_COUNTS = f"""
    SELECT count(*), total(rowid & {NAME} > 0) FROM search_words
    WHERE search_words MATCH ? AND rowid <= ?
"""
_POSTINGS = f"""
    SELECT rowid AS number, {{weight}} AS weight, {{bit}} AS bit FROM search_words
    WHERE search_words MATCH :word{{index}} AND rowid BETWEEN :low AND :high
      AND rowid & {NAME} = :low
"""
_SUMMED = "SELECT number, sum(weight) AS weight, sum(bit) AS bits FROM ({}) GROUP BY number"
_TEXTS = f"""
    SELECT number % {NAME}, bits, weight * 1.0 / ({_PADDING_WORDS} + length) AS score
    FROM ({{}}) CROSS JOIN search_documents USING (number) WHERE at <= :until {{}}
    ORDER BY score * (1 + 1 / (1 + max(:newest - at, 0) / {_RECENT_MICROSECONDS}.0)) DESC,
             at DESC, key, tie
    LIMIT :limit
"""
_IS_NOTE = f"AND EXISTS (SELECT * FROM notes_events WHERE position = number % {NAME})"
_NAMES = f"""
    SELECT name, bits, weight * 1.0 / ({_PADDING_WORDS} + length(name) / 6) AS score
    FROM ({{}}) AS found CROSS JOIN search_names AS names ON names.number = found.number % {NAME}
    ORDER BY score DESC, name LIMIT :limit
"""


class Word(NamedTuple):
    """One of a task's words."""

    spelling: str
    expression: str  # for FTS5
    weight: float  # among texts
    name_weight: float  # among names


class Fit(NamedTuple):
    """How well a text or a name fits the task."""

    score: float
    words: tuple[Word, ...]  # those that it has


class TaskMatches:
    """What matches one task, best first. What was written after `until` is left out."""

    def __init__(self, graph: Graph, text: str, until: int) -> None:
        self._db = db = graph.db
        query = "SELECT max(changed) FROM memory_files WHERE changed <= ? AND local <= ?"
        (newest,) = db.execute(query, (graph.now, graph.with_private)).fetchone()
        high = (1 + graph.with_private) * LOCAL - 1
        self.newest: int = newest or graph.now  # ages count from here, so a pause changes nothing
        self._bounds = {"high": high, "until": until, "newest": self.newest}
        terms = _terms(text)
        expressions = [queries.expression(term) for term in terms]
        counts = [db.execute(_COUNTS, (each, high)).fetchone() for each in expressions]
        query = """
            SELECT total(documents), (SELECT count(*) FROM search_names WHERE local <= ?1)
            FROM search_totals WHERE local <= ?1
        """
        documents, names = db.execute(query, (graph.with_private,)).fetchone()
        in_texts = Statistics(documents - names, 1, [both - named for both, named in counts])
        in_names = Statistics(names, 1, [named for _, named in counts])
        (self._greatest_weight,) = in_texts._replace(counts=[0]).weights()
        spellings = (term[0] for term in terms)
        self.words = list(map(Word, spellings, expressions, in_texts.weights(), in_names.weights()))
        self._for_texts = _rarest(self.words, in_texts.counts)
        self._for_names = _rarest(self.words, in_names.counts)

    def cover(self, shared: Iterable[Word]) -> float:
        """The share of the task that some of its words make up, by their weights."""
        return sum(each.weight for each in shared) / sum(each.weight for each in self.words)

    def margin(self, shared: Iterable[Word]) -> float:
        """How strongly some words tie a text to the task, less a part of those that it lacks.

        A word that no other text has counts nearly 1, and one that any project uses much less.
        """
        found = sum(self._worths[each] for each in dict.fromkeys(shared))
        return found - _PER_MISS * min(sum(self._worths.values()) - found, _MAX_MISSES)

    @cached_property
    def _worths(self) -> dict[Word, float]:
        stem_of = stems.of_words(each.spelling for each in self.words)
        everyday, common = map(stems.of_list, (vocabulary.EVERYDAY, vocabulary.COMMON))
        worths = {}
        for word in self.words:
            worths[word] = word.weight / self._greatest_weight
            if stem_of[word.spelling] in everyday or word.spelling.isdigit():
                worths[word] *= _EVERYDAY_WORTH
            elif stem_of[word.spelling] in common:
                worths[word] *= _COMMON_WORTH
        return worths

    def commits(self, limit: int) -> list[tuple[Entry, Fit]]:
        """The commits whose messages fit best. Of two that fit alike, the later one leads."""
        found = self._texts("", _MAX_TEXTS)
        commits = set(entries.of_kind(self._db, list(found), OccurrenceType.COMMIT.value))
        best = [position for position in found if position in commits][:limit]
        read = entries.at_positions(self._db, best)
        return [(read[position], found[position]) for position in best]

    def notes(self, limit: int) -> dict[int, Fit]:
        """The events of the notes that fit best, by position."""
        return self._texts(_IS_NOTE, limit)

    def names(self, limit: int) -> dict[str, Fit]:
        """The names that fit best. Some are of files that are gone, and some are not of files."""
        asked = self._for_names
        if not asked:
            return {}
        query = _NAMES.format(_summed([each.name_weight for each in asked]))
        rows = self._db.execute(query, self._parameters(asked, NAME, limit))
        return {name: _fit(score, bits, asked) for name, bits, score in rows}

    def _texts(self, condition: str, limit: int) -> dict[int, Fit]:
        asked = self._for_texts
        if not asked:
            return {}
        query = _TEXTS.format(_summed([each.weight for each in asked]), condition)
        rows = self._db.execute(query, self._parameters(asked, 0, limit))
        return {position: _fit(score, bits, asked) for position, bits, score in rows}

    def _parameters(self, asked: Sequence[Word], low: int, limit: int) -> dict[str, object]:
        expressions = {f"word{index}": each.expression for index, each in enumerate(asked)}
        return {**self._bounds, **expressions, "low": low, "limit": limit}


def _terms(text: str) -> Sequence[queries.Term]:
    """A task's terms. Of a long one those at both ends, where people ask around what they paste."""
    found = dict.fromkeys(words.split(words.plain(text)))
    telling = [each[:_MAX_WORD_LENGTH] for each in found if each.lower() not in vocabulary.EMPTY]
    ends = (telling[:_WORDS_AT_AN_END], telling[_WORDS_AT_AN_END:][-_WORDS_AT_AN_END:])
    terms = (queries.parse(" ".join(end)).terms[:_TERMS_AT_AN_END] for end in ends if end)
    return list(dict.fromkeys(chain(*terms)))


def _rarest(asked: Sequence[Word], counts: Sequence[int]) -> list[Word]:
    """Of the words that occur, as many of the rarest as can be afforded, in the task's order."""
    known = sorted((count, index) for index, count in enumerate(counts) if count)[:_MAX_WORDS]
    affordable = sum(total <= _MAX_POSTINGS for total in accumulate(count for count, _ in known))
    return [asked[index] for index in sorted(index for _, index in known[: affordable or 1])]


def _summed(weights: Sequence[float]) -> str:
    """The query for each document that has any word. Whole numbers add up alike in any order."""
    postings = (
        _POSTINGS.format(weight=1 + int(1000 * weight), bit=1 << index, index=index)
        for index, weight in enumerate(weights)
    )
    return _SUMMED.format(" UNION ALL ".join(postings))


def _fit(score: float, bits: int, asked: Sequence[Word]) -> Fit:
    return Fit(score, tuple(word for index, word in enumerate(asked) if bits >> index & 1))
