"""What agents are told of failed tests, with real clones and a node in each."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from meshnode import EphemeralNode, Node
from meshnode.agents import hooks
from meshnode.base import git, times
from meshnode.memory import outcomes
from tests.memory.projects import change, commit_change, report, run_git, start_project
from tests.support.nodes import enrol, exchange_all

LOGIN = "tests.test_auth::test_login"
RED = "FAILED tests/test_auth.py::test_login - assert 401 == 200\n1 failed in 0.1s\n"


class Clone:
    """A teammate's clone. Each method moves this process there."""

    def __init__(self, name, team):
        self.top, self.team = team.folder / name, team
        run_git("clone", str(team.folder / "origin"), str(self.top))
        os.chdir(self.top)
        self.node = Node.init(self.top / ".git/meshnode", name=name, clock=team.clock)
        self.conversations = 0

    def git(self, *commands):
        os.chdir(self.top)
        for command in commands:
            run_git(*command.split())

    def commit(self, file="src/auth.py"):
        os.chdir(self.top)
        commit_change(file)

    def ingest(self, failed=(), passed=(), **options):
        os.chdir(self.top)
        self.node.memory.ingest_bytes(report(failed, passed, self.team.clock(), **options))
        self.team.sync()

    def ran(self, command, passed=True, output="", task=None):
        os.chdir(self.top)
        result = self.node.memory.record_run(
            task or command, passed=passed, output=output, command=command
        )
        self.team.sync()
        return result

    def told(self, file=None):
        """What a new conversation is told at its start, or on reading a file."""
        self.conversations += 1
        event = {"cwd": str(self.top), "session_id": str(self.conversations), "tool_name": "Read"}
        event["hook_event_name"] = "PostToolUse" if file else "SessionStart"
        event["tool_input"] = {"file_path": str(self.top / (file or ""))}
        answer = hooks.answer(json.dumps(event).encode(), None)
        text = json.loads(answer)["hookSpecificOutput"]["additionalContext"] if answer else ""
        return [line for line in text.splitlines() if line.startswith("- ")]

    def states(self):
        """How the failures of src/auth.py stand. The briefing must have all the open ones."""
        os.chdir(self.top)
        memory = self.node.memory
        states = [each.state for each in memory.hint("src/auth.py").topics[0].relationships]
        briefing = str(memory.briefing())
        assert briefing.count("breaks") - briefing.count("not yet in") == states.count("open")
        return states


class Team:
    def __init__(self, folder):
        self.folder, self.clones = folder, []
        self.now = times.system_clock() - times.HOUR  # hooks have the machine's clock

    def clock(self):
        self.now += times.SECOND
        return self.now

    def sync(self):
        exchange_all([each.node for each in self.clones])


@pytest.fixture
def team(tmp_path, monkeypatch):
    for name in ("GITHUB_HEAD_REF", "GITHUB_REF_NAME"):
        monkeypatch.delenv(name, raising=False)
    start_project()
    commit_change("CHANGES.rst", "src/cart.py")
    run_git("clone", "--bare", ".", str(tmp_path / "origin"))
    team = Team(tmp_path)
    team.clones += [Clone("ann", team), Clone("bob", team)]
    enrol(*(each.node for each in team.clones))
    team.sync()
    yield team.clones
    for each in team.clones:
        each.node.close()


def run_pytest(clone, *arguments):
    command = [sys.executable, "-B", "-m", "pytest", "-p", "no:cacheprovider", *arguments]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    ended = subprocess.run(command, cwd=clone.top, env=environment, capture_output=True, text=True)
    return clone.ran(shlex.join(command), ended.returncode == 0, ended.stdout + ended.stderr)


def add_tests(clone):
    clone.git("status")
    Path("src/auth.py").write_text("def status():\n    return 200\n")
    Path("tests").mkdir()
    Path("tests/test_auth.py").write_text(
        "import pytest\nfrom src import auth\n@pytest.mark.parametrize('n', range(9))\n"
        "def test_login(n):\n    assert auth.status() == 200\ndef test_other():\n    pass\n"
    )
    clone.git("add .", "commit -m Test", "push")


