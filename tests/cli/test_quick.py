"""`hint`, `context` and `hook` skip click, and must not be told apart from it."""

import json
import os
import subprocess
import sys

import pytest

from meshnode import Node
from tests.agents.projects import git, write

SLOW_TO_IMPORT = {"click", "dataclasses", "subprocess", "cryptography", "google", "grpc", "trio"}


@pytest.fixture
def node():
    git("init")
    write("src/auth.py", "")
    with Node.init() as node:
        node.memory.decide("Grüße \x1b[31m", subject="src/auth.py")
        node.memory.ingest({"type": "vcs.commit", "data": {"message": "", "files": ["a", "b"]}})
        yield node


def run(*arguments, stdin=""):
    command = [sys.executable, "-X", "importtime", "-m", "meshnode", *arguments]
    result = subprocess.run(command, input=stdin, capture_output=True, text=True)
    lines = [line for line in result.stderr.splitlines() if line.startswith("import time:")]
    return result, {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


@pytest.mark.parametrize(
    "line",
    [
        "hint src/auth.py a",
        "hint --json unknown.py",
        "context src/auth.py --json --budget 50 --depth 2 --kind file --at 2030-01-01",
        "--dir .git/meshnode context src/auth.py",
    ],
)
def test_the_usual_spellings_import_nothing_slow_and_print_the_same(node, cli, line):
    result, imported = run(*line.split())
    assert (result.returncode, result.stdout) == (0, cli(*line.split()).stdout)
    assert not imported & SLOW_TO_IMPORT


@pytest.mark.parametrize("line", ["context a b", "context a --budget 0", "context a --kind x"])
def test_a_mistake_gets_clicks_answer(node, cli, line):
    (result, _), expected = run(*line.split()), cli(*line.split())
    assert result.returncode == expected.exit_code != 0
    assert result.stderr.count(expected.stderr) == 1


@pytest.mark.parametrize("tool", ["Read", "Edit"])
def test_a_hook_imports_nothing_slow(node, tool):
    event = {"hook_event_name": "PostToolUse", "tool_name": tool}
    request = json.dumps(event | {"tool_input": {"file_path": "src/auth.py"}})
    result, imported = run("hook", "claude", stdin=request)
    assert ("decided" in result.stdout, node.recent(1)[0].private) == (True, tool == "Edit")
    needed = {"subprocess"} if tool == "Edit" else set()  # to ask git if the file is ignored
    assert not imported & SLOW_TO_IMPORT - needed


def test_a_path_may_be_absolute_or_start_here_or_at_the_top(node, cli):
    os.chdir("src")
    for name in (
        "auth.py",
        "./auth.py",
        "../src/auth.py",
        "src/auth.py",
        os.path.abspath("auth.py"),
    ):
        assert json.loads(cli("context", name, "--json").stdout)["name"] == "src/auth.py"
    assert "decided" in run("hint", "auth.py")[0].stdout
