"""A node notices a copy of its folder that it is not connected to."""

import shutil

import pytest

from meshnode import Node
from meshnode.mesh.peers import Sighting
from tests.support.nodes import deliver
from tests.support.wires import Wires


@pytest.fixture
def nodes(new_mesh, tmp_path, clock):
    a, hub = new_mesh("a", "hub")
    a.close()
    shutil.copytree(a.path, tmp_path / "copy")
    with Node.open(a.path, clock=clock) as a, Node.open(tmp_path / "copy", clock=clock) as copy:
        yield a, hub, copy


def own_sightings(wires, end):
    """Delivers the frames that the far side now has for `end`."""
    wires.machine(end.far.node).wake(wires.now)
    wires.collect()
    assert end.inbox
    machine = wires.machine(end.node)
    while end.inbox:
        machine.receive(end.link, end.inbox.popleft(), wires.now)
    seen = [each for each in machine.take_outputs() if isinstance(each, Sighting)]
    return [each.connected for each in seen if each.node == end.node._team.node]


@pytest.mark.parametrize(("is_older", "expected"), [(False, [False]), (True, [])])
def test_only_an_own_commit_that_is_newer_than_its_stream_shows_a_copy(nodes, is_older, expected):
    (a, hub, copy), wires = nodes, Wires()
    if is_older:
        copy.memory.learn("lost in a restore", subject="a.py")
    end = wires.connect(a, hub)
    wires.run()
    if not is_older:
        copy.memory.learn("by the copy", subject="a.py")
    deliver(copy, hub)
    assert own_sightings(wires, end) == expected
    assert a.heads() == copy.heads()


def test_a_commit_of_ours_that_comes_back_shows_none(nodes):
    (a, hub, _), wires = nodes, Wires()
    end = wires.connect(a, hub)
    wires.run()
    a.memory.learn("by a one-shot sync", subject="a.py")
    deliver(a, hub)
    assert own_sightings(wires, end) == []


def test_a_copy_that_is_connected_is_not_noted_as_gone(nodes):
    (a, _, copy), wires = nodes, Wires()
    end = wires.connect(a, copy)
    wires.run()
    copy.memory.learn("by the copy", subject="a.py")
    assert False not in own_sightings(wires, end)
    assert a.heads() == copy.heads()
