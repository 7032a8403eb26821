"""Real daemons that own a workflow, and have been away past its deadline."""

import shutil
import signal

import pytest

from meshnode import Node
from meshnode.base import times
from tests.support.processes import address, converge, daemon_log, stop
from tests.support.waiting import until
from tests.workflows import orders
from tests.workflows.orders import steps_run

pytestmark = pytest.mark.slow

PATIENT = "from meshnode.heartbeat import catch_up; catch_up.BRIEF_PATIENCE = 60_000_000"
IMPATIENT = "from meshnode.heartbeat import catch_up; catch_up.PATIENCE = 1_000_000"


@pytest.fixture
def waiting(processes, new_mesh, monkeypatch):
    """An owner, its peer and their daemons, with an order that waits for its review."""
    monkeypatch.setenv("MESHNODE_PLUGINS", orders.__file__)
    monkeypatch.setenv("ORDER_SECONDS", "6")
    owner, peer = new_mesh("owner", "peer", clock=times.system_clock)
    peers_daemon = processes.up(peer)
    owner.network.add_peer(address(peer))
    daemon = processes.up(owner, prelude=PATIENT)
    peer.workflows.start("order", "1", on="owner")
    until(lambda: shown(peer).status == "waiting")
    return owner, peer, daemon, peers_daemon


def shown(node):
    return node.workflows.get("order", "1")


def outlast_review(node, by_seconds=0):
    (deadline,) = (entry.until for entry in shown(node).history if entry.until)
    until(lambda: times.system_clock() > deadline + by_seconds * times.SECOND)


def approve(node):
    for event in ("approved", "signed"):
        node.workflows.resume("order", "1", event)


@pytest.mark.parametrize("how", ["restore", "copy", "no peer"])
def test_a_restored_owner_holds_its_work_until_a_peer_answers_or_its_patience_ends(
    processes, waiting, tmp_path, cli, how
):
    owner, peer, daemon, peers_daemon = waiting
    owner.backup(tmp_path / "backup.tar")
    if how == "copy":
        daemon.send_signal(signal.SIGSTOP)
        shutil.copytree(owner.path, tmp_path / "back", ignore=shutil.ignore_patterns("*bell*"))
        daemon.send_signal(signal.SIGCONT)
    else:
        Node.restore(tmp_path / "backup.tar", tmp_path / "back").close()
    approve(peer)
    until(lambda: shown(peer).is_closed)
    before = shown(peer)
    stop(daemon)
    stop(peers_daemon)
    outlast_review(peer)
    with Node.open(tmp_path / "back") as back:
        processes.up(back, prelude=IMPATIENT if how == "no peer" else "")
        until(lambda: "holding work: this node was restored" in daemon_log(back))
        if how == "no peer":
            until(lambda: shown(back).is_closed)
            assert "work goes on: no peer answered" in daemon_log(back)
        else:
            until(lambda: "for 30 s if no peer" in cli("--dir", back.path, "status").stdout)
        processes.up(peer)
        until(lambda: "work goes on" in daemon_log(back) and not back.status().held)
        converge(back, peer)
        assert shown(back).history == shown(peer).history == before.history
    again = ["refund", "notify"] if how == "no peer" else []
    assert (steps_run(peer), bool(shown(peer).warning)) == (
        ["ship", "archive", *again],
        bool(again),
    )


@pytest.mark.parametrize("how", ["down", "asleep"])
def test_an_approval_written_while_the_owner_was_away_counts(processes, waiting, how):
    owner, peer, daemon, peers_daemon = waiting
    stop(peers_daemon)
    if how == "down":
        stop(daemon)
    else:
        daemon.send_signal(signal.SIGSTOP)
    approve(peer)
    outlast_review(peer, by_seconds=0 if how == "down" else 5)
    if how == "down":
        processes.up(owner, prelude=PATIENT)
    else:
        daemon.send_signal(signal.SIGCONT)
    until(lambda: "this node was last active" in (owner.status().held or ""))
    processes.up(peer)
    until(lambda: shown(peer).is_closed)
    assert steps_run(peer) == ["ship", "archive"]


def test_a_quick_restart_with_nothing_overdue_holds_nothing(processes, waiting):
    owner, peer, daemon, peers_daemon = waiting
    peer.workflows.resume("order", "1", "approved")
    until(lambda: "receipt" in shown(peer).steps)
    stop(peers_daemon)
    stop(daemon)
    holds = daemon_log(owner).count("holding work")
    owner.workflows.resume("order", "1", "signed")
    processes.up(owner)
    until(lambda: shown(owner).is_closed)
    assert daemon_log(owner).count("holding work") == holds
