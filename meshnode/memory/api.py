"""`node.memory`: every way to write to the shared memory, and to ask it."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from meshnode.base.dates import parse_since, parse_time
from meshnode.base.text import count, describe, escape_undecoded
from meshnode.code.tree import WorkTree
from meshnode.errors import InputError, StorageError
from meshnode.log import entries
from meshnode.log.events import PURGE, Event, new_event
from meshnode.log.projections import Projection
from meshnode.log.schema import get_fact, set_fact
from meshnode.memory.contexts import Context
from meshnode.memory.graph import Graph, count_shared
from meshnode.memory.marks import Marked, MarkType, check_factor
from meshnode.memory.names import Root, name_from_text, no_root, readings
from meshnode.memory.note_tables import PROJECTION as NOTES
from meshnode.memory.projection import PROJECTION
from meshnode.memory.search.index import PROJECTION as SEARCH
from meshnode.memory.settings import Settings
from meshnode.memory.timeline import MAX_SKEW, Timeline, future_notice
from meshnode.memory.vocabulary import Kind, OccurrenceType, Relation, parse_word
from meshnode.memory.writer import Ingested, Intake

if TYPE_CHECKING:
    from meshnode.log.store import Log
    from meshnode.memory.importers.markdown_facts import Sheet
    from meshnode.memory.importers.markdown_notes import Import
    from meshnode.memory.lines_of_work import Work
    from meshnode.memory.note_results import Note
    from meshnode.memory.notes import Notes
    from meshnode.memory.outcomes import Unresolved
    from meshnode.memory.query.diagram import Drawing
    from meshnode.memory.query.hints import Hint
    from meshnode.memory.query.traversal import Witnesses
    from meshnode.memory.search.locations import Location
    from meshnode.memory.search.matches import Hit

DEFAULT_BUDGET = 2000
MAX_DEPTH = 8
MAX_HITS = 10_000

_NO_OCCURRENCES = frozenset({PURGE, *MarkType})  # from `_counted_once`, and from an export
_MAX_COUNT = 10**9
_MAX_GIT_TIPS = 64
_SAVING_PATIENCE_SECONDS = 0.05


class Memory(Intake):
    """The team's shared memory: writes notes and other occurrences, and answers questions.

    Every write is atomic, and durable when it returns. Where a question takes `at`, the weights are
    those of that time instead of now.
    """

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

    def shared(self, *, with_work_tree: bool = False) -> "Memory":
        """This memory as other nodes may see it: without what is private, and with no work tree.

        `with_work_tree` keeps the tree, so that notes are still judged against it.
        """
        names, root = self._member_names, self._root if with_work_tree else no_root
        return Memory(
            self._log, member_names=names, settings=self._settings, root=root, with_private=False
        )

    def mentioned(self, text: str) -> list[tuple[str, str]]:
        """The name and kind of each known file or other entity that a text names, files first."""
        from meshnode.memory.query import mentions

        with self._reading(None) as graph:
            return [(each.name, each.kind) for each in mentions.recognise(graph, text)]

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
        from meshnode.base import secrets

        result = super().record_run(
            task, passed=passed, output=output, since=since, command=command
        )
        task = escape_undecoded(task)
        released = secrets.mask_as_released(task)[0]
        if passed and released != secrets.mask(task)[0]:
            # The first release has the secret in the task's name. A mark does not repeat it.
            for name in self.broken_by([name_from_text(released)]):
                code = list(OccurrenceType).index(OccurrenceType.CI_PASSED)
                factor = self._settings().strengths[code]
                if factor < 1:
                    self.weaken(name, kind=Kind.MODULE, relation=Relation.BREAKS, factor=factor)
        return result

    def _append_note(self, event: Event, replaces: Sequence[str], guest: bytes = b"") -> list[str]:
        """Stores a note, as its own or else as that of the ephemeral member `guest`."""
        events, ids = self._plan_note(event, replaces)
        self._log.append(events, guest=guest)
        return ids

    def _plan_note(self, event: Event, replaces: Sequence[str]) -> tuple[list[Event], list[str]]:
        """The events to store for a note, and the ids that `_append_note` returns."""
        from meshnode.memory import corrections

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

    def confirm(self, *ids: str) -> "list[Note]":
        """Says that these notes hold for the code as it is now, all or none, and returns them.

        That also refreshes them. They stay current in trees that have the code as it was.
        """
        from meshnode.memory import corrections
        from meshnode.memory.query import note_lists

        with self._noting() as (graph, notes):
            found = {note.id: note for note in (corrections.find(graph, notes, e) for e in ids)}
            events = [corrections.confirmation(graph, each) for each in found.values()]
        self._append(events)
        with self._noting() as (graph, notes):
            return [note_lists.as_result(corrections.find(graph, notes, id_)) for id_ in found]

    def notes(
        self,
        subject: str | None = None,
        author: str | None = None,
        since: datetime | str | None = None,
        state: str | None = None,
        *,
        all: bool = False,
    ) -> "list[Note]":
        """The notes and decisions, newest first, each with its state in this work tree.

        `subject` is as in `learn`. `since` is a time, or a duration such as `2h`. Those that are
        gone, replaced or forgotten come only with that `state`, or with `all`, which also lists
        near-duplicates apart.
        """
        from meshnode.memory.query import note_lists

        start = parse_since(since, self._log.clock())
        name = None if subject is None else readings(subject, None, self._root)[0].name
        if name and subject and subject.endswith("/") and not name.startswith("/"):
            name += "/"
        with self._noting() as (graph, notes):
            return note_lists.listed(graph, notes, name, author, start, state, all)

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
        for pairs in git_history.read_events(repository, tips, imported) if tips else ():
            events = [each for pair in pairs for each in self._counted_once(*pair)]
            steps.append(self._append(events))
            masked += sum(secrets.count_marks((e.payload or b"").decode()) for e, _ in pairs)
        if steps:
            with self._log.database.writing() as db:
                kept = [*tips, *imported[:_MAX_GIT_TIPS]]
                set_fact(db, repository.tips_fact, " ".join(kept).encode())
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

    def pin(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
    ) -> Marked:
        """Keeps something from fading. `name` is an entity's name or an event's id.

        `kind` picks one of several entities with that name. `relation` and `target` narrow the pin
        to the relationships that have them.
        """
        return self._mark(MarkType.PIN, name, kind, relation, target)

    def unpin(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
    ) -> Marked:
        """Undoes a pin. The weight is then as if there had never been one."""
        return self._mark(MarkType.UNPIN, name, kind, relation, target)

    def weaken(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
        factor: float = 0.5,
    ) -> Marked:
        """Multiplies weights by `factor`, from 0 to below 1. The rest is as in `pin`."""
        return self._mark(MarkType.WEAKEN, name, kind, relation, target, check_factor(factor))

    def forget(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
    ) -> Marked:
        """Hides the event with an id, or all that has been observed so far of a name.

        The arguments are as in `pin`. Later observations show again. The text stays in the log
        until it is purged.
        """
        return self.forget_all([name], kind=kind, relation=relation, target=target)

    def forget_all(
        self,
        names: Iterable[str],
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
        dry_run: bool = False,
    ) -> Marked:
        """Forgets several names or ids, all or none. A `dry_run` counts, and writes nothing."""
        return self._amend(MarkType.FORGET, names, kind, relation, target, dry_run)

    def unforget(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
    ) -> Marked:
        """Undoes a forget. `name` is the name or the id that was forgotten, or the forget's id."""
        return self.unforget_all([name], kind=kind, relation=relation, target=target)

    def unforget_all(
        self,
        names: Iterable[str],
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
        dry_run: bool = False,
    ) -> Marked:
        """Undoes several forgets, all or none. A `dry_run` counts, and writes nothing."""
        return self._amend(MarkType.UNFORGET, names, kind, relation, target, dry_run)

    def forgotten(self, ids: Iterable[str]) -> set[str]:
        """Of these ids of occurrences, those that are hidden: by their id, or by a name."""
        from meshnode.memory.mark_targets import effect_in

        with self._reading(None) as graph:
            found = {each: entries.find(graph.db, each) for each in ids}
            return {id_ for id_, e in found.items() if graph.is_forgotten(e, effect_in(e))}

    def _amend(
        self,
        type_: MarkType,
        names: Iterable[str],
        kind: str | None,
        relation: str | None,
        target: str | None,
        dry_run: bool,
    ) -> Marked:
        from meshnode.memory import forgetting

        if isinstance(names, str):
            raise InputError(f"expected a list of names or ids, not {describe(names)}")
        targets = None if target is None else readings(target, None, self._root)
        wanted = None if relation is None else parse_word(Relation, relation)
        plan = forgetting.forget if type_ is MarkType.FORGET else forgetting.unforget
        named = {name: readings(name, kind, self._root) for name in names}
        with self._reading(None) as graph:
            plans = [plan(graph, *each, wanted, targets) for each in named.items()]
        events = list({event.id: event for _, made in plans for event in made}.values())
        if events and not dry_run:
            self._log.append(events)
        return Marked(
            () if dry_run else tuple(event.id.hex() for event in events),
            len({key for aim, _ in plans for key in aim.entities}),
            len({edge for aim, _ in plans for edge in aim.edges}),
            all(each.local for each in events),
        )

    def _mark(
        self,
        type_: MarkType,
        name: str,
        kind: str | None,
        relation: str | None,
        target: str | None,
        factor: float = 1.0,
    ) -> Marked:
        from meshnode.memory import mark_targets

        entities = readings(name, kind, self._root)
        targets = None if target is None else readings(target, None, self._root)
        wanted = None if relation is None else parse_word(Relation, relation)
        with self._reading(None) as graph:
            aim = mark_targets.aim_at(graph, name, entities, wanted, targets)
            if type_ is MarkType.WEAKEN:
                aim = mark_targets.widened(graph, aim)
            events = mark_targets.events_for(graph, type_, aim, factor)
        self._log.append(events)
        ids = tuple(event.id.hex() for event in events)
        return Marked(ids, len(aim.entities), len(aim.edges), all(each.local for each in events))

    def count(self) -> int:
        """The number of valid shared occurrences."""
        with self._log.reading(PROJECTION) as db:
            return count_shared(db)

    def context(
        self,
        name: str,
        *,
        kind: str | None = None,
        depth: int = 1,
        budget: int | None = None,
        at: datetime | str | None = None,
        all: bool = False,
    ) -> Context:
        """What is known about `name`, in at most `budget` tokens.

        `depth` is how many relationships away to look. `all` adds what has faded and the notes
        that are gone or replaced, and lifts the default budget.
        """
        from meshnode.memory.query import context_text, lookup, reverted
        from meshnode.memory.query.failures import Failures

        _check_range("depth", depth, 0, MAX_DEPTH)
        if budget is not None:
            _check_range("budget", budget, 1, _MAX_COUNT)
        elif not all:
            budget = DEFAULT_BUDGET
        entities = readings(name, kind, self._root)
        with self._witnessed(at) as (graph, witnesses):
            known = graph.known_now(entities)
            empty, findings = lookup.look_up(graph, witnesses.notes, entities, depth, budget, all)
            failures = Failures(graph, witnesses)
            keys = [each.key for each in known] if depth and not all else []
            told = failures.told(keys, findings, in_full=all)
            told = reverted.among(told, graph, known if depth else [], in_full=all)
            context = context_text.fill(empty, told, graph.now, budget)
            return context if all else failures.weighed(context, findings)

    def related(self, name: str, limit: int = 10, at: datetime | str | None = None) -> list[str]:
        """The files that most likely change along with `name`, best first."""
        from meshnode.memory.query import related_files

        _check_range("limit", limit, 0, _MAX_COUNT)
        entities = readings(name, None, self._root)
        with self._reading(at) as graph:
            return [each.name for each in related_files.ranked(graph, entities, limit)]

    def locate(
        self,
        text: str,
        files: Iterable[str] = (),
        limit: int = 10,
        at: datetime | str | None = None,
    ) -> list[str]:
        """The files that a task will most likely touch, best first.

        `files` are those already touched, and are not returned. `at` leaves out what came later.
        """
        return [each.file for each in self.locations(text, files, limit, at)]

    def locations(
        self,
        text: str,
        files: Iterable[str] = (),
        limit: int = 10,
        at: datetime | str | None = None,
    ) -> "list[Location]":
        """As `locate`, with the reasons for each file and the earlier commits like the task."""
        from meshnode.memory.search import locate
        from meshnode.memory.search.locations import locations_of

        _check_range("limit", limit, 0, MAX_HITS)
        task = locate.task_of(text, files, self._root, at is not None)
        if not (task.text or task.touched):
            raise InputError("the task is empty; say in a few words what is to be done")
        with self._witnessed(at, SEARCH) as (graph, witnesses):
            leads = locate.Locator(graph, witnesses.notes, task).ranked(limit)
            return locations_of(leads, graph)

    def likely_files(self, text: str, *, at: datetime | str | None = None) -> list[str]:
        """What a prompt is told of `locate`: at most 5 files, and none on weak evidence."""
        from meshnode.memory.search import locate

        task = locate.task_of(text, (), self._root, at is not None)
        with self._witnessed(at, SEARCH) as (graph, witnesses):
            return [each.file.name for each in locate.Locator(graph, witnesses.notes, task).sure()]

    def hint(
        self, *files: str, at: datetime | str | None = None, without: Collection[str] | None = None
    ) -> "Hint":
        """A few lines on what to know before editing these files.

        `without` has the `ids` of earlier hints. Their lines are left out and take no room, and so
        is a file with nothing new.
        """
        from meshnode.memory.query import hints

        start = [readings(file, None, self._root) for file in files]
        with self._witnessed(at) as (graph, witnesses):
            return hints.hint(graph, start, witnesses, without)

    def briefing(self, at: datetime | str | None = None, *, budget: int | None = None) -> "Hint":
        """What an agent should know when it starts, in at most `budget` tokens.

        By default that is 500, with a hook's preface.
        """
        from meshnode.memory.query import briefings, budgets

        budget = budgets.BRIEFING_TOKENS if budget is None else budget
        _check_range("budget", budget, 1, _MAX_COUNT)
        with self._witnessed(at) as (graph, witnesses):
            return briefings.briefing(graph, witnesses, budget)

    def recall(self, text: str, *, at: datetime | str | None = None) -> "Hint":
        """The few notes and decisions that bear on a prompt, or an empty hint. Stores nothing."""
        from meshnode.memory.search import recall

        with self._witnessed(at, SEARCH) as (graph, witnesses):
            return recall.for_prompt(graph, witnesses, recall.checked(text))

    def recall_error(self, error: str, *, at: datetime | str | None = None) -> "Hint":
        """The notes on an error, and teammates' open failures with it, or an empty hint.

        `error` may be a command's whole output. Stores nothing.
        """
        from meshnode.memory.search import recall

        with self._witnessed(at, SEARCH) as (graph, witnesses):
            return recall.for_error(graph, witnesses, recall.checked(error))

    def search(
        self, query: str, *, limit: int = 10, by_meaning: bool = True, with_documents: bool = True
    ) -> "list[Hit]":
        """The texts and names that match `query`, best first, also those that have faded.

        With `by_meaning` off it uses words alone, even if the node has search by meaning on.
        `with_documents` adds the work tree's decision records and instructions for agents.
        """
        from meshnode.memory.search import document_hits, matches, meaning
        from meshnode.search import queries

        _check_range("limit", limit, 0, MAX_HITS)
        parsed = queries.parse(query)
        # Vectors cover private notes too, and a daemon that answers jobs must stay small.
        uses_vectors = by_meaning and self._with_private
        nearest = meaning.VECTORS.nearest(self._log, parsed.text) if uses_vectors else []
        with self._witnessed(None, SEARCH) as (graph, witnesses):
            found = matches.find(graph, witnesses.notes, parsed, limit, nearest)
            hits = matches.credited(graph, parsed, found, witnesses)
        if with_documents and self._with_private and graph.tree:
            return document_hits.mixed_in(graph.tree, parsed, hits, limit, graph.now)
        return hits

    def enable_semantic(
        self,
        model: Path | str | None = None,
        progress: Callable[[int, int], object] = lambda done, total: None,
    ) -> None:
        """Makes this node search by meaning too. With no `model` folder, it downloads the model.

        It embeds the texts that are there, and tells `progress` how many are done, of how many.
        """
        from meshnode.memory.search import meaning

        for done, total in meaning.turn_on(self._log, None if model is None else Path(model)):
            progress(done, total)

    def disable_semantic(self) -> None:
        """Goes back to words alone, and drops the cached vectors."""
        from meshnode.memory.search import meaning

        meaning.choose(self._log, None)

    def broken_by(self, tasks: Iterable[str]) -> dict[str, list[str]]:
        """For each of these CI tasks that has a live caution, the files that are blamed."""
        from meshnode.memory.query import trends

        with self._reading(None) as graph:
            return {task: [*files] for task in tasks if (files := trends.failures(graph, task))}

    def failures_to_resolve(self, work: "Work | None") -> "list[Unresolved]":
        """The failures that a run on this line of work may resolve. Recording a run asks this."""
        from meshnode.memory import outcomes

        with self._reading(None) as graph:
            return outcomes.unresolved(graph, work)

    def failures(self, task: str, at: datetime | str | None = None) -> dict[str, int]:
        """The files with a live caution from a CI task, each with its failures of the last week."""
        from meshnode.memory.query import trends

        with self._reading(at) as graph:
            return trends.failures(graph, task)

    def faded(self, since: datetime | str, at: datetime | str | None = None) -> list[str]:
        """The names that have lost a caution or a note to decay since that time."""
        from meshnode.memory.query import trends

        with self._reading(at) as graph:
            return trends.faded(graph, parse_time(since))

    def graph(
        self,
        name: str | None = None,
        *,
        kind: str | None = None,
        depth: int = 1,
        at: datetime | str | None = None,
        all: bool = False,
    ) -> "Drawing":
        """The whole graph, or the part within `depth` of `name`. `all` adds what has faded."""
        from meshnode.memory.query.diagram import draw

        _check_range("depth", depth, 0, MAX_DEPTH)
        around = None if name is None else readings(name, kind, self._root)
        with self._witnessed(at) as (graph, witnesses):
            return draw(graph, witnesses.notes, around and graph.known(around), depth, faded=all)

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


def _check_range(name: str, value: int, low: int, high: int) -> None:
    if not isinstance(value, int) or not low <= value <= high:
        raise InputError(f"{name} must be from {low} to {high:,}, not {describe(value)}")
