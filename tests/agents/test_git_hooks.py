"""`meshnode setup git`, with real git. A script that logs its calls stands in for `meshnode`."""

import os
import re
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from meshnode import Node
from tests.agents.projects import git, snapshot, write

CALL = "hook git"
PYTHON = "import os, sys\nopen('ran', 'w').write(' '.join([sys.argv[1], sys.stdin.read()]))\n"
SHELL = 'echo "$1 $(cat)" > ran\n'


@pytest.fixture(autouse=True)
def repository(isolated, tmp_path, monkeypatch):
    top = tmp_path / "my repo's é"
    git("init", top)
    monkeypatch.chdir(top)
    commit()
    return top


@pytest.fixture(autouse=True)
def calls(isolated, tmp_path, monkeypatch):
    """Returns the calls since it was last asked. The stand-in eats its stdin, and fails."""
    log = tmp_path / "calls"
    write(tmp_path / "bin/meshnode", f'#!/bin/sh\necho "$*" >> {log}; cat; exit 3\n', 0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")

    def take():
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return lines

    return take


def commit(*options, folder="."):
    return git("commit", "--allow-empty", "-m", "Change", *options, folder=folder)


def set_up(cli, *options):
    result = cli("setup", "git", *options)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def test_commits_merges_and_rewrites_each_call_meshnode_in_silence(cli, calls):
    before = snapshot(".git/hooks")
    set_up(cli)
    assert "already set up" in set_up(cli)
    assert (commit().stderr, calls()) == ("", [CALL])
    git("branch", "ahead")
    git("reset", "HEAD~")
    git("merge", "ahead")
    assert calls() == [CALL]
    commit("--amend")
    assert calls() == [CALL, CALL]
    set_up(cli, "--remove")
    assert snapshot(".git/hooks") == before


@pytest.mark.parametrize(
    ("series", "starts"),
    [
        ("rebase main topic", 1),
        ("rebase --autosquash -i main topic", 1),
        ("rebase --apply main topic", 2),
        ("cherry-pick main..topic", 1),
        ("am ../patches", 1),
    ],
)
def test_a_series_of_commits_starts_meshnode_at_its_end(cli, calls, monkeypatch, series, starts):
    monkeypatch.setenv("GIT_SEQUENCE_EDITOR", "true")
    git("branch", "-M", "main")
    git("checkout", "-b", "topic")
    for step, message in enumerate(["One", "fixup! One", "Two", "fixup! Two"]):
        git("add", write(f"{step}.py", message))
        git("commit", "-m", message)
    write("../patches", git("format-patch", "--stdout", "main").stdout)
    git("checkout", "main")
    commit()
    set_up(cli)
    git(*series.split())
    assert calls() == [CALL] * starts


def test_a_push_calls_meshnode_and_a_fetch_of_others_work_does_not(cli, calls, tmp_path):
    write(".git/hooks/reference-transaction", '#!/bin/sh -eu\necho "$1 $(cat)" >> ran\n', 0o755)
    git("clone", ".", other := tmp_path / "other")
    git("remote", "add", "origin", other)
    set_up(cli)
    git("push", "origin", "HEAD:refs/heads/it's$(true)")
    assert calls() == [CALL]
    last = Path("ran").read_text().splitlines()[-1].split()
    assert (last[0], last[-1]) == ("committed", "refs/remotes/origin/it's$(true)")
    commit(folder=other)
    git("branch", "more", folder=other)
    git("fetch")
    assert calls() == []


def test_the_line_of_an_earlier_release_is_replaced(cli, calls):
    line = "meshnode hook git </dev/null >/dev/null 2>&1 || true # meshnode setup git"
    write(".git/hooks/post-commit", f"#!/bin/sh\n{line}\n", 0o755)
    set_up(cli)
    commit()
    assert calls() == [CALL]


def test_the_history_so_far_is_imported_at_once(cli):
    git("add", write("a.py", ""))
    commit()
    set_up(cli)
    with Node.open() as node:
        assert node.memory.context("a.py").is_known


@pytest.mark.parametrize(
    "hook",
    [
        f"#!/bin/sh\n{SHELL}exit 0\n",
        f"#!/usr/bin/env bash\nset -euo pipefail\n{SHELL}exec true",
        f"#!/bin/sh -e\n{SHELL}",
        SHELL,
        f"#!{sys.executable}\n{PYTHON}",
        f"#!/bin/sh\n'''exec' {sys.executable} \"$0\" \"$@\"\n' '''\n{PYTHON}",
    ],
    ids=["exits", "execs", "strict", "no shebang", "python", "python by way of sh"],
)
def test_an_existing_hook_still_gets_its_arguments_and_stdin(cli, calls, hook):
    write(".git/hooks/post-rewrite", hook, 0o750)
    before = snapshot(".git/hooks")
    set_up(cli)
    assert "already set up" in set_up(cli)
    old = git("rev-parse", "HEAD").stdout.strip()
    assert commit("--amend", "-m", "More").stderr == ""
    assert calls() == [CALL, CALL]
    assert Path("ran").read_text().split()[:2] == ["amend", old]
    set_up(cli, "--remove")
    assert snapshot(".git/hooks") == before
    assert list(Path(".git").glob("hooks?*")) == []


def test_a_linked_hook_keeps_its_name_and_neighbours_and_its_target_is_not_edited(cli, calls):
    write("scripts/all", '#!/bin/sh\nfor each in "$0".d/*; do "$each"; done\n', 0o755)
    write(".git/hooks/post-commit.d/one", "#!/bin/sh\ntouch ran\n", 0o755)
    for name in "post-commit", "post-merge":
        Path(".git/hooks", name).symlink_to("../../scripts/all")
    before = snapshot(".git/hooks") | snapshot("scripts")
    set_up(cli)
    commit()
    assert (calls(), Path("ran").exists()) == ([CALL], True)
    assert "meshnode" not in Path("scripts/all").read_text()
    set_up(cli, "--remove")
    assert snapshot(".git/hooks") | snapshot("scripts") == before


def test_a_compiled_hook_is_kept_whole(cli, calls):
    shutil.copy(shutil.which("touch"), ".git/hooks/post-rewrite")
    set_up(cli)
    commit("--amend")
    assert (calls(), Path("amend").exists()) == ([CALL, CALL], True)


def test_a_hook_that_is_switched_off_stays_off(cli, calls):
    write(".git/hooks/post-commit", "#!/bin/sh\ntouch ran\n", 0o644)
    before = snapshot(".git/hooks")
    set_up(cli)
    commit()
    assert (calls(), Path("ran").exists()) == ([CALL], False)
    set_up(cli, "--remove")
    assert snapshot(".git/hooks") == before


def test_a_kept_hook_is_never_overwritten_by_its_successor(cli):
    write(".git/hooks/post-commit", "#!/usr/bin/perl\n# first\n", 0o755)
    set_up(cli)
    write(".git/hooks/post-commit", "#!/usr/bin/perl\n# second\n", 0o755)
    before = snapshot()
    assert "an earlier hook is still kept" in cli("setup", "git").stderr
    assert snapshot() == before


def test_lines_that_were_added_since_stay(cli):
    set_up(cli)
    hook = Path(".git/hooks/post-merge")
    hook.write_text(hook.read_text() + "make\n")
    set_up(cli, "--remove")
    assert hook.read_text() == "#!/bin/sh\nmake\n"


def test_hooks_in_the_work_tree_name_no_path_and_need_no_meshnode(
    cli, calls, tmp_path, monkeypatch
):
    git("config", "core.hooksPath", "tools/my hooks")
    monkeypatch.chdir(write("src/a.py", "").parent)
    set_up(cli)
    commit()
    assert calls() == [CALL]
    hook = Path("../tools/my hooks/post-commit").read_text()
    assert not re.search(r"""[\s'":]/(?!dev/null)""", hook)
    (tmp_path / "bin/meshnode").unlink()
    (tmp_path / "bin/git").symlink_to(shutil.which("git"))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    assert commit().stderr == ""
    set_up(cli, "--remove")
    assert not Path("../tools").exists()


def test_private_hooks_find_meshnode_off_the_path(cli, calls, tmp_path, monkeypatch):
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path / "bin"))
    set_up(cli)
    monkeypatch.setenv("PATH", os.path.dirname(shutil.which("git")))
    commit()
    assert calls() == [CALL]


