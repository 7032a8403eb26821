"""The few lines that an agent gets without asking, before it edits a file.

A hook asks for them only if `memory/silence.py` has found something that they could be made of.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from meshnode.base.text import one_line
from meshnode.errors import InputError
from meshnode.memory.contexts import Relationship, relationship_from_dict, standing_of
from meshnode.memory.graph import Graph
from meshnode.memory.names import Entity
from meshnode.memory.notes import Judged
from meshnode.memory.query import context_text, fitting, related_files, reverted, traversal
from meshnode.memory.query.budgets import HINT_TOKENS, shortened, tokens
from meshnode.memory.query.failure_lines import FailureLine
from meshnode.memory.query.failures import Failures
from meshnode.memory.query.repository_lines import RepositoryLine
from meshnode.memory.query.told_notes import IN_THIS_TREE, MAX_JUDGED, Teller
from meshnode.memory.query.traversal import Finding, Witnesses
from meshnode.memory.vocabulary import NOTE_PACES, Section

MAX_FILES = 100

_PER_FILE = 10  # lines, however short
_CANDIDATES = 24  # the groups of lines that are tried for one file
_HEADING_TOKENS = 30
_RELATED_FILES = 3


class ChangedOnce(str):
    """The name of a related file that has shared only one commit with a topic's."""


class Topic(NamedTuple):
    """One block of a hint: a file, or a part of the briefing such as "Cautions"."""

    heading: str
    relationships: tuple[Relationship, ...]
    more: int = 0  # how many relationships were left out
    related: tuple[str, ...] = ()  # the files that often change with it, or else did once


class Hint(NamedTuple):
    """A few lines of what to know. `str()` gives them, or nothing if there is nothing to say."""

    topics: tuple[Topic, ...]
    at: int  # when it was asked for, in microseconds since 1970

    def __str__(self) -> str:
        return "\n\n".join(filter(None, (_text(each, self.at) for each in self.topics)))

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
        standings, once = values.get("standings", {}), values.get("changed_once", {})

        def line(fields: dict[str, Any]) -> Relationship:
            made = relationship_from_dict(fields, standings)
            is_unquoted = made.sources[0].id in values.get("unquoted", ())
            return context_text.Unquoted(*made) if is_unquoted else made

        topics = (
            Topic(
                each["heading"],
                tuple(map(line, each["relationships"])),
                each["more"],
                tuple(
                    ChangedOnce(n) if n in once.get(each["heading"], ()) else n
                    for n in each["related"]
                ),
            )
            for each in values["topics"]
        )
        return cls(tuple(topics), values["at"])


class FileHint(Hint):
    """A hint on files, which also knows their notes that are gone, replaced or forgotten."""

    withheld: Sequence[Judged] = ()


def hint(
    graph: Graph,
    files: Sequence[Sequence[Entity]],
    witnesses: Witnesses,
    without: Collection[str] | None,
) -> Hint:
    """The hint for some files. Each is given as the entities that its name may mean.

    What covers several of them is told at the first. With `without`, the fingerprints of what has
    been told before, only the files that have news are named.
    """
    if len(files) > MAX_FILES:
        raise InputError(f"a hint is for at most {MAX_FILES} files, not {len(files):,}")
    topics: dict[str, Topic] = {}
    asked = {readings[0].name for readings in files}
    failures = Failures(graph, witnesses)
    teller = Teller(graph, witnesses.notes)
    withheld: list[Judged] = []
    told = set(without or ())
    for readings in files:
        known = graph.known_now(readings)
        name = (known or readings)[0].name
        if name in topics:
            continue
        walk = traversal.EdgeWalk(graph, known, 1, budget=1, faded=False, paces=NOTE_PACES)
        covering = witnesses.notes.covering(name, MAX_JUDGED)
        withheld += [each for each in covering if not each.is_live]
        found = filter(failures.leave, teller.about(name, walk.findings, covering))
        findings = sorted((e for e in found if e.section is not Section.STRUCTURE), key=_place)
        rest = [*witnesses.explain(findings), *reverted.on(graph, known, reverted.IN_A_HINT)]
        lines = failures.around([each.key for each in known], rest)
        fresh = tuple(each for each in lines if each.fingerprint not in told)
        if fresh or without is None:
            related = _related(graph, readings, asked)
            topics[name] = _fitted(Topic(name, fresh, 0, related), graph.now)
            told.update(each.fingerprint for each in topics[name].relationships)
    answer = FileHint(tuple(topics.values()), graph.now)
    answer.withheld = withheld
    return answer