@pytest.mark.parametrize("has_report", [True, False])
def test_an_uncommitted_typo_is_one_line_for_its_author_until_one_pass(team, has_report):
    ann, bob = team
    add_tests(ann)
    bob.git("pull")
    ann.git("status")
    Path("src/auth.py").write_text("def status():\n    return stauts\n")
    change("CHANGES.rst", "src/cart.py")
    run_pytest(ann, "--junitxml=report.xml", *["-x", "-k", "login"] * has_report)
    if has_report:
        run_pytest(ann, "--junitxml=report.xml")
        ann.node.memory.ingest_files("report.xml")
        ann.team.now = times.system_clock()
        ann.team.sync()

    lines = ann.told("src/auth.py")
    assert len(lines) == len(ann.told()) == 1, lines
    assert all(part in lines[0] for part in ("breaks 9 tests", "stauts", "uncommitted work"))
    assert ann.told("CHANGES.rst") == ann.told("src/cart.py") == bob.told() == []
    (line,) = bob.told("src/auth.py")
    assert line.startswith("- not in your tree: in ann's uncommitted work on main, breaks 9 tests")

    ann.git("status")
    Path("src/auth.py").write_text("def status():\n    return 100 + 100\n")
    run_pytest(ann, "-k", "other")
    assert "breaks 9 tests" in ann.told("src/auth.py")[0]
    run_pytest(ann, "-q")
    for each in team:
        assert each.told() == []
        assert each.told("src/auth.py") == ["- has broken before, so run: tests.test_auth"]
        assert "stauts" not in str(each.node.memory.context("src/auth.py"))
        assert {hit.standing for hit in each.node.memory.search("stauts")} == {"resolved"}


def test_a_syntax_error_blames_its_own_file_and_a_usage_error_none(team):
    ann, _ = team
    add_tests(ann)
    Path("src/auth.py").write_text("def status(:\n")
    change("src/cart.py", "tests/test_auth.py")
    assert "before it ran any test" in run_pytest(ann, "--no-such-option").notices[0]
    assert ann.told() == []
    run_pytest(ann)
    run_pytest(ann, "-x")
    (line,) = ann.told()
    assert line.startswith("- src/auth.py breaks the test run")
    assert "SyntaxError" in line
    assert 'File "src/auth.py"' in line
    Path("src/auth.py").write_text("def status():\n    return 100 + 100\n")
    run_pytest(ann, "-k", "other")
    assert ann.told() == []


def test_a_misspelt_name_is_blamed_where_it_stands_and_not_on_its_callers(team):
    ann, _ = team
    add_tests(ann)
    Path("src/auth.py").write_text("from src import cart\ndef status():\n    return cart.total()\n")
    Path("src/cart.py").write_text("def total():\n    return totl\n")
    run_pytest(ann)
    (line,) = ann.told()
    assert line.startswith("- src/cart.py breaks 9 tests")
    assert "FAILED" not in line


@pytest.fixture
def red_branch(team):
    ann, bob = team
    ann.git("switch -c topic")
    ann.commit()
    ann.git("push -u origin topic")
    ann.ingest([LOGIN])
    bob.git("fetch")
    return team


def test_no_number_of_passes_on_main_resolves_a_red_branch(red_branch):
    ann, bob = red_branch
    for number in range(40):
        if number % 8 == 0:
            bob.commit("src/cart.py")
        bob.ingest(passed=[LOGIN])
    assert (ann.states(), bob.states()) == (["open"], ["elsewhere"])
    assert "on topic" in ann.told()[0]
    assert "assert 1 == 2" in str(ann.node.memory.context("src/auth.py"))
    ann.git("switch main")
    ann.ingest(passed=[LOGIN])
    ann.git("switch topic")
    assert ann.states() == ["open"]
    ann.commit()
    ann.ingest(passed=[LOGIN])
    assert ann.states() == bob.states() == ["resolved"]


