import subprocess
from pathlib import Path

import pytest

from meshnode import MeshnodeError, Node
from meshnode.local.folder import Folder

SECRET = bytes(range(32))


def git(folder, *arguments):
    command = ["git", "-C", folder, "-c", "user.name=a", "-c", "user.email=a@b", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.fixture
def repository(tmp_path):
    git(tmp_path, "init", "my café")
    git(tmp_path / "my café", "commit", "--allow-empty", "-m", "first")
    return tmp_path / "my café"


@pytest.fixture
def found_from(monkeypatch):
    def find(place):
        place.mkdir(parents=True, exist_ok=True)
        monkeypatch.chdir(place)
        return Folder.find()

    return find


@pytest.mark.parametrize("place", [".", "src/deep", ".git/hooks"])
def test_every_folder_of_a_repository_has_the_same_node(repository, found_from, place):
    assert found_from(repository / place).path == repository / ".git/meshnode"


def test_worktrees_share_a_node_and_name_files_from_their_own_top(repository, found_from, tmp_path):
    git(repository, "worktree", "add", "--detach", tmp_path / "other tree")
    folder = found_from(tmp_path / "other tree/src")
    assert folder.path == repository / ".git/meshnode"
    assert folder.work_tree() == tmp_path / "other tree"


def test_a_git_file_leads_to_the_real_git_folder(found_from, tmp_path):
    git(tmp_path, "init", "--separate-git-dir", "store", "tree")
    folder = found_from(tmp_path / "tree")
    assert (folder.path, folder.work_tree()) == (tmp_path / "store/meshnode", tmp_path / "tree")


def test_a_bare_repository_shares_its_node_with_its_worktrees(repository, found_from, tmp_path):
    git(tmp_path, "clone", "--bare", repository, "bare.git")
    git(tmp_path / "bare.git", "worktree", "add", tmp_path / "tree")
    for place in ("bare.git", "tree"):
        folder = found_from(tmp_path / place)
        assert (folder.path, folder.repository()) == (tmp_path / "bare.git/meshnode", Path.cwd())


def test_outside_git_the_nearest_node_above_is_found(found_from, tmp_path):
    assert found_from(tmp_path / "a/b").path == tmp_path / "a/b/.meshnode"
    Node.init(tmp_path / "a/.meshnode").close()
    folder = found_from(tmp_path / "a/b")
    assert (folder.path, folder.work_tree()) == (tmp_path / "a/.meshnode", tmp_path / "a")


def test_a_repository_does_not_borrow_the_node_above_it(repository, found_from, tmp_path):
    Node.init(tmp_path / ".meshnode").close()
    assert found_from(repository).path == repository / ".git/meshnode"


def test_a_node_stays_when_a_repository_is_started_around_it(found_from, tmp_path):
    Node.init(tmp_path / "a/.meshnode").close()
    git(tmp_path / "a", "init")
    assert found_from(tmp_path / "a/src").path == tmp_path / "a/.meshnode"
    assert git(tmp_path / "a", "status", "--porcelain") == ""


def test_a_named_folder_wins_over_the_variable_and_that_over_git(repository, monkeypatch):
    monkeypatch.chdir(repository)
    monkeypatch.setenv("MESHNODE_DIR", "by variable")
    assert Folder.find().path == repository / "by variable"
    assert Folder.find("named").path == repository / "named"


def test_git_never_sees_a_key(repository):
    with pytest.raises(MeshnodeError, match="is a git work tree"):
        Folder(repository).create(SECRET)
    Folder(repository / "node").create(SECRET)
    assert git(repository, "status", "--porcelain") == ""


def test_the_first_key_stays_and_is_for_its_owner_only(tmp_path):
    folder = Folder(tmp_path / "node")
    folder.create(SECRET)
    folder.create(bytes(32))
    assert folder.read_secret() == SECRET
    assert [each.stat().st_mode & 0o777 for each in (folder.path, folder.key)] == [0o700, 0o600]


def test_a_damaged_key_is_named(tmp_path):
    Folder(tmp_path).key.write_text("0123")
    with pytest.raises(MeshnodeError, match=r"identity\.key is damaged"):
        Folder(tmp_path).read_secret()


def test_a_deleted_current_folder_is_named():
    Path.cwd().rmdir()
    with pytest.raises(MeshnodeError, match="current folder has been deleted"):
        Folder.find()


def test_the_daemon_lock_has_one_holder(tmp_path):
    folder = Folder(tmp_path)
    with folder.daemon_lock() as first, folder.daemon_lock() as second:
        assert (first, second) == (True, False)
    assert folder.daemon_pid() is None


def add_submodule(repository, tmp_path):
    git(tmp_path, "clone", repository, "lib")
    allowed = ["-c", "protocol.file.allow=always"]
    git(repository, *allowed, "submodule", "add", tmp_path / "lib", "vendor/my lib")
    return repository / "vendor/my lib"


@pytest.fixture
def ours(repository):
    Node.init(repository / ".git/meshnode").close()
    return Folder(repository / ".git/meshnode")


def test_a_file_of_a_worktree_has_the_shared_node_and_its_own_top(repository, ours, monkeypatch):
    git(repository, "worktree", "add", "--detach", side := repository / ".claude/worktrees/side")
    monkeypatch.setenv("PATH", "")  # it needs no git
    assert Folder.of_file(side / "src/new.py", None) == (ours, side)
    assert Folder.of_file(side / "../../../a.py", None) == (ours, repository)


def test_a_submodule_belongs_to_its_superproject_until_it_has_a_node(repository, ours, tmp_path):
    lib = add_submodule(repository, tmp_path)
    assert Folder.of_file(lib / "a.py", None) == (ours, repository)
    with Node.init(work_tree=lib) as node:
        assert Folder.of_file(lib / "a.py", None) == (Folder(node.path), lib)


def test_a_clone_inside_a_project_belongs_to_it_only_from_the_project(
    repository, ours, monkeypatch
):
    git(repository, "init", "inner")
    monkeypatch.chdir(repository / "inner")
    assert Folder.of_file(repository / "inner/a.py", None) is None
    monkeypatch.chdir(repository)
    assert Folder.of_file(repository / "inner/a.py", None) == (ours, repository)


def test_a_file_is_followed_through_a_link_and_has_no_node_elsewhere(repository, ours, tmp_path):
    (repository / "src").mkdir()
    (tmp_path / "link").symlink_to(repository / "src")
    assert Folder.of_file(tmp_path / "link/a.py", None) == (ours, repository)
    assert Folder.of_file(tmp_path / "a.py", None) is None


def test_a_named_node_serves_the_current_repository_and_no_other(repository, tmp_path, monkeypatch):
    Node.init(named := tmp_path / "named").close()
    git(repository, "worktree", "add", "--detach", side := tmp_path / "side")
    git(tmp_path, "init", "other")
    monkeypatch.chdir(repository)
    assert Folder.of_file(side / "a.py", str(named)) == (Folder(named), side)
    assert Folder.of_file(tmp_path / "other/a.py", str(named)) is None
