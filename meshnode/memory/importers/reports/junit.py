"""Reads JUnit XML. It has no standard, so each rule here names the runners that need it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element

from meshnode.base import times
from meshnode.base.text import count, describe
from meshnode.memory.importers.excerpts import excerpt_failure, excerpt_output
from meshnode.memory.importers.reports import go
from meshnode.memory.importers.reports.cases import (
    Case,
    Outcome,
    Report,
    crash,
    join_names,
    latest,
    local_time,
    number,
    unnamed_failures,
)
from meshnode.memory.importers.reports.xml_text import attribute, texts

_EMPTY_MESSAGES = frozenset({"", "failed", "error", "build error", "collection failure"})
_EXIT_ONLY = re.compile(r"exited with error code \d+")  # Bazel's; the cause is in the output
_WHOLE_PACKAGE = frozenset({"", "[build failed]", "[setup failed]", "TestMain"})
_JEST_CRASH = "Test suite failed to run"
_FLAKY = frozenset({"flakyfailure", "flakyerror"})
_FAILED = frozenset({"fail", "failed", "failure", "error", "errored"})
_SKIPPED = frozenset({"skipped", "disabled", "notrun", "ignored", "pending", "untested"})
_IDENTIFIER = re.compile(r"[\w$]+(?:\(\))?")
_LOCAL_SUITES = frozenset({"pytest", "JUnit Jupiter", "JUnit Vintage"})
_UTC_ROOTS = frozenset({"jest tests", "Mocha Tests"})


def read(root: Element, written: int) -> Report:
    """Reads the suites in `root`. `written` helps to place a time that has no zone."""
    retried: list[str] = []
    cases = go.without_failed_parents(_suite(root, (), retried))
    notice = [
        f"{count(len(retried), 'test')} failed and then passed, such as {describe(task)}: taken as"
        " a retry, and not stored."
        for task in retried[:1]
    ]
    return Report(cases, max(_timestamps(root, written), default=None), notice)


def _suite(suite: Element, path: tuple[str, ...], retried: list[str]) -> list[Case]:
    """The cases of a suite and of those within it. `path` has their names, the outermost first."""
    if suite.tag == "testsuite" and (name := attribute(suite, "name")):
        path = (*path, name)
    cases = _own_cases(suite, path, retried)
    for child in suite:
        if child.tag != "testcase" and (len(child) or child.tag in ("testsuite", "testsuites")):
            cases += _suite(child, path, retried)
    if suite.tag not in ("testsuite", "testsuites"):
        return cases
    name, output = path[-1] if path else "", texts(suite, "system-out", "system-err")
    if _problems(suite):
        return [*cases, crash(name, _description(suite, output), output)]
    counted = number(suite.get("failures")) + number(suite.get("errors"))
    if counted and (unnamed := unnamed_failures(cases, counted - _expected(suite), name)):
        cases.append(crash(name, f"{unnamed[0].description}\n{excerpt_output(output)}"))
    return cases


def _expected(suite: Element) -> int:
    """How many of the failures that a suite counts were expected, as Node's todo tests are."""
    return sum(_is_todo(case) and bool(_problems(case)) for case in suite.iter("testcase"))


def _own_cases(suite: Element, path: tuple[str, ...], retried: list[str]) -> list[Case]:
    by_task: dict[str, list[Case]] = {}
    unique = set()
    tests = suite.findall("testcase")
    file = attribute(suite, "file", "filepath")
    has_failed = any(_outcome(element) is Outcome.FAILED for element in tests)
    output = excerpt_output(texts(suite, "system-out", "system-err")) if has_failed else ""
    for element in tests:
        case = _case(element, path, output, file)
        by_task.setdefault(case.task, []).append(case)
        if _has_unique_name(element):
            unique.add(case.task)
    for task, attempts in by_task.items():
        if task in unique and _passed_on_retry(attempts):
            by_task[task] = [replace(attempts[-1], outcome=Outcome.FLAKY)]
            retried.append(task)
    return [case for cases in by_task.values() for case in cases]


