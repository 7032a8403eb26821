"""What an occurrence says about the knowledge graph, for each `Shape` that a type can have."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from meshnode.memory.names import Edge, Entity, name_from_text, new_edge, new_entity
from meshnode.memory.occurrences import Data, kind_of, relation_of
from meshnode.memory.vocabulary import (
    DEFINITIONS,
    WRITTEN_PACES,
    Kind,
    Observes,
    OccurrenceType,
    Pace,
    Shape,
)

# A larger commit is a sweep, such as a reformatting, and says little about any pair of its files.
MAX_PAIRED_FILES = 20


class Effect(NamedTuple):
    """What an occurrence does to the graph: one observation of each of these entities and edges."""

    pace: Pace | None  # None if it weakens
    entities: Sequence[Entity]
    edges: Sequence[Edge]
    spread: int = 1  # among how many other files a file's co-change is shared


def effect_of(type_: OccurrenceType, data: Data) -> Effect:
    """The entities and edges that an occurrence observes. `data` is canonical."""
    observes = DEFINITIONS[type_].observes
    match observes.shape:
        case Shape.STATEMENT:
            return _statement(type_, data, observes)
        case Shape.EACH_FILE:
            return _each_file(type_, data, observes)
        case Shape.FILE_PAIRS:
            return _file_pairs(data, observes)
        case Shape.ONE_FILE:
            return Effect(observes.pace, [new_entity(Kind.FILE, data["file"])], ())


def _statement(type_: OccurrenceType, data: Data, observes: Observes) -> Effect:
    relation = relation_of(type_, data)
    named = "target" in DEFINITIONS[type_].optional and data.get("target")
    target_name = named or name_from_text(data[observes.target])
    subject = new_entity(kind_of(type_, data, "subject"), data["subject"])
    target = new_entity(kind_of(type_, data, "target"), target_name)
    entities = (subject,) if subject.key == target.key else (subject, target)
    return Effect(WRITTEN_PACES[relation], entities, (new_edge(subject.key, relation, target.key),))


def _each_file(type_: OccurrenceType, data: Data, observes: Observes) -> Effect:
    files = [new_entity(Kind.FILE, name) for name in data["files"]]
    target = new_entity(kind_of(type_, data, "target"), name_from_text(data[observes.target]))
    edges = [new_edge(file.key, observes.relation, target.key) for file in files]
    return Effect(observes.pace, () if observes.pace is None else [*files, target], edges)


def _file_pairs(data: Data, observes: Observes) -> Effect:
    names = data["files"]
    if renames := data.get("renames"):  # a renamed file counts once, under its new name
        old, new = ({each[end] for each in renames} for end in ("from", "to"))
        names = sorted(set(names) - old | new)
    files = [new_entity(Kind.FILE, name) for name in names]
    pairs = combinations(files, 2) if len(files) <= MAX_PAIRED_FILES else ()
    edges = [new_edge(one.key, observes.relation, other.key) for one, other in pairs]
    return Effect(observes.pace, files, edges, spread=max(len(files) - 1, 1))
