"""Network addresses, written `HOST:PORT`, and which of them this machine has."""

import ipaddress
import re
from collections.abc import Iterable
from dataclasses import dataclass

from meshnode.errors import InputError

DEFAULT_PORT = 7618
_LIKELY_IPV6 = 3

Interface = ipaddress.IPv4Interface | ipaddress.IPv6Interface

_PATTERN = re.compile(
    r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<host>[a-z0-9_.-]{0,253}))(?::(?P<port>\d{1,5}))?"
)


@dataclass(frozen=True, slots=True, order=True)
class Address:
    """A host name or IP address, and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, *, listening: bool = False) -> "Address":
        """Reads `HOST:PORT` or `[IPv6]:PORT`, or raises InputError.

        The port is optional. A `listening` address may leave out the host, or take any port with 0.
        """
        match = _PATTERN.fullmatch(text.strip().lower())
        if match and match[0] and (host := _host(match)):
            port = int(match["port"] or DEFAULT_PORT)
            address = cls(host, port)
            if port <= 65535 and (listening or (port > 0 and not address.is_wildcard)):
                return address
        raise InputError(
            f"{text[:80]!r} is not an address; write HOST:PORT, as in server.example:{DEFAULT_PORT}"
        )

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        """Whether this stands for every interface of the machine."""
        return self.host in ("0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can reach it."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


ANYWHERE = Address("0.0.0.0", DEFAULT_PORT)
LOOPBACK = Address("127.0.0.1", DEFAULT_PORT)


def reachable_at(listen: Address) -> list[Address]:
    """Returns where others can reach a listener: for a wildcard, each interface, loopback last.

    gRPC serves both IPv4 and IPv6 on either wildcard, unless the machine lacks `::1`.
    """
    if not listen.is_wildcard:
        return [listen]
    hosts = {each.ip for each in own_interfaces()}
    ipv6 = {host for host in hosts if host.version == 6}
    if not any(host.is_loopback for host in ipv6):
        hosts -= ipv6
    # A link-local one is of no use without the caller's own scope.
    hosts -= {host for host in ipv6 if host.is_link_local}
    if listen.host != "::":
        hosts -= {host for host in ipv6 if host.is_loopback}
    ordered = sorted(hosts, key=lambda host: (host.is_loopback, host.version, host))
    return [Address(str(host), listen.port) for host in ordered]


def likeliest_first(addresses: Iterable[Address]) -> list[Address]:
    """Orders a machine's addresses for a list that has room for only a few.

    It may have dozens of Docker bridges and of temporary IPv6 addresses, which go last.
    """
    listed = list(addresses)
    spare = [each for each in listed if ":" in each.host][_LIKELY_IPV6:]
    return sorted(listed, key=lambda each: (each in spare, each.host.startswith("172.")))


def resolve(listen: Address) -> Address:
    """Returns a listener's address with its host as one IP address, or raises OSError.

    Given a name, gRPC settles for any of its addresses, so two nodes could share the port.
    """
    import socket

    *_, (host, *_) = min(socket.getaddrinfo(listen.host.encode(), None, type=socket.SOCK_STREAM))
    return Address(str(host), listen.port)


def own_interfaces() -> list[Interface]:
    """Returns each IP address of this machine, with its subnet."""
    import ifaddr

    return [
        ipaddress.ip_interface((ip.ip if isinstance(ip.ip, str) else ip.ip[0], ip.network_prefix))
        for adapter in ifaddr.get_adapters()
        for ip in adapter.ips
    ]


def _host(match: re.Match[str]) -> str | None:
    """Returns the host in its usual spelling, or None if it is malformed.

    Digits must be a whole IP address: a resolver would take `7618` for 0.0.29.194.
    """
    host = match["host"] or "0.0.0.0"
    try:
        if match["v6"]:
            return str(ipaddress.IPv6Address(match["v6"]))
        return host if host.strip("0123456789.") else str(ipaddress.IPv4Address(host))
    except ValueError:
        return None
