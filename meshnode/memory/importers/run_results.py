"""Turns the results of test runs into occurrences.

1. A failure blames the changed files that it points to. A mass failure is recorded by a sample.
   A test that was already failing in the tree's history, with the same error, keeps its blame.
2. A pass is written only where it weakens a live caution or may resolve a failure, whichever
   files have changed by now. Both carry their line of work; `outcomes.py` lists the fields.
   A test that no longer exists counts as passed.
3. A report makes the same events each time, even once the files or the cautions have moved on.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from itertools import chain, zip_longest
from pathlib import Path

from meshnode.base import secrets, times
from meshnode.base.text import count, escape_undecoded
from meshnode.code.tree import WorkTree
from meshnode.log.events import Event
from meshnode.memory.contexts import Context, Source
from meshnode.memory.importers import blame, removed_tests
from meshnode.memory.importers.excerpts import excerpt_failure, files_named
from meshnode.memory.importers.known_failures import KnownFailures, fingerprint
from meshnode.memory.importers.runners import Run, is_same_test
from meshnode.memory.lines_of_work import Checkout, Work
from meshnode.memory.names import name_from_text
from meshnode.memory.occurrences import Data, as_stored, to_event
from meshnode.memory.outcomes import MAX_FAILURES, Unresolved, is_document
from meshnode.memory.vocabulary import DEFINITIONS, Kind, OccurrenceType, Relation

_BrokenBy = Callable[[Collection[str]], dict[str, list[str]]]
_Ask = Callable[[Work | None], list[Unresolved]]


@dataclass(frozen=True, slots=True)
class Results:
    """The outcome of one report or one command. A task is a test, or the command as a whole."""

    failed: Mapping[str, str]  # each task's error, already masked
    passed: Collection[str]  # tasks
    at: int | None  # when it ran, if that is known
    report: str | None = None  # a digest, which tells two runs in one second apart
    # For a failed task, its own file and then those in its stack trace, as the report spells them:
    # absolute on some machine, relative to some folder, or a bare name.
    files: Mapping[str, Sequence[str]] = field(default_factory=dict)
    ran: int | None = None  # how many tests passed or failed, if known; a crashed suite is no test
    notices: Sequence[str] = ()  # what the user should be told about the report itself
    command: Run | None = None  # what ran, if this is the outcome of a command


@dataclass(frozen=True, slots=True)
class _Failure:
    """A failed test, or those of a command's failed tests that share their blame."""

    task: str
    report: Results
    errors: Mapping[str, str]  # by test; the task stands for tests that are not known by name
    kept: tuple[str, ...]  # the files that were blamed for it before this run; empty if it is new

    @property
    def error(self) -> str:
        """The commonest error of one test, or else the task's."""
        commonest = Counter(filter(None, self.errors.values())).most_common(1)
        return commonest[0][0] if commonest else self.report.failed[self.task]


