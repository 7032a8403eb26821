"""Scores a few texts by BM25, with the whole index's statistics, and fuses rankings.

BM25 is the usual measure of how well a text matches some words: a rare word counts for more, a
repeat for less each time, and a long text for less than a short one.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from math import log
from typing import NamedTuple, TypeVar

from meshnode.search import length_of, stems
from meshnode.search.queries import ParsedQuery, comparable
from meshnode.search.words import indexed

K1 = 1.2
B = 0.75

_FUSION_OFFSET = 10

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
    value: float


def scores(query: ParsedQuery, statistics: Statistics | None, texts: Sequence[str]) -> list[Score]:
    """Scores each text by BM25. One that has the query's literals scores up to twice as much.

    With no `statistics`, these texts are all that there are.
    """
    spelled_terms = (" ".join(term) for term in query.terms)
    counted = list(map(Counter, stems.of_texts([*spelled_terms, *map(indexed, texts)])))
    terms = counted[: len(query.terms)]
    table = [[max(each[stem] for stem in term) for term in terms] for each in counted[len(terms) :]]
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
        result.append(Score(all(frequencies), round(value, 9)))
    return result


def fused(*rankings: Sequence[_Item]) -> list[_Item]:
    """Merges rankings by reciprocal rank fusion. Of two equals, the earlier ranking's leads."""
    totals: dict[_Item, float] = {}
    for ranking in rankings:
        for rank, item in enumerate(ranking, start=_FUSION_OFFSET):
            totals[item] = totals.get(item, 0) + 1 / rank
    return sorted(totals, key=lambda item: -totals[item])
