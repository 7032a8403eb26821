"""Answers a query: gathers candidates, reads them back, ranks them, and credits the best.

A *candidate* is a row of the index. A *match* is a candidate that has been read from the log, and
is neither invalid nor forgotten. A *hit* is a match as the caller gets it, with its author.

Candidates come in an order that depends on their content and never on their numbers, so every
node cuts the list at the same place.
"""

import json
import re
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import accumulate, chain, islice
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.base.text import clip, one_line, quoted
from meshnode.log import entries, projections
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.memory.contexts import Standing
from meshnode.memory.graph import Graph
from meshnode.memory.history import git_hashes
from meshnode.memory.names import readings
from meshnode.memory.notes import Judged, Notes
from meshnode.memory.occurrences import canonical_data, effect_of
from meshnode.memory.projection import PROJECTION
from meshnode.memory.query.failures import Failures, is_slip
from meshnode.memory.query.traversal import Witnesses
from meshnode.memory.rows import file_key
from meshnode.memory.search.index import LOCAL, NAME, texts_of
from meshnode.memory.search.index import PROJECTION as SEARCH
from meshnode.memory.vocabulary import DEFINITIONS, GIT_AUTHOR, Kind, OccurrenceType
from meshnode.search import bm25
from meshnode.search.bm25 import K1, B, Statistics
from meshnode.search.error_lines import ErrorLines
from meshnode.search.queries import ParsedQuery, expression, start_expression
from meshnode.search.vectors import Row

_SHORT_ID_DIGITS = 12
_SHORT_HASH_DIGITS = 8
_MAX_SUBJECT_LENGTH = 120
_MAX_FILES = 100


@dataclass(frozen=True, slots=True)
class Hit:
    """One text or name that a search found. `str()` gives the line that the command prints.

    For a name, the id, author and time are those of the newest occurrence that has it.
    """

    kind: str  # note, decision, abandoned, summary, failure, tool error, commit or name
    text: str
    excerpt: str  # of a long text, the part around the match
    subject: str  # a note's subject, a failed task, or else the first file, if there is one
    id: str  # the event's, in hex
    author: str
    at: int  # in microseconds since 1970
    age: int  # in microseconds, at the time of the search
    private: bool
    standing: str = ""  # of a failure: open, resolved, faded, or where else it is open
    files: tuple[str, ...] = field(default=(), kw_only=True)  # of a commit, the first 100
    personal: bool = field(default=False, kw_only=True)  # whether it is from the personal node
    commit: str | None = field(default=None, kw_only=True)  # git's hash, if this clone has it

    def __str__(self) -> str:
        return self._line(_listed(self.files) or self.subject, [])

    def _line(self, place: str, doubts: Sequence[str]) -> str:
        subject = clip(one_line(place), _MAX_SUBJECT_LENGTH)
        about = f"{self.kind} on {subject}" if subject and self.kind != "name" else self.kind
        about = f"personal {about}" if self.personal else about
        about += f", {self.standing}" if self.standing else ""
        author, id_ = one_line(self.author), self.id[:_SHORT_ID_DIGITS]
        if self.author == GIT_AUTHOR:
            id_ = f"meshnode event {id_}"  # bare, it would pass for git's hash
        if self.commit:
            author = f"git commit {self.commit[:_SHORT_HASH_DIGITS]}"
        credit = [author, times.format_age(self.age), id_]
        details = [about, ", ".join([*credit, "private"] if self.private else credit), *doubts]
        return f"{quoted(self.excerpt)} ({'; '.join(details)})"

    def to_json(self) -> dict[str, object]:
        """The hit as `meshnode search --json` prints it."""
        return {
            "kind": self.kind,
            "text": self.text,
            "subject": self.subject,
            "id": self.id,
            "author": self.author,
            "at": times.format_time(self.at),
            "private": self.private,
            "personal": self.personal,
            "standing": self.standing,
            "files": list(self.files),
            "commit": self.commit,
            "source": None,
        } | dict.fromkeys(Standing._fields)


