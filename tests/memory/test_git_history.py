import json
import os
import sys

import pytest

from meshnode import MeshnodeError, Node
from meshnode.base import git
from meshnode.log import entries
from meshnode.memory import Ingested
from meshnode.memory.importers import git_history

IDENTITY = ("-c", "user.name=test", "-c", "user.email=test@example.com")


def run(repository, *arguments):
    return git.run(repository, *IDENTITY, *arguments)


def record(repository, message, *files):
    for name in files:
        path = repository / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            file.write(f"{message} in {name!r}\n")
    run(repository, "add", "--all")
    run(repository, "commit", "--allow-empty", "--date=2026-03-01T09:30:00+02:00", "-m", message)


def payloads(node):
    with node._log.reading() as db:
        found = entries.between(db, 0, 1 << 30, ["vcs.commit"])
    return [json.loads(entry.payload) for entry in found]


@pytest.fixture
def empty(tmp_path):
    git.run(tmp_path, "init", "--initial-branch=main", "the repository")
    return tmp_path / "the repository"


@pytest.fixture
def repository(empty):
    record(empty, "Start\n\nA body.", "a.py", "old.py", "gone.py")
    record(empty, "Grüße", "a.py", "docs/my café.md")
    (empty / "old.py").rename(empty / "new.py")
    (empty / "gone.py").unlink()
    record(empty, "Tidy")
    return empty


def test_each_commit_gives_its_subject_and_paths(node, repository):
    assert node.memory.import_git(repository) == Ingested(added=3, duplicates=0)
    assert payloads(node) == [
        {"message": "Start", "files": ["a.py", "gone.py", "old.py"]},
        {"message": "Grüße", "files": ["a.py", "docs/my café.md"]},
        {
            "message": "Tidy",
            "files": ["gone.py", "new.py"],
            "deleted": ["gone.py"],
            "renames": [{"from": "old.py", "to": "new.py"}],
        },
    ]
    edges = node.memory.context("new.py", all=True).to_json()["relationships"]
    assert {edge["sources"][0]["at"] for edge in edges} == {"2026-03-01T07:30:00Z"}


def test_an_idle_import_writes_nothing_and_a_later_one_reads_only_what_is_new(node, repository):
    node.memory.import_git(repository)
    with node._log.reading() as db:
        changes = db.total_changes
    assert node.memory.import_git(repository) == Ingested(0, 0)
    run(repository, "checkout", "HEAD~1")
    assert node.memory.import_git(repository) == Ingested(0, 0)
    assert db.total_changes == changes
    record(repository, "More", "b.py")
    assert node.memory.import_git(repository) == Ingested(1, 0)


def test_an_empty_repository_adds_nothing(node, empty):
    assert node.memory.import_git(empty) == Ingested(0, 0)


def test_a_folder_outside_git_is_refused(node, tmp_path):
    with pytest.raises(MeshnodeError, match="not a git repository"):
        node.memory.import_git(tmp_path / "here")
    with pytest.raises(MeshnodeError, match="is not a folder"):
        node.memory.import_git(tmp_path / "missing")


def test_a_cherry_picked_commit_counts_once_and_a_merge_not_at_all(node, repository):
    run(repository, "checkout", "-b", "side", "HEAD~1")
    record(repository, "Side", "side.py")
    node.memory.import_git(repository)
    run(repository, "checkout", "main")
    run(repository, "cherry-pick", "-x", "side")
    run(repository, "merge", "--no-edit", "side")
    assert node.memory.import_git(repository) == Ingested(added=1, duplicates=1)


def test_a_remembered_tip_may_have_been_pruned(node, repository):
    node.memory.import_git(repository)
    run(repository, "commit", "--amend", "-m", "Reworded")
    run(repository, "reflog", "expire", "--expire=now", "--all")
    run(repository, "gc", "--prune=now")
    assert node.memory.import_git(repository) == Ingested(added=1, duplicates=2)


def test_a_shallow_boundary_is_skipped_until_the_clone_is_deepened(node, repository, tmp_path):
    run(tmp_path, "clone", "--depth=2", repository.as_uri(), "shallow")
    assert node.memory.import_git(tmp_path / "shallow" / "docs") == Ingested(1, 0)
    run(tmp_path / "shallow", "fetch", "--unshallow")
    assert node.memory.import_git(tmp_path / "shallow") == Ingested(added=2, duplicates=1)


def test_subfolders_worktrees_and_bare_clones_give_the_same_events(new_node, repository, tmp_path):
    run(repository, "worktree", "add", "--detach", str(tmp_path / "worktree"))
    run(tmp_path, "clone", "--bare", str(repository), "bare.git")
    places = (repository, repository / "docs", tmp_path / "worktree", tmp_path / "bare.git")
    nodes = [new_node(f"node {index}") for index in range(len(places))]
    for node, place in zip(nodes, places, strict=True):
        node.memory.import_git(place)
    assert all(payloads(node) == payloads(nodes[0]) for node in nodes)


def test_no_git_setting_changes_the_events(new_node, repository):
    plain, configured = new_node("plain"), new_node("configured")
    plain.memory.import_git(repository)
    run(repository, "notes", "add", "-m", "a note")
    run(repository, "replace", "--graft", "HEAD")
    for setting in (
        *("diff.renames=false", "diff.renameLimit=1", "diff.relative=true", "color.ui=always"),
        *("log.showRoot=false", "log.showSignature=true", "format.pretty=oneline"),
        *("i18n.logOutputEncoding=UTF-16", "diff.orderFile=missing", "core.quotePath=true"),
    ):
        run(repository, "config", *setting.split("="))
    configured.memory.import_git(repository / "docs")
    assert payloads(configured) == payloads(plain)


@pytest.mark.skipif(sys.platform == "darwin", reason="APFS takes only UTF-8 names")
def test_odd_file_names_are_kept_apart_and_can_be_asked_for(node, empty):
    names = [os.fsdecode(b"caf\xe9.py"), os.fsdecode(b"caf\xe8.py"), "@1 x", "two\nlines", " "]
    record(empty, "Odd", *names)
    node.memory.import_git(empty)
    assert sorted(node.memory.related(names[0])) == ["@1 x", "caf%E8.py", "two\nlines"]


@pytest.mark.parametrize(("limit", "value"), [("MAX_FILES", 15), ("MAX_PAYLOAD_BYTES", 190)])
def test_a_commit_past_a_limit_keeps_the_files_that_fit(node, empty, monkeypatch, limit, value):
    monkeypatch.setattr(git_history, limit, value)
    record(empty, "Vendor", *(f"{number}.py" for number in range(30)))
    node.memory.import_git(empty)
    (payload,) = payloads(node)
    assert (len(payload["files"]), payload["omitted_files"]) == (15, 15)


def test_an_absolute_path_in_the_work_tree_means_its_relative_name(repository, monkeypatch):
    (repository.parent / "link").symlink_to(repository)
    monkeypatch.chdir(repository / "docs")
    with Node.init(name="a") as node:
        assert node.memory.import_git().added == 3
        node.memory.learn("Note", subject=str(repository / "a.py"))
        for name in ("a.py", "./a.py", str(repository.parent / "link" / "a.py")):
            assert node.memory.context(name).relationships[0].evidence == ["Note"]
        assert node.memory.context("/elsewhere/a.py").name == "/elsewhere/a.py"
