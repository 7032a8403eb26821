"""Turns edges into relationships: reads their names, evidence and authors from the log."""

from collections.abc import Iterator, Mapping, Sequence

from meshnode.log import entries
from meshnode.memory.contexts import Relationship, Source
from meshnode.memory.graph import Graph, words_in
from meshnode.memory.query.traversal import Finding
from meshnode.memory.vocabulary import DEFINITIONS, SYMMETRIC, Pace

_MAX_COMMITS_CITED = 3
_STEP_FINDINGS = 32


class Witnesses:
    """Finds the events that back edges, and who wrote them.

    `names` has the members' names by key. `own_key` is credited with events that are in no commit.
    """

    def __init__(self, graph: Graph, names: Mapping[bytes, str], own_key: bytes) -> None:
        self._graph = graph
        self._names = names
        self._own_key = own_key
        self._sources: dict[int, Source] = {}

    def explain(self, findings: Sequence[Finding]) -> Iterator[Relationship]:
        """Yields each finding as a relationship with its sources.

        It reads a few events at a time, since a budget usually stops the caller early.
        """
        for start in range(0, len(findings), _STEP_FINDINGS):
            yield from self._explain(findings[start : start + _STEP_FINDINGS])

    def _explain(self, findings: Sequence[Finding]) -> Iterator[Relationship]:
        cited = [_cited(finding) for finding in findings]
        self._load({position for positions in cited for position in positions})
        entities = self._graph.entities(
            end for finding in findings for end in (finding.edge.source, finding.edge.target)
        )
        for finding, positions in zip(findings, cited, strict=True):
            edge = finding.edge
            source = finding.near_end if edge.relation in SYMMETRIC else edge.source
            target = edge.other_end(source)
            distinct: dict[str, Source] = {}
            for position in positions:
                distinct.setdefault(self._sources[position].text, self._sources[position])
            yield Relationship(
                source=entities[source].name,
                source_kind=entities[source].kind,
                relation=edge.relation,
                target=entities[target].name,
                target_kind=entities[target].kind,
                weight=finding.weight,
                observations=len(finding.state.reinforcements),
                sources=tuple(distinct.values()),
                is_pinned=finding.state.is_pinned,
                distance=finding.distance,
            )

    def authors(self, positions: Sequence[int]) -> dict[int, str]:
        """Who wrote the event at each position: a member's name, or else the start of a key."""
        carriers = entries.carriers(self._graph.db, positions)
        keys = {at: carriers[at][1] if at in carriers else self._own_key for at in positions}
        return {at: self._names.get(key) or key.hex()[:12] for at, key in keys.items()}

    def _load(self, positions: set[int]) -> None:
        missing = list(positions - self._sources.keys())
        authors = self.authors(missing)
        for position, entry in entries.at_positions(self._graph.db, missing).items():
            type_, data = words_in(entry)
            text, author = DEFINITIONS[type_].evidence(data), authors[position]
            self._sources[position] = Source(entry.id.hex(), text, author, entry.at, entry.local)


def _cited(finding: Finding) -> list[int]:
    """The positions of the events to quote, newest first: all but the older commits."""
    newest_first, pace = finding.state.reinforcements[::-1], Pace.COMMITS.value
    commits = [each.position for each in newest_first if each.pace == pace]
    dropped = set(commits[_MAX_COMMITS_CITED:])
    return [each.position for each in newest_first if each.position not in dropped]
