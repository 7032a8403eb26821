import hashlib
import io
import os
import subprocess
import tarfile
import threading

import pytest

from meshnode import InputError, Node, StorageError
from tests.support.nodes import exchange


@pytest.mark.parametrize("name", ["node.tar", "node.tar.gz", "my backup"])
def test_a_restored_node_is_the_same_member_with_its_private_data(node, tmp_path, cli, name):
    node.memory.learn("shared", subject="x.py")
    node.memory.learn("mine", subject="x.py", private=True)
    (node.path / "config.toml").write_text("mdns = false\n")
    file, folder = tmp_path / name, tmp_path / "restored"
    assert cli("--dir", node.path, "backup", file).exit_code == 0
    assert cli("--dir", folder, "restore", file).exit_code == 0
    assert (file.read_bytes()[:2] == b"\x1f\x8b") == name.endswith(".gz")
    for each in (file, folder / "identity.key", folder / "log.db"):
        assert each.stat().st_mode & 0o077 == 0
    assert (folder / "config.toml").read_text() == "mdns = false\n"
    with Node.open(folder) as restored:
        assert (restored.id, restored.heads()) == (node.id, node.heads())
        assert list(restored.export(private=True)) == list(node.export(private=True))


def test_a_backup_during_writes_has_all_that_was_acknowledged_before(node, tmp_path, processes):
    processes.up(node)
    written, stop = [], threading.Event()

    def write():
        with Node.open(node.path) as writer:
            while not stop.is_set() and len(written) < 100_000:
                written.append(writer.memory.learn(f"note {len(written)}", subject="x.py"))

    thread = threading.Thread(target=write)
    thread.start()
    try:
        for number in range(3):
            node.memory.learn(f"round {number}", subject="x.py")
            before = list(written)
            node.backup(tmp_path / "node.tar")
            with Node.restore(tmp_path / "node.tar", tmp_path / f"copy{number}") as copy:
                assert {event.id for event in copy.recent(1 << 30)} >= set(before)
                assert copy.memory.count() > len(before) + number
    finally:
        stop.set()
        thread.join()


def test_writes_after_an_old_backup_and_after_its_restore_both_survive(new_mesh, tmp_path):
    a, b = new_mesh("a", "b")
    a.backup(tmp_path / "old.tar")
    a.memory.learn("after the backup", subject="x.py")
    exchange(a, b)
    with Node.restore(tmp_path / "old.tar", tmp_path / "again") as restored:
        restored.memory.learn("after the restore", subject="x.py")
        exchange(restored, b)
        assert restored.memory.count() == 2
        assert restored.verify().digest == b.verify().digest


def test_nothing_but_a_backup_is_overwritten(node, new_node, tmp_path):
    (tmp_path / "thesis.txt").write_text("years of work")
    for file in (tmp_path / "thesis.txt", node.path / "log.db", tmp_path):
        with pytest.raises(InputError, match="exists and is not a backup"):
            node.backup(file)
    with pytest.raises(StorageError, match=r"cannot write .*No such file"):
        node.backup(tmp_path / "nowhere" / "node.tar")
    node.backup(tmp_path / "node.tar")
    with pytest.raises(InputError, match="there is a node in"):
        Node.restore(tmp_path / "node.tar", new_node("b").path)
    assert (tmp_path / "thesis.txt").read_text() == "years of work"


def test_a_backup_stays_out_of_reach_of_git_add(tmp_path):
    subprocess.run(["git", "init", "-q"], check=True)
    with Node.init() as node:
        with pytest.raises(InputError, match="git could commit"):
            node.backup("node.tar")
        (tmp_path / "here" / ".gitignore").write_text("*.tar\n")
        node.backup("node.tar")
    assert tarfile.is_tarfile("node.tar")


