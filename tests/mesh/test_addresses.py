import ifaddr
import pytest

from meshnode.errors import InputError
from meshnode.mesh import peers
from meshnode.mesh.addresses import Address, reachable_at


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("server:80", "server:80"),
        (" Server.Example\r\n", "server.example:7618"),
        ("192.0.2.1:65535", "192.0.2.1:65535"),
        ("[::1]:80", "[::1]:80"),
        ("[2001:DB8:0:0::1]", "[2001:db8::1]:7618"),
        ("4th-floor:80", "4th-floor:80"),
    ],
)
def test_an_address_has_one_spelling(text, canonical):
    assert str(Address.parse(text)) == canonical
    assert Address.parse(canonical) == Address.parse(text)


@pytest.mark.parametrize("listening", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        *("", "a:", "a:65536", "a:-1", "a b", "a:1:2", "http://a:1", "a" * 254),
        *("::1", "[::1", "[:]:1", "[1.2.3.4]:1"),
        *("7618", "0", "192.0.2:1", "192.0.2.256:1", "010.0.0.1:1"),  # resolvers misread these
    ],
)
def test_a_malformed_address_is_refused_with_an_example(text, listening):
    with pytest.raises(InputError, match="write HOST:PORT"):
        Address.parse(text, listening=listening)


@pytest.mark.parametrize("text", [":80", "0.0.0.0:80", "[::]:80", "[0::0]:80", "server:0"])
def test_only_a_listener_may_leave_the_host_or_the_port_open(text):
    address = Address.parse(text, listening=True)
    assert address.is_wildcard or address.port == 0
    with pytest.raises(InputError):
        Address.parse(text)


def test_loopback_is_known_by_number_and_by_name():
    hosts = ["127.0.0.1", "127.1.2.3", "::1", "localhost", "0.0.0.0", "192.0.2.1", "server"]
    assert [host for host in hosts if Address(host, 1).is_loopback] == hosts[:4]


@pytest.mark.parametrize(
    ("listen", "hosts"),
    [
        ("0.0.0.0", ["192.0.2.1", "2001:db8::1", "127.0.0.1"]),
        ("::", ["192.0.2.1", "2001:db8::1", "127.0.0.1", "::1"]),
        ("::1", ["::1"]),
    ],
)
def test_a_wildcard_is_reachable_on_each_interface_with_loopback_last(monkeypatch, listen, hosts):
    ips = ["127.0.0.1", ("::1", 0, 0), "192.0.2.1", ("2001:db8::1", 0, 0), ("fe80::1", 0, 2)]
    adapter = ifaddr.Adapter("any", "any", [ifaddr.IP(ip, 24, "any") for ip in ips])
    monkeypatch.setattr(ifaddr, "get_adapters", lambda: [adapter])
    assert reachable_at(Address(listen, 80)) == [Address(host, 80) for host in hosts]


def test_a_discovery_replaces_the_last_one_but_not_what_the_user_gave(node):
    given, old, new = (Address("server", port) for port in (1, 2, 3))
    with node._log.database.writing() as db:
        peers.remember(db, given)
        for address in (given, old, new):
            peers.remember(db, address, b"a", discovered=True)
        peers.remember(db, given)
        assert peers.addresses(db) == {given: b"a", new: b"a"}
