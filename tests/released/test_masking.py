"""The release masks fewer secrets, and so gives some inputs another id. They still count once."""

import json

import pytest

from meshnode import Node
from tests.memory.projects import commit_change, start_project
from tests.released.test_mixed_mesh import Teammate, converge
from tests.released.versions import TODAY

SECRET = "w9Xk2" + "Lm4Qp7z"
COMMITS = 3
IMPORT = "node.memory.import_git('.')"


def on(version, folder, expression):
    """Evaluates an expression with one version, where `node` is the node in `folder`."""
    code = f"with meshnode.Node.open({str(folder)!r}) as node: print(json.dumps({expression}))"
    return json.loads(version.python("-c", f"import json, meshnode\n{code}"))


def init(version, folder):
    version.python(
        "-c", f"import meshnode; meshnode.Node.init({str(folder)!r}, name={folder.name!r})"
    )
    return folder


def messages(version, folder):
    exported = on(version, folder, "list(node.export())")
    return [each["data"]["message"] for each in exported if each["type"] == "vcs.commit"]


@pytest.fixture(autouse=True)
def history(isolated):
    start_project()
    commit_change("src/db.py", "src/auth.py", message=f"Set DB_PASSWORD={SECRET}")


def test_a_history_that_the_release_imported_is_not_added_again(release, tmp_path):
    folder = init(release, tmp_path / "a")
    assert on(release, folder, IMPORT)[0] == COMMITS
    exported = on(release, folder, "list(node.export())")
    with Node.open(folder) as node:
        with node._log.database.writing() as db:  # as in a new clone, or after a rebase
            db.execute("DELETE FROM facts WHERE name LIKE 'git.tips.%'")
        assert node.memory.import_git(".")[:2] == (0, COMMITS)
        assert node.memory.ingest(exported)[:2] == (0, COMMITS)
    assert len(messages(TODAY, folder)) == COMMITS


def test_a_pass_clears_a_failure_that_the_release_stored_with_its_secret(release, tmp_path):
    folder, task = init(release, tmp_path / "a"), f"mysql -p{SECRET}"
    failure = {"type": "ci.run.failed", "data": {"task": task, "files": ["a.py"]}}
    on(release, folder, f"node.memory.ingest({failure})")
    with Node.open(folder) as node:
        (before,) = node.memory.context("a.py", all=True).relationships
        node.memory.record_run(task, passed=True)
        (after,) = node.memory.context("a.py", all=True).relationships
        assert after.weight < before.weight * 0.9
        assert json.dumps(list(node.export())).count(SECRET) == 1


@pytest.mark.slow
@pytest.mark.parametrize("order", ["old new", "new old", "old sync new", "new sync old"])
def test_both_versions_count_each_commit_once_whoever_imports_first(
    order, release, processes, tmp_path, monkeypatch
):
    monkeypatch.setenv("MESHNODE_MDNS", "false")
    old = Teammate("old", release, tmp_path / "old", processes)
    new = Teammate("new", TODAY, tmp_path / "new", processes)
    old("init", "--name", "old")
    address = old.up()
    new("join", old("invite", "--address", address)["token"], "--name", "new", "--no-mdns")
    for step in [*order.split(), "sync"]:
        if step == "sync":
            new("sync")
            converge(old, new)
        else:
            node = {"old": old, "new": new}[step]
            on(node.version, node.folder, IMPORT)
    for node in (old, new):
        seen = messages(node.version, node.folder)
        assert len(seen) == COMMITS
        assert (SECRET in str(seen)) == (order == "old sync new")
        assert node("verify")["ok"]
