"""Network addresses, written `HOST:PORT`, and which of them this machine has."""

import ipaddress
import re
from dataclasses import dataclass

from meshnode.errors import InputError

DEFAULT_PORT = 7618

_PATTERN = re.compile(
    r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<host>[a-z0-9_.-]{0,253}))(?::(?P<port>\d{1,5}))?"
)


@dataclass(frozen=True, slots=True, order=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, *, listening: bool = False) -> "Address":
        """The port is optional. A listener may leave out the host, or take any port with 0."""
        match = _PATTERN.fullmatch(text.strip().lower())
        if match and match[0]:
            port = int(match["port"] or DEFAULT_PORT)
            address = cls(match["v6"] or match["host"] or "0.0.0.0", port)
            if port <= 65535 and (listening or (port > 0 and not address.is_wildcard)):
                return address
        raise InputError(
            f"{text[:80]!r} is not an address; write HOST:PORT, as in server.example:{DEFAULT_PORT}"
        )

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


ANYWHERE = Address("0.0.0.0", DEFAULT_PORT)
LOOPBACK = Address("127.0.0.1", DEFAULT_PORT)


def reachable_at(listen: Address) -> list[Address]:
    """Where others can reach a listener. For a wildcard, that is each interface, loopback last."""
    if not listen.is_wildcard:
        return [listen]
    import ifaddr

    hosts = {ip.ip for each in ifaddr.get_adapters() for ip in each.ips if isinstance(ip.ip, str)}
    addresses = (Address(host, listen.port) for host in hosts)
    return sorted(addresses, key=lambda address: (address.is_loopback, address))
