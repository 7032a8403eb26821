"""What an agent is told at a prompt and at a failure, and when it is reminded to save a lesson."""

import json
import tempfile
from pathlib import Path

import pytest

from meshnode import Node, PeerError
from meshnode.agents.hooks import results, sources
from meshnode.memory import Memory
from tests.agents.conversations import Agent, recorded, stored_bytes
from tests.agents.projects import git, write

ERROR = "ledger.VaultError: keyring is sealed for tenant acme"
CURE = "`VaultError: keyring is sealed for tenant` means that bin/unseal has not been run"
DECISION = "Invoice numbers come from the gapless sequence, never from timestamps"
TASK = "Make invoice numbers use the gapless sequence"
LOG = "\n".join([*(f"step {number} of the build" for number in range(80)), ERROR])


@pytest.fixture
def project():
    git("init")
    write("vault.py", "")
    write("invoices.py", "")
    with Node.init(name="ann") as node:
        node.memory.learn(CURE, subject="vault.py")
        node.memory.decide(DECISION, subject="invoices.py")
        yield node


def errors(node):
    return [each["error"] for each in recorded(node, "agent.tool_error")]


def test_a_prompt_gets_what_bears_on_it_once_and_is_not_stored(project):
    agent = Agent()
    assert agent.prompt("thanks, go on") == ""
    told = agent.prompt(f"{TASK} for Zanzibar")
    assert (DECISION in told, CURE in told) == (True, False)
    assert agent.prompt(TASK) == agent.use("Read", file_path="invoices.py") == ""
    assert b"zanzibar" not in stored_bytes(project.path).lower()
    assert DECISION in Agent("gemini").send("BeforeAgent", prompt=TASK)
    assert DECISION in Agent("cursor").send("beforeSubmitPrompt", prompt=TASK)


def test_a_prompt_gets_the_likely_files_once(project):
    for number in range(30):
        name = str(write(f"part{number}.py", ""))
        message = "Retry the webhook delivery with backoff" if number == 7 else f"Tidy {number}"
        project.memory.ingest({"type": "vcs.commit", "data": {"message": message, "files": [name]}})
    agent, task = Agent(), "Cap the backoff when we retry a webhook delivery"
    assert "part7.py" in agent.prompt(task)
    assert agent.prompt(task) == ""


def test_the_leftovers_of_a_told_list_of_files_are_not_told(project, monkeypatch):
    lists = iter([["a.py", "b.py"], ["a.py", "c.py"], ["c.py", "a.py"]])
    monkeypatch.setattr(Memory, "likely_files", lambda *_: next(lists))
    agent = Agent()
    assert agent.prompt("one").endswith(": a.py, b.py")
    assert agent.prompt("two") == ""
    assert agent.prompt("three").endswith(": c.py")


def test_a_cure_from_the_briefing_is_pointed_to_once_at_its_error(project):
    agent, (note,) = Agent(), project.memory.search("unseal")
    assert CURE in agent.send("SessionStart")
    told = agent.fails("make", LOG)
    assert told.endswith(f"On this error, see note {note.id[:8]}, told earlier.")
    assert "unseal" not in told
    assert agent.fails("make", LOG) == ""


@pytest.mark.parametrize("query", ["keyring", ERROR])
def test_a_search_gives_the_cure_and_then_one_copy_of_an_own_error(project, query):
    for number in range(3):
        trace = f'Traceback (most recent call last):\n  File "run{number}.py", line {number}, in f'
        Agent().fails("make", f"{trace}\n{ERROR}")
    assert len(set(errors(project))) == 3
    hits = [each for each in project.memory.search(query) if each.kind != "name"]
    assert [each.kind for each in hits] == ["note", "tool error"]


