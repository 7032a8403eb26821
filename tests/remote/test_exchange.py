"""Honest members and an unreliable ref."""

import os
import subprocess
import sys

import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.log.events import new_event
from meshnode.remote import bundles, exchange, packer, state
from meshnode.remote.chain import MAX_BUNDLE_BYTES, RefusedError, RemoteError, UnreachableError
from tests.support.bundles import holds, opened, sync, write
from tests.support.chains import MemoryChain
from tests.support.nodes import commits_of, deliver, enrol, invitation_from, redeem


@pytest.fixture
def chain():
    return MemoryChain()


def state_of(node):
    with node._log.reading() as db:
        return state.read(db)


def test_members_converge_and_then_push_and_read_nothing(new_mesh, chain):
    a, b = new_mesh("a", "b")
    write(a, "from a")
    write(b, "from b")
    sync(chain, a)
    result = sync(chain, b)
    assert (result.sent, result.received, result.unsent) == (1, 1, 0)
    sync(chain, a)
    assert a.verify().digest == b.verify().digest
    before = chain.pushes, chain.bytes_read, a._log.database.version()
    sync(chain, a, b)
    assert (chain.pushes, chain.bytes_read, a._log.database.version()) == before


def test_the_host_sees_no_text_and_nothing_that_two_bundles_share(new_mesh, chain):
    a, _ = new_mesh("alexandra", "bartholomew")
    for _ in range(2):
        write(a, "the walrus is load-bearing")
        sync(chain, a)
    first, second = chain.bundles()
    keys = [key for m in a.members() for key in (m.signing_key, m.encryption_key)]
    for secret in (b"walrus", b"app.py", b"alexandra", a._log.mesh, *keys):
        assert secret not in first + second
    assert not any(first[i : i + 8] in second for i in range(len(first) - 7))


def test_a_commit_that_came_live_is_pushed_once_by_whoever_is_first(new_mesh, chain):
    a, b = new_mesh("a", "b")
    sync(chain, a, b)
    write(a, "live")
    deliver(a, b)
    assert sync(chain, b).sent == 1
    assert not sync(chain, a).pushed


@pytest.mark.slow
def test_a_commit_larger_than_a_bundle_is_cut_and_arrives_whole_or_not_at_all(new_mesh, chain):
    a, b, c = new_mesh("a", "b", "c")
    sync(chain, a)
    a._log.append([new_event("test.blob", 1, os.urandom(900_000)) for _ in range(4)], whole=True)
    sync(chain, a, b)
    assert b.heads() == a.heads()
    assert max(map(len, chain.bundles())) <= MAX_BUNDLE_BYTES < sum(map(len, chain.bundles())) / 3
    chain.tip = chain.links(chain.tip)[-2].id
    result = sync(chain, c)
    assert (result.received, "end is missing" in result.problems[0]) == (0, True)
    sync(chain, b, c)
    assert c.heads() == a.heads()


def test_the_loser_of_a_race_reads_the_winner_and_pushes_again(new_mesh, chain):
    a, b = new_mesh("a", "b")
    sync(chain, a)
    write(a, "winner")
    write(b, "loser")
    chain.before_push = lambda: sync(chain, a)
    result = sync(chain, b)
    assert (result.received, result.sent) == (1, 1)
    sync(chain, a)
    assert a.heads() == b.heads()


def test_a_node_that_always_loses_gives_up_and_pushes_later(node, chain, monkeypatch):
    attempts = []
    with monkeypatch.context() as patch:
        patch.setattr(chain, "push", lambda *push: attempts.append(push))
        with pytest.raises(RemoteError, match="others pushed first"):
            sync(chain, node)
    assert len(attempts) == exchange.MAX_ATTEMPTS
    assert sync(chain, node).pushed


@pytest.mark.parametrize("links_kept", [0, 1, 2])
def test_any_node_heals_a_rewound_or_lost_ref(new_mesh, chain, links_kept):
    a, b, c = new_mesh("a", "b", "c")
    for text in ("one", "two", "three"):
        write(a, text)
        sync(chain, a)
    sync(chain, b)
    chain.tip = ["", *(link.id for link in chain.links(chain.tip))][links_kept]
    assert sync(chain, b).sent == (3 - links_kept if links_kept else len(commits_of(b)))
    assert sync(chain, c).problems == ()
    assert c.heads() == a.heads()


