"""The few lines that an agent gets without asking: before it edits a file, and when it starts."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from meshnode.base.text import one_line
from meshnode.errors import InputError
from meshnode.memory.contexts import Relationship, relationship_from_dict
from meshnode.memory.graph import Graph, words_in
from meshnode.memory.names import Edge, Entity, Root
from meshnode.memory.occurrences import effect_of
from meshnode.memory.query import context_text, related_files, traversal
from meshnode.memory.query.failures import Failures
from meshnode.memory.query.traversal import Finding, Witnesses
from meshnode.memory.vocabulary import NOTE_PACES, Pace, Section

MAX_FILES = 100

_PER_SECTION = 4
_RELATED_FILES = 3
_LOOKS = 32


class Topic(NamedTuple):
    """One block of a hint: a file, or a part of the briefing such as "Cautions"."""

    heading: str
    relationships: tuple[Relationship, ...]
    more: int = 0  # how many relationships were left out
    related: tuple[str, ...] = ()  # the files that often change with it


class Hint(NamedTuple):
    """A few lines of what to know. `str()` gives them, or nothing if there is nothing to say."""

    topics: tuple[Topic, ...]
    at: int  # when it was asked for, in microseconds since 1970

    def __str__(self) -> str:
        return "\n\n".join(filter(None, map(self._text, self.topics)))

    def _text(self, topic: Topic) -> str:
        lines = [context_text.line(each, topic.heading, self.at) for each in topic.relationships]
        if topic.more:
            lines.append(f"- {topic.more} more in its context")
        if topic.related:
            lines.append(f"- often changes with {one_line(', '.join(topic.related))}")
        return "\n".join([one_line(topic.heading), *lines]) if lines else ""

    def as_markdown(self) -> str:
        """The hint as Markdown for a file, so with dates instead of ages. Markup is escaped."""
        parts = []
        for topic in self.topics:
            if lines := [
                context_text.line(each, topic.heading, None) for each in topic.relationships
            ]:
                body = re.sub(r"([<\[\\])", r"\\\1", "\n".join(lines))
                parts.append(f"## {one_line(topic.heading)}\n\n{body}")
        return "\n\n".join(parts)

    @property
    def ids(self) -> set[str]:
        """The fingerprint of each relationship, which changes when its evidence does."""
        return {each.fingerprint for topic in self.topics for each in topic.relationships}

    def without(self, ids: Collection[str]) -> "Hint":
        """A copy without the relationships that have these `ids`, or the topics left empty."""
        topics = (
            topic._replace(relationships=fresh)
            for topic in self.topics
            if (fresh := tuple(r for r in topic.relationships if r.fingerprint not in ids))
        )
        return Hint(tuple(topics), self.at)

    def to_json(self) -> list[dict[str, object]]:
        """The topics as `meshnode hint --json` prints them."""
        return [
            {
                "name": topic.heading,
                "relationships": [each.to_json() for each in topic.relationships],
                "more": topic.more,
                "related": topic.related,
            }
            for topic in self.topics
        ]

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Hint":
        """Rebuilds a hint from its fields by name, as an ephemeral node receives them."""
        topics = (
            Topic(
                each["heading"],
                tuple(map(relationship_from_dict, each["relationships"])),
                each["more"],
                tuple(each["related"]),
            )
            for each in values["topics"]
        )
        return cls(tuple(topics), values["at"])


def hint(graph: Graph, files: Sequence[Sequence[Entity]], witnesses: Witnesses, root: Root) -> Hint:
    """The hint for some files. Each is given as the entities that its name may mean."""
    if len(files) > MAX_FILES:
        raise InputError(f"a hint is for at most {MAX_FILES} files, not {len(files):,}")
    topics: dict[str, Topic] = {}
    asked = {readings[0].name for readings in files}
    failures = Failures(graph, witnesses, root)
    for readings in files:
        known = graph.known_now(readings)
        walk = traversal.EdgeWalk(graph, known, 1, budget=1, faded=False, paces=NOTE_PACES)
        findings = [each for each in walk.findings if each.section is not Section.STRUCTURE]
        findings = list(filter(failures.leave, findings))
        shown = [*_first(findings, Section.CAUTION), *_first(findings, Section.KNOWLEDGE)]
        ranked = related_files.ranked(graph, readings, _RELATED_FILES + len(files))
        related = [each.name for each in ranked if each.evidence and each.name not in asked]
        name = (known or readings)[0].name
        topics[name] = Topic(
            name,
            failures.around([each.key for each in known], witnesses.explain(shown)),
            len(findings) - len(shown),
            tuple(related[:_RELATED_FILES]),
        )
    return Hint(tuple(topics.values()), graph.now)


def _first(findings: Iterable[Finding], section: Section) -> list[Finding]:
    return [each for each in findings if each.section is section][:_PER_SECTION]


def briefing(graph: Graph, witnesses: Witnesses, root: Root) -> Hint:
    """The hint for an agent's start: pins, cautions, decisions and new notes, a few of each."""
    candidates = {
        "Pinned": graph.all_pinned_edges(_LOOKS),
        "Cautions": graph.newest_edges((Pace.CAUTION,), _LOOKS),
        "Decisions": graph.newest_edges((Pace.DECIDED,), _LOOKS),
        "New notes": _edges_of_new_notes(graph),
    }
    topics, cited = [], set()
    for heading, edges in candidates.items():
        shown: list[Finding] = []
        for edge in edges:
            now = graph.followed(edge, edge.source, graph.lineage.current(edge.source))
            finding = traversal.assess(graph, now, now.source, 1, faded=False)
            if finding and not graph.lineage.is_gone(now.source):
                position = finding.state.reinforcements[-1].position
                if position not in cited and finding.state.window[-1].pace != Pace.COMMITS:
                    cited.add(position)  # a failure that blames ten files takes one line
                    shown.append(finding)
            if len(shown) == _PER_SECTION:
                break
        failed = Failures(graph, witnesses, root).briefed() if heading == "Cautions" else []
        topics.append(Topic(heading, (*failed, *witnesses.explain(shown))))
    return Hint(tuple(topics), graph.now)


def _edges_of_new_notes(graph: Graph) -> Iterator[Edge]:
    for note in islice(graph.newest_notes(), _LOOKS):
        yield from effect_of(*words_in(note)).edges
