"""Finds the other nodes of our mesh by mDNS, on the interfaces that we listen on and no others."""

import ipaddress
import os
import socket
import threading
from collections.abc import Sequence
from hashlib import sha256

from zeroconf import IPVersion, ServiceBrowser, ServiceInfo, ServiceStateChange, Zeroconf

from meshnode.mesh.addresses import Address, reachable_at
from meshnode.team.keys import NODE_ID_BYTES

SERVICE_TYPE = "_meshnode._tcp.local."
MAX_SERVICES = 1024
MAX_ADDRESSES = 8  # for each node


def interfaces(listen: Address) -> list[str]:
    """The IPv4 addresses behind a listener's. They change when a laptop moves."""
    hosts = []
    for address in reachable_at(listen):
        try:
            hosts.append(socket.gethostbyname(address.host))
        except OSError:  # an IPv6 address, or a name that no longer resolves
            continue
    return hosts


class Discovery:
    """Browses until it is closed. zeroconf runs on threads of its own."""

    def __init__(self, mesh: bytes, hosts: Sequence[str]) -> None:
        self.hosts = list(hosts)
        self.changed = threading.Event()
        # Strangers on the network see this tag, and learn nothing else about the mesh from it.
        self._tag = sha256(b"meshnode discovery\0" + mesh).hexdigest()[:16]
        self._own_name = ""
        self._names: frozenset[str] = frozenset()
        self._zeroconf = Zeroconf(interfaces=self.hosts, ip_version=IPVersion.V4Only)
        self._browser = ServiceBrowser(self._zeroconf, SERVICE_TYPE, handlers=[self._on_change])

    def announce(self, node: bytes, port: int) -> None:
        # A fresh name each time needs no probing, and no stale record can stand in its way.
        label = f"{self._tag}-{os.urandom(6).hex()}"
        self._own_name = f"{label}.{SERVICE_TYPE}"
        service = ServiceInfo(
            SERVICE_TYPE,
            self._own_name,
            port=port,
            properties={"node": node.hex()},
            server=f"{label}.local.",
            parsed_addresses=self.hosts,
        )
        self._zeroconf.register_service(service, cooperating_responders=True)

    def found(self) -> dict[Address, bytes]:
        """The addresses now announced in our mesh, each with the node that claims it."""
        found: dict[Address, bytes] = {}
        for name in self._names - {self._own_name}:
            service = ServiceInfo(SERVICE_TYPE, name)
            if service.load_from_cache(self._zeroconf) and (node := _node(service)):
                found |= dict.fromkeys(self._usable(service), node)
        return found

    def close(self) -> None:
        self._browser.cancel()
        self._zeroconf.close()

    def _on_change(
        self, zeroconf: Zeroconf, service_type: str, name: str, state_change: ServiceStateChange
    ) -> None:
        if not name.startswith(self._tag):
            return
        if state_change is ServiceStateChange.Removed:
            self._names -= {name}
        elif len(self._names) < MAX_SERVICES:
            self._names |= {name}
            zeroconf.get_service_info(service_type, name, timeout=1000)  # fills the cache
        self.changed.set()

    def _usable(self, service: ServiceInfo) -> list[Address]:
        """A node on loopback dials only loopback. Any other prefers the peer's real addresses."""
        hosts = service.parsed_addresses(IPVersion.V4Only)[:MAX_ADDRESSES]
        addresses = [Address(host, service.port or 0) for host in hosts if service.port]
        local = [address for address in addresses if address.is_loopback]
        if all(ipaddress.ip_address(host).is_loopback for host in self.hosts):
            return local
        return [address for address in addresses if not address.is_loopback] or local


def _node(service: ServiceInfo) -> bytes | None:
    try:
        node = bytes.fromhex(service.decoded_properties.get("node") or "")
    except ValueError:
        return None
    return node if len(node) == NODE_ID_BYTES else None
