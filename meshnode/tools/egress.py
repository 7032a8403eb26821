"""The guard that each outgoing HTTP request passes.

1. A name is resolved once, and each of its addresses must be public or allowed by the settings.
2. The connection goes to one of those addresses, so a second answer from DNS changes nothing.
3. No redirect is followed, and no proxy or credential comes from the environment.
4. An error names the host at most, since a path, a query or a header may hold a secret.
"""

import re
import socket
import ssl
import zlib
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import aclosing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

import httpx
import trio

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.mesh.addresses import Address
from meshnode.tools.failures import Cause, ToolError

MAX_RESPONSE_BYTES = 4 << 20
MAX_URL_LENGTH = 16_000
CONNECT_SECONDS = 10  # for each address

IP = IPv4Address | IPv6Address

_MAX_ADDRESSES_TRIED = 4
_NAT64 = ip_network("64:ff9b::/96")
_UNICAST_V6 = ip_network("2000::/3")
# Tunnels that embed another address, and ranges that some releases of Python take for global.
_SPECIAL = tuple(
    map(ip_network, ("192.0.0.0/24", "192.88.99.0/24", "2001::/23", "2002::/16", "3fff::/20"))
)
_AZURE_HOST = ip_address("168.63.129.16")  # global by its number, but local to each machine there
_OUR_HEADERS = ("host", "content-length", "transfer-encoding", "connection", "accept-encoding")


@dataclass(frozen=True, slots=True)
class Response:
    status: int
    headers: Mapping[str, str]  # a name's case does not matter
    body: bytes


def check_url(url: str) -> None:
    """Raises InputError for a malformed URL. Whether its host is allowed is checked later."""
    if len(url) > MAX_URL_LENGTH:
        raise InputError(f"the URL is longer than {MAX_URL_LENGTH:,} characters")
    try:
        parsed = httpx.URL(url)
        host = parsed.host and parsed.raw_host.decode()
    except (httpx.InvalidURL, ValueError):
        raise InputError("the URL is malformed; write it as https://HOST/PATH") from None
    if parsed.scheme not in ("http", "https") or not host:
        raise InputError("the URL must start with https:// or http:// and a host")
    if parsed.userinfo:
        raise InputError("the URL has a user or a password; keep those in a secret")
    if re.search(r"[\s\\#]", url):
        raise InputError("the URL has a space, a backslash or a #; percent-encode it")
    if parsed.port is not None and not 0 < parsed.port <= 65535:
        raise InputError("the URL's port must be from 1 to 65535")
    # A resolver takes 2130706433, 0x7f.1 and 127.1 for addresses.
    is_number = re.search(r"(^|\.)(\d+|0x[0-9a-f]*)\.?$", host)
    is_name = re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", host) and not is_number
    if "%" in host or not (is_name or _literal(host)):
        raise InputError(f"the URL's host {describe(host)} is neither a name nor a plain address")


def check_header(name: str, value: str = "") -> None:
    if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII):
        raise InputError(f"{describe(name)} is not a header's name")
    if name.lower() in _OUR_HEADERS:
        raise InputError(f"the header {name} cannot be set")
    if re.search("[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]", value):
        raise InputError(f"the header {name} has a line break or another control character")


def is_public(address: IP) -> bool:
    """Whether an address is on the open internet, and so needs no entry in the settings."""
    if isinstance(address, IPv6Address):
        if address.ipv4_mapped or address in _NAT64:
            return is_public(IPv4Address(address.packed[-4:]))
        if address not in _UNICAST_V6:
            return False
    is_special = address == _AZURE_HOST or any(address in each for each in _SPECIAL)
    return address.is_global and not address.is_multicast and not is_special


async def send(
    method: str, url: str, *, headers: Mapping[str, str], content: bytes, allowed: Sequence[str]
) -> Response:
    """Sends one request and returns the response, whatever its status.

    It raises only ToolError. To limit its time, cancel it.
    """
    incoming = await begin(method, url, headers=headers, content=content, allowed=allowed)
    async with aclosing(incoming):
        return await incoming.read()


async def begin(
    method: str, url: str, *, headers: Mapping[str, str], content: bytes, allowed: Sequence[str]
) -> "Incoming":
    """As `send`, but returns before the body. The caller closes what it returns."""
    try:
        check_url(url)
        for name, value in headers.items():
            check_header(name, value)
    except InputError as error:
        raise ToolError(Cause.INVALID_INPUT, str(error), "correct the request") from None
    target = httpx.URL(url)
    place = Address(
        target.raw_host.decode(), target.port or (80 if target.scheme == "http" else 443)
    )
    sent = httpx.Headers({"User-Agent": "meshnode", "Accept-Encoding": "gzip"})
    sent.update({name.encode(): value.strip().encode() for name, value in headers.items()})
    sent["Host"] = target.netloc.decode()
    timeouts = {"connect": CONNECT_SECONDS}
    extensions = {"sni_hostname": place.host.removesuffix("."), "timeout": timeouts}

    async def attempt(address: IP) -> Incoming:
        pinned = target.copy_with(host=str(address))
        request = httpx.Request(
            method, pinned, headers=sent, content=content, extensions=extensions
        )
        return Incoming(await _transport().handle_async_request(request), place)

    *others, last = (await _checked_addresses(place, allowed))[:_MAX_ADDRESSES_TRIED]
    with _explained(place):
        for address in others:
            with suppress(httpx.ConnectError, httpx.ConnectTimeout):
                return await attempt(address)
        return await attempt(last)