@pytest.mark.parametrize(
    "merge", [["merge origin/topic"], ["merge --squash origin/topic", "commit -m S"]]
)
def test_a_red_branch_makes_main_red_once_it_is_merged(red_branch, merge):
    _, bob = red_branch
    bob.ingest(passed=[LOGIN])
    bob.git(*merge)
    assert bob.states() == ["open"]
    bob.commit("src/cart.py")
    bob.ingest(passed=[LOGIN])
    assert bob.states() == ["resolved"]


def test_a_deleted_branch_and_discarded_changes_are_not_told(red_branch):
    ann, bob = red_branch
    ann.git("switch main", "branch -D topic", "push origin :topic")
    bob.git("fetch --prune")
    assert ann.states() == bob.states() == []
    ann.git("status")
    Path("src/auth.py").write_text("typo\n")
    ann.ingest(["other"])
    assert ann.states() == ["open"]
    ann.git("restore .")
    assert ann.states() == []


def test_a_branch_made_from_a_red_main_is_red_until_it_has_the_fix(team):
    ann, bob = team
    ann.commit()
    ann.ingest([LOGIN])
    assert bob.states() == ["elsewhere"]  # not pushed yet
    ann.git("push")
    bob.git("pull", "switch -c topic")
    bob.commit("src/cart.py")
    ann.commit()
    ann.git("push")
    ann.ingest(passed=[LOGIN])
    assert (ann.states(), bob.states()) == (["resolved"], ["open"])
    bob.git("pull --no-rebase origin main")
    assert bob.states() == ["resolved"]


def test_neither_a_clone_that_is_behind_nor_an_unshared_fix_resolves_main(team):
    ann, bob = team
    ann.commit()
    ann.git("push")
    ann.ingest([LOGIN])
    bob.ingest(passed=[LOGIN])
    assert ann.states() == ["open"]
    bob.git("pull")
    change("src/auth.py")
    bob.ingest(passed=[LOGIN])
    assert (ann.states(), bob.states()) == (["open"], ["resolved"])
    bob.git("commit -am Fix", "push")
    ann.git("pull")
    assert ann.states() == ["resolved"]


@pytest.mark.parametrize("has_fetched", [True, False])
def test_a_new_branch_inherits_nothing_from_a_deleted_one_of_its_name(team, has_fetched):
    ann, bob = team
    ann.git("switch -c topic")
    ann.commit()
    ann.git("push -u origin topic")
    ann.ingest([LOGIN])
    bob.git("fetch" if has_fetched else "status")
    ann.git("switch main", "branch -D topic", "push origin :topic", "switch -c topic")
    bob.git("fetch --prune", "switch -c topic")
    assert ann.states() == bob.states() == bob.told() == []
    bob.commit("src/cart.py")
    bob.git("push -u origin topic")
    assert bob.states() == bob.told() == []


@pytest.mark.parametrize("has_fetched", [True, False])
@pytest.mark.parametrize("fixed", ["src/auth.py", "src/cart.py"])
def test_a_clone_that_is_behind_is_told_what_a_pull_would_bring(team, has_fetched, fixed):
    ann, bob = team
    ann.commit()
    ann.git("push")
    ann.team.now = times.system_clock()  # as git's is
    ann.ingest([LOGIN])
    bob.git("fetch" if has_fetched else "status")
    bob.ingest(passed=[LOGIN])
    (line,) = bob.told()
    assert line.startswith("- not yet in your tree: on main, src/auth.py breaks")
    bob.git("pull")
    assert bob.told()[0].endswith("; on main)")
    ann.commit(fixed)
    ann.git("push")
    ann.ingest(passed=[LOGIN])
    bob.git("fetch" if has_fetched else "status")
    assert bob.states() == ["open"]
    assert bob.told()[0].endswith("; fixed in a later commit of main, so pull)")
    bob.git("pull")
    assert bob.states() == ["resolved"]


