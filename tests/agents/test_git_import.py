"""`meshnode hook git` as a process, while something holds its import up."""

import os
import shutil
import subprocess
import sys

import pytest

from meshnode import Node
from tests.agents.projects import git, write
from tests.memory.test_git_history import payloads
from tests.support.waiting import until

pytestmark = pytest.mark.slow


@pytest.fixture
def node(isolated, tmp_path, monkeypatch):
    git("init", tmp_path / "project")
    monkeypatch.chdir(tmp_path / "project")
    for number in range(3):
        write(tmp_path / f"project/{number}.py", f"n = {number}\n")
        git("add", ".")
        git("commit", "-m", f"Add {number}")
    with Node.init() as node:
        yield node


@pytest.fixture
def gate(node, tmp_path, monkeypatch):
    """Until this file exists, git lists no commit's files."""
    gate = tmp_path / "gate"
    wait = f"until [ -e {gate} ]; do sleep 0.05; done"
    script = f'case "$*" in *diff-tree*) {wait};; esac\nexec {shutil.which("git")} "$@"\n'
    write(tmp_path / "bin/git", f"#!/bin/sh\n{script}", 0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    yield gate
    gate.touch()


def hook(**limits):
    settings = "".join(f"git_import.{name} = {value}; " for name, value in limits.items())
    program = (
        "from meshnode.agents.hooks import git_import; import runpy;"
        f" {settings}runpy.run_module('meshnode', run_name='__main__')"
    )
    command = [sys.executable, "-c", program, "hook", "git"]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stderr


def test_a_quick_import_is_done_when_the_hook_ends(node):
    assert hook(WAIT_SECONDS=60) == ""
    assert len(payloads(node)) == 3


def test_a_slow_import_goes_on_alone_and_counts_each_commit_once(node, gate):
    for _ in range(2):
        assert "goes on in the background" in hook(WAIT_SECONDS=0.2)
    assert payloads(node) == []
    gate.touch()
    until(lambda: payloads(node))
    assert hook(WAIT_SECONDS=60) == ""
    assert len(payloads(node)) == 3


def test_the_hook_does_not_wait_for_another_writer(node):
    with node._log.database.writing():
        assert "goes on in the background" in hook()
    until(lambda: len(payloads(node)) == 3)


def test_an_import_that_hangs_is_ended_and_the_next_one_makes_up_for_it(node, gate):
    hook(WAIT_SECONDS=60, IMPORT_SECONDS=3)
    assert payloads(node) == []
    gate.touch()
    assert hook(WAIT_SECONDS=60) == ""
    assert len(payloads(node)) == 3
