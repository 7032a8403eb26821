"""Reads the events that `go test -json` prints. Tests are named as in Go's JUnit reports."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from meshnode.memory.importers.reports.cases import Case, Outcome, Report, crash, join_names, latest

TEST_NAME = re.compile(r"(?:Test|Example|Fuzz|Benchmark)\w*(?:/\S*)?")

_OUTCOMES = {"pass": Outcome.PASSED, "fail": Outcome.FAILED, "skip": Outcome.SKIPPED}
_FIELDS = ("Action", "Package", "Test", "Output", "ImportPath", "FailedBuild", "Time")
_NOT_BUILT = re.compile(r"FAIL\s+(\S+) \[(?:build|setup) failed\]")
_CUT_SHORT = "The report is cut short: not every package has a result. Check the runner's output."


def read(text: str) -> Report:
    """Reads a stream of events. Before Go 1.24, a build's errors stand between them as text."""
    run = _Run()
    for line in text.split("\n"):
        if line.lstrip().startswith("{"):
            run.add_event(line)
        else:
            run.add_text(line)
    notices = [_CUT_SHORT] if run.running or run.is_torn else []
    return Report(without_failed_parents(list(run.cases.values())), latest([run.time]), notices)


def without_failed_parents(cases: Sequence[Case]) -> list[Case]:
    """Leaves out each Go test that failed along with a subtest, which has the error."""
    parents: set[str] = set()
    for case in cases:
        name = case.task.split("::", 1)[-1]
        if case.outcome is Outcome.FAILED and TEST_NAME.fullmatch(name):
            package, parts = case.task.removesuffix(name), name.split("/", 32)
            parents.update(package + "/".join(parts[:end]) for end in range(1, len(parts)))
    return [case for case in cases if case.task not in parents]


class _Run:
    """The state of a run, as far as its events have been read."""

    def __init__(self) -> None:
        self.cases: dict[str, Case] = {}
        self.running: dict[str, set[str]] = {}  # each unfinished package's unfinished tasks
        self.is_torn = False  # whether the last event was half written
        self.time = ""
        self._output: dict[str, list[str]] = defaultdict(list)  # by task, or by build
        self._explained: set[str] = set()  # the packages in which a test failed
        self._build = ""  # the package that the lines of text are about

    def add_text(self, line: str) -> None:
        if line.startswith("# "):
            self._build = line[2:].partition(" ")[0]
        elif failed := _NOT_BUILT.match(line):
            errors = self._output.get(failed[1]) or self._output.get(self._build) or [line]
            self.cases[failed[1]] = crash(failed[1], "".join(errors))
        elif self._build:
            self._output[self._build].append(f"{line}\n")

    def add_event(self, line: str) -> None:
        try:
            event = json.loads(line, strict=False)
        except ValueError:
            self.is_torn = True
            return
        action, package, test, output, build, failed_build, time = (
            str(event.get(field) or "") for field in _FIELDS
        )
        self.time = time or self.time
        task = join_names(package, test)
        if action == "build-output" and not output.startswith("# "):
            self._output[build].append(output)
        if build or not action:
            return
        running = self.running.setdefault(package, set())
        if action == "output":
            self._output[task].append(output)
        elif action == "run":
            running.add(task)
        elif action in _OUTCOMES and test:
            running.discard(task)
            self._end_test(package, task, _OUTCOMES[action])
        elif action == "fail":
            self._fail_package(package, failed_build)
        elif action in _OUTCOMES:
            del self.running[package]

    def _end_test(self, package: str, task: str, outcome: Outcome) -> None:
        case = Case(task, outcome, "".join(self._output.pop(task, ())), groups=[package])
        earlier = self.cases.get(task, case)
        if outcome is Outcome.FAILED:
            self._explained.add(package)
        elif earlier.outcome in (Outcome.FAILED, Outcome.FLAKY):
            case = replace(case, outcome=Outcome.FLAKY)
        self.cases[task] = case

    def _fail_package(self, package: str, build: str) -> None:
        """Ends a failed package. A test that had not ended has crashed or timed out."""
        output = "".join(self._output.get(build or package, ()))
        for task in sorted(self.running.pop(package)):
            self._output[task].append(output)
            self._end_test(package, task, Outcome.FAILED)
        if package not in self._explained:
            self.cases[package] = crash(package, output)
