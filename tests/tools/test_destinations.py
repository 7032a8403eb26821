"""Addresses are tried on a made-up resolver and transport, from which nothing is sent."""

import gzip
import socket
import ssl
import zlib
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import httpx
import pytest
import trio
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from meshnode.errors import InputError
from meshnode.tools import egress
from meshnode.tools.egress import MAX_RESPONSE_BYTES, check_url, is_public
from meshnode.tools.failures import Cause, ToolError
from tests.support.services import Answer, HttpService

PUBLIC, OTHER_PUBLIC = "11.0.0.1", "11.0.0.2"


class Network(httpx.AsyncBaseTransport):
    def __init__(self):
        self.answers = []  # the addresses of each look-up in turn
        self.down = set()
        self.requests = []

    async def getaddrinfo(self, host, port, **options):
        if not self.answers:
            raise socket.gaierror
        return [(0, 0, 0, "", (address, port)) for address in self.answers.pop(0)]

    async def handle_async_request(self, request):
        self.requests.append(request)
        if request.url.host in self.down:
            raise httpx.ConnectError("down")
        return httpx.Response(200, stream=httpx.ByteStream(b"hello"))


@pytest.fixture
def network(monkeypatch):
    made = Network()
    monkeypatch.setattr(trio.socket, "getaddrinfo", made.getaddrinfo)
    monkeypatch.setattr(egress, "_transport", lambda: made)
    return made


@pytest.fixture
def service():
    with HttpService() as started:
        yield started


async def get(url, *allowed, headers=None):
    return await egress.send("GET", url, headers=headers or {}, content=b"", allowed=allowed)


async def failure(url, *allowed, **options):
    with pytest.raises(ToolError) as raised:
        await get(url, *allowed, **options)
    return raised.value


