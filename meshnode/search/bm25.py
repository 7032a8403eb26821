"""Scores a few texts by BM25, with the whole index's statistics, and fuses that with meaning.

BM25 is the usual measure of how well a text matches some words: a rare word counts for more, a
repeat for less each time, and a long text for less than a short one.
"""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from math import log
from typing import NamedTuple, TypeVar

from meshnode.search import length_of, stems
from meshnode.search.queries import ParsedQuery, Term, comparable
from meshnode.search.words import indexed

K1 = 1.2
B = 0.75

_WORDS_SHARE = 0.6  # of a fused score
_AS_START = 0.5  # how often a text has a term that only starts one of its words

_Item = TypeVar("_Item", bound=Hashable)


class Statistics(NamedTuple):
    """What BM25 needs to know of the whole index."""

    documents: float  # how many it has
    mean_length: float
    counts: Sequence[int]  # of the documents that have each term

    def weights(self) -> list[float]:
        """How much each term counts. A rarer one counts for more."""
        return [log(1 + (self.documents - each + 0.5) / (each + 0.5)) for each in self.counts]


class Score(NamedTuple):
    """How well a text matches. A greater tuple is a better match."""

    has_all: bool  # whether it has every term
    has_all_whole: bool  # whether none of those is only the start of a word
    value: float


def scores(query: ParsedQuery, statistics: Statistics | None, texts: Sequence[str]) -> list[Score]:
    """Scores each text by BM25. One that has the query's literals scores up to twice as much.

    With no `statistics`, these texts are all that there are.
    """
    spelled_terms = (" ".join(term) for term in query.terms)
    forms = list(map(indexed, texts))
    counted = list(map(Counter, stems.of_texts([*spelled_terms, *forms])))
    terms = counted[: len(query.terms)]
    table: list[list[float]] = [
        [max(each[stem] for stem in term) for term in terms] for each in counted[len(terms) :]
    ]
    for form, row in zip(map(str.lower, forms), table, strict=True):
        for index, term in enumerate(query.terms):
            if not row[index] and term in query.starts and _has_start(form, term):
                row[index] = _AS_START
    if statistics is None:
        holders = [sum(map(bool, column)) for column in zip(*table, strict=True)]
        statistics = Statistics(len(texts), sum(map(length_of, texts)) / len(texts), holders)
    weights = statistics.weights()
    result = []
    for text, frequencies in zip(texts, table, strict=True):
        damping = K1 * (1 - B + B * length_of(text) / statistics.mean_length)
        value = sum(w * f / (f + damping) for w, f in zip(weights, frequencies, strict=True))
        spelled = comparable(text)
        if literals := sum(literal in spelled for literal in query.literals):
            value *= 1 + literals / len(query.literals)
        result.append(Score(all(frequencies), all(f >= 1 for f in frequencies), round(value, 9)))
    return result


def _has_start(text: str, term: Term) -> bool:
    """Whether a word of an indexed text, in lower case, starts with a term."""
    return any(re.search(rf"(?<![^\W_]){re.escape(spelling)}", text) for spelling in term)


def fused(
    by_words: Mapping[_Item, float], by_meaning: Mapping[_Item, float], full: float
) -> list[_Item]:
    """Merges BM25 scores and similarities from 0 to 1 into one ranking, by their sum.

    Unlike a rank, a score tells a clear winner from the first of many equals. BM25 has no scale
    of its own, so each score is taken as a share of `full`, that of a perfect match.
    """
    totals = {item: _WORDS_SHARE * score / (full or 1) for item, score in by_words.items()}
    for item, similarity in by_meaning.items():
        totals[item] = totals.get(item, 0) + (1 - _WORDS_SHARE) * similarity
    return sorted(totals, key=lambda item: -totals[item])
