"""Which files a task will most likely touch, from its words and the files already touched.

A file's score adds up five kinds of evidence, each as a share of the best file's:

1. Commits: it was changed by earlier commits whose messages are like the task.
2. Path: its path has the task's words.
3. Notes: a note that is like the task is about it.
4. Company: it changes along with the files already touched.
5. Activity: it has changed much and lately.

Then the likeliest files pull up those that are often committed with them. A file that the task
names comes before all others.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from meshnode.base.text import describe, escape_undecoded
from meshnode.base.times import DAY, LATEST
from meshnode.errors import InputError
from meshnode.log import entries, projections
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.memory import note_tables
from meshnode.memory.graph import Graph
from meshnode.memory.names import Entity, Root, infer_kind, new_entity, readings, stem
from meshnode.memory.notes import Judged, Notes
from meshnode.memory.occurrences import canonical_data
from meshnode.memory.projection import PROJECTION
from meshnode.memory.query import mentions
from meshnode.memory.rows import file_key, tie_of
from meshnode.memory.search.hubs import is_hub
from meshnode.memory.search.task_matches import Fit, TaskMatches
from meshnode.memory.vocabulary import Kind, OccurrenceType, Pace
from meshnode.memory.weights import Observation

MAX_SURE = 5

_MAX_END_LENGTH = 4000  # the characters that are read at each end of a task
_COMMITS = 60
_MAX_COMMIT_FILES = 30  # a larger commit is a sweep
_NAMES = 60
_NOTES = 6
_BUSY_FILES = 20
_MAX_MENTIONS = 8
_MAX_TOUCHED = 8
_NAMESAKES = 4
_FINALISTS = 40
_LEADERS = 5

_FIT_POWER = 3
_SIZE_POWER = -0.2
_VOTE_DAYS = 60  # added to the age of each similar commit
_PATH_WEIGHT = 0.45
_ACTIVITY_WEIGHT = 0.6
_LEADER_WEIGHT = 0.5
_NOTE_WEIGHT = 1.5
_COMPANY_WEIGHT = 1.0
_COMPANY_DAYS = 30  # added to the age of each shared commit
_NAMESAKE_COMPANY = 0.5
_MENTION_WEIGHT = 10.0
_SURE = ((0.6, 1.3), (1.0, 1.0))  # a margin and a score that are together enough
_COMPANION_COMMITS = 2
_COMPANION_SHARE = 0.25  # of the other file's commits


class Task(NamedTuple):
    """What is asked."""

    text: str
    touched: Sequence[Entity]
    is_dated: bool  # whether what came after the time of asking is left out


def task_of(text: str, files: Iterable[str], root: Root, is_dated: bool) -> Task:
    """Checks a question. Raises InputError if it is malformed."""
    if not isinstance(text, str):
        raise InputError(f"a task is text, not {describe(text)}")
    names = list(files) if isinstance(files, Iterable) and not isinstance(files, str) else None
    if names is None or not all(isinstance(each, str) for each in names):
        raise InputError(f"expected a list of files, not {describe(files)}")
    touched = [readings(each, Kind.FILE, root)[0] for each in names]
    if len(text) > 2 * _MAX_END_LENGTH:
        text = f"{text[:_MAX_END_LENGTH]}\n{text[-_MAX_END_LENGTH:]}"
    return Task(escape_undecoded(text).strip(), touched, is_dated)


class Precedent(NamedTuple):
    """An earlier commit that is like the task."""

    id: bytes
    position: int
    message: str
    at: int
    fit: Fit
    vote: float  # what it adds to each of its files


class Lead:
    """A file, and all that points to it."""

    def __init__(self, file: Entity) -> None:
        self.file = file
        self.is_named = False  # by the task
        self.commits: list[Precedent] = []  # the best first
        self.path: Fit | None = None
        self.notes: list[tuple[Judged, Fit]] = []  # the best first
        self.company: dict[str, float] = {}  # how well it goes with each touched file
        self.changes: list[Observation] = []  # by its newest commits, oldest first
        self.leader = ""  # the likely file that it most goes with
        self.score = 0.0

    @property
    def votes(self) -> float:
        """The sum of its commits' votes."""
        return sum(each.vote for each in self.commits)


