"""The dialling policy and the relay rules together, in the simulator."""

from contextlib import closing
from itertools import combinations, product
from random import Random

import pytest

from meshnode.mesh import dial_plan
from meshnode.mesh.sync_point import distance
from tests.simulation.crowd import TIMEOUT_SECONDS, Crowd
from tests.support.nodes import deliver

pytestmark = pytest.mark.slow

SIZE = 24
PEERS = 5  # so that this many nodes are a large mesh


@pytest.fixture
def crowd(monkeypatch):
    monkeypatch.setattr(dial_plan, "PEERS", PEERS)
    with closing(Crowd(SIZE, Random(0))) as crowd:
        yield crowd


def meet(crowd, hosts, **others):
    for host in hosts:
        crowd.introduce(host, announced=hosts, **others)


def keep_only(crowd, hosts):
    for host in set(crowd.hosts) - set(hosts):
        crowd.stop(host, silently=False)


def spread(crowd, author):
    """The copies on the wire for each other node. The note must arrive with no repair."""
    crowd.reset_counts()
    crowd.write(author)
    crowd.run(1.5)
    assert crowd.has_converged()
    assert not crowd.frames["want"]
    return crowd.copies / (len(crowd.processes) - 1)


def test_a_small_mesh_is_full_and_sends_each_commit_once_to_each_node(crowd):
    few = crowd.hosts[: PEERS + 1]
    keep_only(crowd, few)
    meet(crowd, few)
    crowd.run(3)
    assert set(crowd.degrees().values()) == {PEERS}
    assert spread(crowd, few[0]) == 1


def test_a_large_mesh_keeps_few_streams_and_soon_stops_flooding(crowd):
    meet(crowd, crowd.hosts)
    crowd.run(4)
    assert all(PEERS <= degree <= 2 * PEERS for degree in crowd.degrees().values())
    first, *_, last = [spread(crowd, author) for author in crowd.hosts[:6]]
    assert first > 2.5 > last
    assert not crowd.frames["hello"]


def test_streams_that_were_dialled_while_the_mesh_was_small_are_given_up(crowd):
    for count in (6, 12, 18, SIZE):
        meet(crowd, crowd.hosts[:count])
        crowd.run(3)
    grown = crowd.degrees()
    with closing(Crowd(SIZE, Random(1))) as at_once:
        meet(at_once, at_once.hosts)
        at_once.run(4)
        assert list(grown.values()) == list(at_once.degrees().values())


def test_the_few_that_are_left_find_each_other_among_silent_addresses(crowd):
    meet(crowd, crowd.hosts)
    crowd.run(3)
    left = crowd.hosts[::6]
    keep_only(crowd, left)
    crowd.run(SIZE * TIMEOUT_SECONDS / 2)
    assert set(crowd.degrees().values()) == {len(left) - 1}
    assert spread(crowd, left[0]) == 1


def test_two_crowded_sites_sync_through_a_hub(crowd):
    hub, *others = crowd.hosts
    for site in (others[::2], others[1::2]):
        meet(crowd, site, remembered=[hub])
    crowd.run(4)
    assert crowd.degrees()[hub] == len(others)
    assert spread(crowd, hub) == 1
    assert all(spread(crowd, author) < 3 for author in others[:2])


def test_the_only_link_between_two_sites_relays_again_once_it_is_asked(crowd):
    east, west = crowd.hosts[:5], crowd.hosts[5:10]
    keep_only(crowd, east + west)
    bridge = max(product(east, west), key=lambda pair: distance(*(h.node._team.node for h in pair)))
    crowd.routes = [*combinations(east, 2), *combinations(west, 2), bridge]
    crowd.run(2)
    author = next(host for host in east if host not in bridge)
    assert spread(crowd, author) == 1

    crowd.write(author)
    deliver(author.node, bridge[1].node)  # by another route, which makes the bridge spare
    crowd.run(2)
    crowd.write(author)
    crowd.run(2)
    assert crowd.has_converged()
    assert crowd.frames["want"] == 1
    assert spread(crowd, author) == 1
