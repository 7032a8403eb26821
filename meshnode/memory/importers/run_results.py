"""Turns the results of test runs into occurrences.

1. A failure blames the changed files that it points to. A mass failure is recorded by a sample.
2. A pass is written only where it weakens a live caution or may resolve a failure, whichever
   files have changed by now. Both carry their line of work; `outcomes.py` lists the fields.
3. A report makes the same events each time, even once the files or the cautions have moved on.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from itertools import chain, zip_longest
from pathlib import Path

from meshnode.base import secrets, times
from meshnode.base.text import count, escape_undecoded
from meshnode.code.tree import WorkTree
from meshnode.log.events import Event
from meshnode.memory.contexts import Context, Source
from meshnode.memory.importers import blame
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


class Recorder:
    """Makes the events for the reports of one run, and gathers what the user should be told."""

    def __init__(
        self, context: Callable[..., Context], broken_by: _BrokenBy, unresolved: _Ask, now: int
    ) -> None:
        self._context = context
        self._broken_by = broken_by
        self._unresolved = unresolved
        self._now = now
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
            self._checkout = Checkout(WorkTree(top))
            self._work = self._checkout.work(blame.is_dirty(top, files))
        # A time in the future would put a failure after the passes that follow it.
        latest = self._now + times.MINUTE
        reports = [replace(r, at=None) if (r.at or 0) > latest else r for r in reports]
        failed = {task: report for report in reports for task in report.failed}
        passed = {_name(t): report for report in reports for t in report.passed if t not in failed}
        command = next((report.command for report in reports if report.command), None)
        changed: list[str] = []
        try:
            if failed and command and command.was_misused:
                raise blame.NoChangesError("the command stopped before it ran any test")
            changed = blame.changed_files(top, since, files) if failed or since else []
        except blame.NoChangesError as reason:
            if failed:
                self.notices.append(f"No file is blamed: {reason}.")
        self._add_failures(failed, changed)
        if passed or (command and command.has_named_all_failures):
            self._add_passes(passed, reports[0])

    def _add_failures(self, failed: Mapping[str, Results], changed: Sequence[str]) -> None:
        note = ""
        if len(failed) > MAX_FAILURES:
            note = f"(one of {len(failed):,} failures)"
            self.notices.append(f"{len(failed):,} tests failed; {MAX_FAILURES} of them are kept.")
        named = {
            task: blame.named(changed, task, failed[task].failed[task], _traces(task, failed[task]))
            for task in list(_spread(failed))[:MAX_FAILURES]
        }
        # A failure that points to no file most likely has the cause of the others in its run.
        usual = blame.unnamed(changed)
        usual = [file for file in usual if any(file in each for each in named.values())] or usual
        run = _run_of(failed)
        for task, files in named.items():
            error = f"{failed[task].failed[task]} {note}".strip()
            self._add_failure(_name(task), files or usual, error, failed[task], run)
        if changed and not usual and (unblamed := sum(not files for files in named.values())):
            reason = f"{len(changed):,} files have changed, and the error names none of them"
            if all(map(is_document, changed)):
                reason = "only documents have changed"
            self.notices.append(f"No file is blamed for {count(unblamed, 'failure')}: {reason}.")
        age = self._now - max((report.at or self._now for report in failed.values()), default=0)
        if failed and age > times.DAY:
            self.notices.append(f"The report is from {times.format_age(age)}, and weighs as such.")

    def _add_failure(
        self, task: str, files: list[str], error: str, report: Results, run: Data
    ) -> None:
        self.masked += secrets.count_marks(task + error)
        data = {"task": task, "error": error, "run": run, **self._place(files, report)}
        if command := report.command:
            data["tests"] = [_name(test) for test in _spread(command.failed)][:MAX_FAILURES] or None
            data["command"] = None if (words := _name(command.command)) == task else words
        event = to_event({"type": OccurrenceType.CI_FAILED, "data": data}, report.at or self._now)
        earlier = list(chain(*self._failures(task).values())) if report.report else []
        evidence = DEFINITIONS[OccurrenceType.CI_FAILED].evidence(data)
        if any((each.at, each.text) == (report.at, evidence) for each in earlier):
            self.duplicates += 1
        else:
            self.events.append(event if report.at else as_stored(event, earlier))

    def _add_passes(self, passed: Mapping[str, Results], first: Results) -> None:
        """Adds a pass for each caution that the run weakens, and each failure that it resolves."""
        # The first release masked less, and a pass must not repeat the secret in a task's name.
        known = [each for each in self._unresolved(self._work) if _name(each.task) == each.task]
        live = self._broken_by(passed) if passed else {}
        wanted = {(task, file): set[str]() for task, files in live.items() for file in files}
        whole = set(wanted) - {(each.task, file) for each in known for file in each.files}
        for each in known:
            ran = _tests_passed(each, passed, first.command)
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
                self._add_pass(task, file, [] if is_whole else sorted(tests), report)

    def _add_pass(self, task: str, file: str, tests: list[str], report: Results) -> None:
        """Records that a task passed, or of its tests only these.

        Each blamed file gets an event, so that its id does not depend on which other cautions live.
        """
        at = report.at
        if at is None:  # right after the failure: the same weight, at a time that repeats
            at = max((each.at for each in self._failures(task).get(file, ())), default=self._now)
        data = {"task": task, "tests": tests or None, **self._place([file], report)}
        self.events.append(to_event({"type": OccurrenceType.CI_PASSED, "data": data}, at + 1))

    def _place(self, files: list[str], report: Results) -> Data:
        """The fields that say where a run was, and with what in the blamed files."""
        data: Data = {"files": files, "report": report.report}
        if self._work and self._checkout:
            branch = secrets.mask(self._work.branch)[0]
            data["work"] = self._work._replace(branch=branch)._asdict()
            data["contents"] = {file: self._checkout.digest(file) for file in files}
        return data

    def _failures(self, task: str) -> dict[str, Sequence[Source]]:
        """The stored failures of a task, by the file that each blames."""
        known = self._context(task, kind=Kind.MODULE, all=True).relationships
        return {each.source: each.sources for each in known if each.relation == Relation.BREAKS}


def _traces(task: str, report: Results) -> Sequence[Sequence[str]]:
    return report.command.traces if report.command else [report.files.get(task, ())]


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
