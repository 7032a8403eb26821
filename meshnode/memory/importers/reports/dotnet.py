"""Reads the XML reports of .NET: TRX, NUnit 2 and 3, and xUnit.net 1 to 3.

A test is named `Namespace.Class::Method(arguments)` in all of them.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from meshnode.memory.importers.reports.cases import (
    Case,
    Outcome,
    Report,
    crash,
    join_names,
    latest,
    number,
    unnamed_failures,
)
from meshnode.memory.importers.reports.xml_text import attribute, texts

_PASSED = frozenset({"pass", "passed", "success", "true", "warning", "passedbutrunaborted"})
_FAILED = frozenset(
    {
        "fail",
        "failed",
        "failure",
        "false",
        "error",
        "timeout",
        "aborted",
        "notrunnable",
        "cancelled",
    }
)
_FAILURE = ("failure/message", "failure/stack-trace")


def read_trx(run: Element, written: int) -> Report:
    """Reads a `TestRun`, as `dotnet test --logger trx` writes it."""
    classes = {
        test.get("id"): attribute(method, "className").partition(",")[0]
        for test in run.iterfind("testdefinitions/*")
        for method in test.iterfind("testmethod")
    }
    cases = [
        _case(
            classes.get(result.get("testId"), ""),
            attribute(result, "testName"),
            attribute(result, "outcome") or "error",  # the default, so MSTest leaves it out
            texts(result, "output/errorinfo/message", "output/errorinfo/stacktrace"),
            texts(result, "output/stdout", "output/stderr"),
        )
        for each in run.iterfind("results/*")
        for result in _rows(each)
    ]
    for summary in run.iterfind("resultsummary"):
        errors = texts(summary, "runinfos/runinfo[@outcome='Error']/text")
        is_red = _outcome(attribute(summary, "outcome")) is Outcome.FAILED
        # xUnit.net repeats each failed test among the run's errors.
        if is_red and ("run was aborted" in errors or unnamed_failures(cases, 1)):
            cases.append(crash("", errors or "The run failed, but the report names no test."))
        for counters in summary.iterfind("counters"):
            cases += unnamed_failures(cases, _sum(counters, "failed", "error", "timeout"))
    stamps = (attribute(each, "finish", "start") for each in run.iterfind("times"))
    return Report(cases, latest(stamps, written))


def _rows(result: Element) -> list[Element]:
    """The rows of a data-driven test, or else the test itself."""
    return [row for each in result.iterfind("innerresults/*") for row in _rows(each)] or [result]


def read_nunit(run: Element, written: int) -> Report:
    """Reads a `test-run` of NUnit 3, or the `test-results` of NUnit 2."""
    cases = _nunit_suite(run, ())
    cases += unnamed_failures(cases, _sum(run, "failed", "failures", "errors"))
    stamps = [attribute(run, "end-time", "start-time"), f"{run.get('date')} {run.get('time')}"]
    return Report(cases, latest(stamps, written))


def _nunit_suite(suite: Element, path: tuple[str, ...]) -> list[Case]:
    name = attribute(suite, "fullname", "name")
    if suite.get("type") == "Assembly" or name.lower().endswith(".dll"):
        name = _base_name(name)
    path = (*path, name)
    cases = []
    for child in (*suite, *suite.iterfind("results/*")):
        if child.tag == "test-suite":
            cases += _nunit_suite(child, path)
        elif child.tag == "test-case":
            cases.append(_nunit_case(child, path))
    is_red = _outcome(_nunit_result(suite)) is Outcome.FAILED and suite.get("site") != "Child"
    description = texts(suite, *_FAILURE, "reason/message")
    if is_red and description and unnamed_failures(cases, 1):
        cases.append(crash(name, description))
    return cases


def _nunit_case(test: Element, path: tuple[str, ...]) -> Case:
    name = attribute(test, "fullname", "name")
    group = attribute(test, "classname")
    if not name.startswith(f"{group}."):
        method = name.partition("(")[0]
        group = method.rpartition(".")[0] if " " not in method else ""
    description = texts(test, *_FAILURE, "reason/message")
    result, output = _nunit_result(test), texts(test, "output")
    return _case(group or path[-1], name, result, description, output, path)


def _nunit_result(element: Element) -> str:
    if attribute(element, "executed").lower() == "false" and not element.get("result"):
        return "skipped"
    implied = "passed" if element.find("failure") is None else "failed"
    return attribute(element, "result", "success") or implied


def read_xunit(root: Element, written: int) -> Report:
    """Reads the `assemblies` of xUnit.net, or one `assembly`."""
    cases: list[Case] = []
    stamps = []
    for assembly in root.iter("assembly"):
        name = _base_name(attribute(assembly, "name"))
        own = list(_xunit_cases(assembly, name))
        cases += own + unnamed_failures(own, _sum(assembly, "failed", "errors"), name)
        started = f"{assembly.get('run-date')} {assembly.get('run-time')}"
        stamps.append(attribute(assembly, "finish-rtf") or started)
    return Report(cases, latest(stamps, written))


def _xunit_cases(assembly: Element, name: str) -> Iterator[Case]:
    for test in assembly.iter("test"):
        yield _case(
            attribute(test, "type"),
            attribute(test, "name", "method"),
            attribute(test, "result"),
            texts(test, *_FAILURE),
            texts(test, "output"),
            (name,),
            attribute(test, "source-file"),
        )
    for error in assembly.iterfind("errors/error"):
        yield crash(name, texts(error, *_FAILURE))


def _case(
    group: str,
    name: str,
    result: str,
    description: str,
    output: str,
    suites: tuple[str, ...] = (),
    file: str = "",
) -> Case:
    task = join_names(group, name.removeprefix(f"{group}.") if group else name) or "tests"
    if result in ("Timeout", "Aborted", "NotRunnable"):
        description = description or result
    return Case(task, _outcome(result), description, output, file, (group, *suites))


def _outcome(result: str) -> Outcome:
    if result.lower() in _PASSED:
        return Outcome.PASSED
    return Outcome.FAILED if result.lower() in _FAILED else Outcome.SKIPPED


def _sum(element: Element, *counts: str) -> int:
    return sum(number(element.get(name)) for name in counts)


def _base_name(path: str) -> str:
    return path.replace("\\", "/").rpartition("/")[2]
