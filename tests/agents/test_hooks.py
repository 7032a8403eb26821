import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from mcp import Client, StdioServerParameters

from meshnode import Node
from meshnode.agents import hooks
from tests.agents.projects import git, write
from tests.support.nodes import enrol
from tests.support.processes import address, converge

MESHNODE = [sys.executable, "-m", "meshnode"]


@pytest.fixture
def node():
    git("init")
    with Node.init(name="ours") as node:
        failure = {"task": "test_login", "files": ["src/auth.py"], "error": "token expired"}
        node.memory.ingest({"type": "ci.run.failed", "data": failure})
        yield node


def event(name="PostToolUse", tool="Read", file="src/auth.py", **more):
    fields = {"hook_event_name": name, "cwd": os.getcwd(), "session_id": "one", "tool_name": tool}
    return json.dumps(fields | {"tool_input": {"file_path": os.path.abspath(file)}} | more)


def told(*arguments, **more):
    request = event(*arguments, **more)
    if not (output := hooks.answer(request.encode(), None)):
        return ""
    (answer,) = json.loads(output).values()
    assert answer.keys() == {"hookEventName", "additionalContext"}
    assert answer["hookEventName"] == json.loads(request)["hook_event_name"]
    return answer["additionalContext"]


def run(*arguments, stdin="", **options):
    command = [*MESHNODE, *arguments]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, **options)


def private(node):
    return [(each.kind, each.data) for each in reversed(node.recent()) if each.private]


def test_a_caution_comes_once_in_a_conversation_and_news_still_comes(node):
    assert '- breaks test_login: "token expired" (ours, just now' in told()
    assert told() == ""
    node.memory.learn("Keep it bounded", subject="src/auth.py")
    news = told()
    assert ("Keep it bounded" in news, "token expired" in news) == (True, False)
    assert "token expired" in told(session_id="../../two")
    assert "token expired" in told(agent_id="a subagent")


def test_however_long_the_notes_an_agent_gets_under_ten_thousand_characters(node):
    for number in range(12):
        text = f"{number} {'long words ' * 2000}"
        node.memory.learn(text, subject="src/auth.py", relation="breaks", target=text[:1000])
        node.memory.decide(text, subject="src/auth.py")
        node.mail.send("ours", text)
    for context in (told(), told("SessionStart")):
        assert "long words" in context
        assert len(context) < 10_000


def test_what_a_briefing_told_is_not_told_again_and_compaction_starts_afresh(node):
    told()
    assert "src/auth.py breaks test_login" in told("SessionStart", source="resume")
    assert told() == ""
    assert "token expired" in told("SessionStart", source="compact")
    assert told() == ""
    told("preCompact")
    assert "token expired" in told()


def test_with_nothing_to_say_it_says_nothing(node):
    node.memory.ingest({"type": "vcs.commit", "data": {"message": "m", "files": ["a.py", "b.py"]}})
    for file in ("a.py", "unknown.py", "/elsewhere/src/auth.py"):
        assert told(file=file) == ""
    assert told("UserPromptSubmit", prompt="private words") == told(tool="Bash") == ""
    assert private(node) == []


def test_edits_and_failures_stay_on_this_machine(node):
    heads, secret = node.heads(), "ghp_" + "a1B2" * 9
    assert told(tool="Edit", file="Makefile.d/a b") == told(tool="Write", file="/elsewhere/x") == ""
    told("PostToolUseFailure", "Edit", error="No match")
    told("PostToolUseFailure", "Bash", tool_input={}, error="x " * 240 + secret + " y" * 99)
    told("PostToolUseFailure", "Edit", error="Interrupted", is_interrupt=True)
    edit, failure, long = private(node)
    assert edit == ("agent.file_edit", {"file": "Makefile.d/a b"})
    assert failure[1] == {"tool": "Edit", "error": "No match", "files": ["src/auth.py"]}
    assert (len(long[1]["error"]), "ghp_a1" in long[1]["error"]) == (500, False)
    assert node.heads() == heads


def test_gemini_has_other_names_for_the_same(node):
    assert "token expired" in told("AfterTool", "read_file", tool_response={"llmContent": "x"})
    told("AfterTool", "replace", tool_response={"error": {"message": "No match"}})
    assert private(node)[0][1]["error"] == "No match"


