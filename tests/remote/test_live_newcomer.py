"""A node that was admitted live, after the remote's bundles were sealed."""

import pytest

from meshnode import MembershipError, doctor
from meshnode.daemon import control
from meshnode.mesh import Progress
from meshnode.node import background, remote, sync_once
from meshnode.remote import state
from tests.support.git_hosts import bare_repository
from tests.support.nodes import enrol

pytestmark = pytest.mark.slow


@pytest.fixture
def ann(new_node, tmp_path):
    bare_repository(host := tmp_path / "host.git")
    (node := new_node("ann")).remote.add(str(host))
    return node


@pytest.fixture
def bo(ann, new_node, tmp_path):
    enrol(ann, node := new_node("bo"))
    node.remote.add(str(tmp_path / "host.git"))
    return node


@pytest.fixture
def spawned(monkeypatch):
    """The background exchanges that `down` sets off, with a daemon that seems to have run."""
    monkeypatch.setenv("MESHNODE_BACKGROUND", "true")
    monkeypatch.setattr(control, "stop", lambda folder: True)
    calls = []
    monkeypatch.setattr(background, "_spawn", lambda *call: calls.append(call))
    return calls


def sight(node, peer):
    """Leaves the trace of a live sync that ends now."""
    with node._log.database.writing() as db:
        db.execute(
            "INSERT OR REPLACE INTO peer_sightings VALUES (?, 0, ?, 0, x'', x'')",
            (peer._team.node, node._log.clock()),
        )


def warnings_of_sync(node, live):
    lines = []
    sync_once.sync(node.remote, live, lines.append, lambda name: None)
    return lines


def test_it_is_not_cut_off_and_its_writes_reach_the_team(cli, ann, bo):
    learned = cli("--dir", bo.path, "learn", "It leaks", "--subject", "pool").stderr
    assert bo.remote.exchange().unsent == 0
    status = cli("--dir", bo.path, "status").stdout
    assert state.NOT_YET_FOR_US in status
    findings = [each for each in doctor.examine(bo.path) if each.check != "admins"]
    assert [each for each in findings if each.cure] == []
    for told in (learned, status, bo.briefing()):
        assert "revoked" not in told
    assert bo.sharing().reaches_team
    ann.remote.exchange()
    assert [each.text for each in ann.memory.notes()] == ["It leaks"]


def test_the_wait_is_mentioned_only_without_a_live_peer(ann, bo):
    assert warnings_of_sync(bo, None) == [state.NOT_YET_FOR_US]
    assert warnings_of_sync(bo, lambda: Progress(0, 0, 0)) == []
    sight(bo, ann)
    assert bo.remote.status().error is None


def test_an_inviter_with_nothing_to_push_hands_on_the_key_after_down(cli, ann, bo, spawned):
    remote.exchange_through(ann._core, remote.open_chain(ann._core), may_push=False)  # a poll
    assert ann.remote.status().unsent == 0
    assert "lacks a new member's key" in cli("--dir", ann.path, "down").stderr
    assert len(spawned) == 1
    assert ann.remote.exchange().pushed
    assert bo.remote.exchange().problems == ()
    assert cli("--dir", ann.path, "down").stderr == "Stopped.\n"


@pytest.mark.parametrize("was_served", [False, True])
def test_once_revoked_it_is_told_and_down_promises_nothing(cli, ann, bo, spawned, was_served):
    if was_served:
        ann.remote.exchange()
        bo.remote.exchange()
    ann.revoke("bo")
    ann.remote.exchange()
    bo.memory.learn("It leaks", subject="pool")
    with pytest.raises(MembershipError, match="revoked"):
        bo.network.sync()
    assert bo.briefing().startswith("Cut off")
    told = cli("--dir", bo.path, "down").stderr
    assert ("revoked" in told, "background" in told, spawned) == (True, False, [])


def test_a_live_sync_outweighs_a_shut_remote_until_the_next_unreadable_bundle(ann, bo):
    ann.revoke("bo")
    ann.remote.exchange()
    bo.remote.exchange()
    sight(bo, ann)
    bo.remote.exchange()
    assert not bo.sharing().cut_off
    ann.memory.learn("It leaks", subject="pool")
    ann.remote.exchange()
    bo.remote.exchange()
    assert bo.sharing().cut_off
