"""Reading a node that cannot be written: a full or read-only disk, or a writer that is stopped."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys

import pytest

from meshnode import Node, StorageError
from meshnode.doctor import examine, writers
from meshnode.log import store

READS = {
    ("search", "bounded"): "stay bounded",
    ("context", "a.py"): "stay bounded",
    ("hint", "a.py"): "stay bounded",
    ("export",): "stay bounded",
    ("log",): "context.learning",
    ("record", "list", "notes"): "first",
    ("mail", "read", "news"): "Lunch",
    ("status",): "ours",
    ("verify",): "Digest",
}


@pytest.fixture(params=["closed", "crashed"])
def folder(request, tmp_path):
    """A node whose search index is behind. After a crash, its last writes are only in the WAL."""
    with Node.init(tmp_path / "live", name="ours") as node:
        node.memory.learn("The cache must stay bounded", subject="a.py")
        node.records.put("notes", "first", {"n": 1})
        node.mail.post("news", "Lunch")
        if request.param == "closed":
            node.close()
        return shutil.copytree(node.path, tmp_path / "node", ignore=lambda *_: ["log.db-shm"])


def run(folder, *arguments, wrapper=()):
    command = [*wrapper, sys.executable, "-B", "-m", "meshnode", "--dir", folder, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def check_reads(folder, reads=READS, **options):
    for arguments in reads:
        result = run(folder, *arguments, **options)
        assert (result.returncode, READS[arguments] in result.stdout) == (0, True), result
    refused = run(folder, "learn", "More", "--subject", "a.py", **options)
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1), refused
    assert "space" in refused.stderr or "permissions" in refused.stderr


def test_a_node_that_can_grow_no_file_is_read(folder):
    limited = ["sh", "-c", 'ulimit -f 0 && exec "$@"', "sh"]
    check_reads(folder, [("search", "bounded"), ("export",)], wrapper=limited)


@pytest.fixture
def disk(folder, tmp_path):
    """A copy of the folder, on a small file system of its own."""
    (top := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", top], check=True)
    yield shutil.copytree(folder, top / "node")
    subprocess.run(["umount", top], check=True)


def fill(disk):
    with pytest.raises(OSError, match="No space"):
        (disk.parent / "ballast").write_bytes(bytes(4 << 20))


@pytest.mark.netns
@pytest.mark.parametrize("state", ["read-only", "full"])
def test_a_node_on_a_disk_that_takes_no_writes_is_read_and_backed_up(disk, state, tmp_path):
    if state == "full":
        fill(disk)
    else:
        subprocess.run(["mount", "-o", "remount,ro", disk.parent], check=True)
    check_reads(disk)
    assert "writing" in [each.check for each in examine(disk) if each.level == "problem"]
    result = run(disk, "backup", tmp_path / "backup.tar")
    assert result.returncode == 0, result
    with Node.restore(tmp_path / "backup.tar", tmp_path / "restored") as restored:
        assert restored.memory.search("bounded")


@pytest.mark.netns
def test_a_node_that_was_opened_on_a_full_disk_writes_once_there_is_space(disk):
    fill(disk)
    with Node.open(disk) as node:
        with pytest.raises(StorageError, match="space"):
            node.memory.learn("Too early", subject="a.py")
        (disk.parent / "ballast").unlink()
        node.memory.learn("In time", subject="a.py")
        assert [hit.text for hit in node.memory.search("time")] == ["In time"]
        assert node.verify().ok


STOPS_IN_A_WRITE = """
import os, signal, sys
from meshnode import Node
with Node.open(sys.argv[1])._log.database.writing():
    os.kill(os.getpid(), signal.SIGSTOP)
"""


def test_a_stopped_writer_holds_up_no_search_and_the_doctor_names_it(node, monkeypatch):
    monkeypatch.setattr(store, "_READER_PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(writers, "PATIENCE_SECONDS", 0.01)
    node.memory.learn("The cache must stay bounded", subject="a.py")
    with subprocess.Popen([sys.executable, "-c", STOPS_IN_A_WRITE, node.path]) as writer:
        try:
            assert os.WIFSTOPPED(os.waitpid(writer.pid, os.WUNTRACED)[1])
            assert [h.text for h in node.memory.search("bounded")] == [
                "The cache must stay bounded"
            ]
            (finding,) = [each for each in examine(node.path) if each.check == "writing"]
        finally:
            writer.send_signal(signal.SIGKILL)
    expected = f"kill -CONT {writer.pid}" if sys.platform == "linux" else "lsof"
    assert expected in finding.cure


def test_too_old_an_sqlite_is_refused_by_name(node, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 30, 1))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.30.1")
    with pytest.raises(StorageError, match=r"has SQLite 3\.30\.1, and meshnode needs 3\.32"):
        Node.open(node.path)
    first = examine(node.path)[0]
    assert (first.level, "SQLite 3.30.1" in first.summary) == ("problem", True)
