"""Real mDNS, on loopback."""

import os
from asyncio import BaseEventLoop
from contextlib import ExitStack, closing
from ipaddress import IPv4Interface

import pytest
from zeroconf import Zeroconf, current_time_millis

from meshnode.mesh import discovery
from meshnode.mesh.addresses import Address
from meshnode.mesh.discovery import Discovery
from tests.support.waiting import until

A, B, C = (letter * 16 for letter in (b"a", b"b", b"c"))


@pytest.fixture
def browse():
    """Each test has a mesh of its own."""
    ours = os.urandom(32)
    with ExitStack() as stack:
        yield lambda mesh=ours: stack.enter_context(closing(Discovery(mesh, ["127.0.0.1"])))


def test_a_node_finds_the_others_of_its_mesh_until_they_leave(browse):
    a, b = browse(), browse()
    browse(os.urandom(32)).announce(C, 3)
    a.announce(A, 1)
    b.announce(B, 2)
    assert until(a.found) == {Address("127.0.0.1", 2): B}
    assert until(b.found) == {Address("127.0.0.1", 1): A}
    assert a.changed.is_set()
    b.close()
    until(lambda: not a.found())


def test_an_announcement_with_a_malformed_node_id_is_passed_over(browse):
    a = browse()
    browse().announce(b"short", 1)
    browse().announce(B, 2)
    assert until(a.found) == {Address("127.0.0.1", 2): B}


def test_a_node_stays_found_after_its_address_records_expire(browse):
    a = browse()
    browse().announce(B, 2)
    until(a.found)
    cache = a._zeroconf.cache
    soon = current_time_millis() + 300_000  # addresses last 2 minutes, and names over an hour
    records = [record for name in cache.names() for record in cache.entries_with_name(name)]
    cache.async_remove_records([record for record in records if record.is_expired(soon)])
    assert a.found() == {Address("127.0.0.1", 2): B}


def test_the_interval_between_queries_doubles_up_to_an_hour(browse, monkeypatch):
    waits, sent = [], []

    def skip_the_wait(loop, seconds, callback, *arguments, **options):
        if getattr(callback, "__name__", "") == "_ask":
            waits.append(seconds)
            seconds = 0 if len(waits) < 10 else seconds
        return call_later(loop, seconds, callback, *arguments, **options)

    call_later = BaseEventLoop.call_later
    monkeypatch.setattr(BaseEventLoop, "call_later", skip_the_wait)
    monkeypatch.setattr(Zeroconf, "async_send", lambda _, query, *rest: sent.append(query))
    browse()
    until(lambda: len(waits) == 10 and len(sent) >= 9)
    assert waits == [36, 72, 144, 288, 576, 1152, 2304, 3600, 3600, 3600]


def test_a_node_that_starts_is_found_without_any_query(browse, monkeypatch):
    def answers_only(zeroconf, message, *rest, **options):
        if not message.is_query():
            send(zeroconf, message, *rest, **options)

    send = Zeroconf.async_send
    monkeypatch.setattr(Zeroconf, "async_send", answers_only)
    a = browse()
    browse().announce(B, 2)
    assert until(a.found) == {Address("127.0.0.1", 2): B}


@pytest.mark.parametrize(
    ("listen", "hosts"),
    [("127.0.0.1", ["127.0.0.1"]), ("localhost", ["127.0.0.1"]), ("::1", [])],
)
def test_a_listener_on_loopback_uses_no_other_interface(listen, hosts):
    assert discovery.interfaces(Address(listen, 1)) == hosts


LAPTOP = ["192.0.2.1/24", "172.17.0.1/16", "127.0.0.1/8"]


@pytest.mark.parametrize(
    ("ours", "theirs", "dialled"),
    [
        (LAPTOP, ["127.0.0.1", "172.17.0.1", "192.0.2.2"], ["192.0.2.2"]),
        (LAPTOP, ["172.18.0.1", "192.0.2.2"], ["192.0.2.2", "172.18.0.1"]),
        (LAPTOP, ["172.17.0.1", "192.0.2.1", "127.0.0.1"], ["127.0.0.1"]),
        (LAPTOP, ["192.0.2.1"], ["192.0.2.1"]),
        (["127.0.0.1/8"], ["192.0.2.1", "127.0.0.1"], ["127.0.0.1"]),
        (["127.0.0.1/8"], ["192.0.2.1"], []),
    ],
)
def test_the_addresses_that_can_lead_to_the_peer_come_first(ours, theirs, dialled):
    assert discovery.worth_dialling(theirs, [IPv4Interface(each) for each in ours]) == dialled
