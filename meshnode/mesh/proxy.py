"""An HTTP proxy through which a node dials its peers. The mesh's TLS runs inside its tunnel."""

import base64
import re
from dataclasses import dataclass, field
from ipaddress import ip_address
from urllib.parse import unquote_to_bytes

from meshnode.errors import InputError
from meshnode.mesh.addresses import Address, own_interfaces

_URL = re.compile(r"(?i:http://)?(?:(?P<login>[^\s@/]+)@)?(?P<address>[^\s@/]+:[0-9]+)/?")
_EXPECTED = "expected http://HOST:PORT or http://USER:PASSWORD@HOST:PORT, with @ / as %40 %2F"


@dataclass(frozen=True, slots=True)
class Proxy:
    """A proxy that takes CONNECT requests. Its `str` is its URL with the login masked."""

    address: Address
    login: str = field(default="", repr=False)  # `USER:PASSWORD`, percent-encoded

    @classmethod
    def parse(cls, text: object) -> "Proxy":
        """Reads a proxy's URL, or raises an InputError that quotes no part of it."""
        match = _URL.fullmatch(text.strip()) if isinstance(text, str) else None
        try:
            if match and match[0].isprintable():
                return cls(Address.parse(match["address"]), match["login"] or "")
        except InputError:
            pass
        raise InputError(_EXPECTED)

    def __str__(self) -> str:
        return f"http://***@{self.address}" if self.login else self.url

    @property
    def url(self) -> str:
        """The whole URL, password included."""
        return f"http://{self.login}@{self.address}" if self.login else f"http://{self.address}"

    @property
    def authorization(self) -> str:
        """The value of the Proxy-Authorization header."""
        user, _, password = self.login.partition(":")
        return "Basic " + base64.b64encode(unquote_to_bytes(f"{user}:{password}")).decode()

    def carries(self, peer: Address) -> bool:
        """Returns whether a peer is dialled through the proxy.

        One on our own subnets is not. Nor is one on loopback, unless the proxy is there too.
        """
        if peer.is_loopback:
            return self.address.is_loopback
        try:
            host = ip_address(peer.host)
        except ValueError:
            return True
        return not any(host in each.network for each in own_interfaces())
