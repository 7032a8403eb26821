"""What every format is read into, and how that is summed up as results.

A *case* is one entry of a report: a test, or a suite that failed as a whole. A *group* is a name
under which a test's class, module or suite could fail so. It passes when its tests do.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from enum import Enum, auto

from meshnode.base import times
from meshnode.base.dates import parse_time
from meshnode.base.text import count, describe
from meshnode.errors import InputError
from meshnode.memory.importers.excerpts import excerpt_failure, excerpt_output, files_named
from meshnode.memory.importers.run_results import Results

WHOLE_RUN = "test run"  # the task that fails when a red report names neither a test nor a suite


class UnknownFormatError(InputError):
    """The input is no test report in a format that is read."""

    def __init__(self, found: str) -> None:
        super().__init__(
            f"{found}, which is not supported; have the runner write JUnit XML, TRX, NUnit,"
            " xUnit.net, TAP, CTRF or `go test -json`"
        )


class Outcome(Enum):
    """How a case ended."""

    PASSED = auto()
    FAILED = auto()
    SKIPPED = auto()  # or expected to fail
    FLAKY = auto()  # passed on a retry


@dataclass(frozen=True, slots=True)
class Case:
    """One entry of a report."""

    task: str
    outcome: Outcome
    description: str = ""  # the runner's account of the failure
    output: str = ""  # what the test printed, which serves if there is no description
    file: str = ""  # the test's own
    groups: Sequence[str] = ()
    is_test: bool = True  # False for a suite


@dataclass(frozen=True, slots=True)
class Report:
    """What one file says."""

    cases: Sequence[Case]
    at: int | None = None
    notices: Sequence[str] = ()


def crash(suite: str, description: str, output: str = "") -> Case:
    """The case of a suite that failed as a whole."""
    return Case(suite or WHOLE_RUN, Outcome.FAILED, description, output, is_test=False)


def unnamed_failures(cases: Sequence[Case], counted: int, suite: str = "") -> list[Case]:
    """The suite as a failed case, if it has counted failures and none of its cases shows one."""
    if counted <= 0 or any(case.outcome in (Outcome.FAILED, Outcome.FLAKY) for case in cases):
        return []
    return [crash(suite, f"The report counts {count(counted, 'failure')}, but names no test.")]


def join_names(group: str, name: str) -> str:
    """A test's task: `GROUP::NAME`, or whichever of the two there is."""
    return name if group in ("", name) else f"{group}::{name}" if name else group


def number(value: object) -> int:
    """A count as a report writes it, or 0 for anything else."""
    with suppress(ValueError, OverflowError):
        return int(float(str(value)))
    return 0


def latest(stamps: Iterable[object], written: int | None = None) -> int | None:
    """The latest of the times that can be read.

    Runners disagree on whether a time with no zone is local or in UTC. It is taken as local if that
    puts it shortly before the report was `written`, and closer to then than UTC does.
    """
    found = []
    for stamp in stamps:
        with suppress(ValueError, OverflowError, OSError):
            at = parse_time(stamp)
            if written and (local := local_time(stamp)):
                end = written + times.MINUTE
                recent = [each for each in (at, local) if written - 3 * times.HOUR < each <= end]
                at = max(recent, default=at)
            if at > times.DAY:  # Go's zero time, and Bazel's, stand for none
                found.append(at)
    return max(found, default=None)


def local_time(stamp: object) -> int | None:
    """Reads an ISO time, in this machine's zone unless it names another."""
    with suppress(ValueError, OverflowError, OSError):
        return times.from_datetime(datetime.fromisoformat(str(stamp).strip()).astimezone())
    return None


def sum_up(report: Report, digest: str, modified: int | None) -> Results:
    """Says which tasks failed and which passed. Of cases that share a name, a failure wins."""
    failures: dict[str, Case] = {}
    passed: set[str] = set()
    unsettled: set[str] = set()
    for case in report.cases:
        if case.outcome is Outcome.PASSED:
            passed.update((case.task, *case.groups, WHOLE_RUN))
        elif case.outcome is Outcome.FLAKY:
            unsettled.add(case.task)
        elif case.outcome is Outcome.FAILED:
            failures.setdefault(case.task, case)
            unsettled.update((case.task, *case.groups, WHOLE_RUN))
    ran = sum(case.is_test and case.outcome is not Outcome.SKIPPED for case in report.cases)
    notices = list(report.notices)
    if crashed := [task for task, case in failures.items() if not case.is_test]:
        more = f" and {len(crashed) - 1:,} more" if crashed[1:] else ""
        notices.append(f"{describe(crashed[0])}{more} failed as a whole, outside any test.")
    elif not ran:
        why = "all were skipped" if report.cases else "the report lists none"
        notices.append(f"No test ran: {why}. Check the runner's output.")
    return Results(
        failed={task: _error(case) for task, case in failures.items()},
        passed=passed - unsettled - {""},
        at=report.at or modified,
        report=digest,
        files={task: files for task, case in failures.items() if (files := _files(case))},
        ran=ran,
        notices=notices,
    )


def _error(case: Case) -> str:
    return excerpt_failure(case.description) or excerpt_output(case.output)


def _files(case: Case) -> list[str]:
    own = [case.file.replace("\\", "/")] if case.file else []
    return list(dict.fromkeys(own + files_named(case.description or case.output)))
