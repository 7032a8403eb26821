"""A context: what is known about a name, as values and as JSON."""

from hashlib import blake2b
from typing import Any, NamedTuple

from meshnode import times
from meshnode.memory.vocabulary import SECTIONS, Kind, Relation, Section


class Source(NamedTuple):
    """An event that backs a relationship."""

    id: str
    text: str
    author: str
    at: int
    private: bool

    def to_json(self) -> dict[str, object]:
        at = times.format_time(self.at)
        return {"id": self.id, "author": self.author, "at": at, "private": self.private}


class Relationship(NamedTuple):
    source: str
    source_kind: Kind
    relation: Relation
    target: str
    target_kind: Kind
    weight: float  # 0 once faded
    observations: int  # the reinforcing ones that are retained
    sources: tuple[Source, ...]  # newest first, one for each distinct text
    is_pinned: bool
    distance: int

    @property
    def section(self) -> Section:
        return SECTIONS[self.relation]

    @property
    def evidence(self) -> list[str]:
        return [source.text for source in self.sources]

    @property
    def fingerprint(self) -> str:
        """The same for as long as the relationship says the same thing."""
        said = (self.source, self.relation, self.target, self.sources[0].text)
        return blake2b("\0".join(said).encode(), digest_size=8).hexdigest()

    def to_json(self) -> dict[str, object]:
        return {
            "source": self.source,
            "source_kind": self.source_kind.value,
            "relation": self.relation.value,
            "target": self.target,
            "target_kind": self.target_kind.value,
            "section": self.section.name.lower(),
            "weight": self.weight,
            "observations": self.observations,
            "evidence": self.evidence,
            "sources": [source.to_json() for source in self.sources],
            "pinned": self.is_pinned,
            "distance": self.distance,
        }


class Context(NamedTuple):
    name: str
    kind: Kind
    relevance: float
    is_known: bool
    is_pinned: bool
    relationships: tuple[Relationship, ...] = ()
    is_truncated: bool = False  # whether the budget left something out
    text: str = ""
    suggestions: tuple[str, ...] = ()  # known names that are close to an unknown one

    def __str__(self) -> str:
        return self.text

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Context":
        """From its fields by name, as they come out of JSON."""
        relationships = tuple(map(relationship_from_dict, values["relationships"]))
        kind, suggestions = Kind(values["kind"]), tuple(values["suggestions"])
        return cls(**values)._replace(
            kind=kind, relationships=relationships, suggestions=suggestions
        )

    def to_json(self) -> dict[str, object]:
        return {
            "name": self.name,
            "kind": self.kind.value,
            "relevance": self.relevance,
            "known": self.is_known,
            "pinned": self.is_pinned,
            "suggestions": list(self.suggestions),
            "truncated": self.is_truncated,
            "relationships": [relationship.to_json() for relationship in self.relationships],
        }


def relationship_from_dict(values: dict[str, Any]) -> Relationship:
    return Relationship(**values)._replace(
        source_kind=Kind(values["source_kind"]),
        relation=Relation(values["relation"]),
        target_kind=Kind(values["target_kind"]),
        sources=tuple(Source(**source) for source in values["sources"]),
    )
