"""Tells a report's format from its text, and reads it. What a tool printed before it is ignored."""

import json
import re
from hashlib import sha256
from xml.etree.ElementTree import Element

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.memory.importers.reports import ctrf, dotnet, go, junit, tap, xml_text
from meshnode.memory.importers.reports.cases import Report, UnknownFormatError, sum_up
from meshnode.memory.importers.run_results import Results

_MAX_BANNER_LENGTH = 4 << 20
_START = re.compile(
    r"(?m)(?P<xml>\A\s*+<(?=[\w?!])|^[ \t]*+<(?i:\?xml|!DOCTYPE|test-?(?:suite|run|res)|assembl))"
    r"|^(?P<tap>TAP version \d|1\.\.\d|not ok\b|ok(?: \d| - |$)|Bail out!|# Subtest)"
    r"|^[ \t\x1e]*+(?:\[\s*+)?(?P<json>\{)"
)
_XML_READERS = {
    "testrun": dotnet.read_trx,
    **dict.fromkeys(("test-run", "test-results", "test-suite"), dotnet.read_nunit),
    **dict.fromkeys(("assemblies", "assembly"), dotnet.read_xunit),
}
_OTHER_XML = {
    "testng-results": "TestNG's own report",
    "robot": "Robot Framework's output",
    "site": "CTest's dashboard report",
    "testlog": "Boost.Test's log",
    "catch2testrun": "Catch2's own report",
    "coverage": "a coverage report",
    "checkstyle": "a Checkstyle report",
    "html": "a web page",
}
_OTHER_JSON = {  # by some keys of the first object
    "Mocha": {"stats", "tests"},
    "Mochawesome": {"stats", "results"},
    "Jest or Vitest": {"numTotalTests", "testResults"},
    "RSpec": {"examples", "summary"},
    "Dart": {"protocolVersion", "type"},
    "Playwright": {"config", "suites"},
    "pytest": {"exitcode", "summary"},
    "Cucumber": {"elements", "keyword"},
    "Cargo": {"event", "test_count"},
    "GoogleTest": {"testsuites", "failures"},
}


def could_be_report(start: str) -> bool:
    """Whether a text that starts so is XML or TAP, into which a test's output may put any bytes."""
    found = _START.search(start, 0, _MAX_BANNER_LENGTH)
    return found is not None and not found["json"]


def read(text: str, modified: int | None, now: int) -> Results | None:
    """Reads which tests failed and which passed. Returns None if the text is no test report.

    `modified` is when its file was written, and dates a report that has no time of its own.
    """
    report = parse(text, modified or now)
    if report is None:
        return None
    return sum_up(report, sha256(text.strip().encode()).hexdigest()[:16], modified)


def parse(text: str, written: int) -> Report | None:
    """Lists a report's cases. Raises UnknownFormatError for a format that is known but not read."""
    start = _START.search(text, 0, _MAX_BANNER_LENGTH)
    if start is None:
        return None
    try:
        if start["xml"]:
            return _xml("\n" * text.count("\n", 0, start.start()) + text[start.start() :], written)
        return tap.read(text) if start["tap"] else _json(text, start.start("json"))
    except RecursionError:
        raise InputError("the report is nested too deeply; check what wrote it") from None


def _xml(text: str, written: int) -> Report:
    first = re.search(r"<([A-Za-z][\w-]*)", text)
    tag = first[1].lower() if first else ""
    if tag in _OTHER_XML:
        raise UnknownFormatError(f"the XML has {describe(tag)}: it is {_OTHER_XML[tag]}")
    unknown = UnknownFormatError(f"the XML has {describe(tag)}")
    if tag and not tag.startswith("test") and not xml_text.OPENING.search(text):
        raise unknown
    root = xml_text.parse(text)
    if not len(root):
        raise InputError("the XML has no element; is the report cut short?")
    reports = [_XML_READERS[each.tag](each, written) for each in root if each.tag in _XML_READERS]
    rest = Element(root.tag)
    rest.extend([each for each in root if each.tag not in _XML_READERS])
    if any(each.tag in ("testsuites", "testsuite", "testcase") for each in rest.iter()):
        reports.append(junit.read(rest, written))
    if not reports:
        raise unknown
    return Report(
        [case for report in reports for case in report.cases],
        max((report.at for report in reports if report.at), default=None),
        [notice for report in reports for notice in report.notices],
    )


def _json(text: str, start: int) -> Report | None:
    decoder = json.JSONDecoder(strict=False)
    try:
        first, end = decoder.raw_decode(text, start)
    except (ValueError, RecursionError):
        if re.compile(r'\{\s*"(?:reportFormat|results|Time|Action)"').match(text, start):
            raise InputError("not valid JSON; is the report cut short?") from None
        return None
    if "data" in first:  # an occurrence
        return None
    if "Action" in first:
        if "\n" in text[start:end] or text[:start].rstrip().endswith("["):
            raise InputError("Go's events were reformatted; give them as printed, one on each line")
        return go.read(text)
    results = first.get("results")
    if first.get("reportFormat") == "CTRF" or (isinstance(results, dict) and "tests" in results):
        if re.search(r'"results"\s*:', text[end:]):
            raise InputError("more follows the CTRF report; give each report a file of its own")
        return ctrf.read(results)
    for runner, keys in _OTHER_JSON.items():
        if keys <= first.keys():
            raise UnknownFormatError(f"this is the JSON report of {runner}")
    return None
