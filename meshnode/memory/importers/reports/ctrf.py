"""Reads CTRF, the Common Test Report Format, which is JSON."""

from typing import Any

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.memory.importers.reports.cases import (
    Case,
    Outcome,
    Report,
    join_names,
    latest,
    number,
    unnamed_failures,
)

_OUTCOMES = {
    "passed": Outcome.PASSED,
    "failed": Outcome.FAILED,
    **dict.fromkeys(("skipped", "pending", "other"), Outcome.SKIPPED),
}


def read(results: object) -> Report:
    """Reads a report's `results`."""
    if not isinstance(results, dict) or not isinstance(results.get("tests"), list):
        raise InputError("results.tests: a CTRF report needs a list of tests here")
    summary = results["summary"] if isinstance(results.get("summary"), dict) else {}
    cases = [_case(test, index) for index, test in enumerate(results["tests"])]
    cases += unnamed_failures(cases, number(summary.get("failed")))
    return Report(cases, latest([summary.get("start"), summary.get("stop")]))


def _case(test: Any, index: int) -> Case:
    if not isinstance(test, dict) or not _text(test.get("name")):
        raise InputError(f"results.tests[{index}]: expected a test with a name")
    outcome = _OUTCOMES.get(_text(test.get("status")).lower())
    if outcome is None:
        raise InputError(
            f"results.tests[{index}]: the status is {describe(test.get('status'))};"
            f" expected one of {', '.join(_OUTCOMES)}"
        )
    if outcome is Outcome.PASSED and (test.get("flaky") is True or number(test.get("retries"))):
        outcome = Outcome.FLAKY
    suite = _text(test.get("suite"), " > ")
    message, trace = _text(test.get("message")), _text(test.get("trace"))
    return Case(
        join_names(suite, _text(test["name"])),
        outcome,
        trace if message in trace else f"{message}\n{trace}",
        f"{_text(test.get('stdout'))}\n{_text(test.get('stderr'))}",
        _text(test.get("filePath")),
        [suite],
    )


def _text(value: object, separator: str = "\n") -> str:
    """A field that is a text, or a list of them."""
    parts = value if isinstance(value, list) else [value]
    return separator.join(str(part) for part in parts if part is not None).strip()
