"""Failures over several runs: which blame they keep, and what a removed test leaves behind."""

import os
from pathlib import Path

import pytest

from meshnode import EphemeralNode
from meshnode.base import times
from tests.memory.projects import change, report, run_git
from tests.memory.test_failures import LOGIN, add_tests, run_pytest, team

__all__ = ["team"]


def run_tests(clone, has_report, *arguments):
    """Runs pytest, and records either its report or its output."""
    if not has_report:
        return run_pytest(clone, *arguments)
    path = clone.team.folder / "report.xml"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clone, "ran", lambda *_: None)
        run_pytest(clone, f"--junitxml={path}", *arguments)
    clone.team.now = times.system_clock()
    clone.node.memory.ingest_files(path)
    return clone.team.sync()


def blamed(clone):
    return sorted(line.removeprefix("- ").partition(" breaks")[0] for line in clone.told())


@pytest.mark.parametrize("has_report", [True, False])
def test_known_failures_keep_their_blame_and_a_new_one_gets_its_own(team, has_report):
    ann, bob = team
    add_tests(ann)
    Path("tests/test_sums.py").write_text("from src import cart\ndef test_sum():\n    cart.N\n")
    Path("src/cart.py").write_text("N = 1\n")
    ann.git("add .", "commit -m Sums")
    Path("src/auth.py").write_text("def status():\n    return object()\n")
    ann.git("commit -am Break", "push")
    run_tests(ann, has_report)
    change("src/views.py")
    run_tests(ann, has_report)
    (line,) = ann.told()
    assert line.startswith("- src/auth.py breaks 9 tests")
    assert line.endswith("on main)")
    assert ann.told("src/views.py") == bob.told("src/views.py") == []

    ann.git("clean -f src")
    Path("src/cart.py").write_text("")
    run_tests(ann, has_report)
    assert blamed(ann) == ["src/auth.py", "src/cart.py"]
    (line,) = ann.told("src/cart.py")
    assert line.startswith('- breaks tests.test_sums::test_sum: "AttributeError')
    assert "breaks 9 tests" in ann.told("src/auth.py")[0]


@pytest.mark.parametrize("between", ["another error", "a pass", "another branch"])
def test_a_failure_is_new_after_a_pass_or_with_another_error_or_history(team, between):
    ann, _ = team
    ann.git("switch -c topic")
    ann.commit()
    ann.ingest([LOGIN])
    if between == "a pass":
        ann.commit()
        ann.ingest(passed=[LOGIN])
    elif between == "another branch":
        ann.git("switch main")
    ann.commit("src/cart.py")
    ann.ingest([LOGIN], error="assert 1 == 3" if between == "another error" else "assert 1 == 2")
    assert blamed(ann) == ["src/cart.py"]


def test_uncommitted_blame_is_kept_until_the_change_is_thrown_away(team):
    ann, _ = team
    ann.git("status")
    change("pom.xml")
    ann.ingest([LOGIN])
    change("src/cart.py", "pom.xml")
    ann.ingest([LOGIN])
    assert blamed(ann) == ["pom.xml"]
    ann.git("restore pom.xml")
    ann.ingest([LOGIN])
    assert blamed(ann) == ["src/cart.py"]


def test_a_mass_failure_keeps_its_blame_and_its_report_counts_once(team):
    ann, _ = team
    tests = [f"suite::case_{number}" for number in range(10, 40)]
    ann.commit()
    ann.ingest(tests[5:])
    ann.commit("src/cart.py")
    assert ann.node.memory.ingest_bytes(report(tests)).added == 20
    assert ann.node.memory.ingest_bytes(report(tests)).added == 0
    assert ann.told()[0].startswith("- src/auth.py breaks 30 tests")
    assert ann.told("src/cart.py") == []


def test_later_commits_in_shallow_jobs_are_not_blamed(team, serve, monkeypatch, tmp_path):
    ann, _ = team
    running = serve(ann.node)
    token = ann.node.network.invite(addresses=[str(running.address)], ephemeral=True)
    for number, file in enumerate(["src/auth.py", "src/cart.py", "src/auth.py", "pom.xml"]):
        ann.commit(file)
        ann.commit(file)
        ann.git("push")
        job = tmp_path / f"job{number}"
        run_git("clone", "--depth=2", (tmp_path / "origin").as_uri(), str(job))
        os.chdir(job)
        run_git("switch", "--detach")
        with monkeypatch.context() as patch, EphemeralNode(token, clock=ann.team.clock) as node:
            patch.setenv("GITHUB_REF_NAME", "main")
            node.memory.ingest_bytes(report([LOGIN], (), ann.team.clock()))
        assert blamed(ann) == ["src/auth.py"]
    running.close()