def test_a_pass_without_the_changes_holds_only_until_they_are_back(team):
    ann, _ = team
    ann.git("status")
    change("src/auth.py")
    ann.ingest([LOGIN])
    ann.git("stash")
    ann.ingest(passed=[LOGIN])
    assert ann.states() == ["resolved"]
    ann.git("stash pop")
    assert ann.states() == ["open"]
    ann.ingest(passed=[LOGIN])  # so it is flaky
    assert ann.states() == ["resolved"]


def test_after_a_stash_a_pass_by_another_command_still_resolves(team):
    ann, _ = team
    ann.git("status")
    change("src/auth.py")
    ann.ran("pytest", False, "FAILED tests/test_auth.py::test_login - assert 1 == 2")
    ann.git("stash")
    ann.ran("pytest", True, "1 passed in 0.01s")
    ann.git("stash pop")
    assert ann.states() == ["open"]
    ann.ran("pytest -q", True, "1 passed in 0.01s")
    assert ann.states() == ["resolved"]


def test_a_failure_follows_its_code_from_uncommitted_to_pushed(team):
    ann, bob = team
    ann.git("status")
    change("src/auth.py")
    ann.ingest([LOGIN])
    assert ann.told()[0].endswith("in this tree's uncommitted work on main)")
    ann.git("switch -c topic", "commit -am Spike")
    assert ann.told()[0].endswith("in this tree's unpushed work on topic)")
    ann.git("push -u origin topic")
    bob.git("fetch")
    assert bob.told("src/auth.py")[0].startswith("- not in your tree: on topic,")
    bob.git("switch topic")
    bob.commit()
    assert [each.told()[0].endswith("; on topic)") for each in team] == [True, True]


@pytest.mark.parametrize("is_kept", [True, False])
def test_changes_that_were_edited_again_are_told_only_if_their_author_committed(team, is_kept):
    ann, _ = team
    ann.git("config user.email ann@example.org")
    change("src/auth.py")
    ann.ingest([LOGIN])
    change("src/auth.py")
    ann.git(f"commit -am More --author=A<{'ann' if is_kept else 'bob'}@example.org>", "push")
    assert [line.endswith("; on main)") for line in ann.told()] == [True] * is_kept


def test_a_rebased_branch_stays_red(red_branch):
    ann, bob = red_branch
    bob.commit("src/cart.py")
    bob.git("push")
    ann.git("pull --rebase origin main")
    ann.commit()
    assert ann.states() == ["open"]


def test_jobs_on_a_detached_head_speak_for_the_branch_in_their_environment(
    team, serve, monkeypatch, tmp_path
):
    ann, bob = team
    ann.git("switch -c topic")
    ann.commit()
    ann.git("push -u origin topic")
    running = serve(ann.node)
    token = ann.node.network.invite(addresses=[str(running.address)], ephemeral=True)

    def job(number, branch, failed=(), passed=()):
        run_git("clone", "-b", branch, str(tmp_path / "origin"), str(tmp_path / f"job{number}"))
        os.chdir(tmp_path / f"job{number}")
        run_git("switch", "--detach")
        with monkeypatch.context() as patch, EphemeralNode(token, clock=ann.team.clock) as node:
            patch.setenv("GITHUB_HEAD_REF", branch)
            node.memory.ingest_bytes(report(failed, passed, ann.team.clock()))
        ann.team.sync()

    job(0, "topic", failed=[LOGIN])
    for number in range(1, 6):
        job(number, "main", passed=[LOGIN])
    assert (ann.states(), bob.told()) == (["open"], [])
    job(6, "topic", passed=[LOGIN])
    assert ann.states() == ["resolved"]
    running.close()