def test_new_mail_shows_at_the_next_prompt_once_and_stays_unread(project):
    agent = Agent()
    project.mail.send("ann", "The freeze starts at noon")
    assert "freeze" in agent.send("SessionStart")
    project.mail.send("ann", "Staging is down")
    told = agent.prompt("go on")
    assert ("Staging is down" in told, "freeze" in told) == (True, False)
    assert agent.prompt("go on") == ""
    assert len(project.mail.unread()) == 2


def test_a_subagent_gets_a_briefing_of_its_own_without_mail(project):
    project.mail.send("ann", "The freeze starts at noon")
    parent, child = Agent(session_id="s"), Agent(session_id="s", agent_id="a1")
    told = child.send("SubagentStart")
    assert (DECISION in told, "freeze" in told) == (True, False)
    assert child.use("Read", file_path="invoices.py") == ""
    assert DECISION in parent.use("Read", file_path="invoices.py")


@pytest.mark.parametrize(
    ("client", "name", "tool", "fields"),
    [
        ("claude", "PostToolUseFailure", "Bash", {"error": f"Exit code 2\n{LOG}"}),
        ("codex", "PostToolUse", "Bash", {"tool_response": LOG}),
        (
            "gemini",
            "AfterTool",
            "run_shell_command",
            {"tool_response": {"llmContent": f"Output: {LOG}\nExit Code: 2\nSignal: (none)"}},
        ),
        (
            "cursor",
            "postToolUse",
            "Shell",
            {"tool_output": json.dumps({"output": LOG, "exitCode": 2})},
        ),
        ("cursor", "postToolUseFailure", "Shell", {"error_message": LOG}),
        (
            "vscode",
            "PostToolUse",
            "run_in_terminal",
            {"tool_response": f"{LOG}\n\nCommand exited with code 2"},
        ),
        (
            "opencode",
            "PostToolUse",
            "bash",
            {"tool_response": {"output": LOG, "metadata": {"exit": 2}}},
        ),
    ],
)
def test_a_failure_gets_its_cure_once_and_leaves_its_cause(project, client, name, tool, fields):
    agent, call = Agent(client), {"tool_name": tool, "tool_input": {"command": "make zanzibar"}}
    assert CURE in agent.send(name, **call, **fields)
    assert errors(project) == [ERROR]
    assert agent.send(name, **call, **fields) == ""
    assert b"zanzibar" not in stored_bytes(project.path)


def test_an_errors_words_are_a_failure_only_where_no_status_says_otherwise(project):
    assert Agent().runs("make", LOG) == ""
    assert Agent("codex").use("Bash", LOG, command="cat build.log | tail") == ""
    assert Agent("codex").use("Bash", f"{LOG}\n12 passed in 1s", command="pytest") == ""
    passed = {"llmContent": f"Output: {LOG}\nProcess Group PGID: 7"}
    assert Agent("gemini").use("run_shell_command", passed, command="make") == ""
    assert Agent().fails("grep absent .", "") == ""
    assert errors(project) == []
    assert CURE in Agent().runs("make 2>&1 | tail", LOG)


@pytest.mark.parametrize(
    "end",
    [
        'Traceback (most recent call last):\n  File "a.py", line 3, in f\n    g()\nKeyError: cause',
        "    def test_it():\n>       f()\nE       KeyError: cause\n=== 1 failed in 2s ===",
        "a.c:1:2: warning: unused\n" * 9 + "ld: cannot find cause\nmake: *** [all] Error 1",
        "".join(f"error: {number} {'long ' * 40}\n" for number in range(9)) + "fatal: cause",
        "".join(f"{number} {'long ' * 40}\n" for number in range(9)) + "the cause is unusual",
    ],
)
def test_the_cause_is_kept_and_not_the_banner(end):
    cause = results.cause("Welcome to the build\n" + "collecting things\n" * 200 + end)
    assert ("cause" in cause, "Welcome" in cause, len(cause) <= 500) == (True, False, True)


