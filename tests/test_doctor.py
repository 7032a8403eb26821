import json
import shlex
import socket
import subprocess

import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.doctor import Level, examine, storage
from meshnode.log.events import new_event
from meshnode.team import Role
from tests.support.nodes import Clock, enrol, exchange
from tests.support.processes import address, connected
from tests.support.waiting import until

pytestmark = pytest.mark.slow


def complaints(node, check, **options):
    found = [each for each in examine(node.path, **options) if each.check == check]
    assert found
    assert all(bool(each.cure) == (each.level is not Level.OK) for each in found)
    return [f"{each.level}: {each.summary}" for each in found if each.cure]


@pytest.fixture
def copy_of(tmp_path):
    made = []

    def copy(node):
        node.backup(tmp_path / "node.tar")
        made.append(Node.restore(tmp_path / "node.tar", tmp_path / "copy"))
        return made[-1]

    yield copy
    for node in made:
        node.close()


def test_a_healthy_mesh_passes_every_check(processes, new_mesh, cli):
    a, b = new_mesh("a", "b")
    enrol(a, b, Role.ADMIN)
    processes.up(a, mdns=True)
    processes.up(b, mdns=True)
    until(lambda: connected(a) == {"b"})
    result = cli("--dir", a.path, "doctor", "--json")
    checks = json.loads(result.stdout)["checks"]
    assert (result.exit_code, {each["level"] for each in checks}) == (0, {"ok"})
    names = "database disk writing key certificate events plugins sync port multicast peer clock"
    assert [each["check"] for each in checks] == [*names.split(), "identity"]


def test_an_open_key_is_a_problem_and_the_cure_works(new_node, cli):
    node = new_node("it's mine")
    (node.path / "identity.key").chmod(0o644)
    result = cli("--dir", node.path, "doctor")
    assert result.exit_code == 1
    assert "other users have access to identity.key" in result.stdout
    (cure,) = [line for line in result.stdout.splitlines() if "chmod" in line]
    subprocess.run(shlex.split(cure.partition("Cure: ")[2]), check=True)
    assert cli("--dir", node.path, "doctor").exit_code == 0


def test_a_missing_key_does_not_stop_the_other_checks(node):
    (node.path / "identity.key").unlink()
    assert "cannot read" in complaints(node, "key")[0]
    assert complaints(node, "database") == []


def test_a_damaged_database_is_reported_whether_or_not_it_opens(node):
    node.memory.learn("a note", subject="x.py")
    with node._log.database.writing() as db:
        db.execute("UPDATE events SET at = at + 1 WHERE kind = 'context.learning'")
    assert complaints(node, "database")[0].startswith("problem: ")
    node.close()
    (node.path / "log.db").write_bytes(b"garbage" * 1000)
    assert "not a database" in complaints(node, "database")[0]


def test_little_disk_space_is_a_warning(node, monkeypatch):
    monkeypatch.setattr(storage, "LOW_DISK_BYTES", 1 << 62)
    assert complaints(node, "disk")[0].endswith("MiB free")


def test_a_certificate_near_its_end_is_a_warning_and_past_it_a_problem(node):
    later = [Clock(times.system_clock() + days * times.DAY) for days in (900, 1200)]
    assert complaints(node, "certificate", clock=later[0])[0].endswith("not yet renewed")
    assert complaints(node, "certificate", clock=later[1])[0].startswith("problem: this node's")


def test_a_skipped_event_is_named(new_mesh):
    a, b = new_mesh("a", "b")
    event = new_event("context.learning", a._log.clock(), b"{}")
    a._log.append([event])
    exchange(a, b)
    (complaint,) = complaints(b, "events")
    assert f"skipped context.learning {event.id.hex()[:12]}" in complaint


def test_a_taken_port_is_a_problem_and_a_stopped_daemon_a_warning(node, monkeypatch):
    assert complaints(node, "port") == ["warning: the daemon is not running"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setenv("MESHNODE_LISTEN", f"127.0.0.1:{taken.getsockname()[1]}")
        assert complaints(node, "port")[0].endswith("address already in use")


def test_a_near_peer_that_mdns_does_not_hear_is_reported(processes, new_mesh):
    a, quiet = new_mesh("a", "quiet")
    processes.up(quiet)
    a.network.add_peer(address(quiet))
    processes.up(a, mdns=True)
    assert complaints(a, "multicast") == ["warning: on this subnet, but not heard by mDNS: quiet"]


def test_each_peer_that_fails_is_named_with_the_cause(new_mesh, serve):
    admin, a, stopped = new_mesh("admin", "a", "stopped")
    running = serve(stopped)
    a.network.sync(str(running.address))
    running.close()
    there = serve(admin).address
    a.network.add_peer(str(there))
    admin.revoke("a")
    assert sorted(complaints(a, "peer")) == [
        f"problem: {there} refuses this node: a has been revoked from this mesh",
        f"warning: stopped at {running.address}: nothing listens there",
    ]


def test_a_clock_that_is_hours_off_is_reported_until_it_is_set(new_mesh, clock, serve):
    a, b = new_mesh("a", "b")
    a.network.sync(str(serve(b).address))
    b._log.clock = lambda: times.system_clock() - 3 * times.HOUR
    assert complaints(a, "clock") == ["warning: b is 3h behind this node"]
    b._log.clock = times.system_clock
    assert complaints(a, "clock") == []


def test_a_copy_that_runs_is_a_problem_on_both_sides(processes, node, copy_of):
    copy = copy_of(node)
    processes.up(node)
    copy.network.add_peer(address(node))
    assert complaints(copy, "identity") == [f"problem: a copy of this node runs at {address(node)}"]
    processes.up(copy)
    until(lambda: connected(node))
    assert complaints(node, "identity")[0].startswith("problem: a copy of this node is running")


def test_two_branches_under_one_key_are_a_warning_for_a_week(new_mesh, copy_of):
    a, b = new_mesh("a", "b")
    for twin in (copy_of(a), a):
        twin.memory.learn(f"from {twin.path.name}", subject="x.py")
        exchange(twin, b)
    assert "two folders have used the key of a" in complaints(b, "identity")[0]
    assert complaints(b, "identity", clock=Clock(times.system_clock() + 8 * times.DAY)) == []
