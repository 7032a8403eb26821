"""The few lines that an agent gets without asking: before it edits a file, and when it starts."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, islice
from typing import Any, NamedTuple

from meshnode.base.text import one_line
from meshnode.errors import InputError
from meshnode.memory.contexts import Relationship, relationship_from_dict
from meshnode.memory.graph import Graph, words_in
from meshnode.memory.names import Edge, Entity, new_entity
from meshnode.memory.notes import Judged
from meshnode.memory.occurrences import effect_of
from meshnode.memory.query import context_text, related_files, reverted, traversal
from meshnode.memory.query.failures import Failures
from meshnode.memory.query.told_notes import IN_THIS_TREE, MAX_JUDGED, Teller, first
from meshnode.memory.query.traversal import Finding, Witnesses
from meshnode.memory.vocabulary import NOTE_PACES, Kind, Pace, Section

MAX_FILES = 100

_PER_FILE = 10
_QUOTED_PER_FILE = 2000  # characters
_PER_SECTION = 4  # of a briefing
_RELATED_FILES = 3
_LOOKS = 32
_FURTHER_LOOKS = 512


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
        standings = values.get("standings", {})
        topics = (
            Topic(
                each["heading"],
                tuple(relationship_from_dict(one, standings) for one in each["relationships"]),
                each["more"],
                tuple(each["related"]),
            )
            for each in values["topics"]
        )
        return cls(tuple(topics), values["at"])


class FileHint(Hint):
    """A hint on files, which also knows their notes that are gone, replaced or forgotten."""

    withheld: Sequence[Judged] = ()


def hint(
    graph: Graph, files: Sequence[Sequence[Entity]], witnesses: Witnesses, told: Collection[str]
) -> Hint:
    """The hint for some files. Each is given as the entities that its name may mean."""
    if len(files) > MAX_FILES:
        raise InputError(f"a hint is for at most {MAX_FILES} files, not {len(files):,}")
    topics: dict[str, Topic] = {}
    asked = {readings[0].name for readings in files}
    failures = Failures(graph, witnesses)
    teller = Teller(graph, witnesses.notes)
    withheld: list[Judged] = []
    for readings in files:
        known = graph.known_now(readings)
        walk = traversal.EdgeWalk(graph, known, 1, budget=1, faded=False, paces=NOTE_PACES)
        name = (known or readings)[0].name
        covering = witnesses.notes.covering(name, MAX_JUDGED)
        withheld += [each for each in covering if not each.is_live]
        found = filter(failures.leave, teller.about(name, walk.findings, covering))
        findings = [each for each in found if each.section is not Section.STRUCTURE]
        if told:
            said = zip(findings, witnesses.explain(findings), strict=True)
            findings = [each for each, line in said if line.fingerprint not in told]
        shown = _within_budget(findings)
        ranked = related_files.ranked(graph, readings, _RELATED_FILES + len(files))
        related = [each.name for each in ranked if each.evidence and each.name not in asked]
        lines = [*witnesses.explain(shown), *reverted.on(graph, known, reverted.IN_A_HINT)]
        topics[name] = Topic(
            name,
            failures.around([each.key for each in known], lines),
            len(findings) - len(shown),
            tuple(related[:_RELATED_FILES]),
        )
    whole = Hint(tuple(topics.values()), graph.now)
    answer = FileHint(*(whole.without(told) if told else whole))
    answer.withheld = withheld
    return answer


def _within_budget(findings: Sequence[Finding]) -> list[Finding]:
    """The first cautions and notes. Each section has half of the lines, and what the other leaves.

    Of these, a note on a symbol comes before those on its file.
    """
    cautions = [each for each in findings if each.section is Section.CAUTION]
    knowledge = [each for each in findings if each.section is Section.KNOWLEDGE]
    shown = [*first(cautions, max(_PER_FILE // 2, _PER_FILE - len(knowledge)))]
    sizes = accumulate(map(_quoted_length, [*shown, *knowledge[:_PER_FILE]]))
    room = min(_PER_FILE, sum(size <= _QUOTED_PER_FILE for size in sizes))
    notes = first(knowledge, max(_PER_FILE // 2, room - len(shown)))
    return shown + sorted(notes, key=_is_general)


def _quoted_length(finding: Finding) -> int:
    most = context_text.LINE_QUOTE_BYTES
    return min(len(finding.notes[0].text), most) if finding.notes else most


def _is_general(finding: Finding) -> bool:
    return not any(n.symbol and n.state in IN_THIS_TREE and not n.conflicts for n in finding.notes)


def briefing(graph: Graph, witnesses: Witnesses) -> Hint:
    """The hint for an agent's start: pins, cautions, decisions and new notes, a few of each."""
    candidates: dict[str, Callable[[int], Iterable[Edge]]] = {
        "Pinned": graph.all_pinned_edges,
        "Cautions": partial(graph.newest_edges, (Pace.CAUTION,)),
        "Decisions": partial(graph.newest_edges, (Pace.DECIDED,)),
        "New notes": partial(_edges_of_new_notes, graph),
    }
    teller = Teller(graph, witnesses.notes, IN_THIS_TREE)
    failures = Failures(graph, witnesses)
    topics = []
    cited: set[object] = set()
    for heading, newest in candidates.items():
        shown: list[Finding] = []
        for finding in filter(failures.leave, _briefed(graph, teller, newest)):
            if _said_by(finding) not in cited:
                group = teller.together([finding])
                cited.update(map(_said_by, group))
                shown += group
            if len(shown) >= _PER_SECTION:
                break
        failed = failures.briefed() if heading == "Cautions" else []
        topics.append(Topic(heading, (*failed, *witnesses.explain(shown))))
    return Hint(tuple(topics), graph.now)


def _said_by(finding: Finding) -> object:
    """What near-duplicates have in common, and the ten files that one failure blames."""
    return finding.notes[0].gist if finding.notes else finding.state.reinforcements[-1].position


def _briefed(
    graph: Graph, teller: Teller, newest: Callable[[int], Iterable[Edge]]
) -> Iterator[Finding]:
    """What the newest edges have to tell. If some of it is withheld or repeated, older ones too."""
    seen: set[Edge] = set()
    for looks in (_LOOKS, _FURTHER_LOOKS):
        has_notes = False
        for edge in newest(looks):
            whole = None if edge in seen else teller.of_edge(edge)
            seen.add(edge)
            if whole is None or whole.state.window[-1].pace == Pace.COMMITS:
                continue
            parts = teller.split(whole)
            has_notes |= not parts or any(each.notes for each in parts)
            for part in parts:
                key = new_entity(Kind.FILE, part.notes[0].subject).key if part.notes else None
                if not graph.lineage.is_gone(key or part.edge.source):
                    yield part
        if not has_notes:
            return


def _edges_of_new_notes(graph: Graph, limit: int) -> Iterator[Edge]:
    for note in islice(graph.newest_notes(), limit):
        type_, data = words_in(note)
        if "markdown" not in data:  # an imported note is no news, and its agent may load it itself
            yield from effect_of(type_, data).edges
