"""An owner that goes back to a backup, on nodes whose heartbeats the test steps."""

import json
import shutil
from contextlib import ExitStack

import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.heartbeat import enzyme
from meshnode.workflows.on_node import COLLECTION
from tests.support.nodes import exchange, exchange_all
from tests.workflows.orders import order, steps_run


def owning(node):
    node.workflows.register(order)
    node.workflows.run_on(node.heartbeat)
    return node


def shown(node):
    return node.workflows.get("order", "1")


def send(node, *events):
    for event in events:
        node.workflows.resume("order", "1", event)


def finished(entries):
    return [entry.step for entry in entries if entry.kind == "finished"]


@pytest.fixture
def mesh(new_mesh):
    """An owner whose order waits for its review, and a peer."""
    owner, peer = new_mesh("owner", "peer")
    owning(owner).workflows.start("order", "1")
    owner.heartbeat.settle()
    exchange(owner, peer)
    return owner, peer


@pytest.fixture
def back_up(tmp_path, clock):
    """Backs a node up. What it returns restores that backup, after the review's deadline."""

    def restore(name="restored"):
        clock.now += 2 * times.HOUR
        Node.restore(tmp_path / "backup.tar", tmp_path / name).close()
        return owning(stack.enter_context(Node.open(tmp_path / name, clock=clock)))

    with ExitStack() as stack:
        yield lambda node: node.backup(tmp_path / "backup.tar") or restore


def run_on(owner, peer, *events):
    send(peer, *events)
    exchange(owner, peer)
    owner.heartbeat.settle()
    exchange(owner, peer)


@pytest.fixture
def forked(mesh, back_up):
    """The restored owner and the peer, before they meet. One saw a refund, the other a shipment."""
    owner, peer = mesh
    restore = back_up(owner)
    run_on(owner, peer, "approved", "signed")
    restored = restore()
    restored.heartbeat.settle()
    return restored, peer


@pytest.mark.parametrize("how", ["restore", "copy"])
def test_a_node_with_no_daemon_syncs_before_it_fires_an_overdue_timer(
    mesh, back_up, serve, tmp_path, clock, how
):
    owner, peer = mesh
    owner.network.add_peer(str(serve(peer).address))
    restore = back_up(owner)
    shutil.copytree(owner.path, tmp_path / "copy")
    run_on(owner, peer, "approved", "signed")
    restored = restore()
    with Node.open(tmp_path / "copy", clock=clock) as copy:
        node = restored if how == "restore" else owning(copy)
        node.heartbeat.settle()
        assert (shown(node), steps_run(node)) == (shown(peer), ["ship", "archive"])


def test_an_approval_written_while_the_owner_was_away_beats_the_timeout(mesh, serve, clock):
    owner, peer = mesh
    owner.network.add_peer(str(serve(peer).address))
    send(peer, "approved")
    clock.now += 2 * times.HOUR
    owner.heartbeat.settle()
    assert steps_run(owner) == ["ship"]


def test_a_step_that_was_open_in_the_backup_does_not_run_again(mesh, back_up):
    owner, peer = mesh
    send(owner, "approved")
    owner.heartbeat.step()
    restore = back_up(owner)
    run_on(owner, peer)
    restored = restore()
    assert len(restored.operations.list(open=True)) == 1
    run_on(restored, peer)
    assert (steps_run(restored), restored.operations.list(open=True)) == (["ship"], [])


def test_a_step_that_began_after_the_backup_and_never_finished_is_taken_up(mesh, back_up):
    owner, peer = mesh
    restore = back_up(owner)
    owner.workflows.start("order", "2")
    owner.workflows.resume("order", "2", "approved")
    send(owner, "approved")
    owner.heartbeat.step()
    exchange(owner, peer)
    run_on(restore(), peer)
    assert steps_run(peer) == ["ship", "ship"]


@pytest.mark.parametrize("everywhere", [False, True])
def test_no_enzyme_reacts_to_the_nodes_own_events_when_they_come_back(mesh, back_up, everywhere):
    owner, peer = mesh
    restore, seen = back_up(owner), []
    owner.records.put("stock", "lost", {"n": 1})
    exchange(owner, peer)
    restored = restore()
    declare = enzyme("/log/record/edit", on="/records/stock/*", name="e", everywhere=everywhere)
    restored.heartbeat.register(declare(lambda beat, impulse: seen.append(impulse.name)))
    restored.records.put("stock", "before", {"n": 1})
    exchange(restored, peer)
    restored.records.put("stock", "after", {"n": 1})
    restored.heartbeat.settle()
    assert seen == ["before", "after"]


