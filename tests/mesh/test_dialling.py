from functools import partial

import pytest

from meshnode.mesh.addresses import Address
from meshnode.mesh.dial_plan import (
    MAX_DIALLED,
    MAX_LEARNED_DIALLED,
    MAX_RETRY_SECONDS,
    PEERS,
    STEADY_SECONDS,
    Dialling,
)
from meshnode.mesh.sync_point import distance

HERE = Address("server", 1)
KNOWN = {HERE: b"a"}
US = b"us"
CROWD = {Address("peer", port): b"%d" % port for port in range(100)}
CLOSEST = sorted(CROWD.values(), key=partial(distance, US))


def start(dialling, known, connected, now):
    dialling.know(known, {})
    return dialling.start(connected, now)


def nodes(targets):
    return {target.node for target in targets}


def waits(dialling, attempts, now=0.0, lasting=0.0, was_connected=False):
    """How long it waits after each attempt."""
    for _ in range(attempts):
        (target,) = start(dialling, KNOWN, (), now)
        now += lasting
        dialling.finish(target, was_connected, now)
        assert not start(dialling, KNOWN, (), target.due_at - 0.001)
        yield round(target.due_at - now, 3)
        now = target.due_at


@pytest.fixture
def dialling():
    return Dialling(US, lambda: 1.0)


def test_the_wait_doubles_up_to_a_limit(dialling):
    assert list(waits(dialling, 2000)) == [0.2, 0.4, 0.8, 1.6, 3.2] + [4.0] * 1995


def test_learned_peers_never_displace_a_hub_or_slow_its_retries(dialling):
    hub = {HERE: max(CROWD.values(), key=partial(distance, US))}
    learned = [(Address(f"host{n}", at.port), node) for at, node in CROWD.items() for n in range(8)]
    for now in range(0, 20_000, 1000):
        dialling.know(hub, {}, learned)
        first, *others = dialling.start((), now)
        assert (first.address, len(others)) == (HERE, MAX_LEARNED_DIALLED)
        for target in (*others, first):
            dialling.finish(target, False, now)
    assert first.due_at == now + MAX_RETRY_SECONDS


def test_two_members_with_one_private_address_are_each_dialled_there(dialling):
    dialling.know({}, {}, [(HERE, b"a"), (HERE, b"b")])
    assert nodes(dialling.start((), 0)) == {b"a", b"b"}


def test_jitter_shortens_a_wait_by_at_most_half():
    assert list(waits(Dialling(US, lambda: 0.0), 3)) == [0.1, 0.2, 0.4]


@pytest.mark.parametrize(
    ("lasting", "was_connected", "wait"),
    [(STEADY_SECONDS, True, 0.2), (0.1, True, 4.0), (STEADY_SECONDS, False, 4.0)],
)
def test_only_a_steady_stream_starts_the_back_off_afresh(dialling, lasting, was_connected, wait):
    list(waits(dialling, 6))
    assert list(waits(dialling, 1, 100.0, lasting, was_connected)) == [wait]


def test_an_announcement_ends_the_wait(dialling):
    list(waits(dialling, 1))
    dialling.hurry([HERE, Address("unknown", 1)])
    assert [target.address for target in start(dialling, KNOWN, (), 0.0)] == [HERE]


def test_an_address_is_not_dialled_twice_at_once_even_if_it_comes_and_goes(dialling):
    assert start(dialling, KNOWN, (), 0.0)
    assert not start(dialling, {}, (), 1.0)
    assert not start(dialling, KNOWN, (), 2.0)


def test_a_connected_node_is_not_dialled_until_it_is_lost(dialling):
    assert not start(dialling, KNOWN, {b"a"}, 0.0)
    assert start(dialling, KNOWN, (), 0.0)


def test_an_address_that_passes_from_a_connected_node_to_another_is_dialled(dialling):
    assert not start(dialling, KNOWN, {b"a"}, 0.0)
    (target,) = start(dialling, {HERE: b"b"}, {b"a"}, 0.0)
    assert target.node == b"b"


def test_who_answered_outranks_an_unchanged_claim(dialling):
    (target,) = start(dialling, KNOWN, (), 0.0)
    target.node = b"b"
    dialling.finish(target, True, 0.0)
    assert not start(dialling, KNOWN, {b"b"}, 100.0)


def test_dials_are_bounded_and_every_address_gets_its_turn(dialling):
    known = {Address("server", port): b"a" for port in range(2 * MAX_DIALLED)}
    first = start(dialling, known, (), 0.0)
    assert len(first) == MAX_DIALLED
    assert not start(dialling, known, (), 1.0)
    for target in first:
        dialling.finish(target, False, 1.0)
    assert {target.address for target in first + start(dialling, known, (), 100.0)} == set(known)


def test_of_a_crowd_only_the_closest_are_dialled_whichever_side_connected(dialling):
    assert nodes(start(dialling, CROWD, CLOSEST[:2], 0.0)) == set(CLOSEST[2:PEERS])


def test_a_silent_peer_is_passed_over_and_takes_its_place_back_when_it_answers(dialling):
    (silent,) = [each for each in start(dialling, CROWD, (), 0.0) if each.node == CLOSEST[0]]
    dialling.finish(silent, False, 0.0)
    assert nodes(dialling.start((), 0.0)) == {CLOSEST[PEERS]}
    assert dialling.start(CLOSEST[1 : PEERS + 1], 1.0) == [silent]
    assert not list(dialling.surplus(CLOSEST[1 : PEERS + 1]))
    assert list(dialling.surplus(CLOSEST[: PEERS + 1])) == [CLOSEST[PEERS]]


def test_a_node_does_not_hang_up_on_those_who_dialled_it(dialling):
    start(dialling, CROWD, (), 0.0)
    assert not list(dialling.surplus(CLOSEST))


@pytest.mark.parametrize("hub", [b"", CLOSEST[-1]])
def test_a_crowd_on_the_local_network_does_not_displace_a_hub(dialling, hub):
    announced = {address: node for address, node in CROWD.items() if node != hub}
    dialling.know({HERE: hub}, announced)
    assert nodes(dialling.start((), 0.0)) == {*CLOSEST[:PEERS], hub}


def test_a_remembered_inviter_that_is_announced_is_one_of_the_crowd(dialling):
    dialling.know({HERE: CLOSEST[-1]}, CROWD)
    assert nodes(dialling.start((), 0.0)) == set(CLOSEST[:PEERS])


def test_silent_addresses_all_get_turns_but_share_one_rate_of_retries(dialling):
    dialling.know(CROWD, {})
    dialled = []
    for second in range(400):
        for target in dialling.start((), second):
            dialling.finish(target, False, second)
            dialled += [target] * (second >= 300)
    assert nodes(dialled) == set(CLOSEST)
    assert len(dialled) / 100 <= PEERS / MAX_RETRY_SECONDS
