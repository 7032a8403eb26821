"""What an agent is told at a prompt and at an error: a few lines, and most often none.

The search index picks some candidates. `meshnode.search` judges their words, and only those that
pass are judged against the work tree. It uses no model, and stores nothing.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from meshnode.base.text import describe, escape_undecoded
from meshnode.code import documents
from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.memory import note_tables
from meshnode.memory.contexts import Relationship
from meshnode.memory.graph import Graph
from meshnode.memory.query.budgets import HINT_TOKENS, tokens
from meshnode.memory.query.failures import Failures
from meshnode.memory.query.hints import Hint, Topic
from meshnode.memory.query.told_notes import IN_THIS_TREE, LIVE, Teller, first, once
from meshnode.memory.query.traversal import Finding, NoteFinding, Witnesses
from meshnode.memory.search import recalled_records
from meshnode.memory.search.index import texts_of
from meshnode.memory.search.postings import Postings
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.search import prompts
from meshnode.search.prompts import Fit

_MAX_NOTES = 3
_MAX_CURES = 2
_MAX_FAILURES = 2
_CANDIDATES = 48
_MAX_JUDGED = 16
_MAX_READ_LENGTH = 4000  # of a candidate
_MAX_PASSAGES_PER_WORD = 8


def checked(text: str) -> str:
    """A prompt or an error as it can be looked up. Any text will do, also an empty one."""
    if not isinstance(text, str):
        raise InputError(f"a prompt or an error is text, not {describe(text)}")
    return escape_undecoded(text)


def for_prompt(graph: Graph, witnesses: Witnesses, text: str) -> Hint:
    """The notes and decision records that bear on a prompt, best first.

    A note must hold in this tree and not have faded. A record must be in force.
    """
    total = note_tables.count(graph.db, graph.with_private)
    records = documents.decisions(graph.tree) if graph.tree and graph.with_private else []
    if not total and not records:
        return Hint((), graph.now)
    prompt = prompts.Prompt(text)
    postings = Postings(graph, prompt.spellings)
    holders = postings.positions(of_notes=True)
    # A word is weak evidence if it is frequent among the notes, or in all that the team writes.
    weights = {
        stem: min(
            prompts.evidence(stem, word, len(holders.get(stem, ())), total),
            prompts.evidence(stem, word, postings.counts[stem], postings.documents),
        )
        for stem, word in prompt.spellings.items()
    }
    found = _read(graph, _likeliest(prompt.passages, holders, weights))
    known = {stem for stem, count in postings.counts.items() if holders.get(stem, count)}
    fits = prompts.Judge(prompt, weights, known, total).fits(list(map(_searched, found)))
    teller = Teller(graph, witnesses.notes, IN_THIS_TREE)
    findings = _told(teller, witnesses, zip(fits, found, strict=True), _MAX_NOTES)
    notes = Topic("Notes that may bear on the prompt", tuple(witnesses.explain(findings)))
    decided = recalled_records.bearing_on(records, prompt, postings) if records else ()
    return _within_budget(
        [notes, Topic("Decision records that may bear on it", decided)], graph.now
    )


def for_error(graph: Graph, witnesses: Witnesses, output: str) -> Hint:
    """The notes that speak of an error, however old, and others' open failures that have it too."""
    from meshnode.search import error_lines

    output = prompts.ends_of(output)
    error = error_lines.ErrorLines(output)
    postings = Postings(graph, error.spellings)
    weights = {stem: 1 / count for stem, count in postings.counts.items() if count}
    whole = [tuple(weights)]
    notes = _read(graph, _likeliest(whole, postings.positions(of_notes=True), weights))
    fits = [(Fit(error.fit(_texts(each)[0])), each) for each in notes]
    teller = Teller(graph, witnesses.notes, LIVE, faded=True)
    cures = tuple(witnesses.explain(_told(teller, witnesses, fits, _MAX_CURES)))

    holders = postings.positions(of_notes=False)
    everything = list({position for each in holders.values() for position in each})
    failed = set(entries.of_kind(graph.db, everything, OccurrenceType.CI_FAILED))
    holders = {stem: list(failed.intersection(each)) for stem, each in holders.items()}
    same = []
    if candidates := _read(graph, _likeliest(whole, holders, weights)):
        from meshnode.memory.importers.excerpts import excerpt_output

        stored = error_lines.ErrorLines(excerpt_output(output))  # as a run would have kept it
        texts = {each.position: _texts(each)[0] for each in candidates}
        alike = {t for t in set(texts.values()) if stored.is_same(error_lines.ErrorLines(t))}
        same = [each for each in candidates if texts[each.position] in alike][:_MAX_JUDGED]
    lines = tuple(Failures(graph, witnesses).of_others(same)[:_MAX_FAILURES]) if same else ()
    topics = [Topic("Notes on this error", cures), Topic("Open failures with this error", lines)]
    return _within_budget(topics, graph.now)