@dataclass(frozen=True, slots=True)
class NoteHit(Hit):
    """A hit that is a note, and so has a standing."""

    note: Standing = field(kw_only=True)

    def __str__(self) -> str:
        place = "::".join(filter(None, [self.subject, self.note.symbol]))
        return self._line(place, self.note.doubts())

    def to_json(self) -> dict[str, object]:
        """The hit as `meshnode search --json` prints it."""
        return Hit.to_json(self) | self.note.to_json()


def _listed(files: Sequence[str]) -> str:
    """As many files as a line has room for, and the number of the rest."""
    room = _MAX_SUBJECT_LENGTH - len(" and many more")
    fitting = sum(end <= room for end in accumulate(len(each) + 2 for each in files)) or 1
    rest = "many" if len(files) == _MAX_FILES else len(files[fitting:])
    return clip(", ".join(files[:fitting]), room) + (f" and {rest} more" if rest else "")


def hit_from_dict(values: Mapping[str, Any]) -> Hit:
    """Rebuilds a hit from its fields by name, as they come out of JSON. Others are passed over."""
    known = {each.name: values[each.name] for each in fields(Hit) if each.name in values}
    known["files"] = tuple(known.get("files", ()))
    if "note" in values:
        return NoteHit(**known, note=Standing.from_values(values["note"]))
    return Hit(**known)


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
        self._wider = [
            start_expression(term) if term in query.starts else expression(term)
            for term in query.terms
        ]
        documents, length = db.execute(
            "SELECT total(documents), total(length) FROM search_totals WHERE local <= ?",
            (with_private,),
        ).fetchone()
        counting = "SELECT count(*) FROM search_words WHERE search_words MATCH ? AND rowid <= ?"
        counts = [db.execute(counting, (e, self._high)).fetchone()[0] for e in self._expressions]
        for index, term in enumerate(query.terms):
            if not counts[index] and term in query.starts:  # it can only be the start of a word
                self._expressions[index] = wider = self._wider[index]
                counts[index] = db.execute(counting, (wider, self._high)).fetchone()[0]
        self.statistics = Statistics(documents, length / documents if documents else 1, counts)

    def with_all(self, *, names: bool) -> Iterator[Candidate]:
        """The names, or else the texts, that have every term, best first. Whole words lead."""
        if not self._expressions:
            yield from self._with_punctuation(names)
        elif all(self.statistics.counts):
            for match in dict.fromkeys(map(" AND ".join, (self._expressions, self._wider))):
                yield from self._best([(match, 1)], names)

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
        found = entries.containing(self._db, stored, SEARCH.kinds)
        numbers = json.dumps([position + local * LOCAL for position, local in found])
        yield from self._db.execute(_NEWEST_OF, (numbers, self._high)).fetchall()


# How many are scored, besides those that are asked for.
_SPARE_TEXTS = 100
_SPARE_NAMES = 20
_SPARE_BY_MEANING = 20

_HITS_PER_NAME = 3
_EXCERPT_LENGTH = 300
_EXCERPT_LEAD = 60


class Match(NamedTuple):
    """A text or a name that can be shown, and the event that it comes from."""

    kind: str  # the label of its type of occurrence, or "name"
    text: str
    subject: str
    searched: str  # all that it is found by
    entry: Entry
    note: Judged | None = None

    @property
    def identity(self) -> tuple[bool, object]:
        """What it has in common with its repeats, of which only one is shown."""
        return self.kind == "name", self.note.gist if self.note else self.text

    @property
    def is_own_error(self) -> bool:
        """Whether it is a tool's error that was recorded on this machine alone."""
        return self.entry.local and self.entry.kind == OccurrenceType.TOOL_ERROR


