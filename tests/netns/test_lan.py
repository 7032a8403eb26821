"""Real daemons with their default settings, each on a host of its own."""

import json
import os

import pytest

from meshnode.log.events import new_event
from meshnode.mesh.routes import RouteBook
from tests.netns.lan import PORT
from tests.support.waiting import until

pytestmark = pytest.mark.netns

# Asks one host directly, as `dig -p 5353` does, and prints whether it answered.
ASK_DIRECTLY = """
import select, socket, sys
header = bytes.fromhex("000100000001000000000000")
query = header + b"\\x09_meshnode\\x04_tcp\\x05local\\0\\0\\x0c\\0\\1"
with socket.socket(type=socket.SOCK_DGRAM) as asker:
    asker.sendto(query, (sys.argv[1], 5353))
    print(bool(select.select([asker], [], [], 1)[0]))
"""


def start(*hosts):
    for host in hosts:
        host.up()
    for host in hosts:
        host.wait_for_log("announced by mDNS")


def converge(*hosts):
    for host in hosts:
        host.node.memory.learn(f"Seen from {host.address}", subject="lan.py")
    until(lambda: len({host.node.heads() for host in hosts}) == 1)


def test_nodes_that_know_no_address_find_each_other(lan, new_mesh):
    hosts = [lan.host(node) for node in new_mesh("a", "b", "c")]
    assert not any(host.node.network.peers() for host in hosts)
    start(*hosts)
    until(lambda: all(len(host.connected()) == 2 for host in hosts))
    converge(*hosts)


def test_nodes_that_started_apart_find_each_other_later(lan, new_mesh):
    a, b = map(lan.host, new_mesh("a", "b"))
    a.cut_off_from(b)
    # Packets with one question. The first four are all that zeroconf asks by itself.
    questions = [host.count_sent("udp dport 5353 @th,80,32 1") for host in (a, b)]
    start(a, b)
    until(lambda: all(asked() >= 4 for asked in questions))
    assert not a.connected()
    a.heal(b)
    until(a.connected, 60)
    converge(a, b)


def test_a_node_of_another_mesh_is_not_dialled_and_gets_nothing(lan, new_mesh, new_node):
    a, b = map(lan.host, new_mesh("a", "b"))
    stranger = lan.host(new_node("stranger"))
    before = stranger.node.heads()
    dialled = [host.count_sent(f"ip daddr {stranger.address} tcp dport {PORT}") for host in (a, b)]
    stranger.up("--peer", a.address)
    stranger.wait_for_log("announced by mDNS")
    start(a, b)
    converge(a, b)
    stranger.wait_for_log("not a node of this mesh")
    refused = stranger.meshnode("sync", b.address)
    assert refused.returncode == 1
    (line,) = refused.stderr.splitlines()
    assert "not a node of this mesh" in line
    assert [packets() for packets in dialled] == [0, 0]
    assert stranger.node.heads() == before
    assert a.connected() == {"b"}


def test_a_guest_and_a_client_with_no_certificate_get_no_data(lan, node):
    a, outside = lan.host(node), lan.host()
    start(a)
    token = node.network.invite(addresses=[a.address])
    called = outside.python("-m", "tests.support.callers", f"{a.address}:{PORT}", token)
    answers = json.loads(called.stdout)
    assert answers["guest"]["Sync"] == "PERMISSION_DENIED"
    assert "data" not in answers["guest"].values()
    assert set(answers["no certificate"].values()) == {"UNAVAILABLE"}


def test_join_falls_back_to_mdns_when_the_addresses_of_the_token_fail(lan, new_node):
    a, b, vacated = lan.host(new_node("a")), lan.host(new_node("b")), lan.host()
    start(a)
    token = a.node.network.invite(addresses=[vacated.address])
    assert "nothing listens there" in b.meshnode("join", token, "--no-mdns").stderr
    joined = b.meshnode("join", token)
    assert joined.returncode == 0, joined.stderr
    assert b.node.heads() == a.node.heads()
    assert b.node.network.peers() == {f"{a.address}:{PORT}": a.node.id}


def test_a_node_on_loopback_sends_nothing_to_the_network_even_when_asked(lan, new_mesh):
    quiet, public = map(lan.host, new_mesh("quiet", "public"))
    sent = quiet.count_sent("meta l4proto { tcp, udp, igmp }")
    quiet.up("--listen", "127.0.0.1:0")
    quiet.wait_for_log("announced by mDNS on 127.0.0.1")
    start(public)
    assert quiet.python("-c", ASK_DIRECTLY, "127.0.0.1").stdout == "True\n"
    assert public.python("-c", ASK_DIRECTLY, quiet.address).stdout == "False\n"
    assert sent() == 0
    assert quiet.python("-c", ASK_DIRECTLY, public.address).stdout == "True\n"
    assert sent() > 0