def _has_unique_name(case: Element) -> bool:
    """Whether the name is a function's, so that a second entry is a retry. Titles may repeat."""
    name = attribute(case, "name")
    is_function = _IDENTIFIER.fullmatch(name) or go.TEST_NAME.fullmatch(name)
    return bool(is_function) and attribute(case, "classname") not in (name, "test")


def _passed_on_retry(attempts: Sequence[Case]) -> bool:
    *earlier, last = (case.outcome for case in attempts)
    return set(earlier) == {Outcome.FAILED} and last is Outcome.PASSED


def _case(element: Element, path: tuple[str, ...], suite_output: str, suite_file: str) -> Case:
    name, group = attribute(element, "name"), attribute(element, "classname")
    suite = path[-1] if path else ""
    module, _, last = group.rpartition(".")
    groups = [group, module if last[:1].isupper() else "", *path]
    task, is_test = join_names(group, name), True
    if name in _WHOLE_PACKAGE:
        task, is_test = group or suite or "tests", not _problems(element)
    elif group == _JEST_CRASH:
        task, is_test = name, False
    elif suite == "pytest":
        is_test = bool(group) or element.find("error") is None  # else a module did not load
    elif path and name != suite and (group == "test" or (not group and " " in name)):
        # Only the suite tells such tests apart. A pass still ends a failure stored without it.
        groups.append(task)
        task = join_names(" > ".join(path), name)
    outcome = _outcome(element)
    if outcome is not Outcome.FAILED:
        return Case(task, outcome, groups=groups)
    output = texts(element, "system-out", "system-err") or suite_output
    file = attribute(element, "file") or suite_file or _as_file(group) or _as_file(suite)
    return Case(task, outcome, _description(element, output), output, file, groups, is_test)


def _as_file(name: str) -> str:
    """The name, if it is a script's path, as the classes of Vitest and Playwright are."""
    return name if re.search(r"\.(?:[cm]?[jt]sx?|bats|feature)$", name) else ""


def _problems(element: Element) -> list[Element]:
    return [child for child in element if child.tag in ("failure", "error")]


def _is_todo(case: Element) -> bool:
    return any(each.get("type") == "todo" for each in case.iterfind("skipped"))


def _outcome(case: Element) -> Outcome:
    status = attribute(case, "status").lower()
    if _is_todo(case):
        return Outcome.SKIPPED
    if _problems(case) or status in _FAILED:
        return Outcome.FAILED
    if any(child.tag in _FLAKY for child in case):
        return Outcome.FLAKY
    if case.find("skipped") is not None or _SKIPPED & {status, case.get("result")}:
        return Outcome.SKIPPED
    return Outcome.PASSED


def _description(element: Element, output: str) -> str:
    """The account of the first failure. It is empty where the output says more."""
    for problem in _problems(element)[:1]:
        message, body = attribute(problem, "message"), "".join(problem.itertext())
        is_stock = message.lower() in _EMPTY_MESSAGES or _EXIT_ONLY.fullmatch(message)
        # Node writes the message with its line ends left out.
        if not is_stock and _squeezed(message.partition("\n")[0]) not in _squeezed(body):
            body = f"{message}\n{body}"
        if excerpt_failure(body):
            return body
        if not excerpt_output(output):
            return f"{message or attribute(problem, 'type')}\n{body}"
    return ""


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _timestamps(root: Element, written: int) -> Iterator[int]:
    is_utc = any(each.get("name") in _UTC_ROOTS for each in root)
    for element in root.iter():
        if element.tag in ("testsuites", "testsuite") and (stamp := element.get("timestamp")):
            if element.get("name") in _LOCAL_SUITES:
                at = local_time(stamp)
            else:
                at = latest([stamp], None if is_utc else written)
            if at and at > times.DAY:
                yield at
