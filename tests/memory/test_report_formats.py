import gzip
import json
import time
from pathlib import Path

import pytest

from meshnode import InputError
from meshnode.base import times
from meshnode.base.dates import parse_time
from meshnode.memory.importers.excerpts import excerpt_failure, files_named
from meshnode.memory.importers.reports import formats

TRX = """<TestRun xmlns="http://microsoft.com/schemas/VisualStudio/TeamTest/2010">
<Times finish="2026-03-01T10:30:00.1234567+01:00"/><Results>
<UnitTestResult testId="1" testName="Shop.Till.Opens" outcome="Passed"/>
<UnitTestResult testId="1" testName="Waits" outcome="NotExecuted"/>
<UnitTestResult testId="1" testName="Sums" outcome="Failed"><InnerResults>
 <UnitTestResult testId="1" testName="Sums(1.5)" outcome="Failed"><Output><ErrorInfo>
 <Message>off by 1 €</Message>
 <StackTrace> at Shop.Till.Sums() in C:\\shop\\Till.cs:line 9</StackTrace>
 </ErrorInfo></Output></UnitTestResult></InnerResults></UnitTestResult></Results>
<TestDefinitions><UnitTest id="1"><TestMethod className="Shop.Till, Shop"/></UnitTest>
</TestDefinitions><ResultSummary outcome="Failed"><Counters failed="1"/></ResultSummary>
</TestRun>"""
FAILURE = """<failure><message>off by 1 €</message>
<stack-trace>at Shop.Till.Sums() in C:\\shop\\Till.cs:line 9</stack-trace></failure>"""
NUNIT3 = f"""<test-run failed="1"><test-suite fullname="Shop.Till" result="Failed" site="Child">
<failure><message>One or more child tests had errors</message></failure>
<test-case fullname="Shop.Till.Opens" classname="Shop.Till" result="Passed"/>
<test-case fullname="Shop.Till.Waits" classname="Shop.Till" result="Inconclusive"/>
<test-case fullname="Shop.Till.Sums(1.5)" classname="Shop.Till" result="Failed">{FAILURE}
</test-case></test-suite></test-run>"""
NUNIT2 = f"""<test-results failures="1"><test-suite name="Till" success="False"><results>
<test-case name="Shop.Till.Opens" executed="True" success="True"/>
<test-case name="Shop.Till.Waits" executed="False"/>
<test-case name="Shop.Till.Sums(1.5)" executed="True" success="False">{FAILURE}</test-case>
</results></test-suite></test-results>"""
XUNIT = f"""<assemblies><assembly name="/bin/Shop.dll" failed="1"><errors/><collection>
<test name="Shop.Till.Opens" type="Shop.Till" result="Pass"/>
<test name="Shop.Till.Waits" type="Shop.Till" result="Skip"/>
<test name="Shop.Till.Sums(1.5)" type="Shop.Till" result="Fail">{FAILURE}</test>
</collection></assembly></assemblies>"""
TAP = """TAP version 14
# Subtest: till
    ok 1 - opens \\# 1
    not ok 2 - waits # TODO later
    not ok 3 - sums
      ---
      location: '/shop/till.test.js:2:22'
      error: |-
        off by 1 €
        not ok 9 - quoted
      ...
    1..3
not ok 1 - till
1..1
"""
BATS = "1..2\nnot ok 1 sums\n# (in test file test/till.bats, line 4)\n# off by 1\nok 2 opens\n"
CTRF = json.dumps(
    {
        "results": {
            "tests": [
                {"name": "opens", "suite": ["till"], "status": "passed"},
                {"name": "rings", "suite": "till", "status": "passed", "flaky": True},
                {"name": "waits", "status": "pending"},
                {"name": "sums", "status": "failed", "message": "off by 1", "filePath": "t.ts"},
            ]
        }
    },
    indent=1,
)


def go(*events):
    keys = ("Action", "Test", "Output")
    lines = ({"Package": "shop", **dict(zip(keys, each, strict=False))} for each in events)
    return "".join(f"{json.dumps(line)}\n" for line in lines)