def find(
    graph: Graph, notes: Notes, query: ParsedQuery, limit: int, nearest: Sequence[Row]
) -> list[Match]:
    """The best matches. Those with every term come first, but for the cures of own errors.

    `nearest` has the texts that are close to the query in meaning, the closest first.
    """
    candidates = Candidates(graph.db, query, graph.with_private)
    pool: list[Match] = []
    for names, spare in ((False, _SPARE_TEXTS), (True, _SPARE_NAMES)):
        picked = chain(candidates.with_all(names=names), candidates.with_some(names=names))
        found = _read(graph, notes, picked)
        if not query.terms:
            found = (each for each in found if query.text in each.searched)
        pool += islice(found, limit + spare)
    scores = bm25.scores(query, candidates.statistics, [each.searched for each in pool])
    counted = graph.timeline.counted
    # The sort is stable, so the candidates' order settles what this leaves open.
    scored = sorted(
        (each for each in zip(scores, pool, strict=True) if each[0].value or not query.terms),
        key=lambda each: (each[0], counted(each[1].entry.at)),
        reverse=True,
    )
    complete = _distinct(each for score, each in scored if score.has_all)
    ranked = _distinct(each for _, each in scored)
    by_meaning = ((row.position, row.key) for row in nearest)
    if close := _distinct(islice(_read(graph, notes, by_meaning), limit + _SPARE_BY_MEANING)):
        similarities = {row.position: row.similarity for row in nearest}
        texts = {key: each for key, each in (ranked | close).items() if each.kind != "name"}
        firsts: dict[object, bm25.Score] = {
            each.identity: score for score, each in reversed(scored)
        }
        order = bm25.fused(
            {identity: firsts[identity].value for identity in ranked},
            {key: similarities.get(each.entry.position, 0) for key, each in texts.items()},
            full=sum(candidates.statistics.weights()),
        )
        order.sort(key=lambda identity: identity not in complete)
        ranked = {identity: ranked.get(identity) or close[identity] for identity in order}
    best = [each for identity, each in ranked.items() if identity in complete]
    rest = [each for identity, each in ranked.items() if identity not in complete]
    best, rest = (
        sorted(_few_names(each, limit), key=lambda match: match.is_own_error)
        for each in (best, rest)
    )
    return list(islice(_cures_first([*best, *rest]), limit))


def _cures_first(ranked: Sequence[Match]) -> Iterator[Match]:
    """Puts the notes that speak of an own error ahead of it, and drops that error's near-copies."""
    errors: list[ErrorLines] = []
    waiting = list(ranked)
    while waiting:
        match = waiting.pop(0)
        if match.is_own_error:
            error = ErrorLines(match.text.partition(": ")[2])  # after the tool's name
            if any(map(error.is_same, errors)):
                continue
            errors.append(error)
            for cure in [each for each in waiting if each.note and error.fit(each.text) > 0]:
                waiting.remove(cure)
                yield cure
        yield match


def _distinct(ranked: Iterable[Match]) -> dict[object, Match]:
    firsts: dict[object, Match] = {}
    for document in ranked:
        firsts.setdefault(document.identity, document)
    return firsts