@pytest.mark.parametrize("damage", ["cut", "cut gzip", "changed", "text", "empty", "other key"])
def test_a_damaged_backup_is_refused_and_leaves_no_node(node, new_node, tmp_path, damage):
    node.memory.learn("a note to damage", subject="x.py")
    file = tmp_path / ("node.tgz" if "gzip" in damage else "node.tar")
    node.backup(file)
    whole, other = file.read_bytes(), new_node("b")
    keys = [(each.path / "identity.key").read_bytes() for each in (node, other)]
    damaged = {
        "changed": whole.replace(b"a note to damage", b"a note so damaged"[:16]),
        "text": b"not a backup\n",
        "empty": b"",
        "other key": whole.replace(*keys),
    }
    file.write_bytes(damaged.get(damage, whole[: len(whole) // 2]))
    with pytest.raises(InputError, match=r"another backup|not a meshnode backup"):
        Node.restore(file, tmp_path / "restored")
    assert not list((tmp_path / "restored").glob("[!.]*"))


def test_a_backup_cannot_write_outside_the_folder(node, tmp_path):
    node.backup(tmp_path / "node.tar")
    with tarfile.open(tmp_path / "node.tar", "a") as archive:
        archive.addfile(tarfile.TarInfo("../../stray"), io.BytesIO())
    Node.restore(tmp_path / "node.tar", tmp_path / "restored").close()
    assert not list(tmp_path.rglob("stray"))


@pytest.mark.parametrize("damage", ["page", "payload", "certificate", "key", "other key"])
def test_a_damaged_node_leaves_the_last_backup_as_it_was(node, new_node, tmp_path, cli, damage):
    node.memory.learn("a note to damage", subject="x.py")
    file = tmp_path / "backups" / "node.tar"
    file.parent.mkdir()
    node.backup(file)
    with node._log.reading() as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'events'").fetchone()
    node.close()
    database, key = node.path / "log.db", node.path / "identity.key"
    before, whole = file.read_bytes(), database.read_bytes()
    target, content = {
        "page": (database, whole[: (page - 1) * 4096] + bytes(4096) + whole[page * 4096 :]),
        "payload": (database, whole.replace(b"a note to damage", b"a note so ruined")),
        "certificate": (database, whole.replace(b"-----\nMII", b"-----\nXII")),
        "key": (key, b"abc"),
        "other key": (key, (new_node("b").path / "identity.key").read_bytes()),
    }[damage]
    target.write_bytes(content)
    result = cli("--dir", node.path, "backup", file)
    assert result.exit_code == 1
    assert ("key" if target == key else "doctor --repair") in result.stderr
    assert (list(file.parent.iterdir()), file.read_bytes()) == ([file], before)


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["full disk", "kill"])
def test_an_unfinished_backup_replaces_nothing(node, tmp_path, processes, mishap):
    file = tmp_path / "backups" / "node.tar"
    file.parent.mkdir()
    node.backup(file)
    before = file.read_bytes()
    node.memory.learn("newer", subject="x.py")
    prelude = {
        "full disk": "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99999, 99999))",
        "kill": "import os, tarfile; tarfile.TarFile.add = lambda *_: os._exit(9)",
    }[mishap]
    assert processes.start(node.path, "backup", file, prelude=prelude).wait(60) in (1, 9)
    assert file.read_bytes() == before
    node.backup(file)
    assert list(file.parent.iterdir()) == [file]


def test_a_backup_goes_neither_into_the_node_nor_over_another_nodes(node, new_node, tmp_path):
    (tmp_path / "link").symlink_to(node.path)
    for file in (node.path / "node.tar", node.path / "log.db-journal", tmp_path / "link" / "x"):
        with pytest.raises(InputError, match="in the node's folder"):
            node.backup(file)
    os.link(node.path / "log.db", tmp_path / "alias")
    for file in (tmp_path / "alias", node.path / "identity.key"):
        with pytest.raises(InputError, match="is not a backup"):
            node.backup(file)
    new_node("b").backup(tmp_path / "b.tar")
    with pytest.raises(InputError, match="backup of another node"):
        node.backup(tmp_path / "b.tar")


@pytest.mark.parametrize("name", ["log.db-wal", "identity.key", "config.toml"])
def test_a_restore_overwrites_nothing_that_a_node_has_left(node, tmp_path, name):
    (node.path / "config.toml").write_text("mdns = false\n")
    node.backup(tmp_path / "node.tar")
    (folder := tmp_path / "restored").mkdir()
    (folder / name).write_text("left")
    with pytest.raises(InputError, match="move that folder away"):
        Node.restore(tmp_path / "node.tar", folder)
    assert {each.name: each.read_text() for each in folder.iterdir()} == {name: "left"}


def test_a_restore_that_was_cut_off_after_the_key_can_be_repeated(node, tmp_path):
    node.backup(tmp_path / "node.tar")
    (folder := tmp_path / "restored").mkdir()
    (folder / "identity.key").write_bytes((node.path / "identity.key").read_bytes())
    with Node.restore(tmp_path / "node.tar", folder) as restored:
        assert restored.id == node.id


def test_an_emptied_database_is_not_backed_up_as_a_new_node(node, tmp_path, cli):
    node.backup(file := tmp_path / "node.tar")
    node.close()
    (node.path / "log.db").write_bytes(b"")
    before = file.read_bytes()
    for command in (("backup", file), ("doctor", "--repair")):
        assert "log.db is empty" in cli("--dir", node.path, *command).stderr
    assert file.read_bytes() == before


def test_an_earlier_backup_that_has_more_than_the_node_is_kept(node, tmp_path):
    monday, nightly = tmp_path / "monday.tar", tmp_path / "nightly.tar"
    gone = node.memory.learn("Purged later", subject="a.py")
    node.backup(monday)
    node.backup(nightly)
    node.purge(gone)
    node.memory.learn("Only in the nightly one", subject="a.py", private=True)
    assert node.backup(nightly) is None
    with Node.restore(monday, tmp_path / "older") as older:
        kept = older.backup(nightly)
        assert older.backup(nightly) is None
    with Node.restore(kept, tmp_path / "kept") as restored:
        assert restored.memory.search("nightly")


def test_an_export_brings_a_lost_payload_back_but_not_a_purged_one(node):
    _, purged = (node.memory.learn(text, subject="a.py") for text in ("Lost", "Purged"))
    exported = list(node.export())
    node.purge(purged)
    with node._log.database.writing() as db:
        db.create_function("sha256", 1, lambda payload: hashlib.sha256(payload).digest())
        erase = "UPDATE events SET digest = sha256(payload), payload = NULL"
        db.execute(f"{erase} WHERE kind = 'context.learning' AND payload NOTNULL")
        db.execute("DELETE FROM cursors")
    assert node.memory.search("Lost") == []
    assert node.memory.ingest(exported)[:2] == (1, 1)
    assert [hit.text for hit in node.memory.search("Lost Purged")] == ["Lost"]
    assert node.verify().ok
