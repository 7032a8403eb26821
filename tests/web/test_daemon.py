"""The API as a real daemon serves it."""

import http.client
import signal
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from meshnode.daemon.http_task import HttpTask
from meshnode.local import config
from meshnode.local.config import Config
from meshnode.mesh.addresses import Address
from meshnode.web import bodies
from tests.support.processes import daemon_log, stop

pytestmark = pytest.mark.slow

ANY_PORT = ("--http", "127.0.0.1:0")
EXAMPLE = Path(__file__).parents[2] / "examples" / "release.py"


def connect(node, **options):
    headers = {"Authorization": f"Bearer {node.tokens.issue('alice')}"}
    url = f"{node.status().http}/api/v1"
    return httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False, **options)


def port_of(url):
    return httpx.URL(url).port


def test_up_returns_when_the_api_knows_the_plugins_and_status_says_where(
    node, cli, processes, monkeypatch
):
    monkeypatch.setenv("MESHNODE_PLUGINS", str(EXAMPLE))
    processes.adopt(node.path)
    result = cli("--dir", node.path, "up", "--detach", "--no-mdns", *ANY_PORT)
    url = node.status().http
    assert f"the HTTP API is at {url}" in daemon_log(node)
    assert url in result.stderr
    assert url in cli("--dir", node.path, "status").stdout
    with connect(node) as client:
        assert client.get("workflows/release").json()["name"] == "release"
    cli("--dir", node.path, "down")
    assert node.status().http is None


def test_fifty_writers_get_no_error_and_lose_nothing_to_a_kill(node, processes):
    daemon = processes.up(node, *ANY_PORT)

    def write(client, writer):
        note = {"type": "context.learning", "data": {"subject": "a.py", "text": f"by {writer}"}}
        requests = [
            ("PUT", f"records/notes/{writer}", {"fields": {"by": writer}}),
            ("PUT", "records/counts/all", {"increment": {"n": 1}}),
            ("POST", "occurrences", note),
        ]
        return [
            client.request(method, path, json=body, headers={"Idempotency-Key": f"{writer}{path}"})
            for method, path, body in requests
        ]

    with connect(node) as client, ThreadPoolExecutor(50) as pool:
        first = list(pool.map(write, [client] * 50, range(50)))
    assert {response.status_code for each in first for response in each} == {202}
    url = node.status().http
    stop(daemon, signal.SIGKILL)
    assert sorted(each["by"] for each in node.records.list("notes")) == list(range(50))
    assert (node.records.get("counts", "all")["n"], node.memory.count()) == (50, 50)

    processes.up(node, *ANY_PORT)
    assert node.status().http == url
    with connect(node) as client:
        again = [(each.status_code, each.content) for each in write(client, 7)]
    assert again == [(200, each.content) for each in first[7]]


def test_bad_requests_harm_no_other_connection_and_none_delays_the_stop(node, processes):
    daemon = processes.up(node, *ANY_PORT)
    address, key = ("127.0.0.1", port_of(node.status().http)), {"Idempotency-Key": "k"}
    with connect(node) as client, closing(http.client.HTTPConnection(*address)) as bystander:

        def is_served():
            bystander.request("GET", "/api/v1/status", headers=dict(client.headers))
            with bystander.getresponse() as response:
                return response.read() and response.status == 200

        assert is_served()
        large = [b" " * 65536] * 200
        for content in b"".join(large), iter(large):
            assert client.post("occurrences", content=content, headers=key).status_code == 413
        with socket.create_connection(address, 30) as garbled:
            upgrade = b"Upgrade: h2c\r\nHTTP2-Settings: A"
            garbled.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n%s\r\n\r\n" % upgrade)
            assert b" 200 " not in garbled.makefile("rb").read()
        assert is_served()

        with socket.create_connection(address, 30) as unfinished:
            head = f"Authorization: {client.headers['Authorization']}\r\nTransfer-Encoding: chunked"
            size = bodies.MAX_BYTES + 1
            request = f"POST /api/v1/occurrences HTTP/1.1\r\nHost: localhost\r\n{head}\r\n\r\n"
            unfinished.sendall(f"{request}{size:x}\r\n{' ' * size}".encode())
            assert unfinished.recv(12) == b"HTTP/1.1 413"
            assert stop(daemon) == 0
    assert "error" not in daemon_log(node)


def test_the_usual_port_gives_way_to_a_free_one_which_is_kept(node, monkeypatch):
    def url():
        with closing(HttpTask(node._core, node.workflows, Config())) as serving:
            return serving.url

    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(config, "HTTP_PORT", taken.getsockname()[1])
        moved = url()
    assert port_of(moved) != config.HTTP_PORT
    assert url() == moved
    with socket.create_server(("127.0.0.1", port_of(moved))):
        assert url() == f"http://127.0.0.1:{config.HTTP_PORT}"


def test_a_given_address_that_is_taken_is_an_error(node, cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        result = cli("--dir", node.path, "up", "--no-mdns", "--http", address)
    assert result.exit_code == 1
    assert f"cannot serve HTTP on {address}: Address already in use; give" in result.stderr


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("", "set `http_hosts` and `http_certificate`"),
        ('http_hosts = ["node.example"]', "set `http_hosts` and `http_certificate`"),
        ('http_certificate = "a.pem"', "set `http_hosts` and `http_certificate`"),
        ('http_hosts = ["node.example"]\nhttp_certificate = "a.pem"', "No such file"),
        ('http_hosts = ["node.example"]\nhttp_certificate = "config.toml"', "no key that fits"),
    ],
)
def test_beyond_loopback_takes_names_and_a_certificate(node, cli, monkeypatch, settings, cause):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it would listen"))
    node._folder.config.write_text(settings)
    result = cli("--dir", node.path, "up", "--no-mdns", "--http", "0.0.0.0:0")
    assert result.exit_code == 1
    assert cause in result.stderr


def test_with_no_http_nothing_listens_and_an_old_url_is_gone(node):
    HttpTask(node._core, node.workflows, Config(http=Address("127.0.0.1", 0))).close()
    with (
        closing(HttpTask(node._core, node.workflows, Config(http=False))),
        node._folder.daemon_lock(),
    ):
        assert node.status().http is None


def test_with_a_certificate_it_speaks_only_tls(node, processes):
    key, now, pem = node._team.keys.tls, datetime.now(UTC), serialization.Encoding.PEM
    name = x509.Name.from_rfc4514_string("CN=localhost")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
        .sign(key, hashes.SHA256())
        .public_bytes(pem)
    )
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (node.path / "api.pem").write_bytes(private + certificate)
    node._folder.config.write_text('http_hosts = ["localhost"]\nhttp_certificate = "api.pem"')
    processes.up(node, *ANY_PORT)
    url = node.status().http
    with connect(node, verify=ssl.create_default_context(cadata=certificate.decode())) as client:
        with pytest.raises(httpx.TransportError):
            client.get(f"http://127.0.0.1:{port_of(url)}/health")
        assert client.get("status").json()["http"] == f"https://localhost:{port_of(url)}"
