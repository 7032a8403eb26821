"""The benchmarks still run, at a tiny size. Nothing here judges a time."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from benchmarks import anchors, locate, prompts, remote_growth, sources
from benchmarks.cache import cached
from benchmarks.notes import learn_each, notes
from benchmarks.timing import Row, p99
from meshnode import Node
from meshnode.log import codec, history
from meshnode.log.database import Window
from meshnode.node import core

pytestmark = pytest.mark.slow

TOP = Path(__file__).parent.parent


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def bench(*arguments, **variables):
    tiny = {"SCALE": "0.001", "WITHOUT": "syncthing,loro", "HISTORY": "", "PYTHONPATH": str(TOP)}
    command = [sys.executable, "-m", "benchmarks", *arguments]
    environment = os.environ | tiny | variables
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def table(result):
    assert result.returncode == 0, result.stderr
    return [line.strip("| ").split(" | ") for line in result.stdout.splitlines()[2:]]


def test_the_headline_groups_give_a_ratio_to_each_peer_and_a_chart():
    rows = table(bench("visible", "join", "--chart", "chart.svg"))
    peers = {"git commit, push and pull", "git clone", "the floor"}
    assert peers <= {row[2].partition(":")[0] for row in rows}
    assert all(float(row[3]) > 0 for row in rows)
    labels = {each.text for each in ElementTree.parse("chart.svg").iter()}
    assert peers | {"meshnode", "A new node catches up on 20 notes"} <= labels


@pytest.mark.parametrize(
    ("group", "count"),
    [
        ("growth", 3),
        ("ingest", 1),
        ("queries", 4),
        ("startup", 11),
        ("writes", 6),
        ("http", 2),
        ("lists", 11),
        ("records", 5),
        ("mcp_start", 2),
        ("anchoring", 2),
    ],
)
def test_a_group_prints_its_rows(group, count):
    assert len(table(bench(group))) == count


def test_the_remotes_growth_is_measured_on_a_real_repository(monkeypatch):
    monkeypatch.setenv("SCALE", "0.001")
    held, *others = remote_growth.rows()
    assert held.ratio > 1  # ten small links take more room than their log
    assert [row.ratio > 0 for row in others] == [True] * 7


def test_a_missing_peer_stops_the_run_before_it_starts(tmp_path):
    result = bench("ingest", "visible", WITHOUT="", PATH=str(tmp_path))
    assert (result.returncode, result.stdout) == (1, "")
    assert "apt-get install syncthing" in result.stderr


@pytest.mark.parametrize(
    ("group", "scale", "cause"), [("jion", "1", "no group 'jion'"), ("join", "half", "SCALE must")]
)
def test_wrong_usage_names_its_cause(group, scale, cause):
    result = bench(group, SCALE=scale)
    assert result.returncode == 2
    assert cause in result.stderr


def test_a_row_says_when_its_target_is_missed():
    assert str(Row("m", [2, 3, 4], "peer", [2], 1)).endswith("| 1.5 | 1, missed |")
    assert str(Row("m", [2, 3, 4], "peer", [2], 1.5)).endswith("| 1.5 | 1.5 |")


def test_the_p99_leaves_out_one_sample_in_a_hundred():
    assert (p99(list(range(200, 0, -1))), p99([1, 2])) == (198, 2)


def test_a_cached_folder_is_built_once_for_each_key_and_replaces_the_last():
    built = []
    first, again, second = (cached("name", key, built.append) for key in ("a", "a", "b"))
    assert (first, len(built)) == (again, 2)
    assert list(second.parent.iterdir()) == [second]


@pytest.mark.parametrize(
    "change",
    [
        {"MIGRATIONS": (*core.MIGRATIONS, ["CREATE TABLE later (x)"])},
        {"PROJECTIONS": (*core.PROJECTIONS[:-1], core.PROJECTIONS[-1]._replace(version=99))},
    ],
)
def test_a_change_of_format_changes_the_key_of_the_prepared_nodes(monkeypatch, change):
    before = sources.format_key()
    assert sources.format_key() == before
    for name, value in change.items():
        monkeypatch.setattr(core, name, value)
    assert sources.format_key() != before


def test_the_anchors_benchmark_counts_each_fate_of_a_function(tmp_path):
    first = "def kept(a): return a\ndef edited(): return 1\ndef dropped(): pass\n"
    second = "def kept(a):\n    return (a)\ndef edited(): return 2\n"
    anchors.git(tmp_path, "init", "--quiet")
    for source, name in ((first, "old"), (second, "new")):
        (tmp_path / "a.py").write_text(f"{source}def {name}(x, y): return x.size * y.count\n")
        anchors.git(tmp_path, "add", "a.py")
        anchors.git(tmp_path, "-c", "user.name=A", "-c", "user.email=a@a", "commit", "-qm", name)
    counts = anchors.measure(tmp_path, notes=9, commits=1, seed=0)
    fates = [("kept", False), ("moved", False), ("changed", True), ("removed", True)]
    assert counts == dict.fromkeys(fates, 1)


def test_the_locate_benchmark_asks_before_each_commit_is_known(tmp_path, capsys):
    anchors.git(tmp_path, "init", "--quiet")
    steps = [("Start", "ab"), ("Round prices", "a"), ("Round prices up", "a"), ("Zebra", "b")]
    for subject, files in steps:
        for name in files:
            (tmp_path / f"{name}.py").write_text(subject)
        anchors.git(tmp_path, "add", "*.py")
        anchors.git(tmp_path, "-c", "user.name=A", "-c", "user.email=a@a", "commit", "-qm", subject)
    locate.main([tmp_path])
    assert "| Mean | 0.333 |" in capsys.readouterr().out


def test_four_in_five_prompts_get_their_note_among_200(node):
    cases = prompts.cases()
    prompts.teach(node, cases)
    right, others, _ = prompts.score(node, cases)
    assert (len(cases), right >= 0.8, others < 0.5) == (200, True, True)


def test_notes_stored_in_bulk_are_the_commits_that_learn_makes(tmp_path):
    with Node.init(tmp_path / "a") as one, Node.init(tmp_path / "b") as other:
        for node in (one, other):
            node._log.clock = node.memory._clock = lambda: 0
        learn_each(one, 3)
        for note in notes(3):
            other.memory.learn(note.text, subject=note.subject)
        carried = []
        for node in (one, other):
            with node._log.reading() as db:
                commits, _ = history.page(db, Window(3))
            carried.append([codec.parse(each).events for each in commits])
    assert carried[0] == carried[1]


def test_the_year_has_a_row_for_its_size_and_each_hook_command_and_view():
    assert len(table(bench("year"))) == 22