def test_a_member_admitted_live_gets_a_key_without_a_write(new_mesh, new_node, chain):
    a, b = new_mesh("a", "b")
    write(b, "long ago")
    sync(chain, b, a)
    late = new_node("late")
    redeem(a, late, invitation_from(a))
    assert sync(chain, late).unreadable == 1
    assert "not sealed to this node" in state_of(late).error
    sync(chain, a, late)
    assert late.heads() == a.heads()
    assert state_of(late).error == ""


def test_a_member_whom_the_pusher_had_not_heard_of_pushes_its_log_once(new_mesh, new_node, chain):
    a, b = new_mesh("a", "b")
    write(b, "only on the remote")
    sync(chain, b)
    enrol(a, late := new_node("late"))  # and a stays offline
    sync(chain, late, late, late, compact=True)
    write(late, "from late")
    assert sync(chain, late).sent == 1
    assert (chain.pushes, len(chain.bundles())) == (3, 3)
    assert sync(chain, b).compacted
    sync(chain, late)
    assert holds(late, "only on the remote")
    assert holds(b, "from late")
    assert not sync(chain, b, late).pushed


def test_two_members_who_know_nothing_of_each_other_wait_for_a_third(new_mesh, new_node, chain):
    a, admin = new_node("a"), new_node("admin")
    enrol(a, admin, "admin")
    enrol(a, x := new_node("x"))
    enrol(admin, y := new_node("y"))
    sync(chain, x, y, x, y, x, y)
    assert chain.pushes == 2
    sync(chain, a, x, y)
    assert a.heads() == x.heads() == y.heads()


def test_a_node_restored_from_a_backup_gets_its_own_commits_back(new_mesh, chain, tmp_path, clock):
    a, b = new_mesh("a", "b")
    sync(chain, a)
    a.backup(tmp_path / "backup")
    write(a, "after the backup")
    sync(chain, a)
    with Node.restore(tmp_path / "backup", tmp_path / "again") as restored:
        write(restored, "after the restore")
        sync(chain, restored, b)
        assert holds(restored, "after the backup")
        assert restored.heads() == b.heads()


def test_another_mesh_on_the_ref_is_left_alone(new_node, chain):
    ours, theirs = new_node("ours"), new_node("theirs")
    sync(chain, theirs)
    for _ in range(2):
        with pytest.raises(RemoteError, match=r"another mesh.*choose another ref"):
            sync(chain, ours, compact=True)
    assert chain.pushes == 1


def test_a_refounded_mesh_takes_the_ref_only_once_it_is_deleted(new_mesh, chain):
    _, b = new_mesh("lost", "b")
    sync(chain, b)
    b.refound()
    assert state_of(b) == state.State()
    with pytest.raises(RemoteError, match="refounded"):
        sync(chain, b)
    chain.tip = ""
    assert sync(chain, b).sent == len(commits_of(b))


def test_an_error_is_kept_until_an_exchange_succeeds_and_no_write_is_lost(new_mesh, chain):
    a, b = new_mesh("a", "b")
    write(a, "to read")
    write(b, "to share")
    sync(chain, a)
    chain.append(b"junk")
    chain.push_error = RefusedError("read-only")
    with pytest.raises(RefusedError):
        sync(chain, b)
    assert holds(b, "to read")
    assert (state_of(b).error, state_of(b).succeeded_at) == ("read-only", 0)
    with b._log.reading() as db:
        assert state.unsent(db) == 1
    chain.push_error, chain.fetch_error = None, UnreachableError("no route")
    with pytest.raises(UnreachableError):
        sync(chain, b)
    chain.fetch_error = None
    result = sync(chain, b)
    assert (result.sent, len(result.problems)) == (1, 1)
    assert state_of(b).error == ""
    assert state_of(b).succeeded_at > state_of(b).failed_at


