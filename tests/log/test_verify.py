import sqlite3
from contextlib import closing

import pytest

from meshnode import Node
from meshnode.log.commits import Place
from meshnode.log.writer import Writer
from meshnode.team.keys import Keys
from tests.log.samples import next_commit, note, rows
from tests.support.nodes import commits_of

NOTE = "WHERE position = 2"
DAMAGE = [
    (f"UPDATE events SET payload = x'7b7d' {NOTE}", "does not match its digest"),
    (f"UPDATE events SET payload = 'text' {NOTE}", "does not match its id"),
    (f"UPDATE events SET payload = NULL {NOTE}", "does not match its id"),
    (f"UPDATE events SET at = at + 1 {NOTE}", "does not match its id"),
    (f"UPDATE events SET kind = x'ff' {NOTE}", "cannot be read"),
    (f"UPDATE events SET carrier = NULL {NOTE}", "carry an event"),
    (f"DELETE FROM events {NOTE}", "cannot be read"),
    ("UPDATE events SET payload = x'7b7d' WHERE local", "does not match its id"),
    ("UPDATE events SET local = 0 WHERE local", "does not match its id"),
    (f"UPDATE commits SET body = substr(body, 1, 50) {NOTE}", "malformed"),
    (f"UPDATE commits SET signature = zeroblob(64) {NOTE}", "does not match the id"),
    (f"UPDATE commits SET sequence = 9 {NOTE}", "indexed wrongly"),
    (f"UPDATE commits SET parents = x'' {NOTE}", "indexed wrongly"),
    (f"UPDATE commits SET events = x'01' {NOTE}", "cannot be read"),
    (f"DELETE FROM commits {NOTE}", "missing from the middle"),
    ("DELETE FROM commits WHERE position IN heads", "stored heads"),
    ("DELETE FROM commits", "carry an event"),
    ("INSERT INTO heads VALUES (1)", "stored heads"),
    ("UPDATE authors SET newest = 1", "newest commit"),
    ("UPDATE facts SET value = zeroblob(32) WHERE name = 'mesh'", "another mesh"),
    ("DELETE FROM purged", "purged ids"),
    (f"INSERT INTO purged SELECT id FROM events {NOTE}", "still has its payload"),
    ("UPDATE team_members SET role = 'member'", "team projection differs"),
    ("DROP TABLE team_members", "cannot be read"),
    ("UPDATE cursors SET position = position + 1", "past the end"),
]


@pytest.fixture
def filled(node):
    node.memory.learn("kept", subject="a.py")
    node.memory.learn("private", subject="a.py", private=True)
    node._log.purge(node.memory.learn("purged", subject="a.py"))
    assert node.verify().ok
    return node


@pytest.mark.parametrize(("damage", "problem"), DAMAGE)
def test_verify_names_the_damage(filled, damage, problem):
    with closing(sqlite3.connect(filled.path / "log.db", isolation_level=None)) as db:
        db.execute(damage)
    assert problem in "\n".join(filled.verify().problems)


@pytest.mark.parametrize("table", ["commits", "events", "cursors", "events_by_id"])
def test_verify_reports_a_torn_page(filled, table):
    ((page,),) = rows(filled, "SELECT rootpage FROM sqlite_master WHERE name = ?", table)
    ((size,),) = rows(filled, "PRAGMA page_size")
    filled.close()
    with open(filled.path / "log.db", "r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    with Node.open(filled.path) as node:
        assert not node.verify().ok


def test_verify_checks_signatures_and_membership_again(node):
    stranger = Keys(lambda: bytes(32))
    node._log.receive([next_commit(node, [note("forged")], mesh=bytes(range(32)))])
    head = commits_of(node)[-1]
    foreign = next_commit(node, [], signer=stranger, previous=b"", sequence=0)
    with node._log.database.writing() as db:
        places = {head.id: Place(2, head.author, 1, 1), foreign.id: Place(3, foreign.author, 0, 2)}
        Writer(db).add_commits([foreign], places)
    forged, outsider = node.verify().problems
    assert "forged" in forged
    assert "not a member" in outsider


def test_the_digest_follows_shared_state_only(node):
    first = node.verify().digest
    node.memory.learn("private", subject="a.py", private=True)
    assert node.verify().digest == first
    node.memory.learn("shared", subject="a.py")
    assert node.verify().digest != first
