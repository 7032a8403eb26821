"""The server, the switchboard and the client, over real mutual TLS on loopback."""

import logging
import os
import queue
import select
import socket
import threading
from contextlib import ExitStack, closing, suppress

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from meshnode.errors import InputError, MembershipError, PeerError
from meshnode.log.commits import MAX_COMMIT_BYTES
from meshnode.log.events import MAX_PAYLOAD_BYTES, new_event
from meshnode.mesh import one_shot, peers
from meshnode.mesh.addresses import Address
from meshnode.mesh.discovery import Discovery
from meshnode.mesh.rpc import switchboard
from meshnode.mesh.rpc.channels import SERVICE
from meshnode.mesh.rpc.client import Client, UnreachableError
from meshnode.mesh.rpc.server import CannotListenError
from meshnode.mesh.rpc.switchboard import MAX_QUEUED_BYTES, MAX_QUEUED_FRAMES, Stream, Switchboard
from meshnode.mesh.sync import frames, handshake
from meshnode.mesh.sync.handshake import Connection
from meshnode.team import certificates, enrolment
from tests.support import callers
from tests.support.nodes import commits_of, invitation_from
from tests.support.waiting import until


@pytest.fixture
def own_socket():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener


def has_ipv6_loopback():
    with suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True
    return False


def member_channel(node, address):
    ours = enrolment.credentials(node._team)
    return callers.open_channel(address, ours.trusted, ours)


def hello(sender, receiver):
    certificate = certificates.fingerprint(enrolment.credentials(sender._team).chain[0])
    greeting = handshake.greet(
        sender._team,
        Connection(receiver._team.node, True, certificate),
        instance=os.urandom(16),
        attempt=1,
        neighbours=frozenset(),
        once=False,
        answering=None,
    )
    return frames.encode(0, greeting)


def in_sync(*nodes):
    return len({node.heads() for node in nodes}) == 1


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"] + ["::1"] * has_ipv6_loopback())
def test_a_node_enrols_and_then_syncs_both_ways(serve, new_node, host):
    a, b = new_node("a"), new_node("b")
    address = str(serve(a, Address(host, 0)).address)
    b.memory.learn("Known before joining", subject="one.py")
    b.network.join(a.network.invite(addresses=[address]))
    assert "Known before joining" in str(a.memory.context("one.py"))
    a.memory.learn("From a", subject="two.py")
    b.memory.learn("From b", subject="two.py")
    done = b.network.sync()
    assert (done.sent, done.received) == (1, 1)
    assert a.verify().digest == b.verify().digest


def test_a_live_stream_carries_writes_both_ways_and_ends_with_a_goodbye(serve, new_mesh):
    a, b = map(serve, new_mesh("a", "b"))
    stream = b.dial(a)
    for writer in (a, b):
        writer.node.memory.learn(f"From {writer.node.name}", subject="live.py")
        until(lambda: in_sync(a.node, b.node))
    a.close()
    ending = stream.result(30)
    assert (ending.reason, ending.is_fault) == ("the peer says: a is stopping", False)


def test_the_health_service_answers_a_member(serve, new_mesh):
    a, b = new_mesh("a", "b")
    with member_channel(b, serve(a).address) as channel:
        health = health_pb2_grpc.HealthStub(channel)
        for service in ("", SERVICE):
            request = health_pb2.HealthCheckRequest(service=service)
            answers = health.Check(request, timeout=20), next(health.Watch(request, timeout=20))
            assert {each.status for each in answers} == {health_pb2.HealthCheckResponse.SERVING}


def test_a_certificate_of_the_mesh_without_membership_gets_neither_health_nor_commits(
    serve, node, new_node
):
    stranger = new_node("stranger")._team
    chain = enrolment.authority(node._team).issue_member(
        stranger.node, stranger.keys.tls.public_key(), node._log.clock()
    )
    trusted = enrolment.credentials(node._team).trusted
    credentials = certificates.Credentials(trusted, stranger.keys.tls, chain)
    address = serve(node).address
    answers = callers.answers(callers.open_channel(address, trusted, credentials))
    assert answers["Check"] == answers["Watch"] == "PERMISSION_DENIED"
    with closing(Client(credentials)) as client:
        ending = client.sync(address, node._team.node, Switchboard(stranger))
    assert ending.is_fault
    assert ending.link.frames_received == 1  # the Goodbye
    assert ending.link.member is None


def test_a_guest_gets_no_data_from_any_call(serve, node):
    guest = invitation_from(node).credentials
    answers = callers.answers(callers.open_channel(serve(node).address, guest.trusted, guest))
    assert "data" not in answers.values()
    denied = {method for method, answer in answers.items() if answer == "PERMISSION_DENIED"}
    assert denied >= {"Identify", "Sync", "Check", "Watch"}


