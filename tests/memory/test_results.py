"""From a report to cautions and back, in a real repository, on durable and ephemeral nodes."""

import os
from pathlib import Path

import pytest

from meshnode import EphemeralNode, InputError, Node
from meshnode.base import times
from meshnode.memory.importers.run_results import MAX_FAILURES
from tests.memory.projects import change, commit_change, report, run_git, start_project
from tests.memory.samples import weights


@pytest.fixture
def node(clock):
    start_project()
    with Node.init(Path(".git/meshnode"), clock=clock) as node:
        yield node


@pytest.fixture(params=["durable", "ephemeral"])
def memory(request, node, serve, clock):
    if request.param == "durable":
        yield node.memory
        return
    running = serve(node)
    token = node.network.invite(addresses=[str(running.address)], ephemeral=True)
    with EphemeralNode(token, clock=clock) as job:
        yield job.memory
    running.close()


@pytest.fixture(params=["dated", "undated"])
def when(request, clock):
    return clock if request.param == "dated" else lambda: None


def blamed(node, since=None, **options):
    result = node.memory.ingest_bytes(report(["login"], **options), since=since)
    return node.memory.broken_by(["login"]).get("login") or result.notices


def test_four_passing_runs_end_a_caution_though_other_files_have_changed(memory, when):
    memory.ingest_bytes(report(["login"], at=when()))
    commit_change("src/cart.py")
    for run in range(4):
        (caution,) = memory.context("src/auth.py").relationships
        assert (caution.target, caution.sources[0].text) == ("login", "assert 1 == 2")
        assert memory.ingest_bytes(report(passed=["login"], at=when(), seconds=run)).added == 1
    assert not memory.context("src/auth.py").relationships
    assert memory.ingest_bytes(report(passed=["login"], at=when(), seconds=5)).added == 0


def test_a_report_counts_once(node, memory, when):
    failing, passing = report(["login"], at=when()), report(passed=["login"], at=when())
    results = [memory.ingest_bytes(each) for each in (failing, failing, passing, passing, failing)]
    assert [each.added for each in results] == [1, 0, 1, 0, 0]
    assert weights(node, "src/auth.py") == {"login": pytest.approx(0.35, abs=0.02)}


def test_a_report_that_comes_again_blames_no_later_change(node, clock):
    failing = report(["login"], at=clock())
    node.memory.ingest_bytes(failing)
    change("src/cart.py")
    assert node.memory.ingest_bytes(failing).duplicates == 1
    assert node.memory.broken_by(["login"]) == {"login": ["src/auth.py"]}


def test_a_pass_that_ends_one_caution_does_not_weaken_another_twice(node, clock):
    for file, confidence in (("a.py", 0.06), ("b.py", 0.8)):
        data = {"task": "login", "files": [file], "confidence": confidence}
        node.memory.ingest({"type": "ci.run.failed", "data": data})
    passing = report(passed=["login"], at=clock())
    assert [node.memory.ingest_bytes(passing).added for _ in range(2)] == [2, 0]


def test_a_failure_from_a_fast_clock_is_still_weakened(node, clock):
    node.memory.ingest_bytes(report(["login"], at=clock() + times.DAY))
    node.memory.ingest_bytes(report(passed=["login"], at=clock()))
    assert weights(node, "src/auth.py")["login"] <= 0.35


def test_an_old_report_says_that_it_is_old(node, clock):
    assert blamed(node, at=clock() - 90 * times.DAY) == (
        "The report is from 90d ago, and weighs as such.",
    )


def test_thousands_of_passes_write_only_what_weakens_a_caution(node, memory, clock):
    memory.ingest_bytes(report(["t7"], at=clock()))
    memory.ingest_bytes(report(passed=[f"t{n}" for n in range(5000)], at=clock()))
    assert node.memory.count() == 2


def test_a_mass_failure_keeps_a_sample_from_every_module(node):
    tests = [f"big::t{n}" for n in range(3000)] + ["small::t"]
    result = node.memory.ingest_bytes(report(tests))
    assert result.added == MAX_FAILURES
    assert result.notices == ("3,001 tests failed; 20 of them are kept.",)
    assert "one of 3,001 failures" in str(node.memory.context("small::t"))


def test_a_module_that_failed_to_load_is_cleared_by_its_tests(node):
    node.memory.ingest_bytes(report(["tests.test_auth"]))
    case = '<testcase classname="tests.test_auth.TestLogin" name="test_it"/>'
    assert node.memory.ingest_bytes(f"<testsuite>{case}</testsuite>".encode()).added == 1


def test_a_name_past_the_limit_still_fails_and_passes(node):
    name = "test[" + "é " * 2000 + "]"
    assert node.memory.ingest_bytes(report([name])).added == 1
    assert node.memory.ingest_bytes(report(passed=[name])).added == 1


def test_uncommitted_changes_win_over_the_last_commit_from_any_folder(node):
    change("src/cart.py", "src/né w.py", "coverage.xml", "src/x.pyc")
    os.utime("src/auth.py", (0, 0))
    os.chdir("src")
    assert blamed(node) == ["src/cart.py", "src/né w.py"]


def test_what_a_run_leaves_behind_is_no_change(node):
    change("report.xml", ".coverage")
    assert blamed(node) == ["src/auth.py"]


def test_since_leaves_out_what_the_other_branch_has_gained(node):
    run_git("branch", "topic")
    commit_change("theirs.py")
    run_git("switch", "topic")
    commit_change("one.py")
    run_git("mv", "src/cart.py", "src/basket.py")
    assert blamed(node, "main") == ["one.py", "src/basket.py"]


def test_a_merge_is_blamed_for_what_it_brought_in(node):
    run_git("switch", "-c", "topic")
    commit_change("one.py")
    commit_change("two.py")
    run_git("switch", "main")
    run_git("merge", "--no-ff", "topic", "-m", "Merge")
    assert blamed(node) == ["one.py", "two.py"]


def test_of_a_sweep_only_the_files_that_the_failure_names_are_blamed(node):
    commit_change(*(f"lib/part{n}.py" for n in range(30)), "lib/RateLimit.py")
    assert "names none of them" in blamed(node)[0]
    assert blamed(node, error="rate_limit in lib/part3.py") == ["lib/RateLimit.py", "lib/part3.py"]


@pytest.mark.parametrize("since", ["nowhere", "--output=x", "HEAD:src"])
def test_an_unknown_commit_is_refused(node, since):
    with pytest.raises(InputError, match="git knows no commit"):
        blamed(node, since)
    assert node.memory.count() == 0


def test_it_says_why_no_file_is_blamed(node, tmp_path, new_node):
    assert blamed(node, "HEAD") == ("No file is blamed: nothing has changed since 'HEAD'.",)
    run_git("clone", "--depth=1", Path.cwd().as_uri(), str(tmp_path / "shallow"))
    os.chdir(tmp_path / "shallow")
    assert "fetch a depth of 2" in blamed(new_node("b"))[0]
    (tmp_path / "plain").mkdir()
    os.chdir(tmp_path / "plain")
    assert "no repository" in blamed(new_node("c"))[0]
    run_git("init")
    assert "changes a file" in blamed(new_node("d"))[0]
