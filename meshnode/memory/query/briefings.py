"""What an agent is told of the memory when it starts.

Open failures, pins and the notes on the reader's own work come first. Cautions, decisions and new
notes then take turns for the room that is left.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice

from meshnode.memory import note_tables
from meshnode.memory.contexts import Relationship, standing_of
from meshnode.memory.graph import Graph, words_in
from meshnode.memory.names import Edge, new_entity
from meshnode.memory.occurrences import effect_of
from meshnode.memory.query import fitting, own_work
from meshnode.memory.query.budgets import tokens
from meshnode.memory.query.context_text import Unquoted
from meshnode.memory.query.failures import Failures
from meshnode.memory.query.hints import Hint, Topic
from meshnode.memory.query.told_notes import IN_THIS_TREE, Teller
from meshnode.memory.query.traversal import Finding, Witnesses
from meshnode.memory.vocabulary import Kind, Pace

_PINNED, _OWN_WORK, _CAUTIONS = "Pinned", "On your branch and changes", "Cautions"
_PER_SECTION = 4
_PER_OWN_WORK = 8
_LOOKS = 32
_FURTHER_LOOKS = 512


class Briefing(Hint):
    """A hint for an agent's start. Its last line counts what it leaves out."""

    footer = ""

    def __str__(self) -> str:
        return "\n\n".join(filter(None, [super().__str__(), self.footer]))

    @property
    def ids(self) -> set[str]:
        """The fingerprints of its lines, but for notes that a hint may yet have room to quote."""
        lines = (each for topic in self.topics for each in topic.relationships)
        return {each.fingerprint for each in lines if not isinstance(each, Unquoted)}

    def as_markdown(self) -> str:
        """The briefing as Markdown for a file, so with dates instead of ages."""
        return "\n\n".join(filter(None, [super().as_markdown(), self.footer]))


def briefing(graph: Graph, witnesses: Witnesses, budget: int) -> Briefing:
    """The briefing, in at most `budget` tokens."""
    sections, is_complete = _sections(graph, witnesses)
    failed: list[Relationship] = [*Failures(graph, witnesses).briefed()]
    lanes = {heading: fitting.grouped(lines) for heading, lines in sections.items()}
    groups = fitting.in_turns(
        fitting.grouped(failed[:_PER_SECTION]),
        lanes.pop(_PINNED)[:_PER_SECTION],
        lanes.pop(_OWN_WORK)[:_PER_OWN_WORK],
    )
    groups += fitting.in_turns(*(lane[:_PER_SECTION] for lane in lanes.values()))
    sections[_CAUTIONS][:0] = failed
    found = {each.fingerprint: each for lines in sections.values() for each in lines}
    total = len(found)
    if not is_complete:  # judging every note would take too long
        notes = sum(standing_of(each.sources[0]) is not None for each in found.values())
        total += max(note_tables.count_notes(graph.db, graph.with_private) - notes, 0)
    room = budget - tokens(_footer(total, is_complete))
    room -= sum(tokens(heading) + 2 for heading, lines in sections.items() if lines)
    chosen = fitting.fit(groups, "", graph.now, room, len(found))
    topics = [
        Topic(heading, tuple(chosen[e.fingerprint] for e in lines if e.fingerprint in chosen))
        for heading, lines in sections.items()
        if lines or heading != _OWN_WORK
    ]
    answer = Briefing(tuple(topics), graph.now)
    if total > len(chosen) and room >= 0:
        answer.footer = _footer(total - len(chosen), is_complete)
    return answer


def _footer(left_out: int, is_exact: bool) -> str:
    return f"{'' if is_exact else 'Up to '}{left_out:,} more: `meshnode notes` or `search`"


def _sections(graph: Graph, witnesses: Witnesses) -> tuple[dict[str, list[Relationship]], bool]:
    """The first lines for each heading, each under one alone, and whether these are all."""
    candidates: dict[str, Callable[[int], Iterable[Edge]]] = {
        _PINNED: graph.all_pinned_edges,
        _OWN_WORK: partial(own_work.edges, graph, witnesses.notes),
        _CAUTIONS: partial(graph.newest_edges, (Pace.CAUTION,)),
        "Decisions": partial(graph.newest_edges, (Pace.DECIDED,)),
        "New notes": partial(_edges_of_new_notes, graph),
    }
    teller = Teller(graph, witnesses.notes, IN_THIS_TREE)
    failures = Failures(graph, witnesses)
    sections, is_complete = {}, True
    cited: set[object] = set()
    for heading, newest in candidates.items():
        most = _PER_OWN_WORK if heading == _OWN_WORK else _PER_SECTION
        shown: list[Finding] = []
        for finding in filter(failures.leave, _briefed(graph, teller, newest)):
            if _said_by(finding) in cited:
                continue
            if len(shown) >= most:
                is_complete = False
                break
            group = teller.together([finding])
            cited.update(map(_said_by, group))
            shown += group
        sections[heading] = list(witnesses.explain(shown))
    return sections, is_complete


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