@pytest.mark.parametrize("caller", ["another mesh", "no certificate", "plaintext"])
def test_an_outsider_gets_no_connection(serve, node, new_node, caller):
    address = serve(node).address
    trusted = None if caller == "plaintext" else enrolment.credentials(node._team).trusted
    foreign = enrolment.credentials(new_node("other")._team) if caller == "another mesh" else None
    answers = callers.answers(callers.open_channel(address, trusted, foreign))
    assert set(answers.values()) == {"UNAVAILABLE"}
    assert callers.answers(member_channel(node, address))["Identify"] == "data"


def test_a_server_cannot_claim_the_name_of_another_node(serve, new_mesh):
    a, b, c = new_mesh("a", "b", "c")
    impostor, caller = serve(b), serve(a)
    impostor.switchboard.team.node = c._team.node
    claimed = caller.client.identify(impostor.address)
    assert claimed == c._team.node
    ending = caller.client.sync(impostor.address, claimed, caller.switchboard)
    assert ending.reason == "another node answers there"
    assert ending.link.frames_received == 0


def test_a_server_of_another_mesh_is_named_as_such(serve, node, new_node):
    with pytest.raises(UnreachableError, match="not a node of this mesh"):
        node.network.sync(str(serve(new_node("other")).address))


def test_an_address_where_nothing_listens_is_named_as_such(node):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(UnreachableError, match="nothing listens there"):
            node.network.sync(f"127.0.0.1:{unused.getsockname()[1]}")


def test_a_frozen_peer_is_not_taken_for_a_fault_in_tls(node, own_socket):
    """Its kernel still accepts the connection."""
    with pytest.raises(UnreachableError, match="it does not answer"):
        node.network.sync(f"127.0.0.1:{own_socket.getsockname()[1]}")


def test_a_used_invitation_says_so_across_the_wire(serve, new_node):
    a, b, c = map(new_node, "abc")
    token = a.network.invite(addresses=[str(serve(a).address)])
    b.network.join(token)
    with pytest.raises(MembershipError, match="already been used"):
        c.network.join(token)


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (b"\xff\xff\xff", "garbled"),
        (frames.encode(1, frames.Commits(b"\xff" * 9, 0)), "garbled"),
        (bytes(frames.MAX_FRAME_BYTES + 1), "size limit"),
    ],
    ids=["frame", "batch", "oversized"],
)
def test_a_bad_frame_closes_its_stream_and_no_other(serve, new_mesh, caplog, frame, reason):
    a, b, faulty = new_mesh("a", "b", "faulty")
    server = serve(a)
    good = serve(b).dial(server)
    outgoing = queue.SimpleQueue()
    with caplog.at_level(logging.WARNING), member_channel(faulty, server.address) as channel:
        call = channel.stream_stream(f"/{SERVICE}/Sync")(iter(outgoing.get, None), timeout=30)
        outgoing.put(hello(faulty, a))
        next(call)
        outgoing.put(frame)
        with suppress(grpc.RpcError):
            list(call)
        outgoing.put(None)
        (line,) = until(lambda: [each for each in caplog.messages if "closed" in each])
    assert line.startswith("faulty at 127.0.0.1:")
    assert reason in line
    a.memory.learn("Still flowing", subject="live.py")
    until(lambda: in_sync(a, b))
    assert not good.done()


def test_the_largest_commit_replicates_behind_a_nearly_full_batch(serve, new_mesh):
    def write(node, size):
        sizes = [min(MAX_PAYLOAD_BYTES, size - at) for at in range(0, size, MAX_PAYLOAD_BYTES)]
        events = [new_event("test.noise", 1, os.urandom(each)) for each in sizes]
        node._log.append(events, whole=True)

    a, b = new_mesh("a", "b")
    for node in (a, b):
        write(node, frames.BATCH_BYTES - 1024)
        for size in range(MAX_COMMIT_BYTES, 0, -4096):
            with suppress(InputError):
                write(node, size)
                break
        assert commits_of(node)[-1].signed.size > 0.98 * MAX_COMMIT_BYTES
    done = b.network.sync(str(serve(a).address))
    assert (done.sent, done.received) == (2, 2)
    assert in_sync(a, b)


@pytest.mark.parametrize("variable", ["http_proxy", "https_proxy", "grpc_proxy"])
def test_a_proxy_setting_is_ignored(serve, new_mesh, own_socket, monkeypatch, variable):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv(variable, f"http://127.0.0.1:{own_socket.getsockname()[1]}")
    a, b = map(serve, new_mesh("a", "b"))
    assert b.client.identify(a.address) == a.node._team.node
    assert not select.select([own_socket], [], [], 0)[0]
    with grpc.insecure_channel(str(a.address)) as obedient:
        call = obedient.unary_unary("/any/call").future(b"")
        assert select.select([own_socket], [], [], 20)[0]
        call.cancel()


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_two_nodes_cannot_share_a_port(serve, new_mesh, host):
    a, b = new_mesh("a", "b")
    port = serve(a).address.port
    with pytest.raises(CannotListenError, match="already in use; choose another"):
        serve(b, Address(host, port))


def test_a_stopped_node_can_listen_on_its_port_again_at_once(serve, new_mesh):
    a, b = map(serve, new_mesh("a", "b"))
    b.dial(a)
    a.close()
    assert b.client.identify(serve(a.node, a.address).address) == a.node._team.node


