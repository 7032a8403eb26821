"""Reads JUnit XML, in the dialects of pytest, Jest, Go, Maven and nextest.

The text is parsed inside an element of our own. So reports may be joined, and no document type can
be declared, which rules out entity bombs and external entities.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from hashlib import sha256
from pyexpat import ErrorString
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from meshnode.base import times
from meshnode.base.dates import parse_time
from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.memory.importers.excerpts import excerpt_failure, excerpt_output
from meshnode.memory.importers.run_results import Results

# Declarations, and the control characters that tools copy from a test's output, against XML's rule.
_DROPPED = re.compile(
    r"<\?xml\s[^<>\n]*>|<!DOCTYPE \w+ ?>|(?:\x1b|&#27;|&#x1[bB];)\[[0-9;]*m"
    r"|[\x00-\x08\x0b-\x1f\ufffe\uffff]"
    r"|&#(?:x0{0,3}(?:[0-8bBcCeEfF]|1[0-9a-fA-F])|[0-8]|1[124-9]|2\d|3[01]);"
)
_EMPTY_MESSAGES = frozenset({"", "failed", "error", "build error", "collection failure"})
_WHOLE_PACKAGE = frozenset({"[build failed]", "[setup failed]", "TestMain"})
_FLAKY = frozenset({"flakyfailure", "flakyerror"})


def read(text: str, modified: int | None = None) -> Results:
    """Reads which tests failed and which passed. A flaky one is in neither.

    `modified` dates a report that has no timestamp, as Maven's may not.
    """
    root = _parse(text)
    failures: dict[str, Element] = {}
    passed: set[str] = set()
    unsettled: set[str] = set()
    for suite in root.iter():
        for task, attempts in _attempts(suite).items():
            failing = [case for case in attempts if _problem(case) is not None]
            last = attempts[-1]
            # Jest leaves retries out, so there a repeated name is another test.
            if failing and (last is failing[-1] or last.get("name") == last.get("classname")):
                failures.setdefault(task, failing[0])
            elif failing or any(child.tag in _FLAKY for child in last):
                unsettled.add(task)
            elif not _is_skipped(last):
                passed.update((task, *_groups(last)))
    for task, case in list(failures.items()):
        unsettled.update((task, *_groups(case)))
        if "/" in (name := case.get("name", "")):  # a Go test fails along with its subtest
            failures.pop(task.removesuffix(name) + name.rpartition("/")[0], None)
    return Results(
        failed={task: _error(case) for task, case in failures.items()},
        passed=passed - unsettled,
        at=max(_timestamps(root), default=modified),
        report=sha256(text.strip().encode()).hexdigest()[:16],
    )


def _parse(text: str) -> Element:
    text = _DROPPED.sub("", text)
    try:
        root = ElementTree.fromstring(f"<reports>{text}</reports>")
    except ElementTree.ParseError as error:
        line = error.position[0]
        if "<!DOCTYPE" in text.split("\n", line)[line - 1]:
            problem = "a DOCTYPE can declare entities, so it is refused; remove it"
        else:
            problem = f"not valid XML: {ErrorString(error.code)}; is the report cut short?"
        raise InputError(f"line {line}: {problem}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    if not any(each.tag in ("testsuites", "testsuite", "testcase") for each in root.iter()):
        found = describe(root[0].tag) if len(root) else "no element"
        raise InputError(f"expected a JUnit report with a testsuite, but the XML has {found}")
    return root


def _attempts(suite: Element) -> dict[str, list[Element]]:
    """A suite's test cases by task. Some tools list a test once for each time that they ran it."""
    attempts: dict[str, list[Element]] = {}
    for case in suite.iterfind("testcase"):
        attempts.setdefault(_task(case, suite), []).append(case)
    return attempts


def _task(case: Element, suite: Element) -> str:
    """A test case's name. A module, class or package that fails as a whole goes by its own."""
    name, group = case.get("name", "").strip(), case.get("classname", "").strip()
    if not name or name in _WHOLE_PACKAGE:
        return group or suite.get("name", "").strip() or "tests"
    return name if group in ("", name) else f"{group}::{name}"


def _groups(case: Element) -> list[str]:
    """The names under which this test's class, module or package could fail as a whole."""
    group = case.get("classname", "").strip()
    module, _, last = group.rpartition(".")
    names = (group, module if last[:1].isupper() else "")
    return [name for name in names if name]


def _problem(case: Element) -> Element | None:
    return next((child for child in case if child.tag in ("failure", "error")), None)


def _is_skipped(case: Element) -> bool:
    status = case.get("status", "").strip().lower()
    return case.find("skipped") is not None or status in ("skipped", "disabled", "notrun")


def _error(case: Element) -> str:
    problem = _problem(case)
    assert problem is not None
    message, body = problem.get("message", "").strip(), "".join(problem.itertext())
    if message.lower() not in _EMPTY_MESSAGES and message.partition("\n")[0] not in body:
        body = f"{message}\n{body}"
    output = f"{case.findtext('system-out', '')}\n{case.findtext('system-err', '')}"
    return (
        excerpt_failure(body)
        or excerpt_output(output)
        or excerpt_failure(message or problem.get("type", ""))
    )


def _timestamps(root: Element) -> Iterator[int]:
    for element in root.iter():
        if element.tag in ("testsuites", "testsuite") and (stamp := element.get("timestamp")):
            with suppress(ValueError, OverflowError):
                if element.get("name") == "pytest":  # with no zone, it means the machine's own
                    at = times.from_datetime(datetime.fromisoformat(stamp.strip()).astimezone())
                else:
                    at = parse_time(stamp)
                if at > times.DAY:  # Go's zero time, and Bazel's, stand for none
                    yield at
