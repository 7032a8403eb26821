"""Each route to a file gives its notes, once, and nothing else does."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from meshnode import Node
from tests.agents.conversations import Agent, recorded
from tests.agents.projects import git, write

NOTE = "Refunds round towards the customer"
FILE = "shop/refunds.py"
PATCH = f"*** Begin Patch\n*** Update File: {FILE}\n@@\n-a\n+b\n*** End Patch"


@pytest.fixture
def node():
    git("init")
    for name in (FILE, "shop/cart.py", "shop/old notes.txt", "refunds.py"):
        write(name, "rate = 1\n")
    git("add", ".")
    git("commit", "-m", "Start")
    with Node.init() as node:
        node.memory.learn(NOTE, subject=FILE)
        yield node


def edits(node):
    return [each["file"] for each in recorded(node, "agent.file_edit")]


def test_a_command_that_shows_a_file_gives_its_notes_once(node):
    for command in [
        f"cat {FILE}",
        f"cat '{Path(FILE).absolute()}' | head -n 20",
        'cd shop && LC_ALL=C head -n 5 "refunds.py"',
        f"(cd shop; ls); tail -n +2 ./{FILE} 2>/dev/null",
        f"cd shop; cd -\nsed -n '1,40p' {FILE}",
        f"grep -A 3 -n 'a; b' {FILE}",
        f"rg -e rate -- {FILE}",
        f"awk -F , '{{print $1}}' {FILE}",
        "bash -lc 'cd shop && nl -ba refunds.py'",
        f"timeout 5 cat \\\n  {FILE}",
        "cat shop/ref*.py",
        f'cat "$PWD/{FILE}"',
        f"wc -l < {FILE}",
        f"git --no-pager show HEAD:{FILE}",
        "git -C shop diff -- refunds.py",
        f"python3 - <<'END'\nprint(open('{FILE}').read())\nEND",
        f"cat <<END\nit's\nEND\ncat {FILE} # don't edit",
    ]:
        agent = Agent()
        assert NOTE in agent.runs(command), command
        assert agent.runs(command) == agent.use("Read", file_path=FILE) == ""
    assert edits(node) == []


def test_a_command_that_only_has_a_files_name_gives_nothing_and_is_not_run(node):
    for command in [
        f"echo {FILE}",
        f"echo 'a; cat {FILE}'",
        f"ls # cat {FILE}",
        f"grep {FILE} shop/cart.py",
        f"git commit -m 'Mend {FILE}'",
        f"cat <<END\ncat {FILE}\nEND",
        "cat refunds.py",
        "(cd shop); cat refunds.py",
        "cat 'shop/ref*.py'",
        "cat $(touch ran) `touch ran`",
        "cat 'unclosed",
        "cd \0; cat * \0 \ud800",
        "(" * 50_000,
        "cat " + '"$(' * 50_000,
    ]:
        assert Agent().runs(command) == "", command[:80]
    assert not Path("ran").exists()


def test_a_command_that_changes_a_file_gives_its_notes_and_counts_as_an_edit(node):
    commands = [
        f"sed -i 's/1/2/' {FILE}",
        f"sed -i '' -e 's/1/2/' {FILE}",
        f"perl -pi -e 's/1/2/' {FILE}",
        f"cat > {FILE} <<'END'\ncat shop/cart.py > refunds.py\nEND",
        f"echo x >>{FILE}",
        f"echo x | tee -a {FILE}",
        f"cp refunds.py {FILE}",
        f"apply_patch <<'END'\n{PATCH}\nEND",
    ]
    for command in commands:
        assert NOTE in Agent().runs(command), command
    Agent().runs("make > shop/cart.py; echo x > /dev/null")
    assert edits(node) == [FILE] * len(commands)


def test_claude_codes_folder_is_the_one_after_a_cd(node):
    assert NOTE in Agent(cwd=os.path.abspath("shop")).runs("cd shop && cat refunds.py")
    assert NOTE in Agent(cwd=os.path.abspath("shop")).runs(f"cat {FILE}; cd shop")
    assert NOTE in Agent().runs(f"cd .. && cat {FILE}")


def test_a_search_gives_the_notes_of_the_files_that_it_finds_if_they_are_few(node):
    many = [str(write(f"shop/{number}.py", "")) for number in range(5)]
    assert NOTE in Agent().use("Grep", {"filenames": [FILE, "shop/cart.py"]}, pattern="rate")
    assert NOTE in Agent().use("Grep", {"content": f"{FILE}:1:rate = 1"}, pattern="rate")
    assert NOTE in Agent().use("Grep", {"content": "1:rate = 1"}, pattern="rate", path=FILE)
    assert NOTE in Agent().runs("cd shop && grep -rn rate .", "./refunds.py:1:rate = 1\n")
    assert Agent().use("Grep", {"filenames": [FILE, *many]}, pattern="rate") == ""
    assert Agent().runs("rg -l rate", "\n".join([FILE, *many])) == ""


def test_a_prompt_gives_the_notes_of_the_files_that_it_mentions(node):
    node.memory.learn("Kept for the auditors", subject="shop/old notes.txt")
    for prompt in [f"see @{FILE}.", f"In `{FILE}:12`, why?", f"({FILE}#L3)", f"[it]({FILE})"]:
        agent = Agent()
        assert agent.prompt(prompt).count(NOTE) == 1, prompt
        assert agent.use("Edit", file_path=FILE) == ""
    assert "auditors" in Agent().prompt('see @"shop/old notes.txt"')
    assert NOTE in Agent(cwd=os.path.abspath("shop")).prompt(f"see @{FILE}")
    assert Agent().prompt("write to ann@example.org, e.g. about a/b") == ""


CURSOR = {"session_id": None, "cwd": None, "conversation_id": "c"}


@pytest.mark.parametrize(
    ("client", "name", "tool", "arguments", "is_edit"),
    [
        ("claude", "PostToolUse", "Edit", {"file_path": FILE}, True),
        ("claude", "PreToolUse", "Write", {"file_path": FILE}, False),
        ("codex", "PostToolUse", "apply_patch", {"command": PATCH}, True),
        ("codex", "PostToolUse", "Bash", {"command": ["sh", "-c", f"cat {FILE}"]}, False),
        (
            "gemini",
            "AfterTool",
            "run_shell_command",
            {"command": "cat refunds.py", "dir_path": "shop"},
            False,
        ),
        ("gemini", "AfterTool", "read_many_files", {"include": [FILE]}, False),
        ("cursor", "postToolUse", "Write", {"file_path": FILE}, True),
        ("cursor", "postToolUse", "Shell", {"command": f"cat {FILE}"}, False),
        ("vscode", "PostToolUse", "read_file", {"filePath": FILE}, False),
        ("vscode", "PostToolUse", "apply_patch", {"input": PATCH}, True),
        (
            "vscode",
            "PostToolUse",
            "multi_replace_string_in_file",
            {"replacements": [{"filePath": FILE}]},
            True,
        ),
        ("opencode", "PostToolUse", "edit", {"filePath": FILE}, True),
    ],
)
def test_each_client_has_its_own_words_for_a_route(node, client, name, tool, arguments, is_edit):
    agent = Agent(
        client, **CURSOR | {"workspace_roots": [os.getcwd()]} if client == "cursor" else {}
    )
    assert NOTE in agent.send(name, tool_name=tool, tool_input=arguments)
    assert edits(node) == [FILE] * is_edit
    assert agent.send(name, tool_name=tool, tool_input=arguments) == ""


def test_the_file_decides_the_work_tree_and_the_node(node, tmp_path):
    git("worktree", "add", "--detach", tmp_path / "side")
    assert NOTE in Agent().use("Read", file_path=str(tmp_path / "side" / FILE))
    git("clone", ".", tmp_path / "other")
    assert Agent().use("Read", file_path=str(tmp_path / "other" / FILE)) == ""
    git("-c", "protocol.file.allow=always", "submodule", "add", tmp_path / "other", "lib")
    inside = Agent(cwd=os.path.abspath("lib"))
    assert inside.runs(f"cat {FILE}") == ""
    assert NOTE in inside.runs(f"cat ../{FILE}")
    assert NOTE in Agent(cwd=os.path.abspath("lib")).send("SessionStart")
    with Node.init(work_tree=tmp_path / "other") as other:
        other.memory.learn("Theirs is frozen", subject=FILE)
        told = Agent().use("Edit", file_path=str(tmp_path / "other" / FILE))
        assert ("frozen" in told, NOTE in told) == (True, False)
        assert (edits(other), edits(node)) == ([FILE], [])


def test_an_event_that_arrives_by_two_clients_settings_counts_once(node):
    first, second = Agent("claude", session_id="s"), Agent("cursor", session_id="s")
    edit = {"tool_name": "Write", "tool_input": {"file_path": FILE}, "tool_use_id": "1"}
    assert [NOTE in each.send("sessionStart") for each in (first, second)] == [True, False]
    assert [each.send("postToolUse", **edit) for each in (second, first)] == ["", ""]
    assert edits(node) == [FILE]


def hook(event, *options):
    command = [sys.executable, *options, "-m", "meshnode", "hook", "claude"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, text=True, **pipes), json.dumps(event)


def test_of_hooks_that_race_one_tells_the_note(node):
    read = {"hook_event_name": "PostToolUse", "tool_name": "Read", "session_id": "s"}
    started = [hook(read | {"tool_input": {"file_path": FILE}}) for _ in range(3)]
    for process, request in started:
        process.stdin.write(request)
        process.stdin.close()
        process.stdin = None
    assert sum(NOTE in process.communicate()[0] for process, _ in started) == 1


@pytest.mark.parametrize(
    ("tool", "arguments"), [("Bash", {"command": "make | tail"}), ("list_dir", {"path": "shop"})]
)
def test_a_call_with_no_file_and_no_error_does_not_load_the_node(node, tool, arguments):
    event = {"hook_event_name": "PostToolUse", "tool_name": tool, "tool_input": arguments}
    process, request = hook(event | {"tool_response": "done"}, "-X", "importtime")
    output, imports = process.communicate(request)
    assert (output, "meshnode.agents.hooks.routes" in imports) == ("", True)
    assert [
        name for name in ("meshnode.node", "meshnode.memory", "sqlite3") if name in imports
    ] == []
