"""Compares what is read from other projects' sample reports with what those projects expect.

    python -m benchmarks.reports TEST_REPORTER PUBLISH_ACTION

The folders are checkouts of dorny/test-reporter and EnricoMi/publish-unit-test-result-action. The
first has its counts in Markdown snapshots, and the second beside each sample. Security samples are
left out. Each file that does not agree is printed, with its counts of passed, failed and skipped.
"""

import re
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from meshnode.base import times
from meshnode.base.encodings import decode_text
from meshnode.errors import InputError
from meshnode.memory.importers.reports import formats
from meshnode.memory.importers.reports.cases import Outcome, UnknownFormatError, sum_up

Counts = tuple[int, ...]  # passed, failed, skipped

SECURITY = re.compile(r"xxe|laugh|-sec|entit")


def of_test_reporter(checkout: Path) -> Iterator[tuple[Path, Counts | None]]:
    """Each sample that has a snapshot, with the counts in the snapshot's badge."""
    tests, expected = checkout / "__tests__", {}
    for snapshot in sorted((tests / "__outputs__").glob("*.md")):
        text = snapshot.read_text(encoding="utf-8")
        if name := re.search(r"fixtures/[^\]<|]+", text):
            badge = {word: int(n) for n, word in re.findall(r"(?:-|%20)(\d+)%20(\w+)", text[:200])}
            counts = tuple(badge.get(word, 0) for word in ("passed", "failed", "skipped"))
            expected[tests / name[0]] = counts
    yield from expected.items()
    for path in sorted((tests / "fixtures" / "empty").iterdir()):
        yield path, (0, 0, 0)


def of_publish_action(checkout: Path) -> Iterator[tuple[Path, Counts | None]]:
    """Each sample with the counts of its expected cases, or with None if it should be refused."""
    for path in sorted((checkout / "python" / "test" / "files").rglob("*")):
        if path.suffix not in (".xml", ".trx", ".json") or SECURITY.search(path.name):
            continue
        if path.with_suffix(".exception").exists():
            yield path, None
        elif (results := path.with_suffix(".results")).exists():
            found = Counter(re.findall(r"(?m)^ +result='(\w+)'", results.read_text("utf-8")))
            yield path, (found["success"], found["failure"] + found["error"], found["skipped"])


def judge(path: Path, expected: Counts | None) -> tuple[str, str]:
    """How a file's reading compares with what is expected, and the details."""
    try:
        text = decode_text(path.read_bytes(), formats.could_be_report)
        report = formats.parse(text, times.system_clock())
    except UnknownFormatError as error:
        return "refused by name" if expected else "agree", str(error).partition(",")[0]
    except InputError as error:
        return "differ" if expected else "agree", str(error)
    if report is None:
        return "differ" if expected else "agree", "no report"
    found = Counter(case.outcome for case in report.cases)
    passed = found[Outcome.PASSED] + found[Outcome.FLAKY]
    counts = (passed, found[Outcome.FAILED], found[Outcome.SKIPPED])
    results = sum_up(report, "", None)
    if expected and (expected[1] or not expected[0]) and not (results.failed or results.notices):
        return "red or empty in silence", f"{counts}, expected {expected}"
    return "agree" if counts == expected else "differ", f"{counts}, expected {expected}"


def main(test_reporter: str, publish_action: str) -> None:
    for samples in (of_test_reporter(Path(test_reporter)), of_publish_action(Path(publish_action))):
        verdicts: Counter[str] = Counter()
        for path, expected in samples:
            verdict, detail = judge(path, expected)
            verdicts[verdict] += 1
            if verdict != "agree":
                print(f"  {verdict}: {path.name}: {detail}")
        print(f"{verdicts.total()} files:", ", ".join(f"{n} {k}" for k, n in verdicts.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])
