"""The sync protocol between honest peers, frame by frame."""

import itertools
import random
import shutil
from collections import deque
from functools import partial

import pytest

from meshnode import Node, dag
from meshnode.log import history
from meshnode.mesh import Standing, sync_point
from meshnode.mesh.sync import frames, send_window
from meshnode.mesh.sync.machine import HANDSHAKE_SECONDS, SILENCE_SECONDS
from tests.support.nodes import commits_of, deliver, enrol, exchange, invitation_from, redeem
from tests.support.wires import Wires


@pytest.fixture
def wires():
    return Wires()


def write(node, notes=1):
    for _ in range(notes):
        node.memory.learn("a note", subject="a.py")


def in_step(*nodes):
    return len({node.heads() for node in nodes}) == 1


def test_peers_with_nothing_new_need_one_round_trip(new_mesh, wires):
    a, b = new_mesh("a", "b")
    wires.connect(a, b)
    wires.run()
    assert wires.transcript == ["a -> b: Hello", "b -> a: Hello"]


def test_an_answer_at_equal_heads_names_no_authors_and_the_dialler_fills_them_in(new_mesh, wires):
    a, b = new_mesh("a", "b")
    end = wires.connect(a, b)
    wires.deliver(end.far)
    assert not frames.decode(end.inbox[0])[1].sync_point.newest
    wires.flow()
    with b._log.reading() as db:
        assert end.link.their_point == sync_point.ours(db)


def test_a_gap_is_asked_of_one_peer_and_not_of_all_that_could_fill_it(new_mesh, wires):
    a, b, c, author = new_mesh("a", "b", "c", "author")
    for pair in ((a, b), (a, c), (author, b), (author, c), (author, a)):
        stalled = wires.connect(*pair).far
    wires.run()
    stalled.inbox = deque(maxlen=0)
    write(author)
    wires.run()
    assert in_step(a, author)
    assert len([line for line in wires.transcript if "Want" in line]) == 1


def test_diverged_peers_replay_only_what_the_other_lacks(new_mesh, wires):
    a, b = new_mesh("a", "b")
    write(a, 3)
    write(b, 2)
    wires.connect(a, b)
    wires.flow()
    assert [line for line in wires.transcript if "Announcement" not in line] == [
        "a -> b: Hello",
        "b -> a: Hello",
        "b -> a: Commits(2)",
        "a -> b: Commits(3)",
        "a -> b: Ack",
        "b -> a: Ack",
    ]
    assert in_step(a, b)
    assert len(a.heads()) == 2


def test_a_live_write_is_pushed_without_waiting_for_a_tick(new_mesh, wires):
    a, b = new_mesh("a", "b")
    wires.connect(a, b)
    wires.run()
    wires.take_transcript()
    write(b)
    wires.flow()
    assert wires.transcript == ["b -> a: Commits(1)", "a -> b: Ack"]
    assert in_step(a, b)


def test_a_hub_relays_at_once(new_mesh, wires):
    a, hub, c = new_mesh("a", "hub", "c")
    wires.connect(a, hub)
    wires.connect(c, hub)
    wires.run()
    write(a)
    wires.flow()
    assert in_step(a, hub, c)


def test_a_full_mesh_sends_each_commit_once_to_each_node(new_mesh, wires):
    nodes = new_mesh(*"abcdef")
    for one, other in itertools.combinations(nodes, 2):
        wires.connect(one, other)
    wires.run()
    wires.take_transcript()
    for node in nodes:
        write(node)
    wires.run()
    assert in_step(*nodes)
    assert wires.commits_sent == 6 * 5


def test_a_commit_that_was_not_relayed_on_stale_news_is_repaired(new_mesh, wires):
    a, b, c = new_mesh("a", "b", "c")
    direct = wires.connect(a, c)
    wires.connect(a, b)
    wires.connect(b, c)
    wires.run()
    wires.cut(direct)
    write(a)
    wires.flow()
    assert not in_step(a, c)
    wires.run()
    assert in_step(a, b, c)


def test_an_old_commit_that_a_third_node_relays_late_is_not_skipped(new_mesh, wires):
    a, b, c = new_mesh("a", "b", "c")
    write(c)
    write(a)
    exchange(a, b)
    deliver(c, b)
    wires.connect(a, b)
    wires.flow()
    assert a.memory.count() == 2


def test_a_child_that_overtakes_its_parent_waits_for_it(new_mesh, wires):
    a, b, c = new_mesh("a", "b", "c")
    slow, across, fast = wires.connect(c, a), wires.connect(b, a), wires.connect(c, b)
    wires.run()
    write(a)
    wires.machines[a].wake(wires.now)
    wires.collect()
    wires.deliver(across)
    write(b)
    wires.machines[b].wake(wires.now)
    wires.collect()
    held = c.heads()
    wires.deliver(fast)
    assert c.heads() == held
    wires.deliver(slow)
    assert c.heads() == b.heads() != held


@pytest.mark.parametrize(("lost", "rewritten"), [(1, 1), (5, 2), (2, 5)])
def test_a_restored_backup_loses_neither_branch(new_mesh, wires, tmp_path, clock, lost, rewritten):
    a, b = new_mesh("a", "b")
    write(a, 3)
    a.close()
    shutil.copytree(a.path, tmp_path / "backup")
    with Node.open(a.path, clock=clock) as original:
        write(original, lost)
        deliver(original, b)
    with Node.open(tmp_path / "backup", clock=clock) as restored:
        write(restored, rewritten)
        wires.connect(restored, b)
        wires.run()
        assert in_step(restored, b)
        assert restored.memory.count() == 3 + lost + rewritten
        assert restored.verify().digest == b.verify().digest