class Recorder:
    """Makes the events for the reports of one run, and gathers what the user should be told."""

    def __init__(
        self, context: Callable[..., Context], broken_by: _BrokenBy, unresolved: _Ask, now: int
    ) -> None:
        self._context = context
        self._broken_by = broken_by
        self._unresolved = unresolved
        self._now = now
        self._tree: WorkTree | None = None
        self._checkout: Checkout | None = None
        self._work: Work | None = None
        self.events: list[Event] = []
        self.duplicates = 0
        self.masked = 0
        self.notices: list[str] = []

    def add(
        self, reports: Sequence[Results], top: Path | None, since: str | None, files: Sequence[Path]
    ) -> None:
        """Makes the events for these reports, and blames the changes in the work tree `top`.

        `files` are the reports themselves, which are never to blame.
        """
        self.notices += [notice for report in reports for notice in report.notices]
        if top:
            self._tree = WorkTree(top)
            self._checkout = Checkout(self._tree)
            self._work = self._checkout.work(blame.is_dirty(top, files))
        # A time in the future would put a failure after the passes that follow it.
        latest = self._now + times.MINUTE
        reports = [replace(r, at=None) if (r.at or 0) > latest else r for r in reports]
        failed = {task: report for report in reports for task in report.failed}
        passed = {_name(t): report for report in reports for t in report.passed if t not in failed}
        command = next((report.command for report in reports if report.command), None)
        failures = self._sample(failed)
        has_new = any(not each.kept for each in failures)
        changed: list[str] = []
        try:
            if failed and command and command.was_misused:
                raise blame.NoChangesError("the command stopped before it ran any test")
            changed = blame.changed_files(top, since, files) if failed or since else []
        except blame.NoChangesError as reason:
            if has_new:
                self.notices.append(f"No file is blamed: {reason}.")
        self._add_failures(failed, failures, changed)
        has_passes = bool(passed or (command and command.has_named_all_failures))
        self._add_passes(
            passed, reports[0], has_passes, {*failed, *(command.failed if command else ())}
        )

    @cached_property
    def _earlier(self) -> list[Unresolved]:
        # The first release masked less, and a pass must not repeat the secret in a task's name.
        return [each for each in self._unresolved(self._work) if _name(each.task) == each.task]

    @cached_property
    def _known(self) -> KnownFailures | None:
        return KnownFailures(self._earlier, self._checkout) if self._checkout else None

    def _sample(self, failed: Mapping[str, Results]) -> list[_Failure]:
        """The failures to store. A command's tests are split by the blame that they keep."""
        failures = []
        run = _run_of(failed)["id"]
        for task in list(_spread(failed))[:MAX_FAILURES]:
            groups: dict[tuple[str, ...], dict[str, str]] = {}
            for test, error in _errors(task, failed[task]).items():
                earlier = self._known.find(_name(test), error) if self._known and error else None
                # A report that is read again finds its own failures.
                kept = tuple(earlier.contents) if earlier and earlier.run != run else ()
                groups.setdefault(kept, {})[test] = error
            failures += [_Failure(task, failed[task], each, kept) for kept, each in groups.items()]
        return failures

    def _add_failures(
        self, failed: Mapping[str, Results], failures: Sequence[_Failure], changed: Sequence[str]
    ) -> None:
        note = ""
        if len(failed) > MAX_FAILURES:
            note = f"(one of {len(failed):,} failures)"
            self.notices.append(f"{len(failed):,} tests failed; {MAX_FAILURES} of them are kept.")
        is_split = len({each.kept for each in failures}) > 1
        named = {each.task: _named(each, changed, is_split) for each in failures if not each.kept}
        # A failure that points to no file most likely has the cause of the others in its run.
        usual = blame.unnamed(changed)
        usual = [file for file in usual if any(file in each for each in named.values())] or usual
        runs = _runs_by_blame(_run_of(failed), failures)
        for each in failures:
            files = list(each.kept) or named[each.task] or usual
            self._add_failure(each, files, f"{each.error} {note}".strip(), runs[each.kept])
        if changed and not usual and (unblamed := sum(not files for files in named.values())):
            reason = f"{len(changed):,} files have changed, and the error names none of them"
            if all(map(is_document, changed)):
                reason = "only documents have changed"
            self.notices.append(f"No file is blamed for {count(unblamed, 'failure')}: {reason}.")
        age = self._now - max((report.at or self._now for report in failed.values()), default=0)
        if failed and age > times.DAY:
            self.notices.append(f"The report is from {times.format_age(age)}, and weighs as such.")

    def _add_failure(self, failure: _Failure, files: list[str], error: str, run: Data) -> None:
        task, report = _name(failure.task), failure.report
        if self._tree:  # where the clone lies is no help to a teammate, and crowds out the cause
            error = error.replace(f"{self._tree.top}/", "")
        self.masked += secrets.count_marks(task + error)
        data: Data = {"task": task, "error": error, "run": run}
        data |= self._place(files, report, is_inherited=bool(failure.kept))
        if command := report.command:
            data["tests"] = list(map(_name, failure.errors)) if command.failed else None
            data["command"] = None if (words := _name(command.command)) == task else words
        if self._work and files:
            data["errors"] = {_name(test): fingerprint(e) for test, e in failure.errors.items()}
            data["definitions"] = self._definitions(failure) or None
        event = to_event({"type": OccurrenceType.CI_FAILED, "data": data}, report.at or self._now)
        earlier = list(chain(*self._failures(task).values())) if report.report else []
        evidence = DEFINITIONS[OccurrenceType.CI_FAILED].evidence(data)
        if any((each.at, each.text) == (report.at, evidence) for each in earlier):
            self.duplicates += 1
        else:
            self.events.append(event if report.at else as_stored(event, earlier))

    def _definitions(self, failure: _Failure) -> dict[str, list[str]]:
        """Where a failure's tests are defined, as far as that can be found."""
        command, found = failure.report.command, {}
        for test in failure.errors if not command or command.failed else ():
            trace = failure.report.files.get(test, ())
            trace = files_named(command.account_of(test)) if command else trace
            place = removed_tests.definition(self._tree, _name(test), trace) if self._tree else []
            if place and place[0].isprintable():
                found[_name(test)] = place
        return found

    def _removed(self, unresolved: Unresolved, red: Collection[str]) -> list[str]:
        """Of the tests in an earlier failure, those that this tree had and no longer has."""
        if not (tree := self._tree) or not (known := self._known) or not unresolved.files:
            return []
        return [
            test
            for failure in unresolved.failures
            for test, definition in failure.definitions.items()
            if test not in red
            and removed_tests.is_removed(tree, test, definition)
            and known.descends_from(failure)
        ]

    def _add_passes(
        self, passed: Mapping[str, Results], first: Results, has_passes: bool, red: Collection[str]
    ) -> None:
        """Adds a pass for each caution that the run weakens, and each failure that it resolves."""
        known, red = self._earlier, set(map(_name, red))
        removed: set[str] = set()
        live = self._broken_by(passed) if passed else {}
        wanted = {(task, file): set[str]() for task, files in live.items() for file in files}
        whole = set(wanted) - {(each.task, file) for each in known for file in each.files}
        for each in known:
            gone = self._removed(each, red)
            removed.update(gone)
            ran = gone + (_tests_passed(each, passed, first.command) if has_passes else [])
            for key in ((each.task, file) for file in each.files):
                if ran and not each.tests:
                    whole.add(key)
                wanted.setdefault(key, set()).update(ran)
        repeats = {(each.task, report) for each in known for report in each.reports}
        for (task, file), tests in wanted.items():
            report, is_whole = passed.get(task, first), (task, file) in whole
            if (task, report.report) in repeats:
                self.duplicates += 1
            elif is_whole or tests:
                gone = sorted(tests & removed)
                self._add_pass(task, file, [] if is_whole else sorted(tests), gone, report)

    def _add_pass(
        self, task: str, file: str, tests: list[str], removed: list[str], report: Results
    ) -> None:
        """Records that a task passed, or of its tests only these.

        Each blamed file gets an event, so that its id does not depend on which other cautions live.
        """
        at = report.at
        if at is None:  # right after the failure: the same weight, at a time that repeats
            at = max((each.at for each in self._failures(task).get(file, ())), default=self._now)
        data = {"task": task, "tests": tests or None, **self._place([file], report)}
        if removed:
            data["removed"] = removed
        self.events.append(to_event({"type": OccurrenceType.CI_PASSED, "data": data}, at + 1))

    def _place(self, files: list[str], report: Results, is_inherited: bool = False) -> Data:
        """The fields that say where a run was, and with what in the blamed files."""
        data: Data = {"files": files, "report": report.report}
        if (work := self._work) and self._checkout:
            if (
                is_inherited and work.dirty and self._tree
            ):  # changes to other files play no part in it
                work = work._replace(dirty=any(file in self._tree.edited for file in files))
            data["work"] = work._replace(branch=secrets.mask(work.branch)[0])._asdict()
            data["contents"] = {file: self._checkout.digest(file) for file in files}
        return data

    def _failures(self, task: str) -> dict[str, Sequence[Source]]:
        """The stored failures of a task, by the file that each blames."""
        known = self._context(task, kind=Kind.MODULE, all=True).relationships
        return {each.source: each.sources for each in known if each.relation == Relation.BREAKS}


