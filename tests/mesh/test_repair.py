"""What a stream repairs although no head says that anything is missing."""

import pytest

from meshnode.mesh.sync import send_window
from tests.log.samples import note, payload_of
from tests.support.nodes import commits_of, deliver
from tests.support.wires import Wires

NOTE = note("kept")


@pytest.fixture
def wires():
    return Wires()


@pytest.fixture
def half_purged(new_mesh):
    """`a` has the note. `b` and `c` have it erased, from a node that was lost with its purge."""
    a, b, c, lost = new_mesh("a", "b", "c", "lost")
    a._log.append([NOTE])
    deliver(a, lost)
    lost._log.purge(NOTE.id.hex())
    for node in (b, c):
        node._log.receive(commits_of(lost)[:-1])
        assert (node.heads(), payload_of(node, NOTE)) == (a.heads(), None)
    return a, b, c, lost


def test_a_stream_that_lost_a_whole_window_of_batches_is_closed_soon(new_mesh, wires):
    a, b = new_mesh("a", "b")
    end = wires.connect(a, b)
    wires.run()
    for number in range(send_window.WINDOW_BATCHES + 1):
        a._log.append([note(number)])
        wires.machine(a).wake(wires.now)
    wires.collect()
    end.far.inbox.clear()
    wires.run(11)
    assert end.far.closed.reason == "a frame was lost"


@pytest.mark.parametrize("once", [False, True])
def test_a_payload_whose_purge_never_comes_is_fetched_from_a_peer(half_purged, wires, once):
    a, b, _, _ = half_purged
    end = wires.connect(b, a, once)
    wires.run()
    assert payload_of(b, NOTE) == NOTE.payload
    assert wires.commits_sent == 1
    assert a.verify() == b.verify()
    assert bool(end.closed) == once


def test_a_peer_that_lacks_the_payload_too_is_asked_once_and_sends_it_later(half_purged, wires):
    a, b, c, _ = half_purged
    wires.connect(c, b)
    wires.run(30)
    assert wires.commits_sent == 0
    assert wires.take_transcript().count("c -> b: Want") == 1
    wires.connect(b, a)
    wires.run()
    assert payload_of(c, NOTE) == NOTE.payload


def test_a_purge_that_comes_late_erases_the_fetched_payload_again(half_purged, wires):
    a, b, _, lost = half_purged
    wires.connect(b, a)
    wires.run()
    wires.connect(lost, b)
    wires.run()
    assert payload_of(a, NOTE) is payload_of(b, NOTE) is payload_of(lost, NOTE) is None


def test_a_payload_is_not_asked_for_while_its_purge_is_on_the_way(half_purged, wires):
    _, b, _, lost = half_purged
    wires.connect(b, lost)
    wires.run()
    assert b.heads() == lost.heads()
    assert not [line for line in wires.transcript if "Want" in line]
