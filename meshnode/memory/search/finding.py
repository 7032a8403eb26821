"""Answers a query: gathers candidates, ranks them, and credits the best to their authors."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice

from meshnode.log import entries
from meshnode.memory.graph import Graph
from meshnode.memory.search import documents, scoring
from meshnode.memory.search.candidates import Candidate, Candidates
from meshnode.memory.search.documents import Document
from meshnode.memory.search.hits import Hit
from meshnode.memory.search.queries import Query

# How many are scored, besides those that are asked for.
_SPARE_TEXTS = 100
_SPARE_NAMES = 20
_SPARE_BY_MEANING = 20

_HITS_PER_NAME = 3
_EXCERPT_LENGTH = 300
_EXCERPT_LEAD = 60


def find(graph: Graph, query: Query, limit: int, nearest: Iterable[Candidate]) -> list[Document]:
    """`nearest` has the texts that are close to the query in meaning, the closest first."""
    candidates = Candidates(graph.db, query, graph.with_private)
    pool: list[Document] = []
    for names, spare in ((False, _SPARE_TEXTS), (True, _SPARE_NAMES)):
        picked = chain(candidates.with_all(names=names), candidates.with_some(names=names))
        found = documents.read(graph, picked)
        if not query.terms:
            found = (each for each in found if query.text in each.searched)
        pool += islice(found, limit + spare)
    scores = scoring.scores(query, candidates.statistics, [each.searched for each in pool])
    # The sort is stable, so the candidates' order settles what this leaves open.
    scored = sorted(
        zip(scores, pool, strict=True), key=lambda each: (each[0], each[1].entry.at), reverse=True
    )
    complete = _distinct(each for score, each in scored if score.has_all)
    ranked = _distinct(each for _, each in scored)
    if close := _distinct(islice(documents.read(graph, nearest), limit + _SPARE_BY_MEANING)):
        order = scoring.fused(list(close), list(ranked))
        order.sort(key=lambda identity: identity not in complete)
        ranked = {identity: ranked.get(identity) or close[identity] for identity in order}
    best = [each for identity, each in ranked.items() if identity in complete]
    rest = [each for identity, each in ranked.items() if identity not in complete]
    return [*_few_names(best, limit), *_few_names(rest, limit)][:limit]


def _distinct(ranked: Iterable[Document]) -> dict[object, Document]:
    firsts: dict[object, Document] = {}
    for document in ranked:
        firsts.setdefault(document.identity, document)
    return firsts


def _few_names(ranked: Sequence[Document], limit: int) -> list[Document]:
    """Names are short, which BM25 favours. Past their share of the list, they follow the texts."""
    names = (each for each in ranked if each.kind == "name")
    extra = list(islice(names, max(1, limit // _HITS_PER_NAME), None))
    moved = {each.identity for each in extra}
    return [each for each in ranked if each.identity not in moved] + extra


def credited(
    graph: Graph, query: Query, found: Sequence[Document], names: Mapping[bytes, str], own: bytes
) -> list[Hit]:
    """`names` has the members' names by key, and `own` is who wrote what is in no commit."""
    carriers = entries.carriers(graph.db, [each.entry.position for each in found])
    hits = []
    for kind, text, subject, _, entry in found:
        key = carriers[entry.position][1] if entry.position in carriers else own
        credit = (entry.id.hex(), names.get(key) or key.hex()[:12], entry.at, graph.now - entry.at)
        hits.append(Hit(kind, text, _excerpt(text, query), subject, *credit, entry.local))
    return hits


def _excerpt(text: str, query: Query) -> str:
    text = " ".join(text.split())
    if len(text) <= _EXCERPT_LENGTH:
        return text
    wanted = (query.text, *sorted((term[0] for term in query.terms), key=len, reverse=True))
    matches = (re.search(re.escape(each), text, re.IGNORECASE) for each in wanted)
    first = next((match.start() for match in matches if match), 0)
    start = max(0, min(first - _EXCERPT_LEAD, len(text) - _EXCERPT_LENGTH))
    end = start + _EXCERPT_LENGTH
    return "…" * (start > 0) + text[start:end] + "…" * (end < len(text))
