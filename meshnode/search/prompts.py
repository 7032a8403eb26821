"""Judges whether a text bears on a prompt, by the words that they share.

A search ranks texts. This also decides whether the best of them is worth telling. A shared word is
evidence by how unlikely it was to be there by chance, measured as -ln(chance). The evidence must
outweigh the many chances for a coincidence: the texts that there are, the words of a long text,
and the passages of a long prompt, each of which is judged by itself.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from itertools import chain, pairwise
from math import log
from typing import NamedTuple

from meshnode.search import stems, vocabulary, words

MAX_WORDS = 500  # the distinct ones that count, from both ends of a prompt inward

_MAX_END_LENGTH = 20_000  # characters, at each end of a prompt
_MAX_PASSAGES = 300
_PASSAGE_WORDS = 20
_SENTENCE_END = r"\n|(?<=[.?!])\s"

# The chance that a text has a word, before the index is asked.
_EVERYDAY, _FREQUENT, _COMMON, _RARE = 0.35, 0.09, 0.035, 0.004
_PRIOR_TEXTS = 200  # that chance counts for as much as this many texts of the index
_PER_HOLDER = 0.3  # below 1, since the texts that have a word tend to be on one subject

_NEEDED = 3.0
_MIN_TEXTS = 20
_PER_CROWD = 0.6  # in a large index each word is more evidence, so more is needed
_PER_PAIR = 0.9  # for two words that are neighbours in both
_FOR_ALL = 4.0  # if a text has all of the prompt's words but the everyday ones
_REPEATED = 1.25  # times a word's evidence, if the text has it more than once
_AS_START = 0.45  # times that, if one word only starts as the other: "auth", "authenticate"
_MIN_START = 4  # letters
_ALONE = 2.0  # against a match of one word
_PER_KNOWN, _PER_UNKNOWN = 1.0, 0.5  # for a rare word that only other texts have, and that none has
_MAX_OTHER_WORDS = 2  # of each of those
_FREE_PASSAGES = 3  # two sentences, and both together
_PER_PASSAGES = 1.5  # times their logarithm
_USUAL_WORDS = 20  # of a text; a longer one has more chances
_AS_GOOD, _NEAR = 0.9, 0.75  # shares of a better text's score

Passage = tuple[bytes, ...]  # the stems of one or two sentences


class Fit(NamedTuple):
    """How well a text matches, and by which stems."""

    score: float
    shared: frozenset[bytes] = frozenset()

    def adds_to(self, better: "Fit") -> bool:
        """Whether it is worth telling after a better text: as good, or matched by other words."""
        if self.shared <= better.shared:
            return self.score >= _AS_GOOD * better.score
        return self.shared.isdisjoint(better.shared) or self.score >= _NEAR * better.score


class Prompt:
    """A prompt's `passages`, and a word that spells each of their stems."""

    def __init__(self, text: str) -> None:
        sentences = list(dict.fromkeys(_sentences(ends_of(text))))
        joined = (one + other for one, other in pairwise(sentences))
        kept: list[tuple[str, ...]] = []
        seen: set[str] = set()
        short = (each for each in joined if len(each) <= _PASSAGE_WORDS)
        for passage in chain(_ends_first(sentences), short):
            if len(kept) < _MAX_PASSAGES and len(seen) + len({*passage} - seen) <= MAX_WORDS:
                kept.append(passage)
                seen.update(passage)
        stem_of = stems.of_words(seen)
        self.spellings = {stem_of[word]: word for word in sorted(seen)}
        self.passages: list[Passage] = [tuple(stem_of[word] for word in each) for each in kept]


def ends_of(text: str) -> str:
    """A prompt or an error without the middle, if it is very long."""
    if len(text) <= 2 * _MAX_END_LENGTH:
        return text
    return f"{text[:_MAX_END_LENGTH]}\n{text[-_MAX_END_LENGTH:]}"


def _sentences(text: str) -> Iterator[tuple[str, ...]]:
    """The telling words of each sentence or line. A long one is cut into overlapping pieces."""
    for sentence in dict.fromkeys(re.split(_SENTENCE_END, text)):
        found = [each for each in stems.telling(sentence) if not _is_small_number(each)]
        step = _PASSAGE_WORDS // 2
        for start in range(0, max(len(found) - step, 1), step) if found else ():
            yield tuple(found[start : start + _PASSAGE_WORDS])


def _is_small_number(word: str) -> bool:
    return word.isdigit() and len(word) < 3