def test_a_long_replay_keeps_few_batches_in_flight(new_mesh, wires, monkeypatch):
    monkeypatch.setattr(send_window, "BATCH_COMMITS", 2)
    a, b = new_mesh("a", "b")
    write(b, 20)
    end = wires.connect(a, b)
    wires.deliver(end.far)
    assert wires.commits_sent == 2 * send_window.WINDOW_BATCHES
    wires.flow()
    assert wires.commits_sent == 20
    assert in_step(a, b)


def test_a_cut_replay_goes_on_from_where_it_stopped(new_mesh, wires, monkeypatch):
    monkeypatch.setattr(send_window, "BATCH_COMMITS", 2)
    a, b = new_mesh("a", "b")
    write(b, 10)
    end = wires.connect(a, b)
    for receiver in (end.far, end, end, end):
        wires.deliver(receiver)
    wires.cut(end)
    wires.take_transcript()
    wires.connect(a, b)
    wires.flow()
    assert wires.commits_sent == 6
    assert in_step(a, b)


def test_a_repeated_frame_is_ignored_and_a_lost_one_closes_the_stream(new_mesh, wires):
    a, b = new_mesh("a", "b")
    end = wires.connect(a, b)
    wires.run()
    for _ in range(3):
        write(b)
        wires.machines[b].wake(wires.now)
    wires.collect()
    first, _, third = end.inbox
    wires.deliver(end, first)
    wires.deliver(end, first)
    assert (a.memory.count(), end.closed) == (1, None)
    wires.deliver(end, third)
    assert end.closed.reason == "a frame was lost"


def test_two_nodes_that_dial_each_other_keep_the_same_one_stream(new_mesh, wires):
    a, b = new_mesh("a", "b")
    ends = [wires.connect(a, b), wires.connect(b, a)]
    wires.run()
    assert sorted((bool(end.closed), bool(end.far.closed)) for end in ends) == [
        (False, False),
        (True, True),
    ]


def test_a_one_shot_sync_leaves_once_both_sides_have_everything(new_mesh, wires):
    a, b = new_mesh("a", "b")
    write(a, 2)
    write(b, 3)
    end = wires.connect(a, b, once=True)
    wires.flow()
    assert end.link.has_caught_up
    assert not end.closed.is_fault
    assert (end.link.progress.sent, end.link.progress.received) == (2, 3)


def test_a_member_whose_admission_a_peer_lacks_introduces_itself(new_mesh, new_node, wires):
    a, b = new_mesh("a", "b")
    c = new_node("c")
    enrol(a, c)
    write(c)
    wires.connect(c, b)
    wires.run()
    assert [member.name for member in b.members()] == ["a", "b", "c"]
    assert in_step(b, c)


def test_a_joiner_shares_its_own_notes_once_it_has_caught_up(node, new_node, wires):
    joiner = new_node("joiner")
    write(joiner, 2)
    redeem(node, joiner, invitation_from(node))
    end = wires.connect(joiner, node, once=True)
    wires.run()
    assert end.link.has_caught_up
    assert node.memory.count() == 2


def test_an_idle_mesh_writes_nothing_and_sends_no_commits(new_mesh, wires):
    a, b = new_mesh("a", "b")
    write(a)
    end = wires.connect(a, b)
    wires.run()
    wires.take_transcript()
    changes = [node._log.database._db.total_changes for node in (a, b)]
    wires.run(seconds=60)
    assert {line.split(": ")[1] for line in wires.transcript} == {"Announcement"}
    assert changes == [node._log.database._db.total_changes for node in (a, b)]
    assert not end.closed


@pytest.mark.parametrize(("greets", "patience"), [(0, HANDSHAKE_SECONDS), (1, SILENCE_SECONDS)])
def test_a_silent_peer_is_dropped(new_mesh, wires, greets, patience):
    a, b = new_mesh("a", "b")
    end = wires.connect(a, b)
    if greets:
        wires.flow()
    for seconds, is_dropped in ((patience - 1, False), (patience + 1, True)):
        wires.machines[a].tick(seconds)
        wires.collect()
        assert bool(end.closed) == is_dropped


@pytest.mark.parametrize("seed", range(4))
def test_a_peers_standing_is_the_verdict_of_the_causal_comparison(new_mesh, seed):
    verdicts = {
        dag.Relation.EQUAL: Standing.IN_SYNC,
        dag.Relation.DESCENDS: Standing.AHEAD,
        dag.Relation.ASCENDS: Standing.BEHIND,
        dag.Relation.DIVERGED: Standing.DIVERGED,
    }
    chance, nodes = random.Random(seed), new_mesh("a", "b", "c")
    for _ in range(30):
        us, them = chance.sample(nodes, 2)
        chance.choice(
            [partial(write, us), partial(deliver, us, them), partial(deliver, them, us)]
        )()
        ours, theirs = ({each.id: each for each in commits_of(node)} for node in (us, them))
        with them._log.reading() as db:
            point = sync_point.ours(db)
        with us._log.reading() as db:
            relation = dag.compare(point.heads, history.heads(db), (ours | theirs).get).relation
            assert sync_point.standing(db, point) is verdicts[relation]
            assert len(sync_point.lacking(db, point)) == len(ours.keys() - theirs.keys())
