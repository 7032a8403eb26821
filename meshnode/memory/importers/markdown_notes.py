"""Turns facts into notes: each once, and an edited one as the replacement of its earlier version.

Such a note has its file's origin and its topic in its data, as `markdown`. The node also keeps a
digest of each fact that a file had when it was last read, so that a purged one stays away.
"""

from collections.abc import Iterable, Sequence
from hashlib import blake2b
from typing import NamedTuple

from meshnode.base.text import count
from meshnode.code import documents
from meshnode.code.subjects import Subject
from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.events import Event
from meshnode.log.schema import get_fact
from meshnode.memory import corrections, likeness, note_events
from meshnode.memory.graph import Graph
from meshnode.memory.importers.markdown_facts import Fact, Sheet, file_named
from meshnode.memory.notes import Judged, Notes
from meshnode.memory.vocabulary import Kind, OccurrenceType

_MIN_OVERLAP = 0.5
_MAX_COMPARISONS = 20_000  # for one file
_MAX_NAMED = 5


class _Imported(NamedTuple):
    """A note that came from Markdown."""

    note: Judged
    origin: str
    topic: str


class Import:
    """The events for some files' facts, as one snapshot of the log needs them."""

    def __init__(self, graph: Graph, notes: Notes, share: bool) -> None:
        self._graph = graph
        self._share = share
        found = entries.containing(graph.db, b'"markdown":', [OccurrenceType.LEARNING])
        judged = {note.id: note for position, _ in found if (note := notes.at(position))}
        self._earlier = [each for each in map(_imported, judged.values()) if each]
        self._planned: set[str] = set()
        self.events: list[Event] = []
        self.digests: dict[str, bytes] = {}  # to keep among the node's facts, by name
        self.duplicates = 0
        self.masked = 0
        self._replaced = 0
        self._left: list[str] = []
        self._skipped: list[str] = []

    def add(self, sheet: Sheet) -> None:
        """Plans the notes of one file."""
        tree = self._graph.tree
        if tree and tree.has(sheet.origin) and documents.kind_of(tree, sheet.origin):
            self._skipped.append(sheet.name)
            return
        facts = {_digest(each.text): each for each in sheet.facts}
        new = self._new(sheet.origin, facts)
        self.duplicates += len(sheet.facts) - len(new)
        own = [
            each
            for each in self._earlier
            if sheet.origin and each.origin == sheet.origin
            if each.note.state not in ("replaced", "forgotten")
        ]
        outdated = [each for each in own if _digest(each.note.text) not in facts]
        edits = _edits(new, outdated, is_whole_file=len(facts) == 1)
        for fact in new:
            # Once it is shared, a fact takes the place of its private copy.
            copies = [e.note for e in own if _digest(e.note.text) == _digest(fact.text)]
            try:
                self._write(fact, sheet.origin, [*edits.get(fact, ()), *copies])
            except InputError as error:
                raise InputError(f"{sheet.name}: line {fact.line}: {error}") from None
        replaced = {note.id for notes in edits.values() for note in notes}
        self._replaced += len(replaced)
        self._left += [each.note.id[:8] for each in outdated if each.note.id not in replaced]

    def _new(self, origin: str, facts: dict[str, Fact]) -> list[Fact]:
        """The facts that need a note. A replaced one does if the file has gone back to it."""
        name = f"markdown.{'shared' if self._share else 'private'}.{_digest(origin)}"
        last = set(get_fact(self._graph.db, name).decode().split())
        if origin:
            self.digests[name] = " ".join(facts).encode()
        known = last | self._planned
        for note, _, _ in self._earlier:
            is_copy = note.private and self._share and note.state not in ("replaced", "forgotten")
            if not is_copy and not (last and note.state == "replaced"):
                known.add(_digest(note.text))
        self._planned.update(facts)
        return [fact for digest, fact in facts.items() if digest not in known]

    def _write(self, fact: Fact, origin: str, replaced: Sequence[Judged]) -> None:
        graph, type_, private = self._graph, OccurrenceType.LEARNING, not self._share
        file = file_named(graph.tree, fact)
        subject = Subject("file", file) if file else Subject("concept", fact.topic)
        given = {
            "subject": subject.name,
            "subject_kind": Kind.FILE if file else Kind.CONCEPT,
            "text": fact.text,
            "markdown": {"origin": origin, "topic": fact.topic},
        }
        at = graph.now + len(self.events)
        _, data = note_events.checked(type_, given, at, private)
        event, _ = note_events.make(type_, data, at, private, graph.tree if file else None, subject)
        event = corrections.after_forgets(graph, event)
        self.events += corrections.replacement(graph, event, replaced) if replaced else [event]
        self.masked += fact.masked

    @property
    def notices(self) -> list[str]:
        """What the user should be told."""
        said = []
        if self.events and not self._share:
            said.append("Notes from Markdown stay on this machine; --share gives them to the team.")
        if self._replaced:
            said.append(f"Replaced {count(self._replaced, 'note')} whose fact was edited.")
        if self._left:
            ids = " ".join(self._left[:_MAX_NAMED])
            said.append(
                f"Kept {count(len(self._left), 'note')} whose fact has left its file;"
                f" to hide such notes: meshnode forget {ids}"
            )
        if self._skipped:
            more = len(self._skipped) - _MAX_NAMED
            names = ", ".join(self._skipped[:_MAX_NAMED]) + (f" and {more} more" * (more > 0))
            said.append(f"Skipped {names}, which `search` reads from the work tree.")
        return said


def _imported(note: Judged) -> _Imported | None:
    match note.versions[0].data.get("markdown"):
        case {"origin": str(origin), "topic": str(topic)}:
            return _Imported(note, origin, topic)
    return None


def _digest(text: str) -> str:
    """A hash of a text, however its lines are wrapped."""
    return blake2b(" ".join(text.split()).encode(), digest_size=8).hexdigest()


def _edits(
    new: Sequence[Fact], outdated: Sequence[_Imported], is_whole_file: bool
) -> dict[Fact, list[Judged]]:
    """Pairs new facts with their earlier versions: the most alike, or the only ones of a topic."""
    pairs: Iterable[tuple[Fact, _Imported]] = ((one, old) for one in new for old in outdated)
    if len(new) * len(outdated) > _MAX_COMPARISONS:
        pairs = [(fact, old) for fact, old in pairs if fact.topic == old.topic][:_MAX_COMPARISONS]
    scored = []
    for fact, old in pairs:
        score = likeness.overlap(fact.text, old.note.text)
        is_only = (
            fact.topic == old.topic
            and sum(each.topic == fact.topic for each in new) == 1
            and sum(each.topic == fact.topic for each in outdated) == 1
        )
        if score >= _MIN_OVERLAP or (is_only and score) or (is_whole_file and len(outdated) == 1):
            scored.append((score, fact.topic == old.topic, fact, old.note.text))
    edits: dict[Fact, list[Judged]] = {}
    taken = set()
    for _, _, fact, text in sorted(scored, reverse=True):
        if fact not in edits and text not in taken:
            taken.add(text)
            edits[fact] = [each.note for each in outdated if each.note.text == text]
    return edits
