"""What an agent is told of failed tests: one line for each run that is still red where it works.

A failure is *open* on a line of work until its test passes there. For one reader it is:

- `open`, if the reader's tree has the code that failed. It is told with its error.
- `elsewhere`, if it is open on another line that still exists. It is attributed briefly.
- `resolved`. It is worth a few words: which tests a file has broken, and so which to run.

Weights play one part: a failure that is never resolved fades as it would with no pass at all.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from meshnode.base.times import DAY
from meshnode.log import projections
from meshnode.log.entries import Entry
from meshnode.memory import outcomes
from meshnode.memory.contexts import Context, Relationship, Source
from meshnode.memory.graph import Graph, words_in
from meshnode.memory.names import Edge
from meshnode.memory.occurrences import canonical_data, effect_of
from meshnode.memory.outcomes import Outcome, Outcomes
from meshnode.memory.projection import PROJECTION
from meshnode.memory.query.failure_lines import (
    MAX_NAMES,
    FailedRun,
    FailureLine,
    Standing,
    WeighedFailure,
)
from meshnode.memory.query.failure_verdicts import Reader, Verdict
from meshnode.memory.query.traversal import Finding, Witnesses
from meshnode.memory.vocabulary import Kind, OccurrenceType, Pace, Relation, Section

_EDGES_PER_NAME = 64
_BRIEFED_EDGES = 256
_MAX_ELSEWHERE = 2
_WHOLE_RUN = "the test run"  # stands for the tests of a run in which none could start
_RESOLVED_LASTS = 90 * DAY

# All that these tools can report is about how they were called, and not about the file's code.
_FILE_TOOLS = frozenset(
    {"Read", "Edit", "MultiEdit", "Write", "NotebookEdit", "read_file", "write_file", "replace"}
)
_SLIP = (
    r"(?i)exceeds maximum allowed|to replace not found|not been read yet|modified since read"
    r"|requested permissions|permission to use|doesn't want to proceed|tool use was rejected"
    r"|InputValidationError|old_string"
)


def is_slip(tool: str, error: str) -> bool:
    """Whether a tool's error is the agent's own mistake, such as reading too long a file."""
    return tool in _FILE_TOOLS or re.search(_SLIP, error) is not None


def _is_failure(finding: Finding) -> bool:
    return all(each.pace == Pace.CI for each in finding.state.reinforcements)


def _without_removed(verdict: Verdict, passes: Sequence[Outcome]) -> Verdict:
    """Leaves out of a resolved failure the tests that no longer exist, which no one can run."""
    if verdict.state != "resolved":
        return verdict
    removed = {test for each in passes for test in each.removed}
    return verdict._replace(tests=[test for test in verdict.tests if test not in removed])


class Failures:
    """Tells one reader of failures. It runs git only for a failure that has a line of work."""

    def __init__(self, graph: Graph, witnesses: Witnesses) -> None:
        self._graph = graph
        self._witnesses = witnesses
        self._outcomes = Outcomes(graph)
        self._reader = Reader(graph.tree, graph.now)

    def leave(self, finding: Finding) -> bool:
        """Whether a finding is told as it is: it is no failed test, and no slip of an agent's."""
        seen = finding.state.reinforcements
        if finding.state.is_pinned or finding.section is not Section.CAUTION:
            return True
        if all(each.pace == Pace.AGENT for each in seen):
            _, data = words_in(self._graph.entry(seen[-1].position))
            return not is_slip(data["tool"], data["error"])
        return not _is_failure(finding)

    def around(self, keys: Iterable[int], rest: Iterable[Relationship]) -> tuple[Relationship, ...]:
        """A hint's lines: the open failures, then `rest`, and last the other failures."""
        lines = self.on(keys)
        first = [each for each in lines if each.state == "open"]
        return (*first, *rest, *(each for each in lines if each.state != "open"))

    def told(
        self, keys: Iterable[int], findings: Sequence[Finding], in_full: bool
    ) -> Iterator[Relationship]:
        """A context's entries. `in_full` gives each edge of a failure, and not a line for a run."""
        lines = self.on(keys)
        # A lone failure with no line of work is an edge like any other, with its earlier errors.
        edges = [each for each in findings if each.distance == 1 and _is_failure(each)]
        newest = {each.state.reinforcements[-1].position for each in edges}
        lone = {each.position for each in lines if each.is_lone} & newest
        yield from (each for each in lines if each.state == "open" and each.position not in lone)
        kept = [
            each
            for each in findings
            if in_full
            or self.leave(each)
            or each.state.reinforcements[-1].position in lone
            or (each.distance > 1 and self._state(each) == "open")
        ]
        rest = map(self._with_state, kept, self._witnesses.explain(kept))
        yield from islice(rest, sum(each.section is not Section.STRUCTURE for each in kept))
        yield from (each for each in lines if each.state != "open")
        yield from rest

    def weighed(self, context: Context, findings: Sequence[Finding]) -> Context:
        """A context whose relationships have the weighted edges in place of the lines on runs.

        So its text tells what holds for the reader, and programs still get each weight.
        """
        others = [each for each in context.relationships if not isinstance(each, FailureLine)]
        if len(others) == len(context.relationships) and context.is_truncated:
            return context
        edges = [f for f in findings if f.distance == 1 and _is_failure(f) and not self.leave(f)]
        weighed = map(self._with_state, edges, self._witnesses.explain(edges))
        return context._replace(relationships=tuple(dict.fromkeys((*weighed, *others))))

    def _with_state(self, finding: Finding, relationship: Relationship) -> Relationship:
        if not _is_failure(finding):
            return relationship
        weighed = WeighedFailure(*relationship)
        weighed.state = self._state(finding)
        return weighed

    def _state(self, finding: Finding) -> str:
        states = {verdict.state for _, verdict, _ in self._judged(finding.edge)}
        if not _is_failure(finding) or not states:
            return "faded"
        return next(each for each in ("open", "elsewhere", "resolved") if each in states)

    def on(self, keys: Iterable[int]) -> list[FailureLine]:
        """The lines on some files or tasks: open runs, runs elsewhere, and resolved failures."""
        graph = self._graph
        edges = [
            graph.followed(edge, name, key)
            for key in keys
            for name in graph.lineage.names(key)
            for _, edge in graph.recent_edges(name, Pace.CI, _EDGES_PER_NAME)
        ]
        runs = self._runs(edges)
        lines = self._lines("open", runs["open"])
        lines += self._lines("elsewhere", runs["elsewhere"])[:_MAX_ELSEWHERE]
        return lines + self._resolved(runs["resolved"], runs["open"])

    def briefed(self) -> list[FailureLine]:
        """The newest runs that are open for the reader, then those that a pull would bring."""
        graph = self._graph
        edges = (
            graph.followed(edge, edge.source, graph.lineage.current(edge.source))
            for edge in islice(outcomes.recent_edges(graph), _BRIEFED_EDGES)
        )
        present = (edge for edge in edges if not graph.lineage.is_gone(edge.source))
        runs = self._runs(present, with_faded=False)
        upstream = [run for run in runs["elsewhere"] if self._reader.is_upstream(run.newest)]
        return self._lines("open", runs["open"]) + self._lines("elsewhere", upstream)

    def of_others(self, failed: Iterable[Entry]) -> list[FailureLine]:
        """The lines on those of these failures that are open, and ran in another work tree."""
        type_, graph = OccurrenceType.CI_FAILED, self._graph
        positions: set[int] = set()
        edges: list[Edge] = []
        for entry in failed:
            if not projections.has_skipped(graph.db, PROJECTION, entry.position):
                positions.add(entry.position)
                data = canonical_data(type_, json.loads(entry.payload or b""))
                edges += effect_of(type_, data).edges[:_EDGES_PER_NAME]
        runs = self._runs(
            graph.followed(edge, edge.source, graph.lineage.current(edge.source)) for edge in edges
        )
        lines = []
        for state in ("open", "elsewhere"):
            for run in runs[state]:
                run.failures = {
                    position: each
                    for position, each in run.failures.items()
                    if position in positions and not self._reader.is_own(each)
                }
            lines += self._lines(state, [run for run in runs[state] if run.failures])
        return lines

    def standing(self, entry: Entry) -> str:
        """In a few words, how an event stands. Empty unless it is a failure that blames a file."""
        type_, position = OccurrenceType.CI_FAILED, entry.position
        if entry.kind != type_:
            return ""
        data = canonical_data(type_, json.loads(entry.payload or b""))
        for edge in effect_of(type_, data).edges[:1]:
            for failure, (state, _, _), _ in self._judged(edge):
                if failure.position == position:
                    if state != "elsewhere":
                        return state
                    author = self._witnesses.authors([position])[position]
                    return f"not in your tree: {self._reader.where(failure, author)}"
        return ""

    def _judged(
        self, edge: Edge, with_faded: bool = True
    ) -> Iterator[tuple[Outcome, Verdict, float]]:
        """An edge's failures, newest first, each with its verdict and its weight.

        `with_faded` includes those that would have faded but for a later one.
        """
        state = outcomes.whole_state(self._graph, edge)
        weight = outcomes.weight_unresolved(self._graph, state)
        if not with_faded:
            state = outcomes.without_faded(self._graph, state)
        passes: list[Outcome] = []
        for each in reversed(self._outcomes.of(state)):
            if each.is_pass:
                passes.append(each)
            elif weight:
                yield each, _without_removed(self._reader.judge(each, passes), passes), weight
            elif passes:  # long ago, so where it passed no longer matters
                resolved = Verdict("resolved", each.tests or [each.task])
                yield each, _without_removed(resolved, passes), 0.0

    def _runs(
        self, edges: Iterable[Edge], with_faded: bool = True
    ) -> dict[Standing, list[FailedRun]]:
        """The runs behind some edges, newest first. A test counts in its newest run alone."""
        found = []
        for edge in dict.fromkeys(edges):
            file = self._graph.entities([edge.source])[edge.source].name
            for failure, verdict, weight in self._judged(edge, with_faded):
                if not outcomes.is_spared(file, f"{failure.task} {failure.error}"):
                    found.append((failure, verdict, weight, file))
        found.sort(key=lambda each: (-each[0].at, each[0].task, each[-1]))
        runs: dict[Standing, dict[str, FailedRun]] = {"open": {}, "elsewhere": {}, "resolved": {}}
        told: dict[tuple[object, ...], str] = {}  # the run in which each test is
        for failure, (state, tests, fixed_on), weight, file in found:
            line = failure.work and state == "elsewhere" and failure.work.branch
            if not failure.could_run:
                tests = [] if state == "resolved" or not tests else [_WHOLE_RUN]
            fresh = [
                t for t in tests if told.setdefault((state, line, t), failure.run) == failure.run
            ]
            if fresh:
                run = runs[state].setdefault(failure.run, FailedRun(failure))
                run.failures[failure.position] = failure
                run.files[file] = None
                run.tests |= dict.fromkeys(fresh)
                run.fixed_on.add(fixed_on)
                run.weight = max(run.weight, weight)
        for run in (*runs["open"].values(), *runs["elsewhere"].values()):
            stored = len(run.newest.tests) or outcomes.MAX_FAILURES
            if len(run.tests) == stored and run.newest.could_run:
                run.unnamed = max(run.newest.failed - stored, 0)
        return {state: list(each.values()) for state, each in runs.items()}

    def _lines(self, state: Standing, runs: Sequence[FailedRun]) -> list[FailureLine]:
        lines = []
        for run in runs:
            errors = Counter(each.error for each in run.failures.values())
            typical = max(run.failures.values(), key=lambda each: errors[each.error])
            line = self._line(run, typical, typical.error or f"{typical.task} failed")
            where = self._reader.where(typical, line.sources[0].author)
            is_upstream = state == "elsewhere" and self._reader.is_upstream(typical)
            lines.append(line.of(state, run, where, is_upstream))
        return lines

    def _resolved(
        self, runs: Sequence[FailedRun], still_open: Sequence[FailedRun]
    ) -> list[FailureLine]:
        """One line for all that is resolved. A run of few failures says most about the file."""
        recent = [run for run in runs if self._graph.now - run.newest.at < _RESOLVED_LASTS]
        red = {test for run in still_open for test in run.tests}
        tests = [
            t for run in sorted(recent, key=lambda r: r.total) for t in run.tests if t not in red
        ]
        # A peer shows its lines to an ephemeral node as plain relationships, and so as cautions.
        if not tests or not self._graph.with_private:
            return []
        if len(tests) > MAX_NAMES:  # their modules or classes are fewer to read, and to run
            groups = Counter(test.partition("::")[0] for test in tests)
            tests = [group for group, _ in groups.most_common()]
        files = {file: None for run in recent for file in run.files}
        whole = FailedRun(recent[0].newest, files=files, tests=dict.fromkeys(tests))
        return [self._line(whole, whole.newest, "resolved").of("resolved", whole)]

    def _line(self, run: FailedRun, failure: Outcome, text: str) -> FailureLine:
        entry = self._graph.entry(failure.position)
        author = self._witnesses.authors([failure.position])[failure.position]
        source = Source(entry.id.hex(), text, author, failure.at, entry.local)
        ends = (next(iter(run.files)), Kind.FILE, Relation.BREAKS, failure.task, Kind.MODULE)
        return FailureLine(*ends, run.weight, len(run.failures) or 1, (source,), False, 1)
