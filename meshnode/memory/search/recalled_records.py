"""The decision records that bear on a prompt. They are judged by their words, as notes are."""

import re
from collections.abc import Sequence

from meshnode.code.documents import Document
from meshnode.memory.contexts import Source
from meshnode.memory.query.repository_lines import DecisionLine
from meshnode.memory.search.postings import Postings
from meshnode.memory.vocabulary import Kind, Relation
from meshnode.search import prompts, words

_MAX_RECORDS = 2
_CANDIDATES = 12
_PASSAGES_PER_RECORD = 4
_MAX_READ_LENGTH = 1200  # of a passage
_NO_SUBJECT = r"(?i)\W*(?:status|links|references|more information|related.*)\W*"


def bearing_on(
    records: Sequence[Document], prompt: prompts.Prompt, postings: Postings
) -> tuple[DecisionLine, ...]:
    """What the best of these records decided, if the prompt is about any."""
    texts = [_texts(each) for each in records]
    lowered = [words.plain(" ".join(each)).lower() for each in texts]
    holders: dict[bytes, list[int]] = {}
    weights: dict[bytes, float] = {}
    sums = [0.0] * len(records)
    for stem, word in prompt.spellings.items():
        # Nearly every word starts with its stem, which is close enough to count and to pick by.
        start = stem.decode(errors="ignore").removesuffix("i")
        holders[stem] = [index for index, text in enumerate(lowered) if start in text]
        weights[stem] = min(
            prompts.evidence(stem, word, len(holders[stem]), len(records)),
            prompts.evidence(stem, word, postings.counts[stem], postings.documents),
        )
        for index in holders[stem]:
            sums[index] += weights[stem]
    likeliest = sorted(range(len(records)), key=lambda index: -sums[index])[:_CANDIDATES]
    known = {stem for stem in holders if holders[stem] or postings.counts[stem]}
    judge = prompts.Judge(prompt, weights, known, sum(map(len, texts)))
    fits = {
        index: max(judge.fits(texts[index]), key=lambda fit: fit.score)
        for index in likeliest
        if sums[index]
    }
    chosen: list[int] = []
    for index in sorted(fits, key=lambda index: -fits[index].score):
        if fits[index].score > 0 and all(fits[index].adds_to(fits[each]) for each in chosen):
            chosen.append(index)
    return tuple(_line(records[index]) for index in chosen[:_MAX_RECORDS])


def _texts(record: Document) -> list[str]:
    """A record's title, alone and with its decision and with each of its first sections."""
    others = (each for each in record.passages if not re.fullmatch(_NO_SUBJECT, each.heading))
    passages = list(dict.fromkeys([record.decision, *others]))[:_PASSAGES_PER_RECORD]
    return [record.title, *(f"{record.title}\n{e.text[:_MAX_READ_LENGTH]}" for e in passages)]


def _line(record: Document) -> DecisionLine:
    decision = record.decision
    source = Source("", decision.text, "", record.modified, private=False)
    ends = (record.file, Kind.FILE, Relation.DECIDED, record.title, Kind.DECISION)
    line = DecisionLine(*ends, 1.0, 1, (source,), is_pinned=False, distance=1)
    line.place = f"{record.file}:{decision.line}"
    return line