@pytest.mark.parametrize(
    "address",
    [
        *("127.0.0.1", "0.0.0.0", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.7.7"),
        *("100.64.0.1", "192.0.0.99", "198.18.0.1", "224.0.0.9", "240.0.0.1", "255.255.255.255"),
        *("::1", "::", "fe80::1", "fd12::1", "fec0::1", "ff0e::1", "2001:db8::1", "::7f00:1"),
        *("::ffff:10.0.0.1", "::ffff:0:a00:1", "64:ff9b::a00:1", "64:ff9b:1::1"),
        *("2002:7f00:1::", "2001:0:b00:1::80ff:fffe"),
    ],
)
async def test_an_address_that_is_not_public_is_refused_however_it_is_reached(network, address):
    network.answers = [[PUBLIC, address]]
    for host in ("api.test", f"[{address}]" if ":" in address else address):
        error = await failure(f"https://{host}/")
        assert (error.cause, error.is_transient) == (Cause.NOT_ALLOWED, False)
        assert "`destinations`" in error.advice
    assert network.requests == []


def test_a_public_address_is_so_in_each_form():
    forms = [PUBLIC, f"::ffff:{PUBLIC}", f"64:ff9b::{PUBLIC}", "2a00::1"]
    assert [is_public(ip_address(each)) for each in forms] == [True] * 4


@pytest.mark.parametrize(
    "url",
    [
        *("http://2130706433/", "http://0177.0.0.1/", "http://0x7f.0.0.1/", "http://0x7f000001/"),
        *("http://127.1/", "http://127.0.0.1./", "http://[fe80::1%25lo]/", "http://a..test/"),
        *(
            "file:///notes",
            "ftp://a.test/",
            "a.test",
            "http://",
            "http://a.test:99999/",
            "http://[",
        ),
        *("http://me:pw@a.test/", "http://a.test\\@b.test/", "http://a.test/\r\nx", "http://xn--/"),
        *("http://a.test/#part", "http://a.test/\ud800", "http://a.test:0/"),
    ],
    ids=ascii,
)
async def test_a_doubtful_url_is_refused_by_its_syntax(network, url):
    with pytest.raises(InputError, match="URL"):
        check_url(url)
    assert (await failure(url, "0.0.0.0/0")).cause is Cause.INVALID_INPUT
    assert network.requests == []


@pytest.mark.parametrize(
    ("entry", "url", "is_allowed"),
    [
        ("wiki.test", "http://WIKI.test.:81/", True),
        ("wiki.test:443", "https://wiki.test/", True),
        ("wiki.test:443", "http://wiki.test/", False),
        ("wiki.test", "http://a.wiki.test/", False),
        ("wiki.test", "http://10.0.0.5/", False),
        ("10.0.0.0/24", "http://wiki.test/", True),
        ("10.0.1.0/24", "http://wiki.test/", False),
        ("10.0.0.5", "http://[::ffff:10.0.0.5]:9/", True),
        ("10.0.0.5:80", "http://wiki.test/", True),
        ("10.0.0.5:80", "http://10.0.0.5:81/", False),
        ("[::1]:80", "http://[::1]/", True),
        ("[::1]:80", "http://[::1]:81/", False),
        ("::1", "http://[::1]:81/", True),
    ],
)
async def test_the_settings_allow_a_host_a_port_or_a_network(network, entry, url, is_allowed):
    network.answers = [["10.0.0.5"]]
    if is_allowed:
        assert (await get(url, entry)).body == b"hello"
    else:
        assert (await failure(url, entry)).cause is Cause.NOT_ALLOWED
    assert len(network.requests) == is_allowed


async def test_a_second_answer_from_dns_is_never_used(network):
    network.answers, network.down = [[PUBLIC, OTHER_PUBLIC], ["127.0.0.1"]], {PUBLIC}
    await get("https://bücher.test:8443/a%2Fb?c=d")
    assert [str(each.url) for each in network.requests] == [
        f"https://{address}:8443/a%2Fb?c=d" for address in (PUBLIC, OTHER_PUBLIC)
    ]
    assert network.requests[1].headers["host"] == "xn--bcher-kva.test:8443"
    assert network.requests[1].extensions["sni_hostname"] == "xn--bcher-kva.test"
    assert network.answers == [["127.0.0.1"]]


async def test_an_unknown_or_unreachable_host_is_transient_and_the_query_stays_out(network):
    assert "api.test has no address" in str(await failure("https://api.test/?key=private"))
    network.down = {PUBLIC}
    error = await failure(f"https://{PUBLIC}/?key=private")
    assert error.is_transient
    assert "private" not in str(error)


@pytest.mark.parametrize("headers", [{"a": "private\r\nb: c"}, {"a b": "c"}, {"HOST": "b.test"}])
async def test_a_header_cannot_be_split_or_name_another_host(network, headers):
    error = await failure(f"https://{PUBLIC}/", headers=headers)
    assert (error.cause, network.requests) == (Cause.INVALID_INPUT, [])
    assert "private" not in str(error)


async def test_no_redirect_proxy_or_netrc_is_used(service, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("default login me password private")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with HttpService() as other:
        for name in ("http_proxy", "all_proxy"):
            monkeypatch.setenv(name, other.url)
        monkeypatch.setenv("no_proxy", "")
        service.script(Answer(status=307, headers={"Location": other.url}))
        response = await get(service.url, service.address, other.address)
    assert (response.status, response.headers["LOCATION"], other.requests) == (307, other.url, [])
    assert "authorization" not in service.requests[0].headers


@pytest.mark.parametrize(
    ("encoding", "pack"), [("identity", bytes), ("gzip", gzip.compress), ("deflate", zlib.compress)]
)
async def test_a_body_is_bounded_after_it_is_unpacked(service, encoding, pack):
    for size in (MAX_RESPONSE_BYTES, MAX_RESPONSE_BYTES + 1):
        service.script(Answer(pack(bytes(size)), headers={"Content-Encoding": encoding}))
    assert (await get(service.url, service.address)).body == bytes(MAX_RESPONSE_BYTES)
    assert "larger than 4 MiB" in str(await failure(service.url, service.address))


@pytest.mark.parametrize(
    "answer",
    [
        Answer("half of this", is_cut_off=True),
        Answer(gzip.compress(b"text")[:-6], headers={"Content-Encoding": "gzip"}),
        Answer(b"text", headers={"Content-Encoding": "gzip"}),
    ],
)
async def test_a_damaged_body_is_transient(service, answer):
    service.script(answer)
    error = await failure(service.url, service.address)
    assert error.is_transient
    assert "cut off or malformed" in error.reason


async def test_a_certificate_is_checked_against_the_name_not_the_address(monkeypatch, tmp_path):
    trusted, serving = tls_contexts("api.test", tmp_path)

    async def resolve(place):
        return [ip_address("127.0.0.1")]

    monkeypatch.setattr(egress, "_resolve", resolve)
    monkeypatch.setattr(egress, "_tls", lambda: trusted)
    with HttpService(tls=serving) as service:
        assert (await get(f"https://api.test:{service.port}/", service.address)).status == 200
        error = await failure(f"https://other.test:{service.port}/", service.address)
    assert "certificate is not trusted" in error.reason
    assert [each.headers["host"] for each in service.requests] == [f"api.test:{service.port}"]


def tls_contexts(name, folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    hour = timedelta(hours=1)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - hour, now + hour)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), False)
    pem = builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (folder / "both.pem").write_bytes(private + pem)
    trusted, serving = map(ssl.SSLContext, (ssl.PROTOCOL_TLS_CLIENT, ssl.PROTOCOL_TLS_SERVER))
    trusted.load_verify_locations(cadata=pem.decode())
    serving.load_cert_chain(folder / "both.pem")
    return trusted, serving
