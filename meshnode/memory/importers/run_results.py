"""Turns the results of test runs into occurrences.

1. A failure blames the changed files. A mass failure is recorded by a sample.
2. A pass is written only where it weakens a live caution, whichever files have changed by now.
3. A report makes the same events each time, even once the files or the cautions have moved on.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, zip_longest
from pathlib import Path

from meshnode.base import secrets, times
from meshnode.base.text import count, escape_undecoded
from meshnode.log.events import Event
from meshnode.memory.contexts import Context, Source
from meshnode.memory.importers import blame
from meshnode.memory.names import name_from_text
from meshnode.memory.occurrences import as_stored, to_event
from meshnode.memory.vocabulary import DEFINITIONS, Kind, OccurrenceType, Relation

MAX_FAILURES = 20

_BrokenBy = Callable[[Collection[str]], dict[str, list[str]]]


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


class Recorder:
    """Makes the events for the reports of one run, and gathers what the user should be told."""

    def __init__(self, context: Callable[..., Context], broken_by: _BrokenBy, now: int) -> None:
        self._context = context
        self._broken_by = broken_by
        self._now = now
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
        # A time in the future would put a failure after the passes that follow it.
        latest = self._now + times.MINUTE
        reports = [replace(r, at=None) if (r.at or 0) > latest else r for r in reports]
        failed = {task: report for report in reports for task in report.failed}
        passed = {_name(t): report for report in reports for t in report.passed if t not in failed}
        changed: list[str] = []
        try:
            changed = blame.changed_files(top, since, files) if failed or since else []
        except blame.NoChangesError as reason:
            if failed:
                self.notices.append(f"No file is blamed: {reason}.")
        self._add_failures(failed, changed)
        for task, blamed in self._broken_by(passed).items() if passed else ():
            self._add_pass(task, blamed, passed[task])

    def _add_failures(self, failed: Mapping[str, Results], changed: Sequence[str]) -> None:
        note = ""
        if len(failed) > MAX_FAILURES:
            note = f"(one of {len(failed):,} failures)"
            self.notices.append(f"{len(failed):,} tests failed; {MAX_FAILURES} of them are kept.")
        unblamed = 0
        for task in list(_spread(failed))[:MAX_FAILURES]:
            report = failed[task]
            error = f"{report.failed[task]} {note}".strip()
            files = blame.suspects(changed, f"{task} {error}")
            unblamed += not files
            self._add_failure(_name(task), files, error, report)
        if changed and unblamed:
            self.notices.append(
                f"No file is blamed for {count(unblamed, 'failure')}: {len(changed):,} files have"
                " changed, and the error names none of them."
            )
        age = self._now - max((report.at or self._now for report in failed.values()), default=0)
        if failed and age > times.DAY:
            self.notices.append(f"The report is from {times.format_age(age)}, and weighs as such.")

    def _add_failure(self, task: str, files: list[str], error: str, report: Results) -> None:
        self.masked += secrets.count_marks(task + error)
        data = {"task": task, "files": files, "error": error, "report": report.report}
        event = to_event({"type": OccurrenceType.CI_FAILED, "data": data}, report.at or self._now)
        earlier = list(chain(*self._failures(task).values())) if report.report else []
        evidence = DEFINITIONS[OccurrenceType.CI_FAILED].evidence(data)
        if any((each.at, each.text) == (report.at, evidence) for each in earlier):
            self.duplicates += 1
        else:
            self.events.append(event if report.at else as_stored(event, earlier))

    def _add_pass(self, task: str, files: Sequence[str], report: Results) -> None:
        """Records that a task passed, with one event for each file that was blamed.

        So an event's id does not depend on which other cautions still live.
        """
        failures = self._failures(task) if report.at is None else {}
        for file in files:
            # Undated, it goes right after the failure: the same weight, at a time that repeats.
            at = report.at or max((s.at for s in failures.get(file, ())), default=self._now)
            data = {"task": task, "files": [file], "report": report.report}
            self.events.append(to_event({"type": OccurrenceType.CI_PASSED, "data": data}, at + 1))

    def _failures(self, task: str) -> dict[str, Sequence[Source]]:
        """The stored failures of a task, by the file that each blames."""
        known = self._context(task, kind=Kind.MODULE, all=True).relationships
        return {each.source: each.sources for each in known if each.relation == Relation.BREAKS}


def _name(task: str) -> str:
    return name_from_text(secrets.mask(escape_undecoded(task))[0])


def _spread(tasks: Collection[str]) -> Iterator[str]:
    """One task of each class or module, then a second of each, and so on."""
    groups: dict[str, list[str]] = {}
    for task in sorted(tasks):
        groups.setdefault(task.partition("::")[0], []).append(task)
    for round_ in zip_longest(*groups.values()):
        yield from filter(None, round_)
