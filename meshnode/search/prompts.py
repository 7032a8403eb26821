"""Judges whether a text bears on a prompt, by the words that they share.

A search ranks texts. This also decides whether the best of them is worth telling. A shared word is
evidence by how unlikely it was to be there by chance, measured as -ln(chance). The evidence must
outweigh the many chances for a coincidence: the texts that there are, the words that did not
match, and the passages of a long prompt, each of which is judged by itself.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise
from math import log

from meshnode.search import stems, vocabulary, words

MAX_WORDS = 500  # the distinct ones that count, from both ends of a prompt inward

_MAX_END_LENGTH = 20_000  # characters, at each end of a prompt
_MAX_PASSAGES = 300
_PASSAGE_WORDS = 20
_SENTENCE_END = r"\n|(?<=[.?!])\s"

# The chance that a text has a word, before the index is asked.
_EVERYDAY, _COMMON, _RARE = 0.25, 0.04, 0.004
_PRIOR_TEXTS = 200  # that chance counts for as much as this many texts of the index

_NEEDED = 3.0
_MIN_TEXTS = 30
_PER_PAIR = 2.0  # for two words that are neighbours in both
_PER_MISS = 0.15  # times the evidence that the missing word would have been
_MAX_MISSES = 4.0
_PER_PASSAGES = 1.5  # times their logarithm
_USUAL_WORDS = 20  # of a text; a longer one has more chances

Passage = tuple[bytes, ...]  # the stems of one or two sentences


class Prompt:
    """A prompt's `passages`, and a word that spells each of their stems."""

    def __init__(self, text: str) -> None:
        if len(text) > 2 * _MAX_END_LENGTH:
            text = f"{text[:_MAX_END_LENGTH]}\n{text[-_MAX_END_LENGTH:]}"
        sentences = list(dict.fromkeys(_sentences(text)))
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
    if stem in stems.of_list(vocabulary.EVERYDAY):
        prior = _EVERYDAY
    elif stem in stems.of_list(vocabulary.COMMON) or words.is_unspaced(spelling):
        prior = _COMMON
    else:
        prior = _RARE
    chance = (max(count - 1, 0) + prior * _PRIOR_TEXTS) / (among + _PRIOR_TEXTS)
    return -log(chance if prior == _RARE else max(chance, prior))


def margins(
    prompt: Prompt, weights: Mapping[bytes, float], texts: Sequence[str], among: int
) -> list[float]:
    """By how much each text has more evidence than it needs. It bears on the prompt if above 0.

    `weights` has each stem's evidence. The texts are the likeliest of `among`.
    """
    needed = _NEEDED + log(max(among, _MIN_TEXTS))
    needed += _PER_PASSAGES * log(max(len(prompt.passages) / 3, 1))
    found = []
    for text in stems.of_texts([" ".join(stems.telling(each)) for each in texts]):
        held, pairs = set(text), set(map(frozenset, pairwise(text)))
        dilution = log(max(len(held) / _USUAL_WORDS, 1))
        scores = (_score(each, held, pairs, weights, dilution) for each in prompt.passages)
        found.append(max(scores, default=0) - needed)
    return found


def _score(
    passage: Passage,
    held: set[bytes],
    pairs: set[frozenset[bytes]],
    weights: Mapping[bytes, float],
    dilution: float,
) -> float:
    """The evidence that a passage is about the text that holds these stems and pairs of them."""
    if not (shared := held.intersection(passage)):
        return 0
    score = sum(max(weights[stem] - dilution, 0) for stem in shared)
    score += _PER_PAIR * len(pairs.intersection(map(frozenset, pairwise(passage))))
    misses = sum(weights[stem] for stem in set(passage) - shared)
    return score - min(_PER_MISS * misses, _MAX_MISSES)
