"""The rules for routes. Nothing here dials: the addresses are only data."""

from dataclasses import replace

import ifaddr
import pytest

from meshnode.base import times
from meshnode.mesh import routes
from meshnode.mesh.addresses import ANYWHERE, LOOPBACK, Address
from meshnode.mesh.routes import RouteBook
from meshnode.team import tokens
from tests.support.nodes import enrol, exchange


def issued(node, *addresses):
    book = RouteBook(node._team)
    book.issue([Address.parse(each) for each in addresses])
    return book.routes


def told(book, *heard):
    for each in heard:
        book.hear(each)
        book.settle()
    return {address for route in book.routes for address in route.addresses}


def save(node, book):
    with node._log.database.writing() as db:
        book.save(db)


@pytest.fixture
def interfaces(monkeypatch):
    def have(*hosts):
        ips = [ifaddr.IP((host, 0, 0) if ":" in host else host, 24, "any") for host in hosts]
        monkeypatch.setattr(ifaddr, "get_adapters", lambda: [ifaddr.Adapter("any", "any", ips)])

    return have


def test_only_a_members_own_newest_word_counts(new_mesh, new_node):
    a, b = new_mesh("a", "b")
    old, new = issued(b, "192.0.2.1:1"), issued(b, "192.0.2.2:1")
    altered = [replace(each, addresses=("192.0.2.3:1",)) for each in issued(b, "192.0.2.2:1")]
    unsafe = issued(b, "192.0.2.4:1", "169.254.0.1:1")
    too_long = issued(b, *(f"192.0.2.5:{port}" for port in range(1, 10)))
    stranger = issued(new_node("stranger"), "192.0.2.6:1")
    book = RouteBook(a._team)
    assert told(book, new, old, altered, unsafe, too_long, stranger) == {"192.0.2.2:1"}


def test_a_route_waits_for_its_members_admission_and_ends_with_its_revocation(new_mesh, new_node):
    (a, b), c = new_mesh("a", "b"), new_node("c")
    enrol(a, c)
    book = RouteBook(b._team)
    assert not told(book, issued(c, "192.0.2.1:1"))
    exchange(a, b)
    assert told(book, ()) == {"192.0.2.1:1"}
    save(b, book)
    a.revoke("c")
    exchange(a, b)
    assert not told(book, ())
    assert not RouteBook(b._team).routes


def test_a_route_expires_unless_it_is_renewed_and_a_renewal_asks_for_no_write(new_mesh, clock):
    a, b = new_mesh("a", "b")
    ours, theirs, address = RouteBook(a._team), RouteBook(b._team), Address("192.0.2.1", 1)
    theirs.issue([address])
    told(ours, theirs.routes)
    assert ours.has_unsaved_addresses
    save(a, ours)
    assert RouteBook(a._team).routes == theirs.routes
    for _ in range(2):
        clock.now += 20 * times.DAY
        theirs.issue([address])
        assert told(ours, theirs.routes) == {"192.0.2.1:1"}
        assert not ours.has_unsaved_addresses
    clock.now += 31 * times.DAY
    assert not told(ours, theirs.routes)


def test_a_route_from_a_clock_far_ahead_hides_no_later_one(new_mesh, clock):
    a, b = new_mesh("a", "b")
    clock.now += 9 * times.DAY
    early = issued(b, "192.0.2.1:1")
    clock.now -= 9 * times.DAY
    assert told(RouteBook(a._team), early, issued(b, "192.0.2.2:1")) == {"192.0.2.2:1"}


def test_a_node_keeps_so_many_routes_and_always_its_own(new_mesh, monkeypatch):
    monkeypatch.setattr(routes, "MAX_ROUTES", 2)
    a, *others = new_mesh(*"abcd")
    book = RouteBook(a._team)
    book.issue([Address("192.0.2.1", 9)])
    kept = told(book, *(issued(each, f"192.0.2.2:{n}") for n, each in enumerate(others, 1)))
    assert len(kept) == 2
    assert "192.0.2.1:9" in kept


def test_a_node_that_turns_routes_off_withdraws_its_own_and_learns_none(new_mesh):
    a, b = new_mesh("a", "b")
    ours, before = RouteBook(a._team), RouteBook(b._team)
    before.issue([Address("192.0.2.1", 1)])
    save(b, before)
    after = RouteBook(b._team, learns=False)
    after.issue([])
    assert not told(after, issued(a, "192.0.2.2:1"))
    assert not told(ours, before.routes, after.routes, before.routes)


def test_only_plain_unicast_addresses_may_be_learned():
    hosts = ["192.0.2.1", "10.0.0.1", "100.64.0.1", "127.0.0.1", "[::1]", "[fd12::1]"]
    assert all(routes.may_be_learned(f"{host}:1") for host in hosts)
    hosts = ["169.254.169.254", "[fe80::1]", "[fd00:ec2::254]", "100.100.100.200", "168.63.129.16"]
    hosts += ["[::ffff:a9fe:a9fe]", "[64:ff9b::a9fe:a9fe]", "[2002:a9fe:a9fe::]", "0.0.0.1"]
    hosts += ["224.0.0.251", "255.255.255.255", "0.0.0.0", "server.test", "localhost", "", "\n"]
    assert not [host for host in hosts if routes.may_be_learned(f"{host}:1")]


def test_loopback_and_the_network_are_kept_apart(interfaces):
    interfaces("127.0.0.1", "::1", "192.0.2.1", "172.17.0.1", "169.254.0.9", "2001:db8::1")
    own = routes.own_addresses(Address("0.0.0.0", 1))
    assert [each.host for each in own] == ["192.0.2.1", "2001:db8::1", "172.17.0.1"]
    assert routes.own_addresses(LOOPBACK) == [LOOPBACK]
    theirs = [routes.Route(b"b", 0, ("127.0.0.1:2", "172.17.0.1:2", "192.0.2.2:2"))]
    assert routes.leads(theirs, b"a", LOOPBACK) == [(Address("127.0.0.1", 2), b"b")]
    assert routes.leads(theirs, b"a", ANYWHERE) == [(Address("192.0.2.2", 2), b"b")]


def test_an_invitation_has_room_for_ipv6_among_many_bridges(interfaces, node, monkeypatch):
    monkeypatch.delenv("MESHNODE_LISTEN")
    bridges = [f"172.{number}.0.1" for number in range(17, 32)]
    temporary = [f"2001:db8::{number}" for number in range(1, 20)]
    interfaces("127.0.0.1", "::1", "fe80::1", "192.0.2.1", *bridges, *temporary)
    addresses = tokens.decode(node.network.invite()).addresses
    assert addresses[:2] == ("192.0.2.1:7618", "[2001:db8::1]:7618")
    assert "172.17.0.1:7618" in addresses