PYTHON = "class TestCart:\n    def test_old(self): ...\n"
GO = "func TestOld(t *testing.T) {}\n"
DEFINITIONS = [
    ("tests/test_cart.py", PYTHON, "tests.test_cart.TestCart::test_old[1]", "test_old"),
    ("tests/test_cart.py", PYTHON, "tests.test_cart.TestCart::test_old", "TestCart"),
    ("cart/cart_test.go", GO, "shop.example/cart::TestOld/two_items", "TestOld"),
    ("src/test/shop/CartTest.java", "void addsUp() {}\n", "shop.CartTest::addsUp()", "addsUp"),
    ("cart.test.js", "it('adds up', () => {})\n", "cart adds up", "adds up"),
]


def fail_in(clone, file, source, test):
    clone.git("status")
    change(file)
    Path(file).write_text(source)
    clone.git("add .", "commit -m Test", "push")
    clone.commit()
    clone.git("push")
    clone.ingest([test])


@pytest.mark.parametrize("is_deleted", [True, False])
@pytest.mark.parametrize(("file", "source", "test", "name"), DEFINITIONS)
def test_a_removed_test_is_resolved_and_one_left_out_is_not(
    team, file, source, test, name, is_deleted
):
    ann, bob = team
    fail_in(ann, file, source, test)
    for each in team:  # Bob's clone does not have the test yet
        each.ingest(passed=[test.replace(name, "other")])
    assert ann.states() == ["open"]
    if is_deleted:
        Path(file).unlink()
    else:
        Path(file).write_text(f"# was {name}\n{source.replace(name, f'{name}2')}")
    ann.git("commit -am Mend", "push")
    ann.ingest(passed=["other"])
    bob.git("pull")
    assert ann.told() == bob.told() == ann.told(file) == ann.told("src/auth.py") == []


def test_a_test_that_moves_and_keeps_its_name_or_was_never_found_stays_open(team):
    ann, _ = team
    fail_in(ann, "cart/cart_test.go", GO, "shop.example/cart::TestOld")
    ann.ingest(["shop.example/cart::TestGenerated"])
    ann.git("mv cart/cart_test.go cart/sums_test.go", "commit -m Move")
    ann.ingest(passed=["other"])
    assert ann.states() == ["open", "open"]


OUTPUTS = {
    "pytest": (
        "___ test_a ___\nE   rare\n_ TestB.test_b[x y] _\nE   usual\n--- Captured stdout call ---\n"
        "E   noise\n___ test_a ___\nE   usual\n=== short test summary info ===\n"
        "FAILED test_1.py::test_a - r...\nFAILED test_1.py::TestB::test_b[x y]\n"
        "FAILED test_2.py::test_a\n"
    ),
    "pytest --tb=no": "FAILED test_1.py::test_a - usual\nFAILED test_1.py::test_b - rare\n",
    "go test": (
        "--- FAIL: TestA (0.00s)\n    a_test.go:5: usual\n"
        "--- FAIL: TestB (0.00s)\n    a_test.go:9: rare\nFAIL\n"
    ),
    "go test -v": (
        "=== RUN   TestA\n    a_test.go:5: usual\n--- FAIL: TestA (0.00s)\n"
        "=== RUN   TestB\n    a_test.go:9: rare\n--- FAIL: TestB (0.00s)\nFAIL\n"
    ),
    "cargo test": (
        "test m::a ... FAILED\ntest m::b ... FAILED\n---- m::a stdout ----\nError: usual\n"
        "---- m::b stdout ----\nError: rare\nfailures:\n"
    ),
    "python -m unittest": (
        "FAIL: test_a (m.T.test_a)\n-----\nAssertionError: usual\n=====\n"
        "FAIL: test_b (m.T.test_b)\n-----\nAssertionError: rare\n-----\nRan 2 tests in 0.1s\n"
    ),
    "jest": "  ● cart adds\n\n    Error: usual\n\n  ● cart sums\n\n    Error: rare\n",
}


@pytest.mark.parametrize("command", OUTPUTS)
def test_a_command_s_failure_quotes_the_error_of_one_test(team, command):
    ann, _ = team
    ann.commit()
    ann.ran(command, False, OUTPUTS[command])
    quotation = ann.told()[0].split('"')[1]
    assert quotation.rpartition(": ")[2] == "usual"
    assert "rare" not in quotation