def _ends_first(items: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """People ask before or after what they paste."""
    order = sorted(range(len(items)), key=lambda index: min(index, len(items) - 1 - index))
    return [items[index] for index in order]


def evidence(stem: bytes, spelling: str, count: int, among: int) -> float:
    """What it means to share a word that `count` of `among` texts have, the match among them."""
    prior = _prior(stem, spelling)
    chance = (_PER_HOLDER * max(count - 1, 0) + prior * _PRIOR_TEXTS) / (among + _PRIOR_TEXTS)
    return -log(chance if prior == _RARE else max(chance, prior))


def _prior(stem: bytes, spelling: str) -> float:
    if stem in stems.of_list(vocabulary.EVERYDAY):
        return _EVERYDAY
    if stem in stems.of_list(vocabulary.FREQUENT):
        return _FREQUENT
    is_common = stem in stems.of_list(vocabulary.COMMON) or words.is_unspaced(spelling)
    return _COMMON if is_common else _RARE


class Judge:
    """Judges the likeliest of `among` texts for a prompt.

    `weights` has each stem's evidence, and `known` the stems that any of those texts has.
    """

    def __init__(
        self, prompt: Prompt, weights: Mapping[bytes, float], known: Set[bytes], among: int
    ) -> None:
        self._passages = prompt.passages
        self._weights = weights
        self._known = known
        priors = {stem: _prior(stem, word) for stem, word in prompt.spellings.items()}
        self._rare = {stem for stem, prior in priors.items() if prior == _RARE}
        self._telling = {stem for stem, prior in priors.items() if prior != _EVERYDAY}
        self._crowding = _PER_CROWD * log(max(among / _PRIOR_TEXTS, 1))
        self._needed = _NEEDED + log(max(among, _MIN_TEXTS)) + self._crowding

    def fits(self, texts: Sequence[str]) -> list[Fit]:
        """How each text bears on the prompt. Its score is 0 if the evidence is not enough."""
        spelled = [" ".join(stems.telling(each)) for each in texts]
        found = map(self._fit, stems.of_texts(spelled))
        return [each if each.score > self._needed else Fit(0) for each in found]

    def _fit(self, text: list[bytes]) -> Fit:
        """The evidence of the passage that has most in common with a text, given as its stems."""
        shared = _shared(self._weights, text)
        pairs = {frozenset(pair) for pair in pairwise(text) if self._telling.issuperset(pair)}
        best = Fit(0)
        for index, passage in enumerate(self._passages):
            if matched := shared.keys() & passage:
                score = sum(shared[stem] for stem in matched) + self._setting(passage, matched)
                score += _PER_PAIR * len(pairs.intersection(map(frozenset, pairwise(passage))))
                score -= _handicap(index, len(self._passages))
                if score > best.score:
                    best = Fit(score, frozenset(matched & self._telling))
        has_all = (self._rare or len(self._telling) > 1) and self._telling.issubset(text)
        return best._replace(score=best.score + _FOR_ALL + self._crowding) if has_all else best

    def _setting(self, passage: Passage, matched: Set[bytes]) -> float:
        """What the rest of a passage says: whether it is of the things that the texts are about."""
        rest = self._rare.intersection(passage) - matched
        known = min(len(rest & self._known), _MAX_OTHER_WORDS)
        unknown = min(len(rest - self._known), _MAX_OTHER_WORDS)
        is_alone = len(self._telling & matched) < 2
        return _PER_KNOWN * known - _PER_UNKNOWN * unknown - (_ALONE if is_alone else 0)


def _handicap(index: int, passages: int) -> float:
    """What it costs a passage to be one of many. The first and the last pay least."""
    rivals = min(2 + _FREE_PASSAGES * (index // 2), passages / _FREE_PASSAGES)
    return _PER_PASSAGES * log(max(rivals, 1))


def _shared(weights: Mapping[bytes, float], text: list[bytes]) -> dict[bytes, float]:
    """The evidence of each of the prompt's stems that a text has, whole or as a word's start."""
    counts = Counter(text)
    dilution = log(max(len(counts) / _USUAL_WORDS, 1))
    starts = {stem[:_MIN_START]: stem for stem in counts if stem not in weights}
    shared = {}
    for stem, weight in weights.items():
        other = starts.get(stem[:_MIN_START]) if len(stem) >= _MIN_START else None
        if stem in counts:
            share = _REPEATED if counts[stem] > 1 else 1
        elif other and (other.startswith(stem) or stem.startswith(other)):
            share = _AS_START
        else:
            continue
        shared[stem] = share * max(weight - dilution, 0)
    return shared