def _few_names(ranked: Sequence[Match], limit: int) -> list[Match]:
    """Moves the names past their share of the list to its end. BM25 favours them, being short."""
    names = (each for each in ranked if each.kind == "name")
    extra = list(islice(names, max(1, limit // _HITS_PER_NAME), None))
    moved = {each.identity for each in extra}
    return [each for each in ranked if each.identity not in moved] + extra


def credited(
    graph: Graph, query: ParsedQuery, found: Sequence[Match], witnesses: Witnesses
) -> list[Hit]:
    """Turns matches into hits, each with its author and an excerpt."""
    authors = witnesses.authors([each.entry.position for each in found])
    hits: list[Hit] = []
    failures = Failures(graph, witnesses)
    tree = graph.tree if graph.with_private else None  # a remote reader has another clone
    hashes = git_hashes(tree, ((e.entry.at, e.text) for e in found if e.kind == "commit"))
    for kind, text, subject, _, entry, note in found:
        at, excerpt = graph.timeline.counted(entry.at), excerpt_of(text, query)
        if note:
            said = (note.subject, note.id, note.author, at, graph.now - at, note.private)
            hits.append(NoteHit(kind, text, excerpt, *said, note=witnesses.standing(note)))
        else:
            standing = failures.standing(entry)
            credit = (entry.id.hex(), authors[entry.position], at, graph.now - at)
            shown = (kind, text, excerpt, subject, *credit, entry.local, standing)
            files = _files(graph, entry) if kind == "commit" else ()
            hits.append(Hit(*shown, files=files, commit=hashes.get((entry.at, text))))
    return hits


def _files(graph: Graph, commit: Entry) -> tuple[str, ...]:
    """A commit's files that are not forgotten, under the names that it gave them."""
    names = canonical_data(OccurrenceType.COMMIT, decode_payload(commit.payload or b""))["files"]
    return tuple(islice((e for e in names if not graph.hides(commit, file_key(e))), _MAX_FILES))


def excerpt_of(text: str, query: ParsedQuery) -> str:
    """A text on one line. Of a long one, the part around the match."""
    text = " ".join(text.split())
    if len(text) <= _EXCERPT_LENGTH:
        return text
    wanted = (query.text, *sorted((term[0] for term in query.terms), key=len, reverse=True))
    matches = (re.search(re.escape(each), text, re.IGNORECASE) for each in wanted)
    first = next((match.start() for match in matches if match), 0)
    start = max(0, min(first - _EXCERPT_LEAD, len(text) - _EXCERPT_LENGTH))
    end = start + _EXCERPT_LENGTH
    return ("…" if start else "") + text[start:end] + ("…" if end < len(text) else "")


def _read(graph: Graph, notes: Notes, candidates: Iterable[Candidate]) -> Iterator[Match]:
    """Reads candidates from the log. Of those with one key, only the first that can be shown."""
    shown = set()
    for number, key in candidates:
        if key not in shown:
            reader = _name if number & NAME else _occurrence
            document = reader(graph, number % NAME)
            note = notes.at(number % NAME) if document and not number & NAME else None
            if document and (note is None or note.is_live):
                shown.add(key)
                yield document._replace(note=note)


def _name(graph: Graph, number: int) -> Match | None:
    query = "SELECT name FROM search_names WHERE number = ?"
    (name,) = graph.db.execute(query, (number,)).fetchone()
    for entity in readings(name, None) if name.strip() else ():
        state = graph.state(entity.key, graph.lineage.current(entity.key))
        if observations := state.reinforcements:
            # A teammate's occurrence, if there is one: it is the same on every node.
            newest = max(observations, key=lambda each: (not each.local, each))
            return Match("name", name, name, name, graph.entry(newest.position))
    return None


def _occurrence(graph: Graph, position: int) -> Match | None:
    entry = graph.entry(position)
    type_ = OccurrenceType(entry.kind)
    if not entry.payload or projections.has_skipped(graph.db, PROJECTION, position):
        return None
    payload = decode_payload(entry.payload)
    data = canonical_data(type_, payload)
    effect = effect_of(type_, data)
    if graph.is_forgotten(entry, effect):
        return None
    if type_ is OccurrenceType.TOOL_ERROR and is_slip(data["tool"], data["error"]):
        return None
    definition = DEFINITIONS[type_]
    (label, text_fields, about_fields), text = definition.searched, definition.evidence(data)
    if len(text_fields) > 1:
        text = ": ".join(data[field] for field in text_fields)
    subjects = (data[field] for field in about_fields if field in definition.required)
    files = (each for each in effect.entities if each.kind is Kind.FILE)
    shown = (file.name for file in files if not graph.hides(entry, file.key))
    subject = next(chain(subjects, shown), "")
    return Match(label, text, subject, texts_of(type_, payload)[1], entry)