class Incoming:
    """A response whose body is still to be read. It comes decompressed, and within the limit."""

    def __init__(self, response: httpx.Response, place: Address) -> None:
        self.status = response.status_code
        self.headers = response.headers
        self._response = response
        self._place = place

    async def read(self) -> Response:
        return Response(self.status, self.headers, b"".join([each async for each in self.chunks()]))

    async def chunks(self) -> AsyncIterator[bytes]:
        encoding = self.headers.get("content-encoding", "").lower()
        is_packed = encoding in ("gzip", "x-gzip", "deflate")
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # 32: with either kind of header
        received = unpacked = 0
        with _explained(self._place):
            async for raw in self._response.aiter_raw():
                if not is_packed and encoding not in ("", "identity"):
                    raise self._unusable("is in an encoding that was not asked for")
                room = MAX_RESPONSE_BYTES + 1 - unpacked
                chunk = unpacker.decompress(raw, room) if is_packed else raw
                received, unpacked = received + len(raw), unpacked + len(chunk)
                if max(received, unpacked) > MAX_RESPONSE_BYTES:
                    raise self._unusable(f"is larger than {MAX_RESPONSE_BYTES >> 20} MiB")
                yield chunk
            if is_packed and received and (not unpacker.eof or unpacker.unused_data):
                raise zlib.error

    async def aclose(self) -> None:
        await self._response.aclose()

    def _unusable(self, how: str) -> ToolError:
        reason = f"the reply from {self._place} {how}"
        return ToolError(Cause.INVALID_OUTPUT, reason, "ask the service for less, or for JSON")


async def _checked_addresses(place: Address, allowed: Sequence[str]) -> list[IP]:
    literal = _literal(place.host)
    addresses = [literal] if literal else await _resolve(place)
    for address in addresses:
        if not is_public(address) and not any(_allows(each, place, address) for each in allowed):
            raise ToolError(
                Cause.NOT_ALLOWED,
                f"{place} is not a public address",
                f"to allow it, add {place} to `destinations` in the settings of the calling node",
            )
    return addresses


async def _resolve(place: Address) -> list[IP]:
    with suppress(OSError, UnicodeError):
        answers = await trio.socket.getaddrinfo(place.host, place.port, type=socket.SOCK_STREAM)
        if addresses := [_literal(str(answer[4][0])) for answer in answers]:
            return list(dict.fromkeys(filter(None, addresses)))
    raise ToolError(Cause.UNAVAILABLE, f"{place.host} has no address", "check the service's URL")


def _literal(host: str) -> IP | None:
    try:
        address = ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def _allows(entry: str, place: Address, address: IP) -> bool:
    """Whether an entry of the `destinations` setting covers this host and port, or its address."""
    with suppress(ValueError):
        return address in ip_network(entry, strict=False)
    named = Address.parse(entry)
    is_host = named.host.rstrip(".") == place.host.rstrip(".") or _literal(named.host) == address
    return is_host and (named.port == place.port or not re.search(r":\d+$", entry))


def _transport() -> httpx.AsyncBaseTransport:
    """Returns a transport for one request, so that no connection is reused under another name."""
    return httpx.AsyncHTTPTransport(verify=_tls(), limits=httpx.Limits(max_keepalive_connections=0))


@cache
def _tls() -> ssl.SSLContext:
    return httpx.create_ssl_context()


@contextmanager
def _explained(place: Address) -> Iterator[None]:
    """Raises ToolError in place of a network error."""
    advice = "check that the service is up, then retry"
    try:
        yield
    except httpx.TimeoutException:
        raise ToolError(Cause.TIMEOUT, f"{place} took too long to connect", advice) from None
    except httpx.ConnectError as error:
        reason = f"{place} cannot be reached: {_root_cause(error)}"
        raise ToolError(Cause.UNAVAILABLE, reason, advice) from None
    except (httpx.TransportError, OSError, zlib.error):
        reason = f"the reply from {place} was cut off or malformed"
        raise ToolError(Cause.UNAVAILABLE, reason, advice) from None


def _root_cause(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return "the TLS handshake failed"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    earlier = error.__cause__ or error.__context__
    return _root_cause(earlier) if earlier else "the connection failed"