@pytest.mark.parametrize(
    ("size", "room"), [(1, MAX_QUEUED_FRAMES), (1 << 20, MAX_QUEUED_BYTES >> 20)]
)
def test_a_stream_queues_a_bounded_number_of_frames_and_bytes(size, room):
    stream, frame = Stream("somewhere"), bytes(size)
    assert sum(stream.offer(frame) for _ in range(1000)) == room
    next(stream.outgoing())
    assert stream.offer(frame)


def test_a_quiet_stream_sends_empty_messages_which_are_no_frames(new_mesh, monkeypatch):
    monkeypatch.setattr(switchboard, "_QUIET_SECONDS", 0)
    a, b = new_mesh("a", "b")
    certificate = certificates.fingerprint(enrolment.credentials(b._team).chain[0])
    connection, stream = Connection(b._team.node, False, certificate), Stream("somewhere")
    filler = next(stream.outgoing())
    ending = Switchboard(a._team).carry(connection, stream, iter([filler, hello(b, a), filler]))
    assert (filler, ending.link.member.name) == (b"", "b")


def test_a_peer_that_asks_and_never_reads_is_cut_off(new_mesh):
    a, b = new_mesh("a", "b")
    certificate = certificates.fingerprint(enrolment.credentials(b._team).chain[0])
    wants = [frames.encode(number, frames.Want(a._log.heads())) for number in range(1, 200)]
    stream = Stream("somewhere")
    connection = Connection(b._team.node, False, certificate)
    ending = Switchboard(a._team).carry(connection, stream, iter([hello(b, a), *wants]))
    assert ending.reason == "it does not read"
    assert len(list(stream.outgoing())) == MAX_QUEUED_FRAMES


def test_a_peer_that_stays_after_the_goodbye_is_cut_off(serve, new_mesh, monkeypatch):
    monkeypatch.setattr(switchboard, "_LINGER_SECONDS", 0)
    a, b = new_mesh("a", "b")
    a._log.append([new_event("test.noise", 1, os.urandom(MAX_PAYLOAD_BYTES)) for _ in range(3)])
    server = serve(a)
    outgoing = queue.SimpleQueue()
    with member_channel(b, server.address) as channel:
        call = channel.stream_stream(f"/{SERVICE}/Sync")(iter(outgoing.get, None))
        outgoing.put(hello(b, a))
        until(lambda: server.switchboard.connected)
        outgoing.put(b"\xff\xff\xff")
        until(lambda: not any(each.name == "peer-stream" for each in threading.enumerate()))
        assert not server.switchboard.connected
        call.cancel()
        outgoing.put(None)


def test_a_sync_with_the_node_itself_is_not_a_success(serve, new_mesh):
    a, _ = new_mesh("a", "b")
    with pytest.raises(UnreachableError, match="this node itself"):
        a.network.sync(str(serve(a).address))
    assert not a.network.peers()


def test_a_sync_that_knows_no_address_visits_every_node_that_mdns_finds(
    serve, new_mesh, monkeypatch
):
    monkeypatch.setenv("MESHNODE_MDNS", "true")
    monkeypatch.setattr(one_shot, "STRAGGLER_SECONDS", one_shot.BROWSE_SECONDS)  # a busy machine
    a, *others = new_mesh("a", "b", "c")
    a.memory.learn("News", subject="all.py")
    with ExitStack() as stack:
        for node in others:
            announcer = stack.enter_context(closing(Discovery(node._log.mesh, ["127.0.0.1"])))
            announcer.announce(node._team.node, serve(node).address.port)
        a.network.sync()
    assert in_sync(a, *others)


def test_one_sync_spreads_everything_among_all_known_peers(serve, new_mesh):
    a, *others = nodes = new_mesh("a", "b", "c")
    for node in others:
        a.network.add_peer(str(serve(node).address))
    for node in nodes:
        node.memory.learn(f"From {node.name}", subject="all.py")
    a.network.sync()
    assert in_sync(*nodes)


def test_a_peer_that_breaks_off_does_not_keep_a_sync_from_the_others(serve, new_mesh):
    a, *others = new_mesh("a", "b", "c", "d")
    stopping, healthy, also_stopping = running = [serve(node) for node in others]
    for each in running:
        a.network.add_peer(str(each.address))
    stopping.switchboard.close()
    also_stopping.switchboard.close()
    a.memory.learn("News", subject="all.py")
    with pytest.raises(PeerError, match="broke off"):
        a.network.sync()
    assert in_sync(a, healthy.node)


def test_a_sync_leaves_a_discovered_address_replaceable(serve, new_mesh):
    a, b = new_mesh("a", "b")
    moved = Address("127.0.0.1", 1)
    with a._log.database.writing() as db:
        peers.remember(db, serve(b).address, b._team.node, discovered=True)
    a.network.sync()
    with a._log.database.writing() as db:
        peers.remember(db, moved, b._team.node, discovered=True)
    assert a.network.peers() == {str(moved): b.id}
