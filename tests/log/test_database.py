import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from meshnode import Node
from meshnode.errors import StorageError
from meshnode.log import database
from meshnode.log.database import Database
from tests.log.samples import everything, note, rows

FIRST, SECOND = ["CREATE TABLE one (x)"], ["CREATE TABLE two (x)"]


def run(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


def test_writes_go_to_a_fully_synchronous_wal(node):
    assert rows(node, "PRAGMA journal_mode") + rows(node, "PRAGMA synchronous") == [("wal",), (2,)]


def test_bulk_writes_stay_fully_synchronous_and_give_the_memory_back(node):
    def settings():
        return [rows(node, f"PRAGMA {name}") for name in ("cache_size", "wal_autocheckpoint")]

    usual = settings()
    with node._log.database.in_bulk():
        assert settings() != usual
        assert rows(node, "PRAGMA synchronous") == [(2,)]
    assert settings() == usual


def test_a_newer_format_is_refused_and_left_alone(node):
    node.close()
    path = node.path / "log.db"
    run(path, "PRAGMA user_version = 99")
    before = path.read_bytes()
    with pytest.raises(StorageError, match=r"format 99 .* upgrade meshnode"):
        Node.open(node.path)
    assert path.read_bytes() == before


def test_an_older_format_is_migrated_and_an_older_process_then_stops_writing(tmp_path):
    path = tmp_path / "log.db"
    with closing(Database(path, [FIRST])) as older:
        with older.writing() as db:
            db.execute("INSERT INTO one VALUES (1)")
        Database(path, [FIRST, SECOND]).close()
        with pytest.raises(StorageError, match="upgrade meshnode"), older.writing():
            pass
    assert run(path, "SELECT x FROM one UNION SELECT x FROM two") == [(1,)]


def test_a_migration_that_fails_changes_nothing(tmp_path):
    path = tmp_path / "log.db"
    Database(path, [FIRST]).close()
    with pytest.raises(sqlite3.OperationalError):
        Database(path, [FIRST, SECOND + FIRST])
    assert run(path, "SELECT name, user_version FROM sqlite_master, pragma_user_version") == [
        ("one", 1)
    ]


def test_a_file_that_is_not_ours_is_refused_and_left_alone(tmp_path):
    foreign, text = tmp_path / "foreign.db", tmp_path / "text.db"
    run(foreign, "CREATE TABLE theirs (x)")
    text.write_text("not a database\n" * 100)
    for path, cause in (
        (foreign, "another program's"),
        (text, "not a database; .*doctor --repair"),
    ):
        before = path.read_bytes()
        with pytest.raises(StorageError, match=cause):
            Database(path, [FIRST])
        assert path.read_bytes() == before


def test_a_full_disk_fails_the_write_clearly_and_corrupts_nothing(node):
    before = everything(node)
    ((pages,),) = rows(node, "PRAGMA page_count")
    rows(node, f"PRAGMA max_page_count = {pages + 2}")
    events = [note(f"{number:01000}") for number in range(100)]
    with pytest.raises(StorageError, match="nothing was written; free some disk space"):
        node._log.append(events)
    assert everything(node) == before
    rows(node, "PRAGMA max_page_count = 1000000")
    assert node._log.append(events) == 100
    assert node.verify().ok


def test_a_lock_that_is_never_freed_ends_in_a_clear_error(node, monkeypatch):
    with Node.open(node.path) as other, other._log.database.writing():
        monkeypatch.setattr(database, "LOCK_WAIT_SECONDS", 0.05)
        assert node.heads()
        with pytest.raises(StorageError, match="locked"):
            node._log.append([note("x")])
    monkeypatch.undo()
    assert node._log.append([note("x")]) == 1


def test_a_callback_runs_once_after_a_write_and_never_after_a_failure(node):
    store, calls = node._log.database, []

    def call():
        calls.append(store.is_reading)

    def write(divisor):
        with store.writing():
            store.after_commit(call)
            store.after_commit(call)
            return len(calls) / divisor

    with pytest.raises(ZeroDivisionError):
        write(0)
    assert (write(1), calls) == (0, [False])


def test_threads_may_share_a_node(node):
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(lambda n: node._log.append([note(n)]), range(40))) == 40
    result = node.verify()
    assert (result.ok, result.commits) == (True, 41)


def test_a_closed_node_says_so(node):
    node.close()
    with pytest.raises(StorageError, match="closed"):
        node.heads()
