import signal
import time

import pytest

from meshnode.mesh.sync_point import distance
from tests.support.processes import address, connected, converge, daemon_log, stop
from tests.support.waiting import until

pytestmark = pytest.mark.slow


def test_a_hub_relays_and_then_the_idle_mesh_writes_nothing(processes, new_mesh, monkeypatch):
    monkeypatch.setenv("MESHNODE_ROUTES", "false")
    hub, a, c = nodes = new_mesh("hub", "a", "c")
    prelude = "from meshnode.mesh.sync import machine; machine.ANNOUNCE_SECONDS /= 40"
    processes.up(hub, prelude=prelude)
    for spoke in (a, c):
        processes.up(spoke, "--peer", address(hub), prelude=prelude)
    a.memory.learn("from a", subject="x.py")
    c.memory.learn("from c", subject="x.py")
    converge(*nodes)
    assert [node.memory.count() for node in nodes] == [2, 2, 2]
    until(lambda: {peer.relation for node in nodes for peer in node.status().peers} == {"in sync"})
    assert [connected(node) for node in nodes] == [{"a", "c"}, {"hub"}, {"hub"}]

    def is_quiet():
        """Watches through several periodic exchanges of sync points."""
        files = [node.path / name for node in nodes for name in ("log.db-wal", "daemon.log")]
        before = [file.stat().st_mtime_ns for file in files]
        time.sleep(1)
        return before == [file.stat().st_mtime_ns for file in files]

    assert is_quiet() or is_quiet()  # the last sighting may still be on its way to the disk


def test_a_remembered_peer_is_dialled_again_after_either_side_restarts(processes, new_mesh):
    server, laptop = new_mesh("server", "laptop")
    serving = processes.up(server)
    first_address = address(server)
    laptop.network.sync(first_address)
    dialling = processes.up(laptop)
    until(lambda: connected(laptop) == {"server"})

    stop(serving, signal.SIGKILL)
    until(lambda: not connected(laptop))
    assert not connected(server)
    server.memory.learn("while apart", subject="x.py")
    processes.up(server)
    assert address(server) == first_address
    converge(server, laptop)

    assert stop(dialling) == 0
    until(lambda: not connected(server))
    laptop.memory.learn("while stopped", subject="x.py")
    processes.up(laptop)
    converge(server, laptop)
    assert server.memory.count() == 2
    assert "Traceback" not in daemon_log(server) + daemon_log(laptop)


def test_a_node_that_is_given_its_own_address_says_so_once(processes, node):
    processes.up(node)
    node.network.add_peer(address(node))
    until(lambda: "warning" in daemon_log(node))
    time.sleep(1)  # it dials again at least twice
    (warning,) = [line for line in daemon_log(node).splitlines() if "warning" in line]
    assert warning.endswith("that is this node's own address")


def test_a_running_daemon_follows_its_node_into_another_mesh(processes, cli, new_node):
    server, laptop = new_node("server"), new_node("laptop")
    laptop.memory.learn("my own", subject="x.py")
    processes.up(server)
    daemon = processes.up(laptop)
    before = address(laptop)
    joined = cli("--dir", laptop.path, "join", server.network.invite())
    assert (joined.exit_code, joined.stderr) == (0, "")
    until(lambda: connected(laptop) == {"server"})
    server.memory.learn("live", subject="x.py")
    converge(server, laptop)
    assert (laptop.mesh, laptop.memory.count()) == (server.mesh, 2)
    assert (laptop.status().pid, address(laptop)) == (daemon.pid, before)
    assert "Traceback" not in daemon_log(laptop)


def test_a_daemon_with_enough_peers_gives_up_the_farthest_for_a_closer_one(
    processes, new_mesh, monkeypatch
):
    monkeypatch.setenv("MESHNODE_ROUTES", "false")
    a, *others = new_mesh("a", "b", "c")
    close, far = sorted(others, key=lambda other: distance(a._team.node, other._team.node))
    for other in (far, close):
        last = processes.up(other)
        a.network.sync(address(other))
    stop(last)
    processes.up(a, prelude="from meshnode.mesh import dial_plan; dial_plan.PEERS = 1")
    until(lambda: connected(a) == {far.name})
    processes.up(close)
    until(lambda: connected(a) == {close.name} and not connected(far))