def test_a_push_waits_for_leave_and_for_the_ref_to_stand_still(new_mesh, chain, clock):
    a, b = new_mesh("a", "b")
    sync(chain, a)
    write(b, "waits")
    for options in ({"may_push": False}, {"quiet": times.MINUTE}):
        result = sync(chain, b, **options)
        assert (result.deferred, result.unsent, chain.pushes) == (True, 1, 1)
    clock.now += times.MINUTE
    write(a, "first")
    chain.before_push = lambda: sync(chain, a)
    assert sync(chain, b, quiet=times.MINUTE).deferred
    clock.now += times.MINUTE
    assert sync(chain, b, quiet=times.MINUTE).pushed


def test_a_node_is_in_one_exchange_at_a_time(node, chain):
    def meanwhile():
        with Node.open(node.path) as again, pytest.raises(exchange.BusyError):
            sync(chain, again)

    chain.before_push = meanwhile
    assert sync(chain, node).pushed
    assert chain.before_push is None
    assert not sync(chain, node).pushed


@pytest.mark.slow
def test_the_state_is_read_without_cryptography():
    code = "import sys, meshnode.remote.state; sys.exit('cryptography' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_node_that_has_everything_unpacks_no_compaction(new_mesh, chain, monkeypatch):
    a, b = new_mesh("a", "b")
    write(a, "known to both")
    sync(chain, a, b)
    assert sync(chain, a, compact=True).compacted
    monkeypatch.delattr(bundles, "unpack")
    assert not sync(chain, b).pushed


def payloads_in(node, chain):
    pieces = [opened(node, data)[1].piece for data in chain.bundles()]
    commits = [commit for piece in pieces for commit in bundles.unpack([piece], node._log.mesh)]
    return b"".join(event.payload or b"" for commit in commits for event in commit.events)


def test_a_purge_takes_the_payload_off_the_ref_at_the_next_push(new_mesh, chain):
    a, b, c = new_mesh("a", "b", "c")
    note = write(a, "hunter-two")
    sync(chain, a, b)
    assert b"hunter-two" in payloads_in(a, chain)
    b.purge(note)
    assert sync(chain, b).compacted
    assert b"hunter-two" not in payloads_in(a, chain)
    sync(chain, a, c)
    assert (holds(a, "hunter-two"), holds(c, "hunter-two"), chain.pushes) == (False, False, 2)
    assert a.verify().digest == c.verify().digest


def test_a_payload_whose_purge_was_lost_comes_from_whoever_holds_it(new_mesh, chain, monkeypatch):
    purger, holder, reader = new_mesh("purger", "holder", "reader")
    note = write(purger, "never purged after all")
    deliver(purger, holder)
    purger.purge(note)
    with monkeypatch.context() as patch:
        patch.setattr(packer, "_BATCH_BYTES", 1)
        sync(chain, purger)
    chain.tip = chain.links(chain.tip)[-2].id
    sync(chain, reader)
    assert reader.heads() == holder.heads()
    assert not holds(reader, "never purged after all")
    assert sync(chain, holder).compacted
    assert not sync(chain, reader).pushed
    assert reader.verify().digest == holder.verify().digest
    assert not sync(chain, holder).pushed


def test_a_purge_by_a_node_that_may_not_compact_has_the_next_one_do_it(new_mesh, new_node, chain):
    a, b = new_mesh("a", "b")
    note = write(a, "hunter-two")
    sync(chain, a, b)
    enrol(a, late := new_node("late"))
    sync(chain, late)
    write(b, "sealed to late too")
    late.purge(note)
    assert not sync(chain, late).compacted
    assert sync(chain, b).compacted
    assert b"hunter-two" not in payloads_in(b, chain)


@pytest.mark.slow
def test_the_ref_stays_within_twice_the_compressed_log(new_mesh, chain):
    a, b = new_mesh("a", "b")
    compactions = 0
    for number in range(500):
        writer = (a, b)[number % 2]
        writer._log.append([new_event("test.blob", 1, os.urandom(400))])
        compactions += sync(chain, writer).compacted
        if number > 300 and number % 10 == 0:
            log = bundles.compress(commit.signed for commit in commits_of(writer))
            assert sum(len(each) + 400 for each in chain.bundles()) <= 2 * len(log)
    assert 2 <= compactions <= 6
