"""Which stretch of a path to compress next, and how to do that with no model."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby

from meshnode.conversations import prompts
from meshnode.conversations.model import Alternative, Stretch, Summary
from meshnode.conversations.prompts import KEPT_TURNS, TRIGGER, TRIGGER_TURNS
from meshnode.search import queries, words

MIN_WINDOW, MAX_WINDOW = 5, 10
MAX_LEVEL = 5
TARGET_RATIO = 0.3
MIN_TOKENS = 24

_MIN_KEPT_SHARE = 0.2
_MIN_SIMILARITY = 0.7
_MAX_SENTENCES = 400

Window = Sequence[Alternative] | Sequence[Summary]


def next_window(path: Stretch, used_share: float, *, is_forced: bool = False) -> Window:
    """The turns or summaries to compress next. Empty if nothing is due.

    `used_share` is the part of the budget that the path wants.
    """
    is_full = used_share > TRIGGER
    runs = [list(run) for _, run in groupby(path.summaries, key=lambda each: each.level)]
    mergeable = [run for run in runs if run[0].level < MAX_LEVEL and len(run) >= MIN_WINDOW]
    if crowded := [run for run in mergeable if len(run) >= MAX_WINDOW]:
        return crowded[-1][:MAX_WINDOW]
    turns = path.turns[:-KEPT_TURNS]
    is_due = len(turns) >= MIN_WINDOW and (is_full or len(path.turns) > TRIGGER_TURNS)
    if turns and (is_due or is_forced):
        return turns[:MAX_WINDOW]
    return mergeable[-1] if mergeable and is_full else []


def target_tokens(source_tokens: int, budget: int) -> int:
    """How long a summary may be.

    It is capped, so that the five summaries that it takes to merge still leave room for the recent
    turns.
    """
    return max(min(int(source_tokens * TARGET_RATIO), budget // 10), MIN_TOKENS)


def extract(texts: Sequence[str], limit: int) -> str:
    """Summarises with no model, in at most `limit` tokens.

    It picks the sentences that add the most telling words for their length, and keeps their order.
    """
    found = (s for text in texts for s in re.split(r"(?<=[.!?])\s+|(?<=。)|\n", text))
    sentences = list(dict.fromkeys(filter(None, map(str.strip, found))))
    sentences = sentences[:: len(sentences) // _MAX_SENTENCES + 1]
    terms = {index: set(_terms(sentence)) for index, sentence in enumerate(sentences)}
    counts = Counter(term for each in terms.values() for term in each)
    worth = {term: 1 + math.log(count) for term, count in counts.items()}
    costs = [prompts.tokens(f" {sentence}") for sentence in sentences]

    def gain(index: int) -> float:
        return sum(worth.get(term, 0) for term in sorted(terms[index])) / math.sqrt(costs[index])

    chosen, left = [], limit
    while fitting := [index for index in terms if costs[index] <= left]:
        chosen.append(best := max(fitting, key=gain))
        left -= costs[best]
        for term in terms.pop(best):
            worth.pop(term, None)
    picked = " ".join(sentences[index] for index in sorted(chosen))
    return picked or prompts.shortened(" ".join(sentences), limit)


def word_similarity(one: str, other: str) -> float:
    """How alike two texts are, from 0 to 1: the cosine of the counts of their telling words."""
    ours, theirs = Counter(_terms(one)), Counter(_terms(other))
    lengths = math.hypot(*ours.values()) * math.hypot(*theirs.values())
    return sum(count * theirs[term] for term, count in ours.items()) / lengths if lengths else 0.0


def ratio(summary: Summary) -> float:
    """How many times longer than a summary its source is."""
    return summary.source_tokens / max(prompts.tokens(summary.text), 1)


def warnings(summary: Summary) -> list[str]:
    """What may be wrong with a summary: it is too short for its source, or too unlike it."""
    faults = {
        "too aggressive": ratio(summary) * _MIN_KEPT_SHARE > 1,
        "too lossy": summary.similarity < _MIN_SIMILARITY,
    }
    return [fault for fault, applies in faults.items() if applies]


def _terms(text: str) -> list[str]:
    found = words.split(words.plain(text).lower())
    pieces = (words.pairs(word) if words.is_unspaced(word) else [word] for word in found)
    return [term for each in pieces for term in each if term not in queries.FILLERS]
