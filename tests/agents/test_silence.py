"""A hook that has nothing to say finds that out early, and never keeps back what is true."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from meshnode import Node
from meshnode.agents.hooks import silence
from meshnode.base import git as our_git
from meshnode.local.folder import Folder
from meshnode.presence.edits import EditStore
from meshnode.remote import absence, setting
from tests.agents.conversations import Agent
from tests.agents.projects import git, write

FILE, OTHER = "src/pool.py", "src/other.py"
FUNCTION = "def drain_pool(pool):\n    return [each.close() for each in pool]\n"
NOTE = "Close them in order"


def commit(node, message):
    git("add", "--all")
    git("commit", "-m", message)
    node.memory.import_git()


@pytest.fixture
def node():
    git("init")
    write(FILE, "size = 1\n")
    write(OTHER, FUNCTION)
    with Node.init() as node:
        commit(node, "Start")
        node.memory.learn(NOTE, subject=f"{OTHER}::drain_pool")
        yield node


def is_silent(node):
    return silence.is_certain(Folder(node.path), Path.cwd(), FILE)


def occur(node, type_, **data):
    node.memory.ingest({"type": type_, "data": data})


def move_the_function(node):
    write(FILE, FUNCTION.replace("drain_pool", "empty_pool"))
    write(OTHER, "")


def rename_the_file(node):
    git("mv", "--force", OTHER, FILE)


def rename_a_file_that_failed(node):
    write("src/old.py", "limit = 100\n")
    git("rm", FILE)
    commit(node, "Replace the pool")
    occur(node, "agent.tool_error", tool="Bash", error="limit is too low", files=["src/old.py"])
    git("mv", "src/old.py", FILE)
    commit(node, "Rename")


def revert(node):
    write(FILE, "size = 200\n")
    commit(node, "Grow the pool")
    git("revert", "--no-edit", "HEAD")
    node.memory.import_git()


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda node: node.memory.learn("Keep it small", subject=FILE), "small"),
        (lambda node: node.memory.learn("Keep it small", subject="src/"), "small"),
        (lambda node: node.memory.learn("Keep it small", subject="**/p*.py"), "small"),
        (lambda node: occur(node, "ci.run.failed", task="unit", files=[FILE]), "unit"),
        (lambda node: occur(node, "agent.summary", summary="Tuned", files=[FILE]), "Tuned"),
        (lambda node: node.presence.claim("src/", why="Resizing", agent="codex"), "Resizing"),
        (lambda node: Agent("codex").use("Edit", file_path=FILE), "Codex"),
        (move_the_function, NOTE),
        (rename_the_file, NOTE),
        (rename_a_file_that_failed, "too low"),
        (revert, "Grow the pool"),
    ],
)
def test_a_silent_file_gets_its_news_at_the_next_read(node, change, told):
    agent = Agent()
    assert is_silent(node)
    assert agent.use("Read", file_path=FILE) == ""
    change(node)
    assert told in agent.use("Read", file_path=FILE)


@pytest.mark.parametrize("change", ["position = position - 1", "version = 0"])
@pytest.mark.parametrize("projection", ["memory", "notes", "records"])
def test_tables_that_are_behind_or_of_another_version_prove_nothing(node, projection, change):
    with node._log.database.writing() as db:
        db.execute(f"UPDATE cursors SET {change} WHERE projection = ?", (projection,))
    assert not is_silent(node)


def test_a_damaged_file_proves_nothing():
    assert not absence.is_certain(write("log.db", "This is no database. " * 100))


def test_a_remote_is_absent_until_one_is_named(node):
    assert absence.is_certain(node.path / "log.db")
    setting.share(node._team, setting.Setting("https://example.invalid/a.git", "refs/meshnode/a"))
    assert not absence.is_certain(node.path / "log.db")


def test_git_is_asked_again_about_an_edited_file_only_when_its_index_changes(node, monkeypatch):
    def edit():
        (node.path / "presence.db").unlink(missing_ok=True)
        Agent().use("Edit", file_path=FILE)
        return [
            each.file for each in EditStore(node.path / "presence.db").current(node._log.clock())
        ]

    assert edit() == [FILE]
    with monkeypatch.context() as patch:
        patch.setattr(our_git, "run", lambda *arguments, **_: pytest.fail(f"ran {arguments}"))
        assert edit() == [FILE]
    write(".gitignore", FILE)
    git("rm", "--cached", FILE)
    assert edit() == []


@pytest.mark.parametrize(
    ("event", "spared"),
    [
        ({"tool_name": "Bash", "tool_input": {"command": "make"}}, {"typing", "sqlite3"}),
        ({"hook_event_name": "Stop"}, {"typing"}),
        ({"tool_name": "Read", "tool_input": {"file_path": FILE}}, {"meshnode.memory.graph"}),
    ],
)
def test_a_silent_hook_loads_neither_the_node_nor_openssl(node, event, spared):
    Agent().use("Read", file_path=FILE)  # which parses it
    request = json.dumps({"hook_event_name": "PostToolUse"} | event)
    command = [sys.executable, "-X", "importtime", "-m", "meshnode", "hook", "claude"]
    result = subprocess.run(command, input=request, capture_output=True, text=True, check=True)
    assert result.stdout == ""
    assert "meshnode hook:" not in result.stderr
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "meshnode.local.folder" in imported
    assert not imported & {"meshnode.node.core", "hashlib", "subprocess", *spared}