def _place(finding: Finding) -> tuple[Section, bool]:
    """Sorts cautions first. Of the other notes, those on a symbol come before those on its file."""
    is_on_symbol = any(
        n.symbol and n.state in IN_THIS_TREE and not n.conflicts for n in finding.notes
    )
    return finding.section, finding.section is Section.KNOWLEDGE and not is_on_symbol


def _related(graph: Graph, readings: Sequence[Entity], asked: Collection[str]) -> tuple[str, ...]:
    """The files that often change with a file, or if there are none, those that did once."""
    partners = related_files.partners(graph, readings, 2 * _RELATED_FILES + len(asked))
    others = {name: times for name, times in partners.items() if name not in asked}
    often = tuple(name for name, times in others.items() if times > 1)
    return (often or tuple(map(ChangedOnce, others)))[:_RELATED_FILES]


def refitted(hint: Hint) -> Hint:
    """A peer's hint on files, within the budget. A peer of the first release has a larger one."""
    return Hint(tuple(_fitted(each, hint.at) for each in hint.topics), hint.at)


def _fitted(whole: Topic, now: int) -> Topic:
    """A file's topic within its budget. Cautions, notes and reverts take turns for it."""
    groups = fitting.grouped(whole.relationships)
    lanes: dict[object, list[fitting.Group]] = {}
    for group in groups:
        lanes.setdefault((group[0].section, isinstance(group[0], RepositoryLine)), []).append(group)
    ranked = sorted(fitting.in_turns(*lanes.values()), key=_urgency)[:_CANDIDATES]
    total = len({each.fingerprint for each in whole.relationships}) + whole.more
    room = HINT_TOKENS - tokens(_heading(whole)) - 1
    chosen = fitting.fit(ranked, whole.heading, now, room, _PER_FILE)
    if len(chosen) < total:
        room -= tokens(_more_line(whole._replace(more=total))) + 1
        chosen = fitting.fit(ranked, whole.heading, now, room, _PER_FILE)
    more = total - len(chosen)
    lines = [chosen.pop(e.fingerprint) for e in whole.relationships if e.fingerprint in chosen]
    topic = whole._replace(relationships=tuple(lines), more=more)
    while topic.related and tokens(_text(topic, now)) >= HINT_TOKENS:
        topic = topic._replace(related=topic.related[:-1])
    return topic


def _urgency(group: fitting.Group) -> int:
    """Sorts conflicts first, and last what is not in this tree."""
    line = group[0]
    if isinstance(line, FailureLine):
        return 2 if line.state == "elsewhere" else 1
    standing = standing_of(line.sources[0])
    return 0 if len(group) > 1 else 2 if standing and standing.state == "unmerged" else 1


def _text(topic: Topic, now: int) -> str:
    lines = [context_text.line(each, topic.heading, now) for each in topic.relationships]
    if topic.more:
        lines.append(_more_line(topic))
    if topic.related:
        verb = "changed once" if isinstance(topic.related[0], ChangedOnce) else "often changes"
        lines.append(f"- {verb} with {one_line(', '.join(topic.related))}")
    return "\n".join([_heading(topic), *lines]) if lines else ""


def _heading(topic: Topic) -> str:
    return shortened(one_line(topic.heading), _HEADING_TOKENS, keep_end=True)


def _more_line(topic: Topic) -> str:
    is_plain = re.fullmatch(r"\w[\w./-]{0,39}", topic.heading, re.ASCII)  # so it needs no quoting
    return f"- {topic.more:,} more: `meshnode context {topic.heading if is_plain else 'FILE'}`"
