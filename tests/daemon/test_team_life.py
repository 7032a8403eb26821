"""Revocation, renewal and purge, among real daemons."""

import sqlite3
import subprocess
from contextlib import closing

import pytest

from meshnode.base import times
from meshnode.team import renewal
from tests.support.nodes import Clock
from tests.support.processes import address, connected, converge, daemon_log
from tests.support.waiting import until

pytestmark = pytest.mark.slow

QUICK_UPKEEP = "from meshnode.daemon import upkeep; upkeep.UPKEEP_SECONDS = 0.1"
SECRET = "correct-horse-battery-staple"


def files_with(text, node):
    """Another process reads them, since closing a file here would drop SQLite's locks on it."""
    command = ["grep", "-rlaF", "-D", "skip", text, node.path]
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


def test_a_revocation_ends_streams_as_it_spreads_also_to_a_revoked_server(
    processes, cli, new_mesh, monkeypatch
):
    monkeypatch.setenv("MESHNODE_ROUTES", "false")  # so that the news has to be relayed
    admin, member, server = new_mesh("admin", "member", "server")
    processes.up(server)
    processes.up(member, "--peer", address(server))
    processes.up(admin, "--peer", address(member))
    until(lambda: connected(member) == {"admin", "server"})
    result = cli("--dir", admin.path, "members", "revoke", "server")
    assert (result.exit_code, result.stdout[:15]) == (0, "Revoked server.")
    until(lambda: connected(member) == {"admin"} and not connected(server))
    admin.memory.learn("for members only", subject="x.py")
    server.memory.learn("too late", subject="y.py")
    server.network.add_peer(address(member))
    until(lambda: "no connection: server has been revoked" in daemon_log(server))
    converge(admin, member)
    assert [[each["data"]["text"] for each in node.export()] for node in (member, server)] == [
        ["for members only"],
        ["too late"],
    ]


def test_running_daemons_renew_their_certificates_and_carry_on(processes, new_mesh):
    admin, member = new_mesh("admin", "member", clock=Clock(times.system_clock() - 900 * times.DAY))
    processes.up(admin, prelude=QUICK_UPKEEP)
    processes.up(member, "--peer", address(admin), prelude=QUICK_UPKEEP)
    until(lambda: daemon_log(member).count(" serves mesh ") == 2)
    for node in (admin, member):
        assert renewal.expires_at(node._team) > times.system_clock() + 1000 * times.DAY
    member.memory.learn("under the new certificate", subject="x.py")
    converge(admin, member)
    assert "Traceback" not in daemon_log(admin) + daemon_log(member)


def test_a_purge_empties_every_file_of_a_node_that_was_offline(processes, cli, new_mesh):
    a, live, offline = nodes = new_mesh("a", "live", "offline")
    processes.up(a)
    processes.up(live, "--peer", address(a))
    note = a.memory.learn(f"The password is {SECRET} " + "and so on " * 900, subject="x.py")
    edit = a.records.put("notes", "db", {"password": SECRET}).heads[0]
    offline.network.sync(address(a))
    converge(*nodes)
    assert all(files_with(SECRET, node) for node in nodes)
    for event in (note, edit):
        assert cli("--dir", a.path, "purge", event[:12], "--yes").exit_code == 0
    converge(a, live)
    processes.up(offline)
    converge(*nodes)
    until(lambda: not any(files_with(SECRET, node) for node in nodes))
    assert len({node.verify().digest for node in nodes}) == 1
    assert all(node.verify().ok for node in nodes)


def test_the_daemon_finishes_a_purge_that_a_long_read_held_up(processes, node):
    note = node.memory.learn(f"The password is {SECRET}", subject="x.py")
    processes.up(node, prelude=QUICK_UPKEEP)
    with closing(sqlite3.connect(node.path / "log.db", isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM events").fetchall()
        node.purge(note)
        assert files_with(SECRET, node)
    until(lambda: not files_with(SECRET, node))
