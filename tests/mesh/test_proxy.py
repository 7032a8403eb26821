"""Dialling through a real CONNECT proxy on loopback, which knows one made-up host."""

import base64
import socket
import socketserver
import ssl
import threading
from contextlib import suppress

import pytest

from meshnode import EphemeralNode
from meshnode.mesh.addresses import Address
from meshnode.mesh.proxy import Proxy
from meshnode.team import certificates, enrolment
from tests.support.processes import connected, daemon_log
from tests.support.waiting import until

PEER = "peer.test:7618"
LOGIN, ENCODED = "ann:hunter@2/%:é", "ann:hunter%402%2F%25:%C3%A9"


class Tunnel(socketserver.StreamRequestHandler):
    def handle(self):
        proxy = self.server
        request = list(iter(lambda: self.rfile.readline().decode().strip(), ""))
        proxy.requests.append(request[0].split()[:2])
        login = f"Basic {base64.b64encode(proxy.login.encode()).decode()}"
        if proxy.login and f"Proxy-Authorization: {login}" not in request:
            self.wfile.write(b"HTTP/1.1 407 Who\r\nContent-Length: 0\r\n\r\n")
            return
        self.wfile.write(proxy.answer)
        with suppress(OSError):
            if proxy.tls:
                proxy.tls.wrap_socket(self.connection, server_side=True).close()
            elif proxy.behind:
                with socket.create_connection(("127.0.0.1", proxy.behind.port)) as peer:
                    threading.Thread(target=pump, args=(peer, self.connection)).start()
                    pump(self.connection, peer)


def pump(source, sink):
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def proxy(monkeypatch):
    monkeypatch.setenv("MESHNODE_MDNS", "false")
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as server:
        server.daemon_threads = True
        server.requests, server.login, server.behind, server.tls = [], "", None, None
        server.answer = b"HTTP/1.1 200 OK\r\n\r\n"
        server.at = f"127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_join_sync_and_a_job_go_through_it_with_a_login(proxy, new_node, serve, monkeypatch):
    a, b = new_node("a"), new_node("b")
    proxy.login, proxy.behind = LOGIN, serve(a).address
    monkeypatch.setenv("MESHNODE_PROXY", f"http://{ENCODED}@{proxy.at}")
    b.network.join(a.network.invite(addresses=[PEER]))
    with EphemeralNode(a.network.invite(addresses=[PEER], ephemeral=True)) as job:
        job.memory.learn("from a job", subject="x.py")
    b.network.sync()
    assert b.memory.count() == 1
    assert {tuple(each) for each in proxy.requests} == {("CONNECT", PEER)}


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("down", "is down: nothing listens there; check the `proxy` setting"),
        ("no login", "wants credentials"),
        ("wrong login", "rejects the user and password"),
        ("inspects", "if the proxy inspects TLS"),
        (b"HTTP/1.1 403 No\r\n\r\n", "refuses that host or port"),
        (b"HTTP/1.1 405 No\r\n\r\n", "opens no tunnel"),
        (b"HTTP/1.1 503 No\r\n\r\n", "cannot reach it, and answers HTTP 503"),
        (b"", "the connection was closed"),
        (b"HTTP/1.1 200 OK\r\n\r\n", "the connection was closed"),
        (b"SSH-2.0-x\r\n\r\n", "is not an HTTP proxy"),
    ],
)
def test_each_fault_has_its_own_words_and_no_password(
    proxy, node, new_node, cli, capfd, tmp_path, fault, words
):
    if fault == "down":
        proxy.shutdown()
        proxy.server_close()
    elif fault == "inspects":
        theirs = enrolment.credentials(new_node("inspector")._team)
        (tmp_path / "pem").write_bytes(theirs.key_pem + certificates.to_pem(theirs.chain))
        proxy.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        proxy.tls.load_cert_chain(tmp_path / "pem")
    elif isinstance(fault, bytes):
        proxy.answer = fault
    else:
        proxy.login = "ann:other"
    login = "" if fault == "no login" else f"{ENCODED}@"
    stored = cli("--dir", node.path, "config", "proxy", f"http://{login}{proxy.at}")
    result = cli("--dir", node.path, "sync", PEER)
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, words in line, proxy.at in line) == (1, True, True), line
    assert ("`meshnode up`" in line) == ("503" in words or "closed" in words)
    assert "hunter" not in stored.output + result.output + "".join(capfd.readouterr())


@pytest.mark.parametrize(
    "url", ["https://a:hunter@h:1", "http://a:hunter@2@h:1", "a:hunter", "http://a:hunter@h:99999"]
)
def test_a_malformed_url_is_refused_without_being_quoted(node, cli, url):
    result = cli("--dir", node.path, "config", "proxy", url)
    assert (result.exit_code, "hunter" in result.output) == (1, False)
    assert "expected http://HOST:PORT" in result.stderr


def test_a_proxy_elsewhere_is_not_asked_for_this_machine():
    elsewhere = Proxy.parse("http://proxy.test:3128")
    assert elsewhere.carries(Address.parse(PEER))
    assert not elsewhere.carries(Address("127.0.0.1", 1))


@pytest.mark.slow
def test_a_detached_daemon_dials_through_it_and_doctor_names_its_fault(
    proxy, new_mesh, serve, processes, cli
):
    a, b = new_mesh("a", "b")
    proxy.login, proxy.behind = LOGIN, serve(a).address
    cli("--dir", b.path, "config", "proxy", f"http://{ENCODED}@{proxy.at}")
    b.network.add_peer(PEER)
    processes.adopt(b.path)
    assert cli("--dir", b.path, "up", "--detach").exit_code == 0
    until(lambda: connected(b) == {"a"})
    cli("--dir", b.path, "down")
    proxy.login = "ann:changed"
    said = cli("--dir", b.path, "doctor").output + cli("--dir", b.path, "config", "--json").output
    assert "rejects the user and password" in " ".join(said.split())
    assert "hunter" not in said + daemon_log(b)