def test_a_changed_address_is_announced_again(lan, new_mesh):
    a, b = map(lan.host, new_mesh("a", "b"))
    start(a, b)
    converge(a, b)
    for host, address in ((a, "192.0.2.101"), (b, "192.0.2.102")):  # so neither can be remembered
        host.ip(f"address delete {host.address}/24 dev eth0")
        host.ip(f"address add {address}/24 dev eth0")
        host.address = address
    a.wait_for_log(f"announced by mDNS on {a.address}")
    converge(a, b)


def test_hosts_with_many_container_bridges_find_each_other(lan, new_mesh):
    a, b = map(lan.host, new_mesh("a", "b"))
    for host in (a, b):
        for number in range(17, 29):
            host.ip(f"link add docker{number} up type bridge")
            host.ip(f"address add 172.{number}.0.1/16 dev docker{number}")
    start(a, b)
    converge(a, b)
    assert "no connection" not in a.log() + b.log()


def test_members_join_and_find_each_other_over_ipv6_alone(lan, new_node):
    hosts = a, b, c = [lan.host(new_node(name)) for name in "abc"]
    for number, host in enumerate(hosts, 1):
        host.ip(f"address delete {host.address}/24 dev eth0")
        host.ip(f"address add 2001:db8::{number}/64 dev eth0 nodad")
    a.up("--no-mdns")
    a.wait_for_log("serves mesh")
    token = a.meshnode("invite", "--uses", 2).stdout
    for host in (b, c):
        joined = host.meshnode("join", token, "--no-mdns")
        assert joined.returncode == 0, joined.stderr
    b.up("--no-mdns")
    until(lambda: f"[2001:db8::2]:{PORT}" in a.meshnode("peers").stdout)
    assert c.meshnode("sync").returncode == 0
    assert a.meshnode("down").returncode == 0
    c.node.memory.learn("The inviter is off", subject="lan.py")
    assert c.meshnode("sync").returncode == 0
    assert b.node.heads() == c.node.heads()


def test_a_node_on_loopback_dials_no_learned_address_on_the_network(lan, new_mesh):
    hub, quiet, public = new_mesh("hub", "quiet", "public")
    here, there = lan.host(hub), lan.host(public)
    here.up("--no-mdns")
    there.up("--no-mdns", "--peer", here.address)
    until(lambda: there.connected() == {"hub"})
    dialled = here.count_sent(f"ip daddr {there.address} tcp dport {PORT} tcp flags == syn")
    here.up("--no-mdns", "--listen", "127.0.0.1:0", "--peer", "127.0.0.1", node=quiet)
    until(lambda: len(RouteBook(quiet._team).routes) == 3)
    assert here.meshnode("down").returncode == 0
    before = dialled()
    until(lambda: "no connection" in quiet._folder.daemon_log.read_text())
    assert here.python("-m", "meshnode", "--dir", quiet.path, "sync").returncode == 1
    assert dialled() == before
    assert [peer.name for peer in quiet.status().peers] == ["hub"]


def test_a_dead_link_is_noticed_and_heals(lan, new_mesh):
    a, b = map(lan.host, new_mesh("a", "b"))
    start(a, b)
    until(lambda: a.connected() and b.connected())
    a.cut_off_from(b)
    until(lambda: not a.connected() and not b.connected())
    a.node.memory.learn("Written while apart", subject="lan.py")
    a.heal(b)
    converge(a, b)


def test_a_slow_link_is_not_taken_for_dead(lan, new_mesh):
    a, b = map(lan.host, new_mesh("a", "b"))
    a.slow_down("256kbit")
    a.node._log.append([new_event("test.noise", 1, os.urandom(480_000))])  # 15 s at that rate
    start(a, b)
    until(lambda: a.node.heads() == b.node.heads(), 60)
    assert "warning" not in a.log() + b.log()


def test_two_nodes_that_cannot_see_each_other_converge_through_a_third(lan, new_mesh):
    a, b, c = map(lan.host, new_mesh("a", "b", "c"))
    a.cut_off_from(c)
    start(a, b, c)
    until(lambda: b.connected() == {"a", "c"})
    converge(a, b, c)
    until(lambda: a.connected() == c.connected() == {"b"})  # two that both dial drop one stream
    assert len({host.node.verify().digest for host in (a, b, c)}) == 1
