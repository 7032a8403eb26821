"""Reads notes, each with its state in the reader's work tree, inside one `Graph`'s snapshot.

    notes = Notes(graph, witnesses.authors)
    told = [each for each in grouped(notes.covering("src/auth.py")) if each.note.is_live]

A confirmation repeats a note with a new anchor. The two are one note here, under the first's id,
and it holds in each tree in which one of its anchors does.

A note is replaced while a replacement stands: one that is not forgotten, and describes code that
has reached this tree. Two such replacements that do not know of each other are in conflict.
So are a decision and its replacement from a branch that is not known to have arrived.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from meshnode.base import times
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.memory import likeness, note_tables
from meshnode.memory.graph import Graph, in_counted_order
from meshnode.memory.names import Edge, new_entity
from meshnode.memory.note_tables import ID, NOTE
from meshnode.memory.occurrences import Data, effect_of, kind_of
from meshnode.memory.vocabulary import Kind, OccurrenceType, Relation

if TYPE_CHECKING:
    from meshnode.code.anchors import Claim, Verdict

STATES = ("current", "changed", "unmerged", "gone", "replaced", "forgotten")  # the best first
MAX_COVERING = 256  # the newest notes that are judged for one file

_MAX_LINKS = 64  # the confirmations, or the replacements, that are read for one note


class Version(NamedTuple):
    """One event of a note: the first, or a confirmation."""

    entry: Entry
    data: Data
    edge: Edge  # in the graph, which has its weight
    at: int  # as counted
    is_forgotten: bool


class Judged(NamedTuple):
    """A note as it stands for this reader."""

    id: str  # in hex
    type: OccurrenceType
    subject: str  # where it is now: a file, a folder, a glob or a concept
    symbol: str | None  # as it is called now
    text: str
    author: str
    at: int  # when it was written, in microseconds since 1970
    refreshed: int  # when it was written or last confirmed
    private: bool
    state: str  # one of STATES
    detail: str  # the fact behind the state, or a reason to doubt it, in a few words
    versions: tuple[Version, ...]  # oldest first
    conflicts: tuple[str, ...] = ()  # the ids of the other replacements of what it replaces
    duplicates: tuple[str, ...] = ()  # the ids of the notes that `grouped` has folded into it
    is_doubted: bool = False  # whether it rests on a branch that is not known to have arrived
    touched: tuple[str, ...] = ()  # if it is unmerged, the files known to have the missing code

    @property
    def is_live(self) -> bool:
        """Whether it is shown without being asked for."""
        return self.state in ("current", "changed", "unmerged")

    @property
    def rank(self) -> tuple[int, bool]:
        """Sorts the note that holds best first."""
        return STATES.index(self.state), self.is_doubted

    @property
    def is_on_path(self) -> bool:
        """Whether its subject is a file, a folder or a glob, and so no concept."""
        data = self.versions[0].data
        return self.subject != data["subject"] or kind_of(self.type, data, "subject") is Kind.FILE

    @property
    def edge(self) -> Edge:
        """The edge of its newest event."""
        return self.versions[-1].edge

    @property
    def gist(self) -> tuple[object, ...]:
        """What it has in common with its near-duplicates, and with no other note."""
        data = self.versions[0].data
        subject = self.subject if self.is_on_path else self.subject.casefold()
        is_plain = self.edge.relation in (Relation.LEARNED, Relation.DECIDED)
        claim = (None if is_plain else self.edge.relation, str(data.get("target", "")).casefold())
        return subject, self.symbol, claim, likeness.gist(self.text)


def grouped(notes: Iterable[Judged]) -> list[Judged]:
    """Folds live near-duplicates into the one that holds best, or else the first. Keeps order."""
    groups: dict[object, list[Judged]] = {}
    for note in notes:
        groups.setdefault(note.gist if note.is_live else note.id, []).append(note)
    folded = []
    for group in groups.values():
        best = min(group, key=lambda each: each.rank)
        others = tuple(each.id for each in group if each.id != best.id)
        conflicts = tuple(dict.fromkeys(id_ for each in group for id_ in each.conflicts))
        folded.append(best._replace(duplicates=others, conflicts=conflicts))
    return folded


class Notes:
    """The notes of one snapshot. `authors` names the writers of the events at some positions.

    The methods give notes in every state, and near-duplicates apart.
    """

    def __init__(self, graph: Graph, authors: Callable[[Sequence[int]], Mapping[int, str]]) -> None:
        self._graph = graph
        self._db = graph.db
        self._authors = authors
        self._alone: dict[bytes, Judged | None] = {}
        self._judged: dict[bytes, Judged | None] = {}

    def at(self, position: int) -> Judged | None:
        """The note that the event at a position writes or confirms, or None if it is no note."""
        query = f"SELECT {NOTE}, {ID} FROM notes_events WHERE position = ? AND local <= ?"
        row = self._db.execute(query, (position, self._graph.with_private)).fetchone()
        return (self.get(row[0]) or self.get(row[1])) if row else None

    def get(self, note_id: bytes) -> Judged | None:
        """The note with an id, or None if there is none."""
        if note_id not in self._judged:
            note = self._by_itself(note_id)
            if note and note.state != "forgotten":
                if newer := self._replacements(note_id):
                    detail = f"replaced by {newer[0].id[:8]}"
                    note = note._replace(state="replaced", detail=detail)
                elif _stands(note):
                    note = note._replace(conflicts=self._conflicts(note))
            self._judged[note_id] = note
        return self._judged[note_id]

    def newest(
        self, types: Sequence[str] = note_tables.TYPES, since: int = times.EARLIEST
    ) -> Iterator[Judged]:
        """Yields the notes, the last written or confirmed first. Each is judged when it is due."""
        query = f"""
            SELECT at, position FROM notes_events INDEXED BY notes_events_by_time
            WHERE at >= ? AND local <= ? AND type IN ({",".join("?" * len(types))})
            ORDER BY at DESC, {ID} DESC
        """
        codes = [note_tables.TYPE_CODES.get(each) for each in types]
        rows = self._db.execute(query, (since, self._graph.with_private, *codes))
        return (each for each in self._in_order(rows) if each.refreshed >= since)

    def about(self, names: Iterable[str]) -> Iterator[Judged]:
        """Yields the notes that were stored with one of these subjects, newest first."""
        rows = note_tables.on_subjects(self._db, names)
        return self._in_order(sorted(rows, reverse=True))

    def written_on(self, branch: str) -> Iterator[Judged]:
        """Yields, of the newest notes, those that were written on a branch, newest first."""
        query = f"SELECT at, position FROM notes_events ORDER BY at DESC, {ID} DESC LIMIT ?"
        rows = self._db.execute(query, (MAX_COVERING,)).fetchall()
        events = entries.at_positions(self._db, [position for _, position in rows])
        return self._in_order(r for r in rows if _branch(self._version(events[r[1]])) == branch)

    def on_concept(self, name: str) -> Iterator[Judged]:
        """Yields the notes that were written on a name in any letter case, newest first.

        That includes those that were attached to the code that the name meant.
        """
        with_private = self._graph.with_private
        names = {name, *note_tables.spellings(self._db, name, with_private)}
        rows = note_tables.on_subjects(self._db, names)
        rows.update(note_tables.given_as(self._db, name, with_private))
        return self._in_order(sorted(rows, reverse=True))

    def covering(self, file: str, limit: int | None = MAX_COVERING) -> list[Judged]:
        """The notes on a file, on its symbols, and on the folders and globs that have it.

        They come newest first. A note whose symbol has moved counts for the file that has it now.
        """
        if not note_tables.has_notes(self._db):
            return []
        from meshnode.code import subjects
        from meshnode.memory import note_candidates

        graph, tree = self._graph, self._graph.tree
        key = new_entity(Kind.FILE, file).key
        earlier = [each for each in graph.lineage.names(key) if each != key and graph.ties(each)]
        names = [each.name for each in graph.entities(earlier).values()]
        rows, wider = note_candidates.of_file(
            self._db, tree, file, names, graph.with_private, limit
        )
        notes = islice(self._in_order(sorted(rows, reverse=True)), limit)
        return [e for e in notes if e.subject in wider or subjects.covers(None, e.subject, file)]

    def beside(self, note: Judged) -> list[Judged]:
        """The newest notes on the same subject as this one, which may be among them."""
        if note.is_on_path:
            return [each for each in self.covering(note.subject) if each.subject == note.subject]
        return list(islice(self.on_concept(note.subject), MAX_COVERING))

    def subjects(self) -> list[str]:
        """Every subject that a note was stored with."""
        query = "SELECT subject FROM notes_subjects ORDER BY subject"
        return [name for (name,) in self._db.execute(query)]

    def _in_order(self, rows: Iterable[Sequence[int]]) -> Iterator[Judged]:
        """The notes of some events, each once. A row is a claimed time and a position."""
        seen = set()
        for _, row in in_counted_order(rows, lambda row: self._graph.timeline.counted(row[0])):
            if (note := self.at(row[1])) and note.id not in seen:
                seen.add(note.id)
                yield note

    def _replacing(self, note_id: bytes) -> list[Judged]:
        """The notes that say that they replace this one, newest first."""
        query = f"""
            SELECT {NOTE} AS note FROM notes_replacements CROSS JOIN notes_events USING (position)
            WHERE replaced = ?1 AND note != ?1 AND local <= ?2 ORDER BY at DESC, {ID} LIMIT ?3
        """
        rows = self._db.execute(query, (note_id, self._graph.with_private, _MAX_LINKS)).fetchall()
        return [note for (id_,) in rows if (note := self._by_itself(id_))]

    def _replacements(self, note_id: bytes) -> list[Judged]:
        return [each for each in self._replacing(note_id) if self._hides(each, note_id)]

    def _hides(self, replacement: Judged, note_id: bytes) -> bool:
        is_disputed = replacement.is_doubted and self._reverses(replacement.versions[0], note_id)
        return _stands(replacement) and not is_disputed

    def _reverses(self, replacement: Version, note_id: bytes) -> bool:
        """Whether the note that it replaces is a decision from another branch."""
        return any(
            first.edge.relation is Relation.DECIDED and _branch(first) != _branch(replacement)
            for first in self._versions(note_id)[:1]
        )

    def _claim(self, first: Version) -> "Claim":
        if any(self._reverses(first, each) for each in note_tables.replaced_by(first.data)):
            return "reversal"
        return "decision" if first.edge.relation is Relation.DECIDED else "fact"

    def _conflicts(self, note: Judged) -> tuple[str, ...]:
        """The other replacements of what it replaces, and the other side of a doubted reversal."""
        others = self._replacing(bytes.fromhex(note.id))
        for replaced in note_tables.replaced_by(note.versions[0].data):
            others += self._replacing(replaced)
            if note.is_doubted and (reversed_note := self._by_itself(replaced)):
                others.append(reversed_note)
        rivals = {e.id: e for e in others if _stands(e) and e.is_live and e.gist != note.gist}
        return tuple(id_ for id_ in rivals if not self._replacements(bytes.fromhex(id_)))

    def _by_itself(self, note_id: bytes) -> Judged | None:
        """A note as it stands if no other has replaced it."""
        if note_id not in self._alone:
            versions = self._versions(note_id)
            self._alone[note_id] = self._judge(note_id, versions) if versions else None
        return self._alone[note_id]

    def _versions(self, note_id: bytes) -> list[Version]:
        """A note's first event, and then its newest confirmations."""
        query = f"""
            SELECT position FROM notes_events WHERE (position = ?1 OR confirms = ?2) AND local <= ?3
            ORDER BY position = ?1 DESC, at DESC, {ID} LIMIT ?4
        """
        first = entries.positions_of(self._db, [note_id]).get(note_id)
        rows = self._db.execute(query, (first, note_id, self._graph.with_private, _MAX_LINKS))
        positions = [position for (position,) in rows]
        if positions[:1] != [first]:
            return []
        found = map(self._version, entries.at_positions(self._db, positions).values())
        return sorted(found, key=lambda each: (each.entry.position != first, each.at))

    def _version(self, entry: Entry) -> Version:
        data = note_tables.data_in(entry)
        effect = effect_of(OccurrenceType(entry.kind), data)
        at = self._graph.timeline.counted(entry.at)
        return Version(entry, data, effect.edges[0], at, self._graph.is_forgotten(entry, effect))

    def _judge(self, note_id: bytes, versions: Sequence[Version]) -> Judged:
        first = versions[0]
        type_, position = OccurrenceType(first.entry.kind), first.entry.position
        kept = [first, *(each for each in versions[1:] if not each.is_forgotten)]
        text = note_tables.text_of(type_, first.data)
        if first.is_forgotten or self._confirms_purged(first):
            symbol = note_tables.anchored_symbol(first.data)
            state, subject, detail = "forgotten", first.data["subject"], "forgotten"
            is_doubted, touched = False, tuple[str, ...]()
        else:
            state, subject, symbol, detail, is_doubted, touched = self._best_verdict(kept, text)
        return Judged(
            id=note_id.hex(),
            type=type_,
            subject=subject,
            symbol=symbol,
            text=text,
            author=self._authors([position])[position],
            at=first.at,
            refreshed=max(each.at for each in kept),
            private=first.entry.local,
            state=state,
            detail=detail,
            versions=tuple(kept),
            is_doubted=is_doubted,
            touched=touched,
        )

    def _confirms_purged(self, version: Version) -> bool:
        """Whether it has outlived its note. One whose note was never here is a note itself."""
        original = note_tables.confirmed_by(version.data)
        return original is not None and bool(entries.purged_among(self._db, [original]))

    def _best_verdict(self, versions: Sequence[Version], text: str) -> "Verdict":
        """Current if any version is. Otherwise the newest that has reached this tree decides."""
        verdicts = []
        claim = self._claim(versions[0])
        for version in reversed(versions):
            verdicts.append(self._verdict(version, text, claim))
            if verdicts[-1].state == "current" and not verdicts[-1].is_doubted:
                return verdicts[-1]
        verdicts.sort(key=lambda each: each.state != "current")
        return next((each for each in verdicts if each.state != "unmerged"), verdicts[0])

    def _verdict(self, version: Version, text: str, claim: "Claim") -> "Verdict":
        """Judges one version. Where git cannot follow its file, the imported commits may."""
        from meshnode.code import anchors

        graph, tree = self._graph, self._graph.tree
        subject = renamed = version.data["subject"]
        if (key := graph.lineage.current(version.edge.source)) != version.edge.source:
            renamed = graph.entities([key])[key].name
        if tree is None:
            symbol = note_tables.anchored_symbol(version.data)
            return anchors.Verdict("current", renamed, symbol, "")
        verdict = anchors.judge(tree, subject, version.data.get("anchor"), text, claim)
        if renamed != subject and not tree.has(verdict.file) and tree.has(renamed):
            return anchors.judge(tree, renamed, version.data.get("anchor"), text, claim)
        return verdict


def _branch(version: Version) -> object:
    anchor = version.data.get("anchor")
    return anchor.get("branch") if isinstance(anchor, dict) else None


def _stands(replacement: Judged) -> bool:
    return replacement.state not in ("forgotten", "unmerged")