def test_another_clients_slip_is_never_told_as_a_caution(project):
    write("plain.py", "")
    call = {"tool_name": "StrReplace", "tool_input": {"file_path": "plain.py"}}
    Agent("cursor").send("postToolUseFailure", **call, error_message="Found two places")
    assert errors(project) == ["Found two places"]
    assert Agent().use("Read", file_path="plain.py") == ""


def struggle(agent, command):
    for _ in range(2):
        assert "`learn`" not in agent.fails(command)
        agent.use("Edit", file_path="other.py")


def test_a_pass_after_real_effort_brings_one_reminder(project):
    agent = Agent()
    struggle(agent, "pytest tests/zanzibar.py -x")
    assert agent.runs("ls") == agent.runs("ruff check") == agent.runs("pytest --version") == ""
    assert Agent().runs("pytest") == ""
    assert "`learn`" in agent.runs("TZ=UTC pytest -q tests/zanzibar.py | tail -3", "1 passed")
    struggle(agent, "pytest tests/zanzibar.py")
    assert agent.runs("pytest tests/zanzibar.py") == ""
    assert b"zanzibar" not in stored_bytes(project.path)


def test_a_wider_run_counts_as_the_pass_and_one_cause_brings_one_reminder(project):
    agent = Agent()
    struggle(agent, "pytest tests/a.py::test_b")
    struggle(agent, "make check")
    assert "`learn`" in agent.runs("pytest")
    assert agent.runs("make check") == ""


def test_a_quick_fix_and_a_lesson_already_saved_bring_no_reminder(project):
    agent = Agent()
    agent.fails("pytest")
    agent.use("Edit", file_path="other.py")
    assert agent.runs("pytest") == ""
    struggle(agent, "pytest")
    project.memory.learn("The clock must be frozen", subject="tests")
    assert agent.runs("pytest") == ""


@pytest.fixture
def invited(node, serve, monkeypatch, tmp_path):
    """A checkout with no node, and a token for a peer that knows it. Yields the peer's server."""
    git("init")
    write("vault.py", "")
    node.memory.learn(CURE, subject="vault.py")
    node.memory.decide(DECISION, subject="invoices.py")
    node.memory.learn("My own aside on the vault", subject="vault.py", private=True)
    running = serve(node)
    token = node.network.invite(addresses=[str(running.address)], ephemeral=True)
    monkeypatch.setenv("MESHNODE_INVITE", token)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return running


def test_with_a_token_and_no_node_the_peer_answers_each_event_once(invited, node):
    heads, agent = node.heads(), Agent()
    told = agent.use("Edit", file_path="vault.py")
    assert (CURE in told, "aside" in told) == (True, False)
    assert agent.runs("cat vault.py") == ""
    assert agent.fails("make", LOG).endswith("told earlier.")
    assert CURE in Agent().fails("make", LOG)
    assert DECISION in Agent().prompt(TASK)
    assert DECISION in agent.send("SessionStart")
    assert DECISION in Agent(agent_id="a1").send("SubagentStart")
    assert Agent().use("Read", file_path="/elsewhere/vault.py") == ""
    assert (node.heads(), Path(".git/meshnode").exists()) == (heads, False)


def test_a_peer_that_refuses_the_newer_questions_still_answers_on_files(invited, monkeypatch):
    for name in ("briefing", "recall", "likely_files"):
        monkeypatch.setattr(Memory, name, lambda *_, **__: {}["no such call"])
    assert Agent().send("SessionStart") == ""
    told = Agent().prompt(f"{TASK}, as in @vault.py")
    assert (CURE in told, DECISION in told) == (True, False)


def test_a_peer_that_is_away_is_not_tried_by_each_hook(invited, monkeypatch):
    invited.close()
    monkeypatch.setattr(sources, "_ANSWER_SECONDS", -1)
    with pytest.raises(PeerError, match="nothing listens"):
        Agent().send("SessionStart")
    with pytest.raises(PeerError, match="tried each minute"):
        Agent().send("SessionStart")
