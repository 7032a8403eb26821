"""Which commits reach the team, with real git, real hooks and a remote."""

from pathlib import Path

import pytest
import trio

from meshnode import Node
from meshnode.daemon import git_task
from meshnode.errors import NotFoundError
from meshnode.local.folder import Folder
from meshnode.node.core import Core
from tests.agents.projects import git, write


@pytest.fixture(autouse=True)
def clone(isolated, tmp_path):
    git("init", "--bare", tmp_path / "origin")
    git("init", "-b", "main")
    git("remote", "add", "origin", tmp_path / "origin")
    commit("Start")
    git("push", "origin", "main")


def commit(message):
    git("add", write("a.py", message), write("b.py", message))
    git("commit", "-m", message)


def shared():
    with Node.open() as node:
        return {each["data"]["message"] for each in node.export()}


def test_setup_and_its_hooks_share_a_commit_when_it_is_pushed(cli):
    commit("Early")
    assert "Kept back 1 commit until pushed" in cli("setup", "git").stderr
    git("checkout", "-b", "topic")
    commit("Ready")
    commit("Secret plans")
    git("checkout", "main")
    assert shared() == {"Start"}
    git("push", "origin", "topic~:refs/heads/topic")
    assert shared() == {"Start", "Early", "Ready"}


def test_a_push_that_is_refused_shares_nothing(cli, tmp_path):
    write(tmp_path / "origin/hooks/pre-receive", "#!/bin/sh\nexit 1\n", 0o755)
    cli("setup", "git")
    commit("Refused")
    with pytest.raises(AssertionError, match="declined"):
        git("push", "origin", "main")
    assert shared() == {"Start"}


def test_without_a_remote_each_commit_is_shared(cli):
    git("remote", "remove", "origin")
    cli("setup", "git")
    commit("Alone")
    assert shared() == {"Start", "Alone"}


def test_without_a_hook_for_pushes_the_next_sync_shares_what_was_kept_back(cli):
    cli("setup", "git")
    Path(".git/hooks/reference-transaction").unlink()
    commit("Ready")
    git("push", "origin", "main")
    commit("Secret plans")
    git("reset", "HEAD~")
    commit("Later")
    git("-c", "core.hooksPath=/dev/null", "push", "origin", "main")
    assert shared() == {"Start", "Ready"}
    with Node.open() as node, pytest.raises(NotFoundError, match="alone"):
        node.network.sync()
    assert shared() == {"Start", "Ready", "Later"}


async def test_the_daemon_notices_a_push(monkeypatch):
    async def until_shared(message):
        with trio.fail_after(30):
            while message not in shared():
                await trio.sleep(0.01)

    monkeypatch.setattr(git_task, "POLL_SECONDS", 0.01)
    commit("Ready")
    commit("Secret plans")
    Node.init().close()
    core = Core.open(Folder.find())
    with Node(core):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(git_task.GitTask(core).run)
            await until_shared("Start")
            git("push", "origin", "HEAD~:main")
            await until_shared("Ready")
            nursery.cancel_scope.cancel()
    assert shared() == {"Start", "Ready"}


def test_an_explicit_import_says_once_that_it_shares_unpushed_commits(cli):
    cli("init")
    commit("Unpushed")
    assert "shares 1 unpushed commit" in cli("import-git").stderr
    assert shared() == {"Start", "Unpushed"}
    assert cli("import-git").stderr == ""


def test_up_names_a_new_node_and_imports_what_is_pushed(cli, monkeypatch):
    monkeypatch.setattr("meshnode.daemon.service.run", lambda *_, **__: None)
    commit("Secret plans")
    up = ("up", "--listen", "127.0.0.1:0", "--no-mdns", "--name")
    assert "keeps its name" not in cli(*up, "ada").stderr
    assert "keeps its name, ada" in cli(*up, "bob").stderr
    assert shared() == {"Start"}


def test_a_commit_is_not_credited_to_the_node_that_imported_it():
    with Node.init(name="ada") as node:
        node.memory.import_git()
        (relationship,) = node.memory.context("a.py").relationships
        shown = [*relationship.sources, *node.memory.search("Start"), *node.recent(1)]
        assert [each.author for each in shown] == ["git"] * 3
