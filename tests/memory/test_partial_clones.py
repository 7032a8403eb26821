"""Partial clones of a real repository. Each fetch starts `upload-pack`, which git's trace shows."""

import pytest

from meshnode import MeshnodeError, Node
from meshnode.base import git
from meshnode.code import reverts
from meshnode.code.tree import WorkTree
from meshnode.memory.importers import blame, git_history
from tests.memory.test_git_history import payloads, record, run

FILTERS = pytest.mark.parametrize("kept", ["blob:none", "tree:0"])
MOVES = 6
COMMITS = MOVES + 3


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    """Each commit moves a file and changes it, so that git must compare the two."""
    top = tmp_path_factory.mktemp("origin")
    run(top, "init", "--initial-branch=main")
    run(top, "config", "uploadpack.allowFilter", "true")
    (top / "src").mkdir()
    (top / "src/0.py").write_text("".join(f"line_{n} = {n}\n" for n in range(80)))
    record(top, "Start", "kept.py")
    for number in range(1, MOVES + 1):
        (top / f"src/{number - 1}.py").rename(top / f"src/{number}.py")
        record(top, f"Move {number}", f"src/{number}.py", "kept.py")
    record(top, "Try", "kept.py")
    run(top, "revert", "--no-edit", "HEAD")
    return top


@pytest.fixture
def clone(origin, kept, tmp_path):
    git.run(tmp_path, "clone", f"--filter={kept}", origin.as_uri(), "clone", may_fetch=True)
    run(tmp_path / "clone", "config", "protocol.file.allow", "always")
    return tmp_path / "clone"


@pytest.fixture
def fetches(clone, tmp_path, monkeypatch):
    (trace := tmp_path / "trace").touch()
    monkeypatch.setenv("GIT_TRACE", str(trace))
    return lambda: trace.read_text().count("built-in: git upload-pack")


@pytest.mark.parametrize(("kept", "batches"), [("blob:none", 1), ("tree:0", 2)])
def test_an_import_fetches_in_batches_and_agrees_with_a_full_clone(
    node, origin, clone, fetches, batches, tmp_path
):
    settings = (clone / ".git/config").read_text()
    assert node.memory.import_git(clone).added == COMMITS
    assert fetches() == batches
    assert sum("renames" in each for each in payloads(node)) == MOVES
    assert (clone / ".git/config").read_text() == settings
    old_content = run(origin, "rev-parse", "HEAD~4:kept.py")
    assert f"?{old_content}" in run(clone, "rev-list", "--objects", "--missing=print", "HEAD")
    with Node.init(tmp_path / "full") as full, Node.init(tmp_path / "second") as second:
        full.memory.import_git(origin)
        second.memory.import_git(clone)
        assert payloads(full) == payloads(node) == payloads(second)
    assert fetches() == batches


@FILTERS
def test_an_import_that_loses_its_remote_goes_on_later(node, origin, clone, monkeypatch):
    def then_unplug(*arguments):
        for step in read_events(*arguments):
            yield step
            run(clone, "remote", "set-url", "origin", (clone / "nowhere").as_uri())

    read_events = git_history.read_events
    with monkeypatch.context() as patch:
        patch.setattr(git_history, "_STEP_COMMITS", 3)
        patch.setattr(git_history, "read_events", then_unplug)
        with pytest.raises(MeshnodeError, match="partial clone"):
            node.memory.import_git(clone)
    run(clone, "remote", "set-url", "origin", origin.as_uri())
    rest = node.memory.import_git(clone)
    assert (rest.added, rest.duplicates) == (COMMITS - 3, 0)


@FILTERS
def test_reading_history_for_anchors_and_reverts_never_fetches(origin, clone, fetches):
    tree, old = WorkTree(clone, None), run(origin, "rev-parse", "HEAD~4")
    tree.renames_in(old)
    for revert in reverts.standing(tree):
        reverts.has_landed_again(tree, revert, "kept.py")
    with pytest.raises(git.GitError):
        git.run(clone, "show", f"{old}:kept.py")
    assert fetches() == 0


@FILTERS
def test_blame_fetches_for_one_comparison_however_long_the_branch(origin, clone, fetches):
    since = f"HEAD~{COMMITS - 1}"
    assert blame.changed_files(clone, since, ()) == blame.changed_files(origin, since, ())
    assert 0 < fetches() <= 2
