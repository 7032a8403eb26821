"""Decides which notes an answer tells, by their states in the reader's work tree.

A note that is gone, replaced or forgotten is withheld. Near-duplicates are told once, and notes in
conflict one after the other. A finding here has the notes of one place and one state.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from meshnode.memory.graph import Graph
from meshnode.memory.names import Edge
from meshnode.memory.notes import STATES, Judged, Notes
from meshnode.memory.query.traversal import (
    NOTE_CODES,
    Finding,
    NoteFinding,
    assess,
    by_priority,
    is_placed,
)
from meshnode.memory.vocabulary import Section
from meshnode.memory.weights import Observation

LIVE = ("current", "changed", "unmerged")
IN_THIS_TREE = ("current", "changed")
ON_REQUEST = (*LIVE, "gone", "replaced")
MAX_JUDGED = 128  # the newest notes that cover one name


class Teller:
    """Sifts findings for one answer. It tells the notes in `states`, and with `faded`, old ones."""

    def __init__(
        self, graph: Graph, notes: Notes, states: Sequence[str] = LIVE, faded: bool = False
    ) -> None:
        self._graph = graph
        self._notes = notes
        self._states = states
        self._faded = faded

    def of_edge(self, edge: Edge) -> Finding | None:
        """The finding of an edge, under the names that its ends have now."""
        graph = self._graph
        now = graph.followed(edge, edge.source, graph.lineage.current(edge.source))
        return assess(graph, now, now.source, 1, self._faded)

    def split(self, finding: Finding) -> list[Finding]:
        """A finding without its withheld notes, in one part for each place and state."""
        window = finding.state.window
        notes = {
            each.position: note
            for each in window
            if each.type in NOTE_CODES and (note := self._notes.at(each.position))
        }
        if not notes:
            return [finding]
        parts: dict[object, list[Observation]] = {}
        for each in reversed(finding.state.reinforcements):
            if (note := notes.get(each.position)) is None:
                parts.setdefault(None, []).append(each)
            elif note.state in self._states:
                parts.setdefault(_part_of(note), []).append(each)
        if None in parts and len(parts) == 2:  # an edge has one weight, whoever observed it
            parts = {None: sorted(chain(*parts.values()), reverse=True)}
        weakenings = set(window) - set(finding.state.reinforcements)
        found: list[Finding] = []
        for observations in parts.values():
            state = finding.state._replace(window=sorted([*observations, *weakenings]))
            weight = self._graph.edge_weight(state)
            if weight or self._faded:
                rank = finding.rank if finding.section is Section.STRUCTURE else weight
                part = finding._replace(state=state, weight=weight, rank=rank)
                own = [notes[each.position] for each in observations if each.position in notes]
                found.append(NoteFinding.of(part, own) if own else part)
        return found

    def sifted(self, findings: Iterable[Finding]) -> list[Finding]:
        """The parts of these findings that are told, in the same order."""
        return self.together(once([part for each in findings for part in self.split(each)]))

    def about(
        self, name: str, walked: Iterable[Finding], covering: Sequence[Judged]
    ) -> list[Finding]:
        """What a walk from `name` found, joined by the notes that cover it, by priority.

        A note that was written on `name`, and has since followed its symbol away, is left out.
        """
        found = [
            part
            for each in walked
            for part in self.split(each)
            if not (part.notes and part.distance == 1 and part.near_end == part.edge.source)
            or not is_placed(part.notes[0])
            or part.notes[0].subject.casefold() == name.casefold()
            or part.notes[0] in covering
        ]
        found += self.of_notes(covering, known=found)
        found = [each for each in found if not self._is_beside_the_point(each, name)]
        ranked = by_priority(found, lambda each: remoteness(each, name))
        return self.together(once(ranked))

    def _is_beside_the_point(self, finding: Finding, name: str) -> bool:
        """Whether it tells a folder's unmerged notes on a file that their branch left alone."""
        file, tree = name.partition("::")[0], self._graph.tree
        is_apart = bool(finding.notes) and all(
            note.state == "unmerged"
            and note.is_on_path
            and file not in (note.subject, *note.touched)
            for note in finding.notes
        )
        return is_apart and "gone" not in self._states and tree is not None and tree.has(file)

    def of_notes(self, notes: Iterable[Judged], known: Iterable[Finding] = ()) -> list[Finding]:
        """The findings that tell these notes, but for the notes that `known` ones tell."""
        told = {note.id for each in known for note in each.notes}
        found = []
        for note in notes:
            if note.id not in told and note.state in self._states:
                whole = self.of_edge(note.edge)
                for part in self.split(whole) if whole else ():
                    if note.id in (ids := {each.id for each in part.notes}):
                        told |= ids
                        found.append(part)
        return found

    def together(self, findings: Sequence[Finding]) -> list[Finding]:
        """Puts right after each note the notes that it is in conflict with."""
        told: set[str] = set()
        ordered = []
        for finding in findings:
            if not finding.notes or finding.notes[0].id not in told:
                ids = (id_ for note in finding.notes for id_ in note.conflicts if id_ not in told)
                rivals = filter(None, (self._notes.get(bytes.fromhex(id_)) for id_ in ids))
                group = [finding, *self.of_notes(rivals)]
                told.update(note.id for each in group for note in each.notes)
                ordered += group
        return ordered


def _part_of(note: Judged) -> object:
    is_apart = note.conflicts or note.is_doubted or note.touched or not note.is_live
    return note.subject, note.symbol, note.state, note.id if is_apart else ""


def once(findings: Sequence[Finding]) -> list[Finding]:
    """Of the findings that say the same, keeps the one that holds best, or else the first."""
    groups: dict[object, list[Finding]] = {}
    for index, each in enumerate(findings):
        note = each.notes[0] if each.notes else None
        key = index if note is None else note.gist if note.is_live else note.id
        groups.setdefault(key, []).append(each)
    return [
        min(group, key=lambda each: [note.rank for note in each.notes[:1]])
        for group in groups.values()
    ]


def remoteness(finding: Finding, name: str) -> tuple[int, int]:
    """Orders what is told about `name`: its own, then its folders' and globs', then the rest.

    The deeper a folder, the closer. What is not in this tree comes last.
    """
    if not finding.notes:
        return 0, 0
    note = finding.notes[0]
    if note.state not in IN_THIS_TREE:
        return 2, STATES.index(note.state)
    if (
        name in (note.subject, f"{note.subject}::{note.symbol}")
        or finding.near_end != finding.edge.source
    ):
        return 0, 0
    shared = zip(note.subject.split("/"), name.partition("::")[0].split("/"), strict=False)
    return 1, -sum(ours == theirs for ours, theirs in shared)


def first(findings: Iterable[Finding], limit: int) -> Iterator[Finding]:
    """The first `limit` findings, and past those the other sides of a conflict."""
    rivals: set[str] = set()
    for index, finding in enumerate(findings):
        if index >= limit and not any(note.id in rivals for note in finding.notes):
            return
        if index < limit:
            rivals.update(id_ for note in finding.notes for id_ in note.conflicts[:limit])
        yield finding
