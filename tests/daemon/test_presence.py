"""Real daemons that tell each other what their agents edit."""

import sqlite3
from contextlib import closing

import pytest

from meshnode.base.times import SECOND, system_clock
from meshnode.local.folder import Folder
from tests.support.presence import of_others, record, share, shown
from tests.support.processes import address, connected, converge, daemon_log, stop
from tests.support.waiting import until

pytestmark = pytest.mark.slow


@pytest.fixture
def pair(processes, new_mesh):
    a, b = new_mesh("a", "b")
    share(a.path)
    processes.up(a)
    processes.up(b, "--peer", address(a))
    until(lambda: connected(a) and connected(b))
    return a, b


def test_an_edit_crosses_a_hub_only_while_its_node_shares(processes, new_mesh, monkeypatch):
    monkeypatch.setenv("MESHNODE_ROUTES", "false")
    hub, a, c = new_mesh("hub", "a", "c")
    processes.up(hub)
    for spoke in (a, c):
        processes.up(spoke, "--peer", address(hub))
    heads = a.heads()
    record(c.path, "unshared.py")
    share(a.path)
    record(a.path, "src/auth.py", tree="/home/a/work", has_ended=True)

    (seen,) = until(lambda: of_others(c.path))
    assert seen[:6] == (a._team.node, "c1", "claude", "main", "src/auth.py", ("login",))
    assert (seen.tree, seen.has_ended) == ("", False)
    assert abs(seen.at - system_clock()) < 30 * SECOND
    assert connected(c) <= {"hub"}

    share(a.path, False)
    until(lambda: not shown(c.path) and not shown(hub.path))
    assert not shown(a.path)
    assert a.heads() == c.heads() == heads


def test_restarts_on_either_side_lose_no_edit_and_leave_no_ghost(processes, new_mesh):
    a, b = new_mesh("a", "b")
    share(a.path)
    record(a.path, "early.py")
    author = processes.up(a)
    reader = processes.up(b, "--peer", address(a))
    until(lambda: shown(b.path) == {"early.py"})

    stop(reader)
    record(a.path, "meanwhile.py")
    processes.up(b, "--peer", address(a))
    until(lambda: shown(b.path) == {"early.py", "meanwhile.py"})

    stop(author)
    share(a.path, False)
    processes.up(a, "--peer", address(b))
    until(lambda: not shown(b.path))


def test_a_burst_of_edits_ends_in_its_last_state_and_closes_no_stream(pair):
    a, b = pair
    for number in range(300):
        record(a.path, f"{number}.py")
    until(lambda: shown(b.path) == {f"{number}.py" for number in range(200, 300)})
    assert "does not read" not in daemon_log(a)


def test_a_revoked_members_edits_go(pair):
    a, b = pair
    share(b.path)
    record(b.path, "b.py")
    until(lambda: shown(a.path))
    a._team.revoke("b")
    until(lambda: not shown(a.path))


def test_a_locked_damaged_or_deleted_file_harms_no_sync_and_is_filled_again(pair):
    a, b = pair
    file = Folder(b.path).presence
    record(a.path, "one.py")
    until(lambda: shown(b.path))

    with closing(sqlite3.connect(file, isolation_level=None)) as db:
        db.execute("BEGIN EXCLUSIVE")
        record(a.path, "two.py")
        until(lambda: "not shown for now" in daemon_log(b))
        a.memory.learn("while it is locked", subject="x.py")
        converge(a, b)
    until(lambda: shown(b.path) == {"one.py", "two.py"})

    file.unlink()
    until(lambda: shown(b.path) == {"one.py", "two.py"})

    file.write_bytes(b"garbage" * 1000)
    record(a.path, "three.py")
    until(lambda: shown(b.path) == {"one.py", "two.py", "three.py"})
    assert "presence failed" not in daemon_log(b)
