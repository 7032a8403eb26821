"""Reads stored failures and passes, with the fields that say where and in which run they were.

Those fields are optional, and unchecked when they are stored:

- `work`: the line of work.
- `contents`: a digest of each blamed file, as it was in the run.
- `run`: of a failure, its run's `id` and how many tests `failed`. `ran` is 0 if none could run.
- `tests`: of a command's failure, the tests that failed. Of a pass, those that it speaks for, if
  that is not all of its task.
- `command`: of a command's failure, its words, if the task has another name.
- `errors`: of a failure, a fingerprint of each test's error.
- `definitions`: of a failure, each test's file, and then the parts of its name that were in it.
- `removed`: of a pass, the tests that it speaks for because they no longer exist.
"""

import json
import posixpath
import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.memory import weights
from meshnode.memory.graph import Graph, State
from meshnode.memory.lines_of_work import Work, parse_work
from meshnode.memory.names import Edge
from meshnode.memory.occurrences import canonical_data
from meshnode.memory.vocabulary import OccurrenceType, Pace

FAILED = list(OccurrenceType).index(OccurrenceType.CI_FAILED)
PASSED = list(OccurrenceType).index(OccurrenceType.CI_PASSED)

MAX_FAILURES = 20  # that are stored of one run

_MAX_EDGES = 2000
_MAX_OUTCOMES = 256  # of one edge
_MAX_EARLIER = 8  # failures of the same tests, that a writer is told of
_MAX_LATER = 16  # passes after each of those
_DOCUMENT = (
    r"(?i).*\.(?:md|mdx|markdown|rst|adoc|asciidoc|rdoc|textile)"
    r"|(?:.*/)?(?:docs?|changelog\.d|changes|newsfragments)/.*\.txt"
    r"|(?:.*/)?(?:change(?:s|log)|news|history|readme|licen[cs]e|copying|notice|authors|todo"
    r"|contribut(?:ing|ors)|release[-_]?notes)(?:\.txt)?"
)


class Outcome(NamedTuple):
    """One failure or pass of a task."""

    position: int
    at: int
    is_pass: bool
    task: str
    files: list[str]
    error: str
    work: Work | None
    contents: Mapping[str, object]
    run: str  # what the failures of one run have in common
    failed: int  # how many tests failed in that run; 0 if that is not known
    could_run: bool  # False if the code was too broken for any test to run
    tests: list[str]
    command: str
    report: str
    errors: Mapping[str, object]
    definitions: Mapping[str, list[str]]
    removed: list[str]


class LaterPass(NamedTuple):
    """A pass that followed a failure, on any line of work."""

    work: Work | None
    contents: Mapping[str, object]
    tests: list[str]  # empty if it speaks for all


class EarlierFailure(NamedTuple):
    """What a writer must know of one failure, to tell whether its own tree still has it."""

    at: int
    run: str
    work: Work
    contents: Mapping[str, object]  # each blamed file's digest; empty if it could not be read
    errors: Mapping[str, object]
    definitions: Mapping[str, list[str]]
    is_sample: bool  # whether more tests failed in its run than were stored
    passes: list[LaterPass]


class Unresolved(NamedTuple):
    """What a writer must know of a task's failures, to tell whether its run resolves them."""

    task: str
    files: list[str]  # those blamed by a failure that a pass on the writer's line may still resolve
    tests: list[str]  # those that failed; empty if the task is one test, or they are not known
    command: str  # empty for a test from a report
    could_run: bool
    reports: list[str]  # the reports whose passes on the writer's line are already stored
    failures: list[EarlierFailure]  # the newest on each line of work, with each blame and error


def unresolved_from_json(fields: Mapping[str, Any]) -> Unresolved:
    """Reads a peer's answer, which may have more fields than are known here."""

    def read(type_: Any, given: Mapping[str, Any], **parsed: object) -> Any:
        return type_(*map({**given, **parsed}.get, type_._fields))

    failures = []
    for failure in fields.get("failures", ()):
        passes = [read(LaterPass, p, work=parse_work(p["work"])) for p in failure["passes"]]
        work = parse_work(failure["work"])
        failures.append(read(EarlierFailure, failure, work=work, passes=passes))
    found: Unresolved = read(Unresolved, fields, failures=failures)
    return found


def is_document(file: str) -> bool:
    """Whether a file is prose, such as a changelog."""
    return re.fullmatch(_DOCUMENT, file) is not None


def is_spared(file: str, failure: str) -> bool:
    """Whether a file is a document that the text of a failure does not name."""
    return is_document(file) and posixpath.basename(file) not in failure


def weight_unresolved(graph: Graph, state: State) -> float:
    """The weight that an edge would have without its passes, which may be of other lines."""
    return graph.edge_weight(state._replace(window=[o for o in state.window if o.type != PASSED]))


def whole_state(graph: Graph, edge: Edge) -> State:
    """An edge's state, with the failures that a stream of passes has pushed out of its window."""
    state = graph.lineage_state(edge)
    if len(state.window) < graph.settings.window:
        return state
    size, keys = graph.settings.window, (edge.key, edge.source, edge.target)
    for looks in (3 * size, None):  # as a rule, the first look finds enough failures
        seen = graph.observations(*keys, size=looks)
        if len(seen) < 3 * size or sum(each.type != PASSED for each in seen[-3 * size :]) >= size:
            break
    ordered = sorted({*state.window, *seen})
    failures = [each for each in ordered if each.type != PASSED][-size:]
    passes = [each for each in ordered if each.type == PASSED and [each] > failures[:1]]
    return state._replace(window=sorted(failures + passes[-_MAX_OUTCOMES:]))