def test_both_histories_stay_and_the_one_that_completed_first_counts(forked, cli):
    restored, peer = forked
    before = shown(peer)
    run_on(restored, peer)
    after = shown(peer)
    assert after == shown(restored)
    assert (after.status, after.history) == ("completed", before.history)
    assert after.context == before.context
    assert finished(entry for _, entry in after.superseded) == ["review", "refund", "notify"]
    assert steps_run(peer) == ["ship", "archive", "refund", "notify"]
    text = cli("--dir", peer.path, "workflow", "show", "order", "1").stdout
    assert all(each in text for each in ("owner ran it twice", "ship", "refund", "superseded"))
    assert "(ran twice)" in cli("--dir", peer.path, "workflow", "list").stdout
    (listed,) = json.loads(cli("--dir", peer.path, "workflow", "list", "--json").stdout)
    assert listed["warning"].startswith("owner ran it twice")


def test_a_second_history_that_completes_is_not_undone_by_an_open_first(mesh, back_up):
    owner, peer = mesh
    restore = back_up(owner)
    run_on(owner, peer, "approved")
    restored = restore()
    restored.heartbeat.settle()
    before = shown(restored)
    run_on(restored, peer, "signed")
    assert (shown(peer).status, shown(peer).context) == ("completed", before.context)
    assert steps_run(peer) == ["ship", "refund", "notify"]


@pytest.mark.parametrize("adopts", [False, True])
def test_of_two_open_histories_one_goes_on_to_the_end(mesh, back_up, adopts):
    owner, peer = mesh
    restore = back_up(owner)
    run_on(owner, peer, "approved")
    restored = restore()
    restored.heartbeat.step()  # it decides on the refund, and hears of the shipment just in time
    exchange(restored, peer)
    if adopts:
        owning(peer).workflows.adopt("order", "1")
    run_on(restored, peer, "signed")
    peer.heartbeat.settle()
    exchange(restored, peer)
    instance = shown(peer)
    assert (instance, instance.status) == (shown(restored), "completed")
    assert finished(instance.history) == ["review", "ship", "receipt", "archive"]
    assert (steps_run(peer), instance.ran_twice_on) == (["ship", "archive"], ("owner",))


def test_two_copies_that_take_turns_do_not_mix_their_histories(mesh, tmp_path, clock):
    owner, peer = mesh
    shutil.copytree(owner.path, tmp_path / "copy")
    with Node.open(tmp_path / "copy", clock=clock) as copy:
        for event in ("approved", "signed"):
            for node in (owner, owning(copy)):
                send(node, event)
                node.heartbeat.settle()
        first = shown(owner)
        exchange_all([peer, owner, copy])
    assert shown(peer).history == first.history
    assert shown(peer).context.steps["ship"] == "ship 1"


def test_a_purged_result_is_no_second_history(mesh):
    owner, peer = mesh
    run_on(owner, peer, "approved", "signed")
    (edit,) = (each for each in edits(peer) if "ship 1" in str(each.operations))
    for node in mesh:
        node.purge(edit.id)
    exchange(owner, peer)
    instance = shown(peer)
    assert (instance.status, instance.warning, instance.superseded) == ("completed", "", ())


@pytest.mark.parametrize("order_of", [list, reversed])
def test_purges_do_not_change_which_history_counts(mesh, back_up, order_of):
    owner, peer = mesh
    restore = back_up(owner)
    send(owner, "approved")
    owner.heartbeat.step()
    exchange(owner, peer)
    restored = restore()
    send(restored, "approved", "signed")
    restored.heartbeat.step()
    run_on(owner, peer)
    exchange(restored, peer)
    run_on(restored, peer)
    before = outline(shown(peer))
    assert (shown(peer).status, shown(peer).ran_twice_on) == ("completed", ("owner",))
    for edit in order_of(edits(peer)):
        peer.purge(edit.id)
        assert outline(shown(peer)) == before


def test_purges_do_not_mix_two_completed_histories(forked):
    restored, peer = forked
    exchange(restored, peer)
    before = outline(shown(peer))
    for edit in edits(peer):
        peer.purge(edit.id)
        assert outline(shown(peer)) == before


def edits(node):
    return node.records.history(COLLECTION, shown(node).locator)


def outline(instance):
    superseded = [entry for _, entry in instance.superseded]
    return [[entry[:4] for entry in entries] for entries in (instance.history, superseded)]