GO = go(
    ("pass", "TestOpens"),
    ("skip", "TestWaits"),
    ("output", "TestSums/two", "    till_test.go:9: off by 1\n"),
    ("fail", "TestSums/two"),
    ("fail", "TestSums"),
    ("fail",),
)
DOTNET = ("Shop.Till::Sums(1.5)", "off by 1 €", "C:/shop/Till.cs", "Shop.Till::Opens", 2)
RED = {
    TRX: DOTNET,
    NUNIT3: DOTNET,
    NUNIT2: DOTNET,
    XUNIT: DOTNET,
    TAP: (
        "till::sums",
        "off by 1 €\nnot ok 9 - quoted",
        "/shop/till.test.js",
        "till::opens # 1",
        2,
    ),
    BATS: ("sums", "(in test file test/till.bats, line 4)\noff by 1", "test/till.bats", "opens", 2),
    GO: ("shop::TestSums/two", "till_test.go:9: off by 1", "till_test.go", "shop::TestOpens", 2),
    CTRF: ("sums", "off by 1", "t.ts", "till::opens", 3),
}


def read(text, modified=None):
    return formats.read(text, modified, times.system_clock())


def case(name, inside="", group="shop.Till"):
    return f'<testcase classname="{group}" name="{name}">{inside}</testcase>'


def suite(*cases, name="till", more=""):
    return f'<testsuite name="{name}" {more}>{"".join(cases)}</testsuite>'


def stored_failures(node):
    failures = (each["data"] for each in node.export() if each["type"] == "ci.run.failed")
    return {each["task"]: each["error"] for each in failures}


FAILED = '<failure message="no"/>'


@pytest.mark.parametrize("text", RED, ids=len)
def test_each_format_gives_its_failure_with_cause_and_file_its_pass_and_its_count(text):
    task, error, file, passed, ran = RED[text]
    results = read(text)
    assert (results.failed, results.files) == ({task: error}, {task: [file]})
    assert (results.passed - {"till"}, results.ran, results.notices) == ({passed}, ran, [])


@pytest.mark.parametrize("text", RED, ids=len)
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.encode("utf-8-sig")),
        lambda text: f"\n> shop test\n> a && b <c\n\n{text}\nnpm ERR! a && b <c\n".encode(),
    ],
)
def test_each_format_is_stored_the_same_however_it_was_saved(node, text, save):
    node.memory.ingest_bytes(save(text))
    assert stored_failures(node) == {RED[text][0]: RED[text][1]}


@pytest.mark.parametrize("text", [*RED, suite(case("a"), case("b", FAILED))], ids=len)
def test_a_report_cut_anywhere_is_refused_or_gives_a_failure_or_a_notice(text):
    for end in range(1, len(text)):
        try:
            results = read(text[:end])
        except InputError:
            continue
        assert results is None or results.failed or results.notices, text[:end]


@pytest.mark.parametrize(
    ("red", "task", "cause", "green"),
    [
        (suite(case("a"), "<error>db is down</error>"), "till", "db is down", suite(case("a"))),
        (suite(case("a"), more='errors="2"'), "till", "counts 2 failures", suite(case("a"))),
        ('<testsuites failures="1"/>', "test run", "counts 1 failure", suite(case("a"))),
        (
            suite(case("a.ts", "<error>bad import</error>", "Test suite failed to run")),
            "a.ts",
            "bad import",
            suite(case("a"), name="a.ts"),
        ),
        ("1..3\nok 1\nSegmentation fault\n", "test run", "Segmentation fault", "1..1\nok 1"),
        ("ok 1\nBail out! db is down\n", "test run", "db is down", "1..1\nok 1"),
        (
            "# shop\n./till.go:3:1: undefined: x\n" + go(("start",), ("fail",)),
            "shop",
            "undefined: x",
            go(("pass", "TestA"), ("pass",)),
        ),
        (
            '{"ImportPath":"shop [shop.test]","Action":"build-output","Output":"undefined: x"}\n'
            '{"Action":"fail","Package":"shop","FailedBuild":"shop [shop.test]"}',
            "shop",
            "undefined: x",
            go(("pass", "TestA"), ("pass",)),
        ),
        (
            '<TestRun><ResultSummary outcome="Failed"><RunInfos><RunInfo outcome="Error">'
            "<Text>host crashed</Text></RunInfo></RunInfos></ResultSummary></TestRun>",
            "test run",
            "host crashed",
            '<TestRun><Results><UnitTestResult testName="a" outcome="Passed"/></Results></TestRun>',
        ),
        (
            f'<assembly name="Shop.dll"><errors><error>{FAILURE}</error></errors></assembly>',
            "Shop.dll",
            "off by 1",
            '<assembly name="Shop.dll"><test name="a" result="Pass"/></assembly>',
        ),
        ('{"results":{"summary":{"failed":1},"tests":[]}}', "test run", "counts 1", "1..1\nok"),
    ],
    ids=len,
)
def test_a_run_that_fails_outside_any_test_is_told_and_ends_with_a_pass(red, task, cause, green):
    results = read(red)
    assert list(results.failed) == [task]
    assert cause in results.failed[task]
    assert results.notices == [f"'{task}' failed as a whole, outside any test."]
    assert task in read(green).passed


