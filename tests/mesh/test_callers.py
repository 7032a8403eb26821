import threading

import grpc
import pytest

from meshnode import PeerError
from meshnode.mesh.rpc import server as limits
from meshnode.mesh.rpc.channels import SERVICE
from meshnode.team import enrolment
from tests.support import callers
from tests.support.nodes import invitation_from
from tests.support.waiting import until


@pytest.fixture
def hold_open():
    """Starts calls whose request never comes, and waits until all but `room` are refused."""
    released, channels, kept = threading.Event(), [], []

    def silence():
        released.wait()
        yield from ()

    def hold(address, credentials, method, calls, room):
        channels.append(callers.open_channel(address, credentials.trusted, credentials))
        start = channels[-1].stream_stream(f"/{SERVICE}/{method}")
        started = [start(silence()) for _ in range(calls)]
        kept.append(started)  # gRPC cancels a call that nothing refers to
        until(lambda: sum(call.done() for call in started) == calls - room)
        assert all("too many calls" in call.details() for call in started if call.done())
        return started

    yield hold
    released.set()
    for channel in channels:
        channel.close()


@pytest.mark.parametrize("method", ["Sync", "Enrol", "Ask"])
def test_a_member_that_hoards_calls_holds_up_no_other(serve, new_mesh, hold_open, method):
    a, greedy, b = new_mesh("a", "greedy", "b")
    address, credentials = serve(a).address, enrolment.credentials(greedy._team)
    calls = hold_open(address, credentials, method, 40, room=limits.CALLS_PER_MEMBER)
    b.memory.learn("gets through", subject="x.py")
    assert b.network.sync(str(address)).sent == 1
    for call in calls:
        call.cancel()

    def is_let_in():
        try:
            return greedy.network.sync(str(address))
        except (PeerError, grpc.RpcError):
            return None

    assert until(is_let_in).received == 1


def test_strangers_share_one_allowance(serve, new_mesh, hold_open, monkeypatch):
    monkeypatch.setattr(limits, "CALLS_BY_STRANGERS", 4)
    a, b = new_mesh("a", "b")
    address = serve(a).address
    hold_open(address, invitation_from(a).credentials, "Enrol", 6, room=4)
    hold_open(address, invitation_from(a).credentials, "Enrol", 2, room=0)
    assert b.network.sync(str(address)).received == 0
