"""A context: what is known about a name, as values and as JSON."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.base.hashes import blake2b
from meshnode.base.text import one_line
from meshnode.memory.vocabulary import SECTIONS, Kind, Relation, Section

SHORT_ID_DIGITS = 8


class Standing(NamedTuple):
    """How a note stands for its reader."""

    state: str | None  # None if it describes code that could not be looked at
    detail: str  # the fact behind the state, in a few words
    symbol: str | None
    conflicts: tuple[str, ...]  # the ids of the other replacements of what it replaces

    @classmethod
    def from_values(cls, values: Sequence[Any]) -> "Standing":
        """Rebuilds a standing from its fields in order, as they come out of JSON."""
        state, detail, symbol, conflicts, *_ = values
        return cls(state, detail, symbol, (*conflicts,))

    def doubts(self) -> list[str]:
        """The reasons to doubt the note, each in a few words."""
        found = []
        if self.state is None or self.detail.startswith(self.state):
            found.append(self.detail)
        elif self.state != "current":
            found.append(f"{self.state}: {self.detail}" if self.detail else self.state)
        elif self.detail:
            found.append(self.detail)
        if self.conflicts:
            ids = " and ".join(each[:SHORT_ID_DIGITS] for each in self.conflicts[:3])
            found.append(f"in conflict with {ids}")
        return [one_line(each) for each in found]

    def to_json(self) -> dict[str, object]:
        """The keys that a note has in JSON, beside those of any event."""
        return self._asdict() | {"conflicts": list(self.conflicts)}


class Source(NamedTuple):
    """An event that backs a relationship."""

    id: str  # the event's, in hex
    text: str  # the words that it says
    author: str  # a member's name
    at: int  # in microseconds since 1970
    private: bool

    def to_json(self) -> dict[str, object]:
        """Its id, author, time, privacy and state as JSON. The text is left to the relationship."""
        at = times.format_time(self.at)
        fields = {"id": self.id, "author": self.author, "at": at, "private": self.private}
        return fields | (standing.to_json() if (standing := standing_of(self)) else {})


class NoteSource(Source):
    """A source that is a note, and so has a standing."""

    standing: Standing | None = None

    @classmethod
    def of(cls, source: Source, standing: Standing) -> "NoteSource":
        """A copy of `source` with a standing."""
        note = cls(*source)
        note.standing = standing
        return note


def standing_of(source: Source) -> Standing | None:
    """How a source stands, or None if it is no note."""
    return source.standing if isinstance(source, NoteSource) else None


class Relationship(NamedTuple):
    """One edge of the knowledge graph, with its weight and the events that back it."""

    source: str  # the name of the entity that it starts from
    source_kind: Kind
    relation: Relation
    target: str
    target_kind: Kind
    weight: float  # up to 1, and 0 once faded
    observations: int  # how many of the retained observations reinforce it
    sources: tuple[Source, ...]  # notes first, then newest first; one for each distinct text
    is_pinned: bool
    distance: int  # 1 if it touches the name that was asked about, 2 for the next hop

    @property
    def section(self) -> Section:
        """The part of a context that shows it: caution, knowledge or structure."""
        return SECTIONS[self.relation]

    @property
    def evidence(self) -> list[str]:
        """The texts of its sources, newest first."""
        return [source.text for source in self.sources]

    @property
    def fingerprint(self) -> str:
        """A short hash, which stays the same for as long as the relationship says the same."""
        said = (self.source, self.relation, self.target, self.sources[0].text)
        if standing := standing_of(self.sources[0]):
            return note_fingerprint(self.sources[0].id, standing)
        return blake2b("\0".join(said).encode(), digest_size=8).hexdigest()

    def to_json(self) -> dict[str, object]:
        """The relationship as `meshnode context --json` prints it."""
        standing = standing_of(self.sources[0])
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
        } | ({"id": self.sources[0].id, **standing.to_json()} if standing else {})


def note_fingerprint(note_id: str, standing: Standing) -> str:
    """A note's short id, followed by a hash of how it stands."""
    said = "\0".join([standing.state or "", *standing.conflicts])
    return note_id[:SHORT_ID_DIGITS] + blake2b(said.encode(), digest_size=4).hexdigest()


class WeakPair(Relationship):
    """Two files that have changed together at most once outside sweeping commits."""


class Context(NamedTuple):
    """What is known about a name. `str()` gives the text that an agent is shown."""

    name: str
    kind: Kind
    relevance: float  # the entity's own weight: up to 1, and 0 once faded
    is_known: bool  # whether it has been observed, and not forgotten since
    is_pinned: bool
    relationships: tuple[Relationship, ...] = ()  # those that fit the budget, by section
    is_truncated: bool = False  # whether the budget left something out
    text: str = ""
    suggestions: tuple[str, ...] = ()  # known names that are close to an unknown one

    def __str__(self) -> str:
        return self.text

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Context":
        """Rebuilds a context from its fields by name, as an ephemeral node receives them."""
        relationships = tuple(map(relationship_from_dict, values["relationships"]))
        kind, suggestions = Kind(values["kind"]), tuple(values["suggestions"])
        return cls(**values)._replace(
            kind=kind, relationships=relationships, suggestions=suggestions
        )

    def to_json(self) -> dict[str, object]:
        """The context as `meshnode context --json` prints it."""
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


def relationship_from_dict(
    values: dict[str, Any], standings: Mapping[str, Any] | None = None
) -> Relationship:
    """Rebuilds a relationship from its fields by name, as they come out of JSON.

    `standings` has the fields of each note's standing in order, by the note's id.
    """
    sources = [Source(**source) for source in values["sources"]]
    for index, source in enumerate(sources):
        if standings and source.id in standings:
            sources[index] = NoteSource.of(source, Standing.from_values(standings[source.id]))
    return Relationship(**values)._replace(
        source_kind=Kind(values["source_kind"]),
        relation=Relation(values["relation"]),
        target_kind=Kind(values["target_kind"]),
        sources=tuple(sources),
    )