@pytest.mark.parametrize("text", ['[{"Action": "fail"}]', '{\n"Action": "fail"\n}'])
def test_go_events_that_are_not_one_on_each_line_are_refused(text):
    with pytest.raises(InputError, match="reformatted"):
        read(text)


def test_a_failure_with_no_account_of_its_own_gets_the_error_in_its_suites_output():
    output = "<system-out>starting\nImportError: no till\ndone</system-out>"
    results = read(suite(case("a", '<error message="exited with error code 1"/>'), output))
    assert results.failed == {"shop.Till::a": "ImportError: no till"}


def test_a_go_test_that_never_ends_fails_with_its_package():
    results = read(go(("run", "TestA"), ("output", "", "panic: test timed out\n"), ("fail",)))
    assert results.failed == {"shop::TestA": "panic: test timed out"}


@pytest.mark.parametrize(
    "text",
    ["<testsuites/>", suite(case("a", "<skipped/>")), "1..0", "<TestRun/>", go(("skip",))],
    ids=len,
)
def test_a_report_in_which_no_test_ran_says_so(node, text):
    (notice,) = node.memory.ingest_bytes(text.encode()).notices
    assert notice.startswith("No test ran")


@pytest.mark.parametrize(
    ("name", "entries", "is_failed"),
    [
        ("pays by card", [FAILED, ""], True),
        ("pays", [FAILED, "", ""], True),
        ("pays", ["", FAILED, ""], True),
        ("pays", [FAILED, "<skipped/>"], True),
        ("pays()", [FAILED, FAILED, ""], False),
    ],
)
def test_a_repeated_name_is_a_retry_only_for_a_function_that_at_last_passes(
    name, entries, is_failed
):
    results = read(suite(*(case(name, each) for each in entries)))
    assert (bool(results.failed), bool(results.notices)) == (is_failed, not is_failed)
    assert not results.passed


def test_only_a_go_test_is_left_out_for_its_subtest():
    names = ("GET /a", "GET /a/b", "TestA", "TestA/x/y")
    results = read(suite(*(case(name, FAILED, "") for name in names), name=""))
    assert set(results.failed) == {"GET /a", "GET /a/b", "TestA/x/y"}


def test_node_tests_go_by_their_suites_and_a_todo_test_does_not_fail():
    todo = case("waits", f'<skipped type="todo"/>{FAILED}', "test")
    red = read(suite(suite(case("sums", FAILED, "test"), name="cash"), todo, more='failures="2"'))
    assert set(red.failed) == {"till > cash::sums"}
    assert not read(suite(todo, more='failures="1"')).failed
    other = read(suite(case("sums", "", "test"), name="stock")).passed
    assert {"stock::sums", "test::sums"} <= other
    assert "till > cash::sums" not in other


@pytest.mark.parametrize("zone", ["WEST8", "EAST-9"])
def test_a_time_with_no_zone_is_read_so_that_it_falls_just_before_the_writing(zone):
    at = parse_time("2026-03-01T12:00:00Z")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", zone)
        time.tzset()
        clocks = (time.localtime(at / times.SECOND), time.gmtime(at / times.SECOND))
        stamps = [time.strftime('timestamp="%Y-%m-%dT%H:%M:%S"', clock) for clock in clocks]
        found = [read(suite(more=stamp), at + times.MINUTE).at for stamp in stamps]
    time.tzset()
    assert found == [at, at]


