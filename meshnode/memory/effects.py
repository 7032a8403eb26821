"""What each type of occurrence says about the knowledge graph. Its data is canonical here."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from meshnode.memory.names import Edge, Entity, name_from_text, new_edge, new_entity
from meshnode.memory.occurrences import Data, kind_of, relation_of
from meshnode.memory.vocabulary import WRITTEN_PACES, Kind, OccurrenceType, Pace, Relation

# A larger commit is a sweep, such as a reformatting, and says little about any pair of its files.
MAX_PAIRED_FILES = 20


class Effect(NamedTuple):
    """One observation of each of these entities and edges."""

    pace: Pace | None  # None if it weakens
    entities: Sequence[Entity]
    edges: Sequence[Edge]
    spread: int = 1  # among how many other files a file's co-change is shared


def effect_of(type_: OccurrenceType, data: Data) -> Effect:
    match type_:
        case OccurrenceType.LEARNING | OccurrenceType.DECISION:
            return _statement(type_, data, data.get("target") or name_from_text(data["text"]))
        case OccurrenceType.APPROACH_ABANDONED:
            return _statement(type_, data, name_from_text(data["approach"]))
        case OccurrenceType.COMMIT:
            if renames := data.get("renames"):  # a renamed file counts once, under its new name
                old, new = ({each[end] for each in renames} for end in ("from", "to"))
                data = {"files": sorted(set(data["files"]) - old | new)}
            return _commit(_files(data))
        case OccurrenceType.CI_FAILED:
            return _each_file(data, Relation.BREAKS, Kind.MODULE, data["task"], Pace.CI)
        case OccurrenceType.CI_PASSED:
            return Effect(None, (), effect_of(OccurrenceType.CI_FAILED, data).edges)
        case OccurrenceType.TOOL_ERROR:
            return _each_file(data, Relation.CAUSED_BY, Kind.ERROR, data["error"], Pace.AGENT)
        case OccurrenceType.SUMMARY:
            return _each_file(data, Relation.LEARNED, Kind.CONCEPT, data["summary"], Pace.LEARNED)
        case OccurrenceType.FILE_EDIT | OccurrenceType.FILE_READ:
            return Effect(Pace.AGENT, [new_entity(Kind.FILE, data["file"])], ())


def _statement(type_: OccurrenceType, data: Data, target_name: str) -> Effect:
    relation = relation_of(type_, data)
    subject = new_entity(kind_of(type_, data, "subject"), data["subject"])
    target = new_entity(kind_of(type_, data, "target"), target_name)
    entities = (subject,) if subject.key == target.key else (subject, target)
    return Effect(WRITTEN_PACES[relation], entities, (new_edge(subject.key, relation, target.key),))


def _commit(files: list[Entity]) -> Effect:
    if not 2 <= len(files) <= MAX_PAIRED_FILES:
        return Effect(Pace.COMMITS, files, (), spread=max(len(files) - 1, 1))
    relation = Relation.OFTEN_CHANGES_WITH
    edges = [new_edge(one.key, relation, other.key) for one, other in combinations(files, 2)]
    return Effect(Pace.COMMITS, files, edges, spread=len(files) - 1)


def _each_file(data: Data, relation: Relation, kind: Kind, text: str, pace: Pace) -> Effect:
    files, target = _files(data), new_entity(kind, name_from_text(text))
    edges = [new_edge(file.key, relation, target.key) for file in files]
    return Effect(pace, [*files, target], edges)


def _files(data: Data) -> list[Entity]:
    return [new_entity(Kind.FILE, name) for name in data["files"]]


def evidence_of(type_: OccurrenceType, data: Data) -> str:
    """The words that back an occurrence's edges. They do not depend on its files."""
    match type_:
        case OccurrenceType.LEARNING | OccurrenceType.DECISION:
            text = data["text"]
        case OccurrenceType.APPROACH_ABANDONED:
            text = data["reason"]
        case OccurrenceType.SUMMARY:
            text = data["summary"]
        case OccurrenceType.COMMIT:
            text = data["message"] or f"commit {data.get('sha', '')[:10] or 'with no message'}"
        case OccurrenceType.CI_FAILED:
            text = data.get("error") or f"{data['task']} failed"
        case OccurrenceType.TOOL_ERROR:
            text = f"{data['tool']}: {data['error']}"
        case _:
            text = ""
    return str(text)
