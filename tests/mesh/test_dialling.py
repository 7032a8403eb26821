import pytest

from meshnode.mesh.addresses import Address
from meshnode.mesh.dialling import MAX_DIALLED, STEADY_SECONDS, Dialling

HERE = Address("server", 1)
KNOWN = {HERE: b"a"}


def waits(dialling, attempts, now=0.0, lasting=0.0, was_connected=False):
    """How long it waits after each attempt."""
    for _ in range(attempts):
        (target,) = dialling.start(KNOWN, (), now)
        now += lasting
        dialling.finish(target, was_connected, now)
        assert not dialling.start(KNOWN, (), target.due_at - 0.001)
        yield round(target.due_at - now, 3)
        now = target.due_at


@pytest.fixture
def dialling():
    return Dialling(lambda: 1.0)


def test_the_wait_doubles_up_to_a_limit(dialling):
    assert list(waits(dialling, 2000)) == [0.2, 0.4, 0.8, 1.6, 3.2] + [4.0] * 1995


def test_jitter_shortens_a_wait_by_at_most_half():
    assert list(waits(Dialling(lambda: 0.0), 3)) == [0.1, 0.2, 0.4]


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
    assert [target.address for target in dialling.start(KNOWN, (), 0.0)] == [HERE]


def test_an_address_is_not_dialled_twice_at_once_even_if_it_comes_and_goes(dialling):
    assert dialling.start(KNOWN, (), 0.0)
    assert not dialling.start({}, (), 1.0)
    assert not dialling.start(KNOWN, (), 2.0)


def test_a_connected_node_is_not_dialled_until_it_is_lost(dialling):
    assert not dialling.start(KNOWN, {b"a"}, 0.0)
    assert dialling.start(KNOWN, (), 0.0)


def test_an_address_that_passes_from_a_connected_node_to_another_is_dialled(dialling):
    assert not dialling.start(KNOWN, {b"a"}, 0.0)
    (target,) = dialling.start({HERE: b"b"}, {b"a"}, 0.0)
    assert target.node == b"b"


def test_who_answered_outranks_an_unchanged_claim(dialling):
    (target,) = dialling.start(KNOWN, (), 0.0)
    target.node = b"b"
    dialling.finish(target, True, 0.0)
    assert not dialling.start(KNOWN, {b"b"}, 100.0)


def test_dials_are_bounded_and_every_address_gets_its_turn(dialling):
    known = {Address("server", port): b"" for port in range(2 * MAX_DIALLED)}
    first = dialling.start(known, (), 0.0)
    assert len(first) == MAX_DIALLED
    assert not dialling.start(known, (), 1.0)
    for target in first:
        dialling.finish(target, False, 1.0)
    assert {target.address for target in first + dialling.start(known, (), 100.0)} == set(known)