NOISE = "".join(f"step {n}\n" for n in range(9))
FRAMES = "".join(f'  File "f{n}.py", line 1, in g\n    g()\n    ^^^\n' for n in range(9))
TRACEBACK = f"Traceback (most recent call last):\n{FRAMES}"


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        (f"{TRACEBACK}KeyError: 1\n\nDuring handling:\n\n{TRACEBACK}till.Shut: late", "Shut: late"),
        (f"Wrapped\n{NOISE}Caused by: Outer\n\tat a.B(B.java:1)\nCaused by: Inner", "by: Inner"),
        (f"{NOISE}thread 'a' panicked at src/a.rs:1:1:\nno stock", "no stock"),
        ("".join(f"a_test.go:{n}: log\n" for n in range(9)) + "a_test.go:20: got 1", "got 1"),
        (f"{NOISE}TypeError: x is null", "x is null"),
        (f"Error [ERR_TEST_FAILURE]: x\n{NOISE}  cause: Shut: late\n", "Shut: late"),
    ],
    ids=len,
)
def test_an_excerpt_keeps_the_cause_however_late_it_comes(description, cause):
    assert cause in excerpt_failure(description)


def test_the_files_of_libraries_are_not_named():
    trace = 'at f (/a/node_modules/x.js:1:1)\nat g (file:///a/b.js:2:1)\nFile "c.py", line 3'
    assert files_named(trace) == ["/a/b.js", "c.py"]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ('{"stats": {}, "tests": []}', "Mocha"),
        ('{"numTotalTests": 1, "testResults": []}', "Jest"),
        ('[{"keyword": "Feature", "elements": []}]', "Cucumber"),
        ('<?xml version="1.0"?><testng-results/>', "TestNG"),
        ("<!DOCTYPE html><html><br></html>", "a web page"),
        ("=== 2 failed in 0.1s ===", "plain text"),
    ],
)
def test_a_format_that_is_not_read_is_refused_by_name(node, text, name):
    with pytest.raises(InputError, match=f"{name}.*not supported; have the runner write JUnit"):
        node.memory.ingest_bytes(text.encode())


@pytest.mark.parametrize(
    "text",
    [
        "<testsuite>" * 5000 + "</testsuite>" * 5000,
        "".join(f"{' ' * depth}ok\n" for depth in range(1500, -1, -1)),
    ],
    ids=len,
)
def test_a_report_that_is_nested_too_deeply_is_refused(text):
    with pytest.raises(InputError, match="nested too deeply"):
        read(text)


def test_stray_bytes_and_half_characters_in_a_test_do_not_lose_its_failure(node):
    node.memory.ingest_bytes(b"1..1\nnot ok 1 a\n# got \xff\n")
    node.memory.ingest_bytes(CTRF.replace("off by 1", "cut \\ud83d").encode())
    assert stored_failures(node) == {"a": "got \ufffd", "sums": "cut \ufffd"}


def test_a_folder_gives_its_reports_at_any_depth_and_nothing_else(node):
    Path("out/unit").mkdir(parents=True)
    with pytest.raises(InputError, match="out holds no test report"):
        node.memory.ingest_files("out")
    Path("out/unit/a.trx").write_text(TRX, encoding="utf-8")
    Path("out/b.tap").write_text(BATS)
    Path("out/b.txt").write_text("1..1\nnot ok 1 copy")
    Path("out/coverage.xml").write_text("<coverage/>")
    Path("out/edit.json").write_text('{"type": "agent.file_edit", "data": {"file": "a.py"}}')
    Path("out/cut.xml").write_text("<testsuite><testc")
    with pytest.raises(InputError, match=r"cut\.xml: line 1: not valid XML"):
        node.memory.ingest_files("out")
    Path("out/cut.xml").unlink()
    result = node.memory.ingest_files("out")
    assert (result.added, set(stored_failures(node))) == (2, {"sums", "Shop.Till::Sums(1.5)"})
    skipped = [each.partition(":")[0] for each in result.notices if each.startswith("Skipped")]
    assert skipped == ["Skipped out/coverage.xml", "Skipped out/edit.json"]