class Locator:
    """Gathers and weighs the evidence for one task. It answers once."""

    def __init__(self, graph: Graph, notes: Notes, task: Task) -> None:
        text, touched, is_dated = task
        self._graph = graph
        self._notes = notes
        self._last_touched = touched[-_MAX_TOUCHED:]
        self._until = graph.now if is_dated else LATEST
        self._matches = TaskMatches(graph, text, self._until)
        self._leads: dict[int, Lead] = {}
        self._by_name: dict[str, Lead] = {}
        self._touched = {self._lead(each.name).file.key for each in touched}
        for lead in self._named_in(text):
            lead.is_named = True

    def ranked(self, limit: int) -> list[Lead]:
        """The likeliest files, best first. There are none if only activity speaks for any."""
        self._add_commits()
        self._add_paths()
        self._add_notes()
        for file in self._last_touched:
            self._add_company(self._lead(file.name))
        finalists = list(islice(filter(self._is_there, self._weighed()), max(limit, _FINALISTS)))
        finalists = [each for each in finalists if self._read_changes(each)]
        if not finalists:
            return []
        # However little speaks for the best file, it stays ahead of those that are only busy.
        best = min(finalists[0].score, 1)
        for lead in finalists:
            lead.score /= best
        busy = filter(self._is_there, self._changed_last(_BUSY_FILES))
        finalists += [e for e in busy if e not in finalists and self._read_changes(e) and e.changes]
        newest = max((each.changes[-1].at for each in finalists if each.changes), default=0)
        activities = [_activity(each.changes, newest) for each in finalists]
        for lead, share in zip(finalists, _shares(activities), strict=True):
            lead.score += _ACTIVITY_WEIGHT * share**0.5
        _follow_leaders(sorted(finalists, key=_order), newest)
        return sorted(finalists, key=_order)[:limit]

    def sure(self) -> list[Lead]:
        """The few files for which the evidence is strong, less hubs and those that the task names.

        Beside a named file only its companions count. Otherwise each must belong with the first.
        """
        if self._matches.margin(self._matches.words) < min(_SURE)[0]:
            return []  # even a text with all of its words would be too weak
        named = [each for each in self._leads.values() if each.is_named]
        ranked = (e for e in self.ranked(MAX_SURE) if not (e.is_named or is_hub(e.file.name)))
        sure = list(filter(self._is_sure, ranked))
        if named:
            return [lead for lead in sure if any(_is_companion(lead, each) for each in named)]
        return sure[:1] + [lead for lead in sure[1:] if _belongs_with(lead, sure[0])]

    def _is_sure(self, lead: Lead) -> bool:
        """Whether a file has telling words for it and a high score."""
        in_path = lead.path.words if lead.path else ()
        fits = [*(each.fit for each in lead.commits), *(fit for _, fit in lead.notes)]
        shared = [in_path, *(each.words + in_path for each in fits)]
        margin = max(map(self._matches.margin, shared))
        return any(margin >= m and lead.score >= s for m, s in _SURE)

    def _weighed(self) -> list[Lead]:
        """The files with any evidence, in the order of their scores but for activity."""
        leads = list(self._leads.values())
        votes = _shares([each.votes for each in leads])
        paths = _shares([each.path.score if each.path else 0 for each in leads])
        for lead, vote, path in zip(leads, votes, paths, strict=True):
            company = sum(lead.company.values()) / (len(self._last_touched) or 1)
            noted = max((self._matches.cover(fit.words) for _, fit in lead.notes), default=0)
            lead.score = (
                vote**0.5
                + _PATH_WEIGHT * path
                + _NOTE_WEIGHT * noted**0.5
                + _COMPANY_WEIGHT * company**0.5
                + _MENTION_WEIGHT * lead.is_named
            )
        return sorted((each for each in leads if each.score), key=_order)

    def _lead(self, name: str) -> Lead:
        """The lead of a file, which goes by the name that it has now."""
        if name not in self._by_name:
            file = new_entity(Kind.FILE, name)
            key = self._graph.lineage.current(file.key)
            if key not in self._leads:
                self._leads[key] = Lead(
                    file if key == file.key else self._graph.entities([key])[key]
                )
            self._by_name[name] = self._leads[key]
        return self._by_name[name]

    def _is_there(self, lead: Lead) -> bool:
        """Whether a file may be offered: it is in the work tree, or with none, not deleted."""
        graph, file = self._graph, lead.file
        if file.key in self._touched:
            return False
        return graph.tree.has(file.name) if graph.tree else not graph.lineage.is_gone(file.key)

    def _read_changes(self, lead: Lead) -> bool:
        """Reads when a file was changed. Returns False if it is forgotten, unknown or no file."""
        seen = self._graph.entity_window(lead.file.key, self._until)
        lead.changes = [each for each in seen if each.pace == Pace.COMMITS]
        if self._graph.tree:
            return bool(seen or lead.notes or lead.is_named)
        return bool(lead.changes or ((seen or lead.notes) and _is_file_name(lead.file.name)))

    def _named_in(self, text: str) -> Iterator[Lead]:
        """The files that a text names: by their path, or by its end if only one ends so."""
        tree = self._graph.tree
        words = (each for each in mentions.phrases(text) if " " not in each)
        for path in islice((e for e in words if infer_kind(e) is Kind.FILE), _MAX_MENTIONS):
            if tree is None:
                known = mentions.recognise(self._graph, path)
                found = [each.name for each in known if each.kind is Kind.FILE]
            else:
                path = f"/{path}".removeprefix(f"{tree.top}/").removeprefix("/")
                found = [path] if tree.has(path) else tree.ending_with(path)
            if len(found) == 1:
                yield self._lead(found[0])

    def _add_commits(self) -> None:
        for entry, fit in self._matches.commits(_COMMITS):
            message, leads = self._read_commit(entry)
            at = self._graph.timeline.counted(entry.at)
            days = _VOTE_DAYS + max(self._matches.newest - at, 0) / DAY
            for lead in leads:
                vote = fit.score**_FIT_POWER * len(leads) ** _SIZE_POWER / days**0.5
                lead.commits.append(Precedent(entry.id, entry.position, message, at, fit, vote))

    def _add_paths(self) -> None:
        for name, fit in self._matches.names(_NAMES).items():
            extension = name.rpartition(".")[2].lower() if "." in name[1:] else ""
            telling = tuple(each for each in fit.words if each.spelling != extension)
            if telling and (lead := self._lead(name)).file.name == name:
                lead.path = fit._replace(words=telling)

    def _add_notes(self) -> None:
        if not note_tables.has_notes(self._graph.db):
            return
        seen = set()
        for position, fit in self._matches.notes(_NOTES).items():
            note = self._notes.at(position) if self._matches.margin(fit.words) > 0 else None
            if note and note.state in ("current", "changed") and note.gist not in seen:
                seen.add(note.gist)
                subjects = [self._lead(note.subject)] if note.is_on_path else []
                for lead in dict.fromkeys([*subjects, *self._named_in(note.text)]):
                    lead.notes.append((note, fit))

    def _add_company(self, touched: Lead) -> None:
        """Adds the files of a touched file's newest commits, and its test or its source."""
        graph, name = self._graph, touched.file.name
        seen = graph.entity_window(touched.file.key, self._until)
        changes = [each for each in seen if each.pace == Pace.COMMITS]
        read = entries.at_positions(graph.db, [each.position for each in changes])
        sums: defaultdict[Lead, float] = defaultdict(float)
        for change in changes:
            for lead in self._read_commit(read[change.position])[1]:
                if lead is not touched:
                    sums[lead] += _evidence(change, changes[-1].at)
        for lead, share in zip(sums, _shares(list(sums.values())), strict=True):
            lead.company[name] = share
        for lead in self._changed_last(_NAMESAKES, stem(name)) if stem(name) else ():
            lead.company[name] = lead.company.get(name, 0) + _NAMESAKE_COMPANY

    def _changed_last(self, limit: int, with_stem: str = "") -> list[Lead]:
        """The files that changed last: of all, or of those with a stem."""
        query = f"""
            SELECT key FROM memory_files
            WHERE local <= :local AND changed > removed AND changed <= :until
              {"AND stem = :stem" if with_stem else ""}
            ORDER BY changed DESC, key DESC LIMIT {limit}
        """
        graph = self._graph
        rows = graph.db.execute(
            query, {"local": graph.with_private, "until": self._until, "stem": with_stem}
        )
        files = graph.entities(key for (key,) in rows).values()
        return list(dict.fromkeys(self._lead(each.name) for each in files))

    def _read_commit(self, entry: Entry) -> tuple[str, list[Lead]]:
        """A commit's message and its files that are not forgotten. A sweep has none."""
        graph = self._graph
        if not entry.payload or graph.forgets.of_event(tie_of(entry.id)):
            return "", []
        if projections.has_skipped(graph.db, PROJECTION, entry.position):
            return "", []
        data = canonical_data(OccurrenceType.COMMIT, decode_payload(entry.payload))
        names = data["files"] if len(data["files"]) <= _MAX_COMMIT_FILES else ()
        shown = (name for name in names if not graph.hides(entry, file_key(name)))
        return data["message"], list(dict.fromkeys(map(self._lead, shown)))


