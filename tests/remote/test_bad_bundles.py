"""Links that no honest member pushed."""

import os

import pytest
import zstandard

from meshnode.base import times
from meshnode.log import codec
from meshnode.remote import bundles, envelope, exchange
from meshnode.remote.chain import MAX_BUNDLE_BYTES
from tests.support.bundles import craft, holds, sync, write
from tests.support.chains import MemoryChain
from tests.support.nodes import commits_of, deliver

UNKNOWN = (bytes(32),)


def of_another_mesh(stranger):
    sync(chain := MemoryChain(), stranger)
    return chain.bundles()[0]


def forged_commit(node):
    signed = commits_of(node)[-1].signed
    return bundles.compress([signed._replace(signature=bytes(64))])


def test_each_bad_link_is_reported_once_and_stops_no_later_one(new_mesh, new_node):
    a, b, late = new_mesh("a", "b", "late")
    stranger, chain = new_node("stranger"), MemoryChain()
    sync(chain, a, b)

    def lie(last, **fields):
        return craft(a, last, heads=UNKNOWN, **fields)

    bomb = zstandard.compress(bytes(bundles.MAX_BATCH_BYTES + 1))
    unsized = zstandard.ZstdCompressor(write_content_size=False).compress(bytes(100_000))
    outsider = stranger._team.keys.public_key
    cases = [
        ("is not a bundle", lambda last: b""),
        ("is not a bundle", lambda last: os.urandom(500)),
        ("truncated or damaged", lambda last: last[:-1]),
        ("truncated or damaged", lambda last: last[:4] + b"\x02" + last[5:]),
        ("the limit is 1,000,000", lambda last: last + bytes(MAX_BUNDLE_BYTES)),
        ("is a replay", lambda last: last),
        ("is a replay", lambda last: chain.bundles()[0]),
        ("another mesh", lambda last: of_another_mesh(stranger)),
        ("does not unpack", lambda last: lie(last, piece=bomb)),
        ("does not unpack", lambda last: lie(last, piece=unsized)),
        ("truncated or garbled", lambda last: lie(last, piece=b"not zstandard at all")),
        ("is invalid: commit", lambda last: lie(last, piece=forged_commit(a))),
        ("lacks commits that it claims", lie),
        ("is forged", lambda last: craft(a, last, key_of=stranger)),
        ("not a member", lambda last: craft(a, last, key_of=stranger, signer=outsider)),
    ]
    for number, (reason, make) in enumerate(cases):
        chain.append(make(chain.bundles()[-1]))
        bad = chain.tip
        (problem,) = sync(chain, b, may_push=False).problems
        assert reason in problem
        assert bad[:12] in problem
        write(a, f"after case {number}")
        sync(chain, a)
        assert sync(chain, b).problems == ()
        assert a.heads() == b.heads()
    sync(chain, late)
    assert late.heads() == a.heads()


def test_a_skipped_link_is_not_reported_again_after_a_rewind_and_a_flood_is_counted(node):
    sync(chain := MemoryChain(), node)
    chain.append(*(b"junk" for _ in range(30)))
    problems = sync(chain, node).problems
    assert (len(problems), problems[-1]) == (20, "skipped 11 more bundles of the remote")
    chain.tip = chain.links(chain.tip)[-5].id
    assert sync(chain, node).problems == ()


def test_a_bundle_from_before_a_compaction_is_a_replay(new_mesh):
    a, b = new_mesh("a", "b")
    sync(chain := MemoryChain(), a)
    (old,) = chain.bundles()
    sync(chain, a, compact=True)
    chain.append(old)
    (problem,) = sync(chain, b).problems
    assert "is a replay" in problem
    assert old not in chain.bundles()


def test_commits_after_a_damaged_link_wait_and_any_node_that_has_the_gap_fills_it(new_mesh):
    a, b, c = new_mesh("a", "b", "c")
    chain = MemoryChain()
    for text in ("one", "two", "three"):
        write(a, text)
        sync(chain, a)
    deliver(a, c)
    first, second, third = chain.bundles()
    chain.push([first, second[:100], third], "", chain.tip)
    result = sync(chain, b, compact=True)
    assert (result.received, result.pushed, len(result.problems)) == (1, False, 2)
    sync(chain, c, b)
    assert b.heads() == a.heads()


def test_commits_that_waited_are_stored_once_their_parents_come_live(new_mesh):
    a, b = new_mesh("a", "b")
    sync(chain := MemoryChain(), a)
    write(a, "parent")
    write(a, "child")
    *_, parent, child = commits_of(a)
    piece = bundles.compress([child.signed])
    chain.append(craft(a, chain.bundles()[-1], piece=piece, heads=(child.id,)))
    assert sync(chain, b).received == 0
    b._log.receive(codec.unpack(codec.pack([parent.signed]), b._log.mesh))
    assert sync(chain, b).received == 1
    assert holds(b, "child")


def test_a_newer_format_asks_for_an_upgrade_and_is_not_destroyed(new_mesh, monkeypatch, clock):
    a, b = new_mesh("a", "b")
    sync(chain := MemoryChain(), a)
    with monkeypatch.context() as patch:
        patch.setattr(envelope, "VERSION", 2)
        newer = envelope.seal(a._log.mesh, envelope.Kind.BUNDLE, bytes(32), b"", [], os.urandom)
    chain.append(newer)
    (problem,) = sync(chain, b).problems
    assert "upgrade meshnode" in problem
    clock.now += 30 * times.DAY
    write(b, "still goes out")
    assert sync(chain, b, compact=True).sent == 1
    assert newer in chain.bundles()


def test_a_link_that_no_one_can_open_holds_compaction_up_for_a_week(new_mesh, clock):
    a, b = new_mesh("a", "b")
    sync(chain := MemoryChain(), a)
    chain.append(envelope.seal(a._log.mesh, envelope.Kind.BUNDLE, bytes(32), b"", [], os.urandom))
    write(b, "later")
    sync(chain, b)
    assert not sync(chain, a, compact=True).compacted
    clock.now += exchange.GRACE
    assert sync(chain, a, compact=True).compacted


@pytest.mark.parametrize("key", [bytes(32), b"short"])
def test_a_recipient_with_a_bad_key_stops_no_one_else(node, key):
    ours = node._team.keys.encryption
    recipients = [key, ours.public_key().public_bytes_raw()]
    data = envelope.seal(b"mesh", envelope.Kind.LETTER, b"k" * 32, b"text", recipients, os.urandom)
    sealed = envelope.parse(b"mesh", data)
    assert sealed.open(sealed.unwrap([ours])) == b"text"