def _errors(task: str, report: Results) -> dict[str, str]:
    """The error of each test in a task, or of a sample. It is empty where the output has none."""
    if not (command := report.command):
        return {task: report.failed[task]}
    tests = list(_spread(command.failed))[:MAX_FAILURES]
    errors = {test: excerpt_failure(command.account_of(test)) for test in tests}
    if any(errors.values()):
        return errors
    return dict.fromkeys(tests or [task], command.first_error or report.failed[task])


def _named(failure: _Failure, changed: Sequence[str], is_split: bool) -> list[str]:
    """The changed files that a new failure points to. `is_split` if its run has known ones too."""
    task, report = failure.task, failure.report
    if not (command := report.command):
        return blame.named(changed, task, failure.error, [report.files.get(task, ())])
    if not is_split:
        return blame.named(changed, task, report.failed[task], command.traces)
    traces = [files_named(command.account_of(test)) for test in failure.errors]
    return blame.named(
        changed, " ".join(failure.errors), "\n".join(failure.errors.values()), traces
    )


def _runs_by_blame(run: Data, failures: Sequence[_Failure]) -> dict[tuple[str, ...], Data]:
    """A run's fields for each kept blame, so that known failures are told apart from new ones."""
    sizes = Counter(each.kept for each in failures for _ in each.errors)
    for largest, _ in sizes.most_common(1):  # the tests outside the sample are most likely its
        sizes[largest] += max(run["failed"] - sizes.total(), 0)
    runs = {}
    for kept, size in sizes.items():
        ending = f"-{fingerprint(' '.join(kept))}" if kept else ""
        runs[kept] = run | {"id": f"{run['id']}{ending}", "failed": size if run["failed"] else 0}
    return runs


