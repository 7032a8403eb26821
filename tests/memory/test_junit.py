import gzip
import subprocess
import sys
import time
from pathlib import Path

import pytest

from meshnode import InputError
from meshnode.base import times
from meshnode.base.encodings import decode_text
from meshnode.memory.importers.reports import formats

REPORTS = Path(__file__).parent / "reports"


def read(text, modified=None):
    return formats.read(text, modified, times.system_clock())


def sample(name):
    return (REPORTS / f"{name}.xml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("tool", "failed", "passed"),
    [
        (
            "jest",
            {
                "cart adds up in €": "Error: expect(received).toBe(expected) // Object.is equality"
                "\nExpected: 12\nReceived: 11",
                "cart rounds": "TypeError: round is not a function",
            },
            {"starts empty"},
        ),
        (
            "go",
            {
                "shop.example/cart::TestTotal/two_items": "cart_test.go:21: got 11, want 12"
                "\n--- FAIL: TestTotal/two_items (0.00s)",
                "shop.example/stock": "FAIL\tshop.example/stock [setup failed]",
                "shop.example/tax": "tax/rate.go:9:2: undefined: Rate",
            },
            {"shop.example/cart::TestEmpty"},
        ),
        (
            "maven",
            {
                "shop.CartTest::addsUp": "org.opentest4j.AssertionFailedError:"
                " Größe: expected: <12> but was: <11>"
            },
            {"shop.CartTest::startsEmpty"},
        ),
        (
            "nextest",
            {
                "shop::cart::adds_up": "thread 'adds_up' panicked at tests/cart.rs:9:5:"
                "\nassertion `left == right` failed\nleft: 11\nright: 12",
                "shop::cart::recurses": "fatal runtime error: stack overflow",
            },
            {"shop::cart::starts_empty"},
        ),
    ],
)
def test_each_tool_is_read_and_skipped_or_flaky_tests_count_as_neither(tool, failed, passed):
    results = read(sample(tool))
    assert (results.failed, results.passed) == (failed, passed)
    expected = None if tool == "maven" else "2026-03-01T09:30:00Z"
    assert (results.at and times.format_time(results.at)) == expected


def test_what_pytest_itself_writes_is_read():
    Path("test_broken.py").write_text("import no_such_module")
    Path("test_cart.py").write_text(
        "import pytest\n"
        "def test_total(): assert 11 == 12\n"
        "@pytest.mark.xfail\n"
        "def test_later(): assert False\n"
        "class TestEmpty:\n"
        "    def test_size(self): pass\n"
    )
    options = ["--junitxml=report.xml", "--continue-on-collection-errors", "--color=yes"]
    started = times.system_clock()
    environment = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    subprocess.run([sys.executable, "-m", "pytest", *options], capture_output=True, env=environment)
    results = read(Path("report.xml").read_text())
    assert results.failed == {
        "test_broken": "ModuleNotFoundError: No module named 'no_such_module'",
        "test_cart::test_total": "assert 11 == 12",
    }
    assert results.passed == {"test_cart.TestEmpty::test_size", "test_cart.TestEmpty"}
    assert started < results.at < times.system_clock()


def test_the_empty_entries_of_reruns_do_not_hide_the_last_failure():
    case = '<testcase classname="t" name="a">{}</testcase>'
    attempts = case.format("") * 2 + case.format('<failure message="no"/>')
    results = read(f"<testsuite>{attempts}</testsuite>")
    assert (results.failed, results.passed) == ({"t::a": "no"}, set())


def test_a_time_with_no_zone_is_local_from_pytest_and_utc_from_others():
    text = '<testsuite name="{}" timestamp="2026-03-01T09:30:00.5"/>'
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "AHEAD-2")
        time.tzset()
        ahead = read(text.format("cart")).at - read(text.format("pytest")).at
    time.tzset()
    assert ahead == 2 * times.HOUR


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode(),
        lambda text: gzip.compress(f"\n\n{text}".replace("\n", "\r\n").encode("utf-8-sig")),
        lambda text: text.replace("?>", "?><!DOCTYPE testsuite>").encode(),
        lambda text: text.replace("<testsuite ", '<testsuite xmlns="urn:x" ').encode(),
        lambda text: text.replace("Größe", "\x1b[31mGröße\x1b[0m\x00").encode(),
        lambda text: text.encode().replace(b"no carrier", b"no \xff"),
        lambda text: (text + text).encode(),
    ],
)
def test_a_report_means_the_same_however_it_was_saved(save):
    results, plain = read(decode_text(save(sample("maven")))), read(sample("maven"))
    assert (results.failed, results.passed) == (plain.failed, plain.passed)


BOMB = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'<!DOCTYPE a [<!ENTITY e0 "x">{BOMB}]><testsuite name="&e12;"/>', "line 1: a DOCTYPE"),
        ('\n<!DOCTYPE a [<!ENTITY e SYSTEM "mine.txt">]><testsuite>&e;</testsuite>', "2: a DOC"),
        ('<!DOCTYPE a SYSTEM "mine.dtd"><testsuite/>', "a DOCTYPE"),
        ("<testsuite>\n<testcase name='a'/>", "line 2: not valid XML"),
        ("<coverage/>", "the XML has 'coverage'"),
        ("<a>" * 100_000 + "</a>" * 100_000, "the XML has 'a'"),
    ],
    ids=len,
)
def test_what_is_no_plain_report_is_refused_with_its_cause(node, text, message):
    with pytest.raises(InputError, match=message):
        node.memory.ingest_bytes(text.encode())
    assert node.memory.count() == 0