def without_faded(graph: Graph, state: State) -> State:
    """An edge's state without the observations that are too old to count by themselves."""
    if state.is_pinned:
        return state
    interval = graph.settings.intervals[Pace.CI]
    lasts = partial(weights.can_outlast, now=graph.now, interval=interval, settings=graph.settings)
    return state._replace(window=[each for each in state.window if lasts(each.at)])


def recent_edges(graph: Graph) -> Iterable[Edge]:
    """The edges of the newest failures that may not have faded."""
    interval = graph.settings.intervals[Pace.CI]
    for edge in graph.newest_edges((Pace.CI,), _MAX_EDGES):
        last = max(graph.last_observed(edge.key))
        if weights.can_outlast(last, graph.now, interval, graph.settings):
            yield edge


class Outcomes:
    """Reads outcomes from the log, each once."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._read: dict[int, Outcome] = {}

    def of(self, state: State) -> list[Outcome]:
        """The failures and passes among an edge's observations, oldest first."""
        seen = [each for each in state.window if each.type in (FAILED, PASSED)]
        times = {each.position: each.at for each in seen if each.position not in self._read}
        for position, entry in entries.at_positions(self._graph.db, list(times)).items():
            self._read[position] = _outcome(entry, times[position])
        return [self._read[each.position] for each in seen]


def _outcome(entry: Entry, at: int) -> Outcome:
    data = canonical_data(OccurrenceType(entry.kind), json.loads(entry.payload or b""))
    run, report = _field(data, "run", dict), _field(data, "report", str)
    return Outcome(
        position=entry.position,
        at=at,
        is_pass=entry.kind == OccurrenceType.CI_PASSED,
        task=data["task"],
        files=data["files"],
        error=_field(data, "error", str),
        work=parse_work(data.get("work")),
        contents={file: each for file, each in _field(data, "contents", dict).items() if each},
        run=_field(run, "id", str) or (f"{report} {entry.at}" if report else entry.id.hex()),
        failed=_field(run, "failed", int),
        could_run=run.get("ran") != 0,
        tests=[each for each in _field(data, "tests", list) if isinstance(each, str)],
        command=_field(data, "command", str) or ("" if report else data["task"]),
        report=report,
        errors=_field(data, "errors", dict),
        definitions={
            test: each
            for test, each in _field(data, "definitions", dict).items()
            if each and isinstance(each, list) and all(isinstance(part, str) for part in each)
        },
        removed=[each for each in _field(data, "removed", list) if isinstance(each, str)],
    )


def _field(data: Mapping[str, object], name: str, type_: type) -> Any:
    """A field's value, or the empty one of its type if it has another."""
    value = data.get(name)
    return value if isinstance(value, type_) else type_()


def unresolved(graph: Graph, work: Work | None) -> list[Unresolved]:
    """The failures that have not faded, as a run on the line `work` needs them."""
    outcomes = Outcomes(graph)
    found: dict[tuple[object, ...], Unresolved] = {}
    for edge in recent_edges(graph):
        state = whole_state(graph, edge)
        history = outcomes.of(state) if weight_unresolved(graph, state) else []
        passes: list[Outcome] = []
        for each in reversed(history):
            if each.is_pass:
                passes.append(each)
                continue
            known = found.setdefault(
                (each.task, each.command, each.could_run, *each.tests),
                Unresolved(each.task, [], each.tests, each.command, each.could_run, [], []),
            )
            _add_earlier(known.failures, each, passes)
            ours = [p for p in passes if p.work and work and p.work.is_in_place_of(work)]
            if all(later.is_pass for later in history[history.index(each) + 1 :]):
                known.reports.extend(p.report for p in ours if p.report)
            if still_failing(each, [p for p in passes if _leaves_no_doubt(p, each, work)]):
                known.files.append(graph.entities([edge.source])[edge.source].name)
    return list(found.values())


def _add_earlier(failures: list[EarlierFailure], failure: Outcome, passes: list[Outcome]) -> None:
    """Adds a failure to those that a writer is told of, unless a newer one says the same."""
    if failure.work is None:
        return
    later = {(each.work, *each.tests): each for each in passes}
    added = EarlierFailure(
        at=failure.at,
        run=failure.run,
        work=failure.work,
        contents={file: failure.contents.get(file, "") for file in failure.files},
        errors=failure.errors,
        definitions=failure.definitions,
        is_sample=failure.failed > MAX_FAILURES,
        passes=[LaterPass(p.work, p.contents, p.tests) for p in later.values()][:_MAX_LATER],
    )
    distinct: dict[tuple[object, ...], EarlierFailure] = {}
    for each in sorted([*failures, added], key=lambda each: -each.at):
        line = each.work._replace(commit="")
        distinct.setdefault((line, *each.contents, str(each.errors)), each)
    failures[:] = list(distinct.values())[:_MAX_EARLIER]


def _leaves_no_doubt(passed: Outcome, failure: Outcome, work: Work | None) -> bool:
    """Whether a stored pass says all that another one on the line `work` could."""
    if failure.work is None or passed.work == work:
        return True
    if passed.work is None or not passed.work.is_in_place_of(failure.work):
        return False
    if failure.work.dirty:  # a clean pass may have been made with the changes stashed
        return passed.work.dirty or not (work and work.dirty)
    return not passed.work.dirty


def still_failing(failure: Outcome, passes: Iterable[Outcome]) -> list[str]:
    """Of a failure's tests, those that none of these passes speaks for."""
    left = failure.tests or [failure.task]
    for each in passes:
        left = [test for test in left if each.tests and test not in each.tests]
    return left