def _is_file_name(name: str) -> bool:
    """Whether a name looks like one file's. A note may also be on a folder or a glob."""
    from meshnode.code import subjects

    return infer_kind(name.rpartition("/")[2]) is Kind.FILE and not subjects.is_pattern(name)


def _is_companion(lead: Lead, other: Lead) -> bool:
    """Whether a file was in a good part of another's commits, not counting sweeps."""
    commits = {each.position for each in other.changes if not each.is_sweep}
    shared = sum(each.position in commits for each in lead.changes)
    return shared >= max(_COMPANION_COMMITS, _COMPANION_SHARE * len(commits))


def _belongs_with(lead: Lead, first: Lead) -> bool:
    """Whether a file is there for the same work as the first, and not for a stray word."""
    if lead.notes or _is_companion(lead, first):
        return True
    if first.path and lead.path and set(first.path.words) <= set(lead.path.words):
        return True
    focused = {each.position for each in first.changes if not each.is_sweep}
    return bool(lead.commits) and lead.commits[0].position in focused


def _activity(changes: Iterable[Observation], newest: int) -> float:
    """How much and how lately a file has changed. A commit of many files counts for less."""
    return sum(each.spread**-0.5 / (1 + (newest - each.at) / DAY) for each in changes)


def _evidence(change: Observation, newest: int) -> float:
    """What one commit shows of two of its files belonging together."""
    return float((change.spread * (_COMPANY_DAYS + (newest - change.at) / DAY)) ** -0.5)


def _follow_leaders(ranked: Sequence[Lead], newest: int) -> None:
    """Raises each file by how often it was committed with the first few."""
    pulls: defaultdict[Lead, dict[str, float]] = defaultdict(dict)
    positions = {lead: {each.position for each in lead.changes} for lead in ranked}
    for leader in ranked[:_LEADERS]:
        evidence = {each.position: _evidence(each, newest) for each in leader.changes}
        most = sum(evidence[each.position] * each.spread**0.5 for each in leader.changes)
        for lead in ranked:
            shared = sum(evidence[each] for each in sorted(positions[lead] & evidence.keys()))
            if shared and lead is not leader:
                pulls[lead][leader.file.name] = shared / most * leader.score / ranked[0].score
    for lead, by_leader in pulls.items():
        lead.score += _LEADER_WEIGHT * sum(by_leader.values()) ** 0.5
        lead.leader = max(by_leader, key=by_leader.__getitem__)


def _shares(values: Sequence[float]) -> list[float]:
    """Each value as a share of the greatest."""
    greatest = max(values, default=0) or 1
    return [each / greatest for each in values]


def _order(lead: Lead) -> tuple[float, str]:
    return -round(lead.score, 9), lead.file.name
