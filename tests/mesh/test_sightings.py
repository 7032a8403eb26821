"""When the switchboard writes down how its peers stand."""

import pytest

from meshnode.mesh import Standing, peers, sync_point
from meshnode.mesh.rpc import switchboard
from meshnode.mesh.rpc.switchboard import Stream, Switchboard
from meshnode.mesh.sync.handshake import Connection
from meshnode.mesh.sync.machine import Machine, Send


@pytest.mark.parametrize(("delay", "is_put_off"), [(3600, True), (0, False)])
def test_a_new_peer_is_noted_at_once_and_its_heads_in_a_lull(
    new_mesh, monkeypatch, delay, is_put_off
):
    monkeypatch.setattr(switchboard, "_SIGHTING_DELAY_SECONDS", delay)
    a, b = new_mesh("a", "b")
    board, peer = Switchboard(a._team), Machine(b._team, bytes(16))
    stream, seen = Stream("b"), []
    link = peer.open(Connection(a._team.node, True, b""), 0)

    def said():
        return [each.data for each in peer.take_outputs() if isinstance(each, Send)]

    def tick():
        board.tick()
        with a._log.reading() as db:
            (sighting,) = peers.sightings(db).values()
            assert sighting.connected
            seen.append(sync_point.standing(db, sighting.sync_point))

    def incoming():
        yield from said()
        peer.receive(link, next(stream.outgoing()), 0)
        tick()
        for _ in range(2):
            b.memory.learn("a note", subject="a.py")
            peer.tick(0)
            yield from said()
            tick()
        tick()
        tick()

    board.carry(Connection(b._team.node, False, b""), stream, incoming())
    busy = Standing.BEHIND if is_put_off else Standing.IN_SYNC
    assert (seen[0], seen[2], seen[-1]) == (Standing.IN_SYNC, busy, Standing.IN_SYNC)
