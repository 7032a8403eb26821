import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from meshnode import EphemeralNode, MembershipError, NotFoundError
from meshnode.team import Role, enrolment
from tests.support import callers
from tests.support.nodes import enrol, exchange


def revoked(node):
    return [member.name for member in node.members() if member.revoked]


def test_a_member_is_named_in_any_case_or_by_its_id_and_revoked_once(new_mesh):
    a, b, c = new_mesh("a", "Büro", "c")
    assert a.revoke("bu\u0308ro").id == b.id
    assert a.revoke(c.id[:12]).revoked
    heads = a.heads()
    a.revoke("c")
    assert (revoked(a), a.heads()) == (["Büro", "c"], heads)


def test_only_an_admin_revokes_and_never_itself(new_mesh):
    a, b = new_mesh("a", "b")
    with pytest.raises(MembershipError, match="only an admin may revoke"):
        b.revoke("a")
    with pytest.raises(MembershipError, match="cannot revoke itself"):
        a.revoke("a")
    with pytest.raises(NotFoundError, match="no member is called 'z'"):
        a.revoke("z")
    assert revoked(a) == revoked(b) == []


def test_what_a_revoked_member_had_delivered_to_anyone_stays(new_mesh):
    a, b, gone = new_mesh("a", "b", "gone")
    a.revoke("gone")
    gone.memory.learn("told to b in time", subject="x.py")
    exchange(gone, b)
    exchange(a, b)
    assert a.memory.count() == 1
    assert a.verify().digest == b.verify().digest


def test_a_revoked_server_gets_nothing_from_a_sync(new_mesh, serve):
    a, server = new_mesh("a", "server")
    a.revoke("server")
    a.memory.learn("after the revocation", subject="x.py")
    with pytest.raises(MembershipError, match="server has been revoked"):
        a.network.sync(str(serve(server).address))
    assert server.memory.count() == 0


def test_a_token_is_revoked_by_name_or_with_the_admin_who_made_it(new_node, serve):
    a, second = new_node("a"), new_node("second")
    enrol(a, second, Role.ADMIN)
    addresses = [str(serve(a).address)]
    tokens = {
        "nightly": a.network.invite(addresses=addresses, ephemeral=True, name="nightly"),
        "second": second.network.invite(addresses=addresses, ephemeral=True),
    }
    exchange(a, second)
    for name, token in tokens.items():
        with EphemeralNode(token) as job:
            job.memory.learn(f"before {name} went", subject="x.py")
            a.revoke(name)
            with pytest.raises(MembershipError, match="revoked"):
                job.memory.context("x.py")
    assert a.memory.count() == 2


def test_an_open_health_watch_ends_with_the_revocation(new_mesh, serve):
    a, b = new_mesh("a", "b")
    ours = enrolment.credentials(b._team)
    with callers.open_channel(serve(a).address, ours.trusted, ours) as channel:
        watch = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
        next(watch)
        a.revoke("b")
        with pytest.raises(grpc.RpcError, match="b has been revoked"):
            next(watch)