def _run_of(failed: Mapping[str, Results]) -> Data:
    """What the failures of one run have in common."""
    reports = list(failed.values())
    identity = sorted({f"{report.report} {report.at}" for report in reports})
    run: Data = {"id": blake2b(" ".join(identity).encode(), digest_size=6).hexdigest()}
    command = next((report.command for report in reports if report.command), None)
    run["failed"] = len(command.failed if command else failed)
    could_run = command.could_run if command else any(report.ran != 0 for report in reports)
    return run if could_run else run | {"ran": 0}


def _tests_passed(
    failure: Unresolved, passed: Mapping[str, Results], command: Run | None
) -> list[str]:
    """Of the tests in an earlier failure, those that this run ran and passed."""
    tests = failure.tests or [failure.task]
    if command is None:
        if failure.task in passed:
            return tests
        if failure.tests:
            return [test for test in tests if any(is_same_test(test, each) for each in passed)]
        # Any test that runs shows that the tests can start again.
        return tests if failure.command and not failure.could_run else []
    if command.failed:
        return [t for t in tests if t not in command.failed and command.selects(t, failure.files)]
    if failure.command and command.includes(failure.command):
        return tests
    if failure.command and not failure.tests:
        if not failure.could_run and any(f.endswith(command.tested_endings) for f in failure.files):
            return tests
        return tests if failure.task in passed and not command.is_narrowed else []
    verdicts = {test: command.selects(test, failure.files) for test in tests}
    return [t for t, ran in verdicts.items() if ran or (ran is None and failure.task in passed)]


def _name(task: str) -> str:
    return name_from_text(secrets.mask(escape_undecoded(task))[0])


def _spread(tasks: Collection[str]) -> Iterator[str]:
    """One task of each class or module, then a second of each, and so on."""
    groups: dict[str, list[str]] = {}
    for task in sorted(tasks):
        groups.setdefault(task.partition("::")[0], []).append(task)
    for round_ in zip_longest(*groups.values()):
        yield from filter(None, round_)
