"""Real daemons that learn where the others listen."""

import pytest

from meshnode import PeerError
from meshnode.mesh.routes import RouteBook
from tests.support.processes import address, connected, converge, daemon_log, stop
from tests.support.waiting import until

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_mdns(monkeypatch):
    monkeypatch.setenv("MESHNODE_MDNS", "false")


def test_members_sync_with_their_inviter_off_once_and_after_restarts(processes, new_node, cli):
    a, b, c = map(new_node, "abc")
    inviter = processes.up(a)
    b.network.join(a.network.invite())
    running = processes.up(b)
    there = address(b)
    until(lambda: there in a.network.peers())
    c.network.join(a.network.invite())
    assert c.network.peers() == {address(a): a.id, there: b.id}
    assert "learned from its member" in cli("--dir", c.path, "peers", "remove", there).stderr
    stop(inviter)

    c.memory.learn("by one sync", subject="x.py")
    c.network.sync()
    assert b.heads() == c.heads()

    stop(running)
    with pytest.raises(PeerError, match="learned route"):
        c.network.sync()
    for node in (c, b):
        processes.up(node)
    until(lambda: connected(b) == {"c"} and address(c) in b.network.peers())
    b.memory.learn("live", subject="x.py")
    converge(b, c)
    assert f"{there}: no connection" not in daemon_log(c)


def test_a_mesh_fills_itself_in_and_then_renews_its_routes_without_a_write(processes, new_mesh):
    hub, a, c = nodes = new_mesh("hub", "a", "c")
    prelude = (
        "from meshnode.daemon import mesh_task; from meshnode.mesh import routes\n"
        "mesh_task.ROUTE_CHECK_SECONDS = 0.2; routes.RENEW_AFTER = 0\n"
        "hear = routes.RouteBook.hear\n"
        "routes.RouteBook.hear = lambda *both: (print(flush=True), hear(*both))"
    )
    renewals = processes.up(hub, prelude=prelude).stdout
    for spoke in (a, c):
        processes.up(spoke, "--peer", address(hub), prelude=prelude)
    until(lambda: all(len(connected(node)) == 2 for node in nodes))

    def is_quiet():
        files = [node.path / name for node in nodes for name in ("log.db-wal", "daemon.log")]
        before = [file.stat().st_mtime_ns for file in files]
        renewals.read(60)
        return before == [file.stat().st_mtime_ns for file in files]

    renewals.read(60)
    assert is_quiet() or is_quiet()


def test_another_member_at_a_learned_address_is_not_taken_for_its_owner(processes, new_mesh):
    a, b, other = new_mesh("a", "b", "other")
    daemons = [processes.up(a)]
    daemons.append(processes.up(b, "--peer", address(a)))
    there = address(b)
    until(lambda: there in a.network.peers())
    for daemon in daemons:
        stop(daemon)
    processes.up(other, "--listen", there)
    with pytest.raises(PeerError, match="learned route"):
        a.network.sync()
    assert not other.status().peers


def test_with_routes_off_a_node_neither_tells_nor_learns(processes, new_mesh, cli):
    hub, shy, c = new_mesh("hub", "shy", "c")
    assert cli("--dir", shy.path, "config", "routes", "false").exit_code == 0
    processes.up(hub)
    for spoke in (shy, c):
        processes.up(spoke, "--peer", address(hub))
    until(lambda: address(c) in hub.network.peers() and connected(hub) == {"shy", "c"})
    shy.memory.learn("relayed", subject="x.py")
    converge(hub, shy, c)
    assert not RouteBook(shy._team).routes
    assert list(hub.network.peers()) == [address(c)]