@pytest.mark.parametrize(
    ("command", "state"),
    [
        ("pytest", "resolved"),
        ("uv run pytest -q -n 4 tests", "resolved"),
        ("python -m pytest tests/test_auth.py::test_login", "resolved"),
        ("pytest -k 'login and not slow'", "resolved"),
        ("pytest -k 'not login'", "open"),
        ("pytest tests/test_cart.py", "open"),
        ("pytest --deselect tests/test_auth.py::test_login", "open"),
        ("pytest --collect-only", "open"),
        ("pytest -m smoke", "open"),
        ("npm test", "open"),
        ("ruff check", "open"),
    ],
)
def test_a_pass_resolves_the_tests_that_it_ran_whatever_ran_them_before(team, command, state):
    ann, _ = team
    ann.commit()
    ann.ingest([LOGIN])
    ann.ran("pytest -x -k login", False, RED)
    assert ann.states() == ["open"]
    ann.ran(command)
    assert ann.states() == [state]


def test_a_narrower_run_under_the_same_name_resolves_only_its_tests(team):
    ann, _ = team
    ann.commit()
    ann.ran("pytest", False, f"FAILED tests/test_auth.py::test_exit\n{RED}", task="tests")
    ann.ran("pytest -k exit", task="tests")
    assert ann.told()[0].startswith(f"- src/auth.py breaks {LOGIN}:")
    ann.ingest(passed=[LOGIN])
    assert ann.states() == ["resolved"]


def test_a_failure_with_no_line_spares_documents_and_is_resolved_by_one_pass(team):
    ann, bob = team
    data = {"task": "pytest -x -k login", "files": ["src/auth.py", "CHANGES.rst"], "work": [1]}
    ann.node.memory.ingest({"type": "ci.run.failed", "data": data})
    ann.team.sync()
    assert (bob.states(), bob.told("CHANGES.rst")) == (["open"], [])
    bob.ran("pytest")
    assert ann.states() == ["resolved"]


def test_an_agent_s_slips_are_no_cautions(team):
    ann, _ = team
    errors = {
        "Read": "File content (31000 tokens) exceeds maximum allowed tokens (25000).",
        "Edit": "File has not been read yet.",
        "patch": "String to replace not found in file.",
        "mypy": "Name 'token' is not defined",
    }
    for tool, error in errors.items():
        data = {"tool": tool, "error": error, "files": ["src/auth.py"]}
        ann.node.memory.ingest({"type": "agent.tool_error", "data": data})
    (line,) = ann.told("src/auth.py")
    assert "is not defined" in line
    assert "tokens" not in str(ann.node.memory.context("src/auth.py"))


def test_a_hint_runs_no_git_for_a_file_with_no_failure(red_branch, monkeypatch):
    _, bob = red_branch
    commands = []
    run = git.run
    monkeypatch.setattr(git, "run", lambda *a, **k: commands.append(a) or run(*a, **k))
    assert (bob.told("src/cart.py"), commands) == ([], [])
    assert bob.told("src/auth.py")
    assert commands


def test_worktrees_of_one_node_are_told_apart(team, tmp_path):
    ann, _ = team
    ann.git(f"worktree add -b other {tmp_path / 'other'}")
    change("src/auth.py")
    ann.ingest([LOGIN])
    assert len(ann.told()) == 1
    ann.top = tmp_path / "other"
    assert ann.told() == []
    assert ann.told("src/auth.py")[0].startswith("- not in your tree")


def test_a_briefing_reads_no_failure_that_has_faded_by_itself(node, clock, monkeypatch):
    def run(type_):
        clock.now += times.DAY
        node.memory.ingest({"type": type_, "data": {"task": "lint", "files": ["a.py"]}})

    for _ in range(60):
        run("ci.run.failed")
        run("ci.run.passed")
    run("ci.run.failed")
    read, outcome = [], outcomes._outcome
    monkeypatch.setattr(outcomes, "_outcome", lambda e, at: read.append(at) or outcome(e, at))
    assert "breaks lint" in str(node.memory.briefing())
    assert clock.now - min(read) < 16 * times.DAY