def _likeliest(
    passages: Sequence[prompts.Passage],
    holders: Mapping[bytes, Sequence[int]],
    weights: Mapping[bytes, float],
) -> list[int]:
    """The positions of the texts that have the most weight of any one passage, then the newest."""
    best: dict[int, float] = {}
    uses: Counter[bytes] = Counter()
    for passage in passages:
        sums: defaultdict[int, float] = defaultdict(float)
        for stem in sorted(holders.keys() & passage):
            uses[stem] += 1
            for position in holders[stem] if uses[stem] <= _MAX_PASSAGES_PER_WORD else ():
                sums[position] += weights[stem]
        best |= {position: sum_ for position, sum_ in sums.items() if sum_ > best.get(position, 0)}
    return heapq.nlargest(_CANDIDATES, best, key=lambda position: (best[position], position))


def _read(graph: Graph, positions: Sequence[int]) -> list[Entry]:
    found = entries.at_positions(graph.db, positions)
    return [found[each] for each in positions if each in found and found[each].payload]


def _texts(entry: Entry) -> tuple[str, str]:
    return texts_of(entry.kind, decode_payload(entry.payload or b""))


def _searched(entry: Entry) -> str:
    return _texts(entry)[1][:_MAX_READ_LENGTH]


def _told(
    teller: Teller, witnesses: Witnesses, fits: Iterable[tuple[Fit, Entry]], limit: int
) -> list[Finding]:
    """The best notes that may be told, of those that score above 0. Rivals come together."""
    passed = [(fit, entry) for fit, entry in fits if fit.score > 0]
    passed.sort(key=lambda each: (-round(each[0].score, 6), -each[1].at, each[1].id))
    findings: list[Finding] = []
    better: list[Fit] = []
    for fit, entry in passed[:_MAX_JUDGED]:
        if len(findings) == limit or not all(map(fit.adds_to, better)):
            continue
        if (note := witnesses.notes.at(entry.position)) is None:
            continue
        for part in teller.of_notes([note]):
            # An edge may have other notes too. Of near-duplicates, every hint tells the newest.
            meant = [each for each in part.notes if each.gist == note.gist]
            findings = once([*findings, NoteFinding.of(part, meant)])
            better.append(fit)
    return list(first(teller.together(findings), limit))


def _within_budget(topics: Sequence[Topic], now: int) -> Hint:
    """Takes each topic's next line in turn, and leaves out those that do not fit."""
    kept: list[tuple[Relationship, ...]] = [() for _ in topics]

    def hint() -> Hint:
        filled = (Topic(each.heading, lines) for each, lines in zip(topics, kept, strict=True))
        return Hint(tuple(each for each in filled if each.relationships), now)

    for turn in range(max(len(each.relationships) for each in topics)):
        for index, topic in enumerate(topics):
            before = kept[index]
            kept[index] += topic.relationships[turn : turn + 1]
            if tokens(str(hint())) >= HINT_TOKENS:
                kept[index] = before
    return hint()
