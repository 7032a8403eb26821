"""The ways to write occurrences, which durable and ephemeral nodes share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from functools import cache, partial
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from meshnode.base.text import describe, escape_undecoded
from meshnode.base.times import Clock
from meshnode.errors import InputError
from meshnode.log.events import Event
from meshnode.memory.names import Root
from meshnode.memory.occurrences import as_released, to_event, without_secrets
from meshnode.memory.vocabulary import OccurrenceType

if TYPE_CHECKING:
    from meshnode.code.subjects import Subject
    from meshnode.code.tree import WorkTree
    from meshnode.memory.contexts import Context
    from meshnode.memory.importers.markdown_facts import Sheet
    from meshnode.memory.importers.markdown_notes import Import
    from meshnode.memory.importers.run_results import Results
    from meshnode.memory.lines_of_work import Work
    from meshnode.memory.note_results import Note, SavedNote
    from meshnode.memory.outcomes import Unresolved


class Ingested(NamedTuple):
    """What came of storing some occurrences."""

    added: int  # the events that were new
    duplicates: int  # those that the log already held
    masked: int = 0  # the secrets that were masked before storing
    notices: tuple[str, ...] = ()  # sentences for the user, such as why no file is blamed


class Intake(ABC):
    """Checks what is written and makes its events. A subclass stores them, in `_append`.

    `root` finds the work tree. It is called only when a path or a test run needs it.
    """

    def __init__(self, clock: Clock, root: Root) -> None:
        self._clock = clock
        self._root = root

    @property
    def work_tree(self) -> Path | None:
        """The folder that file names are relative to, or None if there is none."""
        return self._root()

    def _tree(self) -> "WorkTree | None":
        """The work tree for one write, or None if there is none."""
        from meshnode.code.tree import WorkTree

        return WorkTree(top) if (top := self.work_tree) else None

    @abstractmethod
    def _append(self, events: Sequence[Event]) -> Ingested:
        """Stores all or none, durably."""

    @abstractmethod
    def broken_by(self, tasks: Iterable[str]) -> dict[str, list[str]]:
        """For each of these CI tasks that has a live caution, the files that are blamed."""

    @abstractmethod
    def failures_to_resolve(self, work: "Work | None") -> "list[Unresolved]":
        """The failures that a run on this line of work may resolve."""

    @abstractmethod
    def context(
        self,
        name: str,
        *,
        kind: str | None = None,
        depth: int = 1,
        budget: int | None = None,
        at: datetime | str | None = None,
        all: bool = False,
    ) -> "Context":
        """What is known about `name`."""

    def ingest(
        self, occurrences: Iterable[Mapping[str, object]] | Mapping[str, object]
    ) -> Ingested:
        """Stores occurrences, each `{"type": ..., "at": ..., "data": {...}}`: all or none."""
        given = [occurrences] if isinstance(occurrences, Mapping) else occurrences
        if isinstance(given, str | bytes) or not isinstance(given, Iterable):
            raise InputError(f"expected a list of occurrences, not {describe(given)}")
        events, masked = self._events((f"index {index}", each) for index, each in enumerate(given))
        return self._append(events)._replace(masked=masked)

    def ingest_bytes(self, content: bytes, *, since: str | None = None) -> Ingested:
        """Stores a file's content: occurrences, a test report, or an MCP server's memory.

        A failed test blames the files that differ from the git commit `since`; by default, those
        with uncommitted changes, or else those of the last commit.
        """
        return self.ingest_files(BytesIO(content), since=since)

    def ingest_files(
        self, *files: Path | str | BinaryIO, since: str | None = None, share: bool = False
    ) -> Ingested:
        """Stores the content of several paths or open files, each as `ingest_bytes` does.

        It stores all or none. Their test reports, and those in a folder, count as one run.
        Markdown becomes notes, which are private unless `share` is given.
        """
        from meshnode.memory.importers import mcp_memory
        from meshnode.memory.importers.input_files import Contents

        contents = Contents(files, self._clock(), self._root)
        events, masked = self._events(contents.occurrences())
        notes, masked_in_notes = self._events(contents.notes)
        events += mcp_memory.once(self.context, notes)
        store = partial(self._record, contents.reports, since, contents.paths)
        result = self._with_facts(contents.sheets, share, lambda facts: store(events + facts))
        masked += result.masked + masked_in_notes
        return result._replace(masked=masked, notices=(*contents.notices, *result.notices))

    def ingest_markdown(self, text: str, *, name: str, share: bool = False) -> Ingested:
        """Stores each fact of a Markdown text as a note, privately unless `share` is given.

        `name` is the file's. Under the same name, an edited fact replaces its earlier version.
        """
        from meshnode.base.encodings import decode_leniently
        from meshnode.memory.importers import markdown_facts

        if not isinstance(text, str) or not isinstance(name, str) or not name.strip():
            raise InputError("expected the Markdown as text, and the name of its file")
        name, content = escape_undecoded(name), escape_undecoded(text).encode()
        sheet = markdown_facts.read(decode_leniently(content), name, name)
        return self._with_facts([sheet], share, self._append)

    def _with_facts(
        self, sheets: "Sequence[Sheet]", share: bool, store: Callable[[list[Event]], Ingested]
    ) -> Ingested:
        """Hands `store` the events that these Markdown files need, and adds to what it returns."""
        if not sheets:
            return store([])
        with self._importing(sheets, share) as planned:
            added, duplicates, masked, notices = store(planned.events)
        duplicates, masked = duplicates + planned.duplicates, masked + planned.masked
        return Ingested(added, duplicates, masked, (*notices, *planned.notices))

    def _importing(
        self, sheets: "Sequence[Sheet]", share: bool
    ) -> "AbstractContextManager[Import]":
        """Plans the notes of Markdown files. Once the block has stored them, it records that."""
        raise InputError("an ephemeral node cannot ingest Markdown; do that on a member's node")

    def record_run(
        self,
        task: str,
        *,
        passed: bool,
        output: str = "",
        since: str | None = None,
        command: str | None = None,
    ) -> Ingested:
        """Stores how a command ended. Of a failure's `output`, the lines that say why are kept.

        `command` is the command line, if `task` is another name. It tells which tests were run.
        """
        from meshnode.memory.importers.excerpts import excerpt_output
        from meshnode.memory.importers.run_results import Results
        from meshnode.memory.importers.runners import Run, folder_in

        if not task.strip():
            raise InputError("the task's name is empty")
        run = Run(command or task, escape_undecoded(output), folder_in(self.work_tree))
        failed = {} if passed else {task: excerpt_output(run.account)}
        results = Results(failed, [task] if passed else [], self._clock(), command=run)
        return self._record([results], since, [], [])

    def _record(
        self, reports: "list[Results]", since: str | None, paths: list[Path], others: list[Event]
    ) -> Ingested:
        """Stores the reports of one run along with other events. `paths` are the reports' files."""
        if not reports:
            return self._append(others)
        from meshnode.memory.importers.run_results import Recorder

        recorder = Recorder(self.context, self.broken_by, self.failures_to_resolve, self._clock())
        recorder.add(reports, self.work_tree, since, paths)
        stored = self._append(others + recorder.events)
        duplicates = stored.duplicates + recorder.duplicates
        return Ingested(
            stored.added, duplicates, recorder.masked, (*stored.notices, *recorder.notices)
        )

    def _events(self, placed: Iterable[tuple[str, object]]) -> tuple[list[Event], int]:
        """The events, and the number of secrets that were masked in them."""
        from meshnode.memory.exports import read_marks, relinked

        now, root = self._clock(), cache(self._root)
        events: list[Event] = []
        masked = 0
        new_ids: dict[str, str] = {}
        for place, occurrence in placed:
            try:
                # Undated occurrences keep their order: a pass after a failure must weaken it.
                given = original = to_event(occurrence, now + len(events), root)
                if (linked := relinked(occurrence, new_ids)) is not occurrence:
                    given = to_event(linked, given.at, root)
                event, found = without_secrets(given)
                events += self._counted_once(event, as_released(given)) if found else [event]
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            masked += found
            if event.id != original.id:
                new_ids[original.id.hex()] = event.id.hex()
            if isinstance(occurrence, dict) and "marks" in occurrence:
                try:
                    events += read_marks(occurrence["marks"], new_ids)
                except InputError as error:
                    raise InputError(f"{place}: {error}") from None
        return events, masked

    def _counted_once(self, event: Event, released: Event) -> list[Event]:
        """What to store for `event`, given that the first release makes `released` of its input."""
        return [event]

    def learn(
        self,
        text: str,
        *,
        subject: str,
        relation: str | None = None,
        target: str | None = None,
        subject_kind: str | None = None,
        target_kind: str | None = None,
        confidence: float | None = None,
        private: bool = False,
        replaces: str | Iterable[str] | None = None,
    ) -> str:
        """Writes a note down and returns its id. A private one never leaves this machine.

        `subject` is a file, a folder, a glob, `FILE::SYMBOL`, `FILE:LINE`, a module, a symbol or a
        concept. An ambiguous one is kept as it is. `replaces` has the ids of outdated notes.

        The note is an edge from `subject` to `target`, by default the text itself, with the
        relation `learned` unless another is given. The kind of each end is inferred from its name.
        """
        data = {"text": text, "subject": subject, "relation": relation, "target": target}
        more = {"subject_kind": subject_kind, "target_kind": target_kind, "confidence": confidence}
        return self._note(OccurrenceType.LEARNING, {**data, **more}, private, replaces)[0]

    def decide(
        self,
        text: str,
        *,
        subject: str,
        target: str | None = None,
        subject_kind: str | None = None,
        confidence: float | None = None,
        private: bool = False,
        replaces: str | Iterable[str] | None = None,
    ) -> str:
        """Writes a decision down and returns its id. The arguments are as in `learn`."""
        data = {"text": text, "subject": subject, "target": target, "subject_kind": subject_kind}
        more = {"confidence": confidence}
        return self._note(OccurrenceType.DECISION, {**data, **more}, private, replaces)[0]

    def save_note(
        self,
        text: str,
        *,
        subject: str,
        decision: bool = False,
        relation: str | None = None,
        target: str | None = None,
        subject_kind: str | None = None,
        target_kind: str | None = None,
        confidence: float | None = None,
        private: bool = False,
        replaces: str | Iterable[str] | None = None,
    ) -> "SavedNote":
        """Does `learn`, or `decide` for a `decision`, and answers as those commands do.

        The answer says what the note was attached to, and lists the similar notes there. An
        ambiguous subject raises InputError, with the candidates.
        """
        from meshnode.memory.note_results import SavedNote

        if decision and relation is not None:
            raise InputError("a decision has no relation; leave it out")
        type_ = OccurrenceType.DECISION if decision else OccurrenceType.LEARNING
        data = {"text": text, "subject": subject, "relation": relation, "target": target}
        more = {"subject_kind": subject_kind, "target_kind": target_kind, "confidence": confidence}
        id_, found, replaced = self._note(type_, {**data, **more}, private, replaces, strict=True)
        similar = tuple(self._similar(id_))
        place = (found.name, found.symbol, found.scope)
        return SavedNote(id_, *place, found.warning, tuple(replaced), similar)

    def _note(
        self,
        type_: OccurrenceType,
        given: Mapping[str, object],
        private: bool,
        replaces: str | Iterable[str] | None,
        strict: bool = False,
    ) -> "tuple[str, Subject, list[str]]":
        """Stores a note. Returns its id, its subject, and the ids of the notes that it replaces."""
        from meshnode.memory import note_events

        now, tree = self._clock(), self._tree()
        _, data = note_events.checked(type_, given, now, private, self._root)
        subject = note_events.subject_of(data, str(given["subject"]), tree, strict)
        event, subject = note_events.make(type_, data, now, private, tree, subject)
        id_, *replaced = self._append_note(event, as_ids(replaces))
        return id_, subject, replaced

    @abstractmethod
    def _append_note(self, event: Event, replaces: Sequence[str]) -> list[str]:
        """Stores a note's event. Returns its id, and then those of the notes that it replaces."""

    def _similar(self, note_id: str) -> "list[Note]":
        """The others on a note's subject that are most like it. None until it is stored."""
        return []


def as_ids(given: str | Iterable[str] | None) -> list[str]:
    """One id or several, as a list."""
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not isinstance(given, Iterable):
        raise InputError(f"expected a note's id or a list of them, not {describe(given)}")
    return list(given)
