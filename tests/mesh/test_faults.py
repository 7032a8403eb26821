"""Whatever a peer sends, it closes that one stream, with a reason, and harms nothing else."""

from dataclasses import replace

import pytest
import zstandard

from meshnode.log import codec
from meshnode.log.commits import MAX_COMMIT_BYTES
from meshnode.log.events import new_event
from meshnode.mesh import peer_pb2
from meshnode.mesh.sync import frames
from meshnode.mesh.sync.frames import Ack, Commits, Goodbye
from meshnode.mesh.sync.handshake import Connection
from meshnode.team.roster import REVOKED
from tests.support.nodes import commits_of
from tests.support.wires import Wires


def batch_of(*commits):
    return frames.encode(1, Commits(codec.pack(commits), 0))


def raw(**kind):
    return peer_pb2.Frame(number=1, **kind).SerializeToString()


def signed_by(stranger, parent, mesh):
    event = new_event("context.learning", 0, b"{}")
    keys, depth = stranger._team.keys, parent.depth + 1
    return codec.sign(keys, mesh, [event], at=0, heads=[parent.id], depth=depth).signed


BOMB = peer_pb2.Commits(batch=zstandard.compress(bytes(64 << 20)), compressed=True)

# Each takes the peer's next honest commit, and a node of another mesh.
FAULTS = {
    "is forged": lambda commit, _: batch_of(commit._replace(signature=bytes(64))),
    "does not match its digest": lambda commit, _: batch_of(commit._replace(payloads=(b"{}",))),
    "truncated or garbled": lambda commit, _: batch_of(commit._replace(body=commit.body[:-3])),
    "a frame is truncated": lambda commit, _: batch_of(commit)[:-5],
    "exceeds": lambda commit, _: batch_of(commit._replace(payloads=(bytes(MAX_COMMIT_BYTES),))),
    "larger than": lambda *_: bytes(frames.MAX_FRAME_BYTES + 1),
    "does not unpack": lambda *_: raw(commits=BOMB),
    "starts another mesh": lambda _, other: batch_of(commits_of(other)[0].signed),
    "signed for another mesh": lambda _, other: batch_of(commits_of(other)[1].signed),
    "never sent": lambda *_: frames.encode(1, Ack(1)),
    "a sync point is truncated": lambda *_: raw(announcement={"sync_point": {"heads": b"short"}}),
}


@pytest.fixture
def scene(new_mesh):
    """`a` has a stream to `b` on which only the Hello has come, and one to `c`."""
    a, b, c = new_mesh("a", "b", "c")
    wires = Wires()
    end = wires.connect(a, b)
    wires.flow()
    wires.connect(a, c)
    wires.flow()
    return wires, end, a, b, c


@pytest.mark.parametrize("reason", FAULTS)
def test_a_bad_frame_closes_its_stream_and_no_other(scene, new_node, reason):
    wires, end, a, b, c = scene
    other = new_node("other")
    for node in (b, other):
        node.memory.learn("a note", subject="a.py")
    heads = a.heads()
    wires.deliver(end, FAULTS[reason](commits_of(b)[-1].signed, other))
    assert reason in end.closed.reason
    assert end.closed.is_fault
    assert a.heads() == heads
    c.memory.learn("another note", subject="a.py")
    wires.flow()
    assert reason in end.far.closed.reason
    assert a.heads() == c.heads() != heads
    assert a.verify().ok


def test_a_member_cannot_pass_on_a_strangers_commit(scene, new_node):
    wires, end, a, *_ = scene
    wires.deliver(end, batch_of(signed_by(new_node("x"), commits_of(a)[-1], a._log.mesh)))
    assert "not a member" in end.closed.reason


def test_a_frame_from_a_later_version_is_passed_over(scene):
    wires, end, *_ = scene
    wires.deliver(end, raw() + b"\xfa\x01\x02hi")
    assert not end.closed


def test_a_peers_parting_words_cannot_drive_a_terminal(scene):
    wires, end, *_ = scene
    wires.deliver(end, raw(goodbye={"reason": "\x1b[2J\nforged line"}))
    assert end.closed.reason == "the peer says: \\x1b[2J forged line"


def test_a_newer_protocol_is_refused_clearly(new_mesh):
    wires = Wires()
    end = wires.connect(*new_mesh("a", "b")).far
    hello = peer_pb2.Frame.FromString(end.inbox.popleft())
    hello.hello.versions.oldest = hello.hello.versions.newest = frames.PROTOCOL + 1
    wires.deliver(end, hello.SerializeToString())
    assert "upgrade meshnode on the older one" in end.closed.reason


def test_nothing_is_taken_or_sent_before_the_hello(new_mesh):
    a, b = new_mesh("a", "b")
    a.memory.learn("a note", subject="a.py")
    wires = Wires()
    end = wires.connect(a, b).far
    wires.deliver(end, frames.encode(0, Commits(codec.pack([commits_of(a)[-1].signed]), 0)))
    assert b.memory.count() == 0
    assert [type(frames.decode(each)[1]) for each in end.far.inbox] == [Goodbye]


def test_a_node_of_another_mesh_gets_only_a_goodbye(node, new_node):
    wires = Wires()
    end = wires.connect(new_node("other"), node)
    wires.flow()
    assert wires.transcript == ["other -> a: Hello", "a -> other: Goodbye"]
    assert "different meshes" in end.closed.reason


def test_a_certificate_in_a_members_name_is_not_enough(new_mesh):
    a, b, c = new_mesh("a", "b", "c")
    wires = Wires()
    end = wires.connect(c, a).far
    end.link.connection = Connection(b._team.node, False, end.link.connection.dialler_certificate)
    wires.flow()
    assert end.closed.reason == "the peer has a certificate for b, but not its key"


def test_a_hello_cannot_be_replayed_under_another_certificate(new_mesh):
    wires = Wires()
    end = wires.connect(*new_mesh("a", "b")).far
    end.link.connection = replace(end.link.connection, dialler_certificate=bytes(32))
    wires.flow()
    assert "but not its key" in end.closed.reason


def test_a_revoked_member_loses_its_open_stream_and_gets_no_new_one(scene):
    wires, end, a, b, _ = scene
    a._log.append([a._team.statement(REVOKED, {"signing_key": b._team.keys.public_key.hex()})])
    heads = b.heads()
    wires.flow()
    again = wires.connect(b, a)
    wires.flow()
    assert "revoked" in end.closed.reason
    assert "revoked" in again.closed.reason
    assert b.heads() == heads
