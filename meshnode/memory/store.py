"""The memory of a node that has a log: how it stores events, and opens the graph to read it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from meshnode.base.dates import parse_time
from meshnode.base.text import count
from meshnode.code.tree import WorkTree
from meshnode.errors import StorageError
from meshnode.log import entries
from meshnode.log.events import PURGE, Event, new_event
from meshnode.log.projections import Projection
from meshnode.log.schema import get_fact, set_fact
from meshnode.memory import forgets
from meshnode.memory.graph import Graph
from meshnode.memory.marks import MarkType
from meshnode.memory.names import Root
from meshnode.memory.note_tables import PROJECTION as NOTES
from meshnode.memory.projection import PROJECTION
from meshnode.memory.settings import Settings
from meshnode.memory.timeline import MAX_SKEW, Timeline, future_notice
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.memory.writer import Ingested, Intake

if TYPE_CHECKING:
    from meshnode.log.store import Log
    from meshnode.memory.importers.markdown_facts import Sheet
    from meshnode.memory.importers.markdown_notes import Import
    from meshnode.memory.note_results import Note
    from meshnode.memory.notes import Notes
    from meshnode.memory.query.traversal import Witnesses

_NO_OCCURRENCES = frozenset({PURGE, *MarkType})  # from `_counted_once`, and from an export
_MAX_GIT_TIPS = 64
_SAVING_PATIENCE_SECONDS = 0.05


class LogMemory(Intake):
    """The part of `Memory` that writes to the log, and gives each question its snapshot."""

    def __init__(
        self,
        log: "Log",
        *,
        member_names: Callable[[], Mapping[bytes, str]],
        settings: Callable[[], Settings],
        root: Root,
        with_private: bool = True,
    ) -> None:
        super().__init__(log.clock, root)
        self._log = log
        self._member_names = member_names
        self._settings = settings
        self._with_private = with_private

    def _append(self, events: Sequence[Event]) -> Ingested:
        others = [each.id for each in events if each.kind in _NO_OCCURRENCES]
        added = 0
        if others:
            with self._log.database.writing() as db:
                new = set(others) - entries.positions_of(db, others).keys()
                added = self._log.append(events) - len(new)
        elif events:
            added = self._log.append(events)
        now = self._log.clock()
        with self._log.database.reading() as db:
            timeline = Timeline(db, now)
        self._save(timeline)
        ahead = [each.at for each in events if each.at > now + MAX_SKEW]
        notices = (future_notice(len(ahead), max(ahead)),) if ahead else ()
        return Ingested(added, len(events) - len(others) - added, notices=notices)

    def _save(self, timeline: Timeline) -> None:
        """Keeps what a timeline has found. If that cannot be done at once, a later read will."""
        if timeline.is_worth_saving and not self._log.database.is_reading:
            with suppress(StorageError), self._log.database.writing(_SAVING_PATIENCE_SECONDS) as db:
                timeline.save(db)

    def _counted_once(self, event: Event, released: Event) -> list[Event]:
        """Keeps the first release's event if the log has it, and otherwise takes ours.

        A teammate with that release may import the same commit at any time. So its event is
        purged in advance, which makes every node, of either version, count only ours.
        """
        if event.id == released.id:
            return [event]
        with self._log.database.reading() as db:
            if entries.positions_of(db, [released.id]):
                return [released]
        if event.kind != OccurrenceType.COMMIT or event.local:
            return [event]
        return [event, new_event(PURGE, event.at, b"", subject=released.id.hex())]

    def _append_note(self, event: Event, replaces: Sequence[str], guest: bytes = b"") -> list[str]:
        """Stores a note, as its own or else as that of the ephemeral member `guest`."""
        events, ids = self._plan_note(event, replaces)
        self._log.append(events, guest=guest)
        return ids

    def _plan_note(self, event: Event, replaces: Sequence[str]) -> tuple[list[Event], list[str]]:
        """The events to store for a note, and the ids that `_append_note` returns."""
        from meshnode.memory import corrections

        if not replaces:
            with self._log.reading(PROJECTION) as db:
                if not forgets.any_on(db, corrections.keys_of(event)):
                    return [event], [event.id.hex()]
        with self._noting() as (graph, notes):
            named = [corrections.find(graph, notes, each) for each in replaces]
            replaced = corrections.with_duplicates(notes, named, event.local)
            events = [corrections.after_forgets(graph, event)]
            if replaced:
                events = corrections.replacement(graph, events[0], replaced)
        return events, [events[0].id.hex(), *(each.id for each in replaced)]

    @contextmanager
    def _importing(self, sheets: "Sequence[Sheet]", share: bool) -> "Iterator[Import]":
        from meshnode.memory.importers.markdown_notes import Import

        with self._noting() as (graph, notes):
            planned = Import(graph, notes, share)
            for sheet in sheets:
                planned.add(sheet)
        yield planned
        with self._log.database.writing() as db:
            for name, digests in planned.digests.items():
                set_fact(db, name, digests)

    def _similar(self, note_id: str) -> "list[Note]":
        from meshnode.memory.query import note_lists

        with self._noting() as (_, notes):
            note = notes.get(bytes.fromhex(note_id))
            return note_lists.similar(notes, note) if note else []

    def import_git(self, path: Path | str | None = None, *, pushed_only: bool = False) -> Ingested:
        """Imports the commits of HEAD that are new since the last import, from any worktree.

        `path` is any folder in a git repository. The default is the node's work tree. A notice
        says how many of them were not pushed. With `pushed_only`, a repository that has a remote
        gives the pushed commits of HEAD and of its branches instead, and the rest wait.
        """
        from meshnode.base import secrets
        from meshnode.code import reverts
        from meshnode.memory.importers import git_history

        repository = git_history.locate(Path(path or self.work_tree or "."))
        with self._log.database.reading() as db:
            imported = get_fact(db, repository.tips_fact).decode().split()
        tips, unpushed = [repository.head] if repository.head else [], 0
        if git_history.has_remote(repository):
            unpushed = git_history.count_unpushed(repository, imported)
            tips = git_history.pushed_tips(repository) if pushed_only else tips
        tips = [tip for tip in tips if tip not in imported]
        steps, masked = [], 0

        def remember(*reached: str) -> None:
            with self._log.database.writing() as db:
                kept = [*reached, *imported[:_MAX_GIT_TIPS]]
                set_fact(db, repository.tips_fact, " ".join(kept).encode())

        for last, pairs in git_history.read_events(repository, tips, imported) if tips else ():
            events = [each for pair in pairs for each in self._counted_once(*pair)]
            steps.append(self._append(events))
            if last not in tips:
                remember(last)  # for the next import, should this one be cut short
            masked += sum(secrets.count_marks((e.payload or b"").decode()) for e, _ in pairs)
        if steps:
            remember(*tips)
            if tree := self._tree():
                reverts.standing(tree)  # so that a hook finds them cached
        added = sum(step.added for step in steps)
        notices = tuple(notice for step in steps for notice in step.notices)
        if unpushed and pushed_only:
            with self._log.database.writing() as db:
                set_fact(db, git_history.KEPT_BACK_FACT, b"yes")
            notices += (f"Kept back {count(unpushed, 'commit')} until pushed.",)
        elif unpushed and added:
            notices += (f"This shares {count(unpushed, 'unpushed commit')} with the team.",)
        return Ingested(added, sum(step.duplicates for step in steps), masked, notices)

    @contextmanager
    def _reading(self, at: datetime | str | None, *more: Projection) -> Iterator[Graph]:
        """The graph in one snapshot, as of `at` or now. `more` are also brought up to date."""
        clock, settings = self._log.clock(), self._settings()
        now, tree = clock if at is None else parse_time(at), self._tree()
        with self._log.reading(PROJECTION, NOTES, *more) as db:
            timeline = Timeline(db, clock)
            yield Graph(db, settings, now, timeline, self._with_private, tree)
        self._save(timeline)

    def _tree(self) -> WorkTree | None:
        """The work tree for one question, or None if there is none."""
        top, database = self.work_tree, self._log.database.path
        return WorkTree(top, database.parent / "cache" if database else None) if top else None

    @contextmanager
    def _witnessed(
        self, at: datetime | str | None, *more: Projection
    ) -> "Iterator[tuple[Graph, Witnesses]]":
        """As `_reading`, along with what finds the authors of events."""
        from meshnode.memory.query.traversal import Witnesses

        names = self._member_names()  # before the snapshot, as it may advance another projection
        with self._reading(at, *more) as graph:
            yield graph, Witnesses(graph, names, self._log.signer.public_key)

    @contextmanager
    def _noting(self) -> "Iterator[tuple[Graph, Notes]]":
        """As `_reading`, along with what reads its notes."""
        from meshnode.memory.notes import Notes

        with self._witnessed(None) as (graph, witnesses):
            yield graph, Notes(graph, witnesses.authors)
