"""What people and agents are told when a node is out of touch with its team."""

import json

import pytest

from meshnode import MembershipError, MeshnodeError, doctor
from meshnode.agents import mcp_tools
from meshnode.base import times
from meshnode.mesh import peers, sync_point
from meshnode.mesh.peers import Sighting
from meshnode.remote import setting, state
from tests.agents.projects import git
from tests.support.nodes import Clock, deliver, invitation_from, redeem
from tests.support.processes import address, connected, stop
from tests.support.waiting import until

URL = "https://git.example.invalid/team.git"


@pytest.fixture
def old_mesh(new_mesh):
    """Two members that joined ten days ago. From then on their clock is right."""
    clock = Clock(times.system_clock() - 10 * times.DAY)
    nodes = new_mesh("a", "b", clock=clock)
    clock.now = times.system_clock()
    return nodes


def sight(node, peer, age):
    with peer._log.reading() as db:
        seen = Sighting(peer._team.node, True, node._log.clock() - age, 0, sync_point.ours(db))
    with node._log.database.writing() as db:
        peers.record(db, [seen], by_daemon=True)


def exchanged(node, age, error=""):
    setting.share(node._team, setting.Setting(URL, "refs/meshnode/log"))
    with node._log.database.writing() as db:
        state.write(db, state.State(node._log.clock() - age, error=error))


def learned(node):
    return mcp_tools.call(str(node.path), "learn", {"text": "It leaks", "subject": "pool"})


def test_a_write_says_why_no_team_gets_it(cli, new_node, new_mesh):
    alone, newcomer = new_node("alone"), new_node("newcomer")
    a, revoked = new_mesh("a", "revoked")
    redeem(a, newcomer, invitation_from(a))
    a.revoke("revoked")
    deliver(a, revoked)
    for node, reason in (
        (alone, "no teammate has joined"),
        (a, "no daemon runs"),
        (newcomer, "this node has not been admitted"),
        (revoked, "this node has been revoked"),
    ):
        command = ("--dir", node.path, "learn", "It leaks", "--subject", "pool")
        for answer in (learned(node), cli(*command).stderr):
            assert answer.startswith("Saved on this machine")
            assert reason in answer
        sharing = json.loads(cli(*command, "--json").stdout)["sharing"]
        assert (sharing["reaches_team"], reason in sharing["reason"]) == (False, True)
        assert ("Cut off" in node.briefing()) == (node in (newcomer, revoked))


def test_each_report_gives_the_last_sync_once_that_is_long_ago(cli, old_mesh):
    a, b = old_mesh

    def reports():
        commands = (["status"], ["briefing"], ["mail", "post", "news", "Hello"])
        checks = [each.summary for each in doctor.examine(a.path) if each.cure]
        printed = [cli("--dir", a.path, *each).output for each in commands]
        return [*printed, " ".join(checks), learned(a)]

    assert "never been in sync" in a.briefing()
    sight(a, b, age=3 * times.DAY + times.HOUR)
    assert [each for each in reports() if "last in sync 3d ago" not in each] == []
    sight(a, b, age=times.HOUR)
    assert [each for each in reports() if "last in sync" in each] == []


def test_a_node_with_no_teammate_left_is_not_cut_off(old_mesh):
    a, _ = old_mesh
    a.revoke("b")
    assert (a.briefing(), a.status().warnings) == ("", ())


def test_the_remote_counts_as_a_sync_while_it_works(cli, old_mesh):
    a, _ = old_mesh
    exchanged(a, age=times.HOUR)
    assert learned(a).startswith("Saved for the team")
    assert "Cut off" not in a.briefing()

    exchanged(a, age=2 * times.HOUR + times.MINUTE, error="the host refused \x1b[31mthe key")
    assert "exchange with the remote failed" in learned(a)
    shown = cli("--dir", a.path, "status").stdout
    assert f"{URL}, last exchange 2h ago" in shown
    assert "the host refused" in shown
    assert "\x1b" not in shown

    exchanged(a, age=5 * times.DAY + times.HOUR)
    assert "last in sync 5d ago" in learned(a)


def test_a_node_that_a_peer_refuses_as_revoked_remembers_that(new_mesh, serve):
    a, b = new_mesh("a", "b")
    a.revoke("b")
    with pytest.raises(MembershipError):
        b.network.sync(str(serve(a).address))
    assert "has been revoked" in learned(b)
    sight(b, a, age=0)  # so a peer's false word does not last
    assert not b.sharing().cut_off


@pytest.mark.slow
def test_running_nodes_follow_a_peer_that_comes_stops_and_revokes(cli, new_mesh, processes):
    a, b = new_mesh("a", "b")
    daemon = processes.up(a)
    processes.up(b, "--peer", address(a))
    until(lambda: connected(b) == {"a"} and b.status().peers[0].state == "in sync")
    assert b.sharing().reaches_team

    stop(daemon)
    until(lambda: not connected(b))
    assert "in sync" not in cli("--dir", b.path, "status").stdout
    assert "no teammate is connected" in learned(b)

    a.revoke("b")
    processes.up(a)
    until(lambda: "has been revoked" in b.briefing())


@pytest.mark.slow
def test_a_real_remote_that_goes_away_shows_in_the_next_answers(cli, old_mesh, tmp_path):
    a, _ = old_mesh
    git("init", "--bare", bare := tmp_path / "team.git")
    a.remote.add(str(bare))
    assert learned(a).startswith("Saved for the team")
    assert "1 commit to send" in cli("--dir", a.path, "status").stdout
    bare.rename(tmp_path / "moved.git")
    with pytest.raises(MeshnodeError):
        a.remote.exchange()
    assert "exchange with the remote failed" in learned(a)
    assert json.loads(cli("--dir", a.path, "status", "--json").stdout)["remote"]["error"]