def test_with_husky_the_line_goes_into_the_projects_own_scripts(cli, calls):
    git("config", "core.hooksPath", ".husky/_")
    write(".husky/_/post-commit", '#!/bin/sh\nsh -e .husky/post-commit "$@"\n', 0o755)
    write(".husky/post-commit", "touch ran\n")
    before, generated = snapshot(".husky"), snapshot(".husky/_")
    set_up(cli)
    commit()
    assert (calls(), Path("ran").exists()) == ([CALL], True)
    assert snapshot(".husky/_") == generated
    set_up(cli, "--remove")
    assert snapshot(".husky") == before


def test_in_a_global_folder_each_repository_has_its_own_line(
    cli, calls, repository, tmp_path, monkeypatch
):
    shared, other = tmp_path / "hooks", tmp_path / "other"
    config = write(tmp_path / "gitconfig", f"[core]\nhooksPath = {shared}\n")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(config))
    write(shared / "post-commit", "#!/usr/bin/env true\n", 0o755)
    before = snapshot(shared)
    git("init", other)
    set_up(cli)
    commit(folder=other)
    assert calls() == []
    monkeypatch.chdir(other)
    set_up(cli)
    commit(folder=repository)
    assert calls() == [CALL]
    monkeypatch.chdir(repository)
    set_up(cli, "--remove")
    commit()
    commit(folder=other)
    assert calls() == [CALL]
    monkeypatch.chdir(other)
    set_up(cli, "--remove")
    assert snapshot(shared) == before


@pytest.mark.parametrize("layout", ["worktree", "bare with a worktree", "separate git folder"])
def test_where_git_is_a_file(cli, calls, tmp_path, monkeypatch, layout):
    tree, store = tmp_path / "a tree", tmp_path / "a store.git"
    if layout == "worktree":
        git("worktree", "add", "--detach", tree)
    elif layout == "bare with a worktree":
        git("clone", "--bare", ".", store)
        git("worktree", "add", "--detach", tree, folder=store)
    else:
        git("init", "--separate-git-dir", store, tree)
    monkeypatch.chdir(tree)
    set_up(cli)
    commit()
    assert (calls(), os.listdir()) == ([CALL], [".git"])


def test_hooks_that_are_turned_off_and_a_missing_repository_are_errors(cli, tmp_path, monkeypatch):
    git("config", "core.hooksPath", os.devnull)
    assert "turns hooks off" in cli("setup", "git").stderr
    monkeypatch.chdir(tmp_path / "here")
    result = cli("setup", "git")
    assert (result.exit_code, os.listdir()) == (1, [])
    assert "not a git repository" in result.stderr