def test_it_finds_the_node_from_the_agents_folder_also_in_a_worktree(node, tmp_path):
    git("commit", "--allow-empty", "-m", "Start")
    git("worktree", "add", "--detach", str(tmp_path / "other tree"))
    (tmp_path / "other tree" / "src").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "other tree")
    os.chdir(tmp_path)
    file = tmp_path / "link/src/auth.py"
    assert "token expired" in told(file=file, cwd=str(file.parent))


@pytest.mark.parametrize(
    ("arguments", "stdin"),
    [
        (["hook"], ""),
        (["hook", "clod"], "{}"),
        (["hook", "claude", "--bogus"], "{}"),
        (["--bogus", "hook", "claude"], "{}"),
        (["hook", "claude"], "not JSON"),
        (["hook", "claude"], "[]"),
    ],
)
def test_wrong_usage_is_one_line_and_status_0(arguments, stdin):
    result = run(*arguments, stdin=stdin)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (0, "", 1)


def test_a_missing_node_is_silent_and_a_damaged_one_blocks_nothing():
    for agent in ("claude", "git"):
        result = run("hook", agent, stdin=event())
        assert (result.returncode, result.stdout + result.stderr, os.listdir()) == (0, "", [])
    Node.init().close()
    Path(".meshnode/log.db").write_bytes(b"garbage" * 1000)
    result = run("hook", "claude", stdin=event())
    assert (result.returncode, result.stdout) == (0, "")
    assert "not a database" in result.stderr


def test_a_locked_node_holds_the_agent_up_only_briefly(node, processes):
    prelude = "from meshnode.cli import quick; quick.HOOK_SECONDS = 1"
    with node._log.database.writing():
        hook = processes.start(node.path, "hook", "claude", prelude=prelude)
        output, errors = hook.communicate(event(tool="Edit"), timeout=60)
    assert (hook.returncode, output, "gave up" in errors) == (0, "", True)


def test_the_git_hook_records_new_commits(node):
    write("a.py", "")
    git("add", "a.py")
    git("commit", "-m", "Add a")
    assert run("hook", "git").returncode == 0
    assert node.recent(1)[0].data == {"message": "Add a", "files": ["a.py"]}


async def test_a_failure_on_one_node_warns_the_agent_on_another_until_it_passes(
    processes, tmp_path
):
    ours, theirs = Path.cwd(), tmp_path / "theirs"
    git("init")
    write("auth.py", "STATUS = 200\n")
    write("test_auth.py", "import auth\ndef test_login():\n    assert auth.STATUS == 200\n")
    write(".gitignore", "*.xml\n")
    git("add", ".")
    git("commit", "-m", "Start")
    git("clone", ".", str(theirs))

    def run_tests(status):
        (theirs / "auth.py").write_text(f"STATUS = {status}\n")
        options = ["-p", "no:cacheprovider", "--junitxml=report.xml", "--rootdir=."]
        environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        command = [sys.executable, "-B", "-m", "pytest", *options]
        subprocess.run(command, cwd=theirs, env=environment, capture_output=True)
        assert run("ingest", "report.xml", cwd=theirs).returncode == 0
        converge(here, there)

    def read(conversation):
        return run("hook", "claude", stdin=event(file="auth.py", session_id=conversation)).stdout

    async def ask():
        return (await client.call_tool("context", {"name": "auth.py"})).content[0].text

    server = StdioServerParameters(
        command=sys.executable, args=[*MESHNODE[1:], "mcp"], env=dict(os.environ), cwd=ours
    )
    with Node.init(name="here") as here, Node.init(theirs / ".git/meshnode", name="there") as there:
        enrol(here, there)
        processes.up(here)
        processes.up(there, "--peer", address(here))
        async with Client(server) as client:
            run_tests(401)
            for text in (read("one"), await ask()):
                assert all(part in text for part in ("breaks", "test_login", "401 == 200", "there"))
                assert "not in your tree" in text
            run_tests(200)
            for text in (read("two"), await ask()):
                assert ("breaks" in text, "has broken before" in text) == (False, True)
