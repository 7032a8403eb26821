"""`node.memory`: every way to write to the shared memory, and to ask it."""

from collections.abc import Callable, Collection, Iterable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from meshnode.base.dates import parse_since, parse_time
from meshnode.base.text import describe, escape_undecoded
from meshnode.errors import InputError
from meshnode.memory.contexts import Context
from meshnode.memory.graph import count_occurrences
from meshnode.memory.marking import Marking
from meshnode.memory.names import name_from_text, no_root, readings
from meshnode.memory.projection import PROJECTION
from meshnode.memory.search.index import PROJECTION as SEARCH
from meshnode.memory.vocabulary import Kind, OccurrenceType, Relation
from meshnode.memory.writer import Ingested

if TYPE_CHECKING:
    from meshnode.memory.lines_of_work import Work
    from meshnode.memory.note_results import Note
    from meshnode.memory.outcomes import Unresolved
    from meshnode.memory.query.diagram import Drawing
    from meshnode.memory.query.hints import Hint
    from meshnode.memory.search.locations import Location
    from meshnode.memory.search.matches import Hit

DEFAULT_BUDGET = 2000
GRAPH_LIMIT = 1000  # relationships, by default, in the command and the route
MAX_DEPTH = 8
MAX_HITS = 10_000

_MAX_COUNT = 10**9


class Memory(Marking):
    """The team's shared memory: writes notes and other occurrences, and answers questions.

    Every write is atomic, and durable when it returns. Where a question takes `at`, the weights are
    those of that time instead of now.
    """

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

    def count(self) -> int:
        """The number of valid shared occurrences."""
        with self._log.reading(PROJECTION) as db:
            return count_occurrences(db)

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
            empty, findings = lookup.look_up(
                graph, witnesses.notes, entities, known, depth, budget, all
            )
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
        limit: int | None = None,
    ) -> "Drawing":
        """The whole graph, or the part within `depth` of `name`. `all` adds what has faded.

        With a `limit`, it has at most that many relationships, and says if it `is_truncated`.
        """
        from meshnode.memory.query.diagram import draw

        _check_range("depth", depth, 0, MAX_DEPTH)
        if limit is not None:
            _check_range("limit", limit, 1, 10**9)
        around = None if name is None else readings(name, kind, self._root)
        with self._witnessed(at) as (graph, witnesses):
            return draw(graph, witnesses.notes, around and graph.known(around), depth, all, limit)


def _check_range(name: str, value: int, low: int, high: int) -> None:
    if not isinstance(value, int) or not low <= value <= high:
        raise InputError(f"{name} must be from {low} to {high:,}, not {describe(value)}")
