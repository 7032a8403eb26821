"""Reads a candidate back from the log, unless it is invalid or forgotten."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from meshnode.log import entries, projections
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.memory.effects import Effect, effect_of, evidence_of
from meshnode.memory.graph import Graph
from meshnode.memory.names import Edge, new_edge, readings
from meshnode.memory.occurrences import Data, canonical_data
from meshnode.memory.projection import PROJECTION
from meshnode.memory.search.candidates import Candidate
from meshnode.memory.search.index import NAME, texts_of
from meshnode.memory.vocabulary import Kind, OccurrenceType

_KINDS = {
    OccurrenceType.COMMIT: "commit",
    OccurrenceType.CI_FAILED: "failure",
    OccurrenceType.LEARNING: "note",
    OccurrenceType.DECISION: "decision",
    OccurrenceType.APPROACH_ABANDONED: "abandoned",
    OccurrenceType.TOOL_ERROR: "tool error",
    OccurrenceType.SUMMARY: "summary",
}
_WITH_SUBJECT = (
    OccurrenceType.LEARNING,
    OccurrenceType.DECISION,
    OccurrenceType.APPROACH_ABANDONED,
)


class Document(NamedTuple):
    kind: str
    text: str
    subject: str
    searched: str  # all that it is found by
    entry: Entry

    @property
    def identity(self) -> tuple[bool, str]:
        """What its repeats share."""
        return self.kind == "name", self.text


def read(graph: Graph, candidates: Iterable[Candidate]) -> Iterator[Document]:
    """Of the candidates that share a key, only the first that can be shown."""
    shown = set()
    for number, key in candidates:
        if key not in shown:
            reader = _name if number & NAME else _occurrence
            if document := reader(graph, number % NAME):
                shown.add(key)
                yield document


def _name(graph: Graph, number: int) -> Document | None:
    query = "SELECT name FROM search_names WHERE number = ?"
    (name,) = graph.db.execute(query, (number,)).fetchone()
    for entity in readings(name, None) if name.strip() else ():
        state = graph.state(entity.key, graph.lineage.current(entity.key))
        if observations := state.reinforcements:
            # A teammate's occurrence, if there is one: it is the same on every node.
            newest = max(observations, key=lambda each: (not each.local, each))
            return Document("name", name, name, name, _entry(graph, newest.position))
    return None


def _occurrence(graph: Graph, position: int) -> Document | None:
    entry = _entry(graph, position)
    type_ = OccurrenceType(entry.kind)
    if not entry.payload or projections.has_skipped(graph.db, PROJECTION, position):
        return None
    payload = decode_payload(entry.payload)
    data = canonical_data(type_, payload)
    effect = effect_of(type_, data)
    if _is_forgotten(graph, entry, effect):
        return None
    text = evidence_of(type_, data)
    if type_ is OccurrenceType.APPROACH_ABANDONED:
        text = f"{data['approach']}: {text}"
    subject = _subject(graph, entry, type_, data, effect)
    return Document(_KINDS[type_], text, subject, texts_of(type_, payload)[1], entry)


def _subject(graph: Graph, entry: Entry, type_: OccurrenceType, data: Data, effect: Effect) -> str:
    if type_ is OccurrenceType.CI_FAILED:
        return str(data["task"])
    if type_ in _WITH_SUBJECT:
        return str(data["subject"])
    files = (each for each in effect.entities if each.kind is Kind.FILE)
    return next((file.name for file in files if not _hides(graph, file.key, entry)), "")


def _is_forgotten(graph: Graph, entry: Entry, effect: Effect) -> bool:
    """An occurrence stands for its edges, or for its entities if it has no edges."""
    if effect.edges:
        return all(_hides_edge(graph, edge, entry) for edge in effect.edges)
    return bool(effect.entities) and all(_hides(graph, each.key, entry) for each in effect.entities)


def _hides_edge(graph: Graph, edge: Edge, entry: Entry) -> bool:
    current = graph.lineage.current
    renamed = new_edge(current(edge.source), edge.relation, current(edge.target))
    keys = {edge.key, renamed.key, edge.source, edge.target}
    return any(_hides(graph, key, entry) for key in keys)


def _hides(graph: Graph, key: int, entry: Entry) -> bool:
    """Forgetting a file covers its earlier names."""
    markings = map(graph.marking, {key, graph.lineage.current(key)})
    return any(entry.at <= each.forgotten_through(local=entry.local) for each in markings)


def _entry(graph: Graph, position: int) -> Entry:
    return entries.at_positions(graph.db, [position])[position]
