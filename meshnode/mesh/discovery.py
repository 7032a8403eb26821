"""Finds the other nodes of our mesh by mDNS, on the interfaces that we listen on and no others."""

import asyncio
import os
import socket
import threading
from collections.abc import Sequence
from contextlib import suppress
from hashlib import sha256
from ipaddress import ip_address
from typing import Any

from zeroconf import (  # type: ignore[attr-defined]  # its __all__ omits the DNS classes
    DNSOutgoing,
    DNSPointer,
    DNSQuestion,
    IPVersion,
    ServiceBrowser,
    ServiceInfo,
    ServiceStateChange,
    Zeroconf,
)

from meshnode.mesh.addresses import Address, Interface, own_interfaces, reachable_at
from meshnode.team.keys import NODE_ID_BYTES

SERVICE_TYPE = "_meshnode._tcp.local."
MAX_SERVICES = 1024
MAX_ADDRESSES = 8  # for each node
# RFC 6762, 5.2: each interval between queries is at least twice the last, up to an hour. zeroconf
# asks at 0, 1, 5 and 14 s, and ours go on from there.
FIRST_ASK_SECONDS = 36.0
MAX_ASK_SECONDS = 3600.0

_QUERY, _TYPE_POINTER, _CLASS_INTERNET = 0, 12, 1  # from the DNS standard


def interfaces(listen: Address) -> list[str]:
    """Returns the IPv4 addresses that a listener serves. They change when a laptop moves."""
    hosts = []
    for address in reachable_at(listen):
        if ":" not in address.host:
            with suppress(OSError):  # a name may no longer resolve
                hosts.append(socket.gethostbyname(address.host))
    return hosts


def worth_dialling(theirs: Sequence[str], ours: Sequence[Interface]) -> list[str]:
    """Returns the hosts of a peer to try, those on our subnets first.

    A node on loopback tries only loopback. A host that we have too, such as a container bridge,
    leads back to this machine, so it is a last resort.
    """
    own = {each.ip for each in ours}
    hosts = [ip_address(host) for host in theirs]
    local = [host for host in hosts if host.is_loopback]
    if all(host.is_loopback for host in own):
        return [str(host) for host in local[:MAX_ADDRESSES]]
    remote = [host for host in hosts if host not in own and not host.is_loopback]
    remote.sort(key=lambda host: not any(host in each.network for each in ours))
    return [str(host) for host in (remote or local or hosts)[:MAX_ADDRESSES]]


class Discovery:
    """Listens for the mesh's nodes until it is closed, and sets `changed` when one comes or goes.

    zeroconf runs on threads of its own.
    """

    def __init__(self, mesh: bytes, hosts: Sequence[str]) -> None:
        self.hosts = list(hosts)
        self.changed = threading.Event()
        # Strangers on the network see this tag, and learn nothing else about the mesh from it.
        self._tag = sha256(b"meshnode discovery\0" + mesh).hexdigest()[:16]
        self._own_name = ""
        self._names: frozenset[str] = frozenset()
        # A name stands for one run at one set of addresses, so those need no asking for again.
        self._services: dict[str, dict[Address, bytes]] = {}
        everywhere = [each for each in own_interfaces() if each.version == 4]
        self._interfaces = [each for each in everywhere if _serves(each, self.hosts)]
        self._is_confined = self._interfaces != everywhere
        self._zeroconf = Zeroconf(interfaces=self.hosts, ip_version=IPVersion.V4Only)
        assert self._zeroconf.loop is not None
        asyncio.run_coroutine_threadsafe(self._start(), self._zeroconf.loop).result()
        self._browser = ServiceBrowser(self._zeroconf, SERVICE_TYPE, handlers=[self._on_change])

    def announce(self, node: bytes, port: int) -> None:
        """Tells the local network that `node` listens on `port`."""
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
        """Returns the addresses now announced in our mesh, each with the node that claims it."""
        names = self._names - {self._own_name}
        services = {name: found for name, found in self._services.items() if name in names}
        for name in names - services.keys():
            service = ServiceInfo(SERVICE_TYPE, name)
            is_cached = service.load_from_cache(self._zeroconf)
            if is_cached and service.port and (node := _node(service)):
                hosts = worth_dialling(service.parsed_addresses(IPVersion.V4Only), self._interfaces)
                services[name] = {Address(host, service.port): node for host in hosts}
        self._services = services
        return {address: node for found in services.values() for address, node in found.items()}

    def close(self) -> None:
        """Withdraws our announcement, and stops listening."""
        self._browser.cancel()
        self._zeroconf.close()

    async def _start(self) -> None:
        await self._zeroconf.async_wait_for_start()
        if self._is_confined:
            for reader in self._zeroconf.engine.readers:
                transport = reader.transport
                transport.set_protocol(_Fence(transport.get_protocol(), self._interfaces))
        asyncio.get_running_loop().call_later(FIRST_ASK_SECONDS, self._ask, FIRST_ASK_SECONDS)

    def _ask(self, waited: float) -> None:
        """Asks the network for services, now and at intervals that double.

        A node that starts announces itself, so this only finds one behind a link that came back.
        The question lists the services that we know in full, and those stay silent.
        """
        seconds = min(2 * waited, MAX_ASK_SECONDS)
        asyncio.get_running_loop().call_later(seconds, self._ask, seconds)
        query = DNSOutgoing(_QUERY)
        query.add_question(DNSQuestion(SERVICE_TYPE, _TYPE_POINTER, _CLASS_INTERNET))
        for record in self._zeroconf.cache.entries_with_name(SERVICE_TYPE):
            if isinstance(record, DNSPointer) and not self._is_missing(record.alias):
                query.add_answer_at_time(record, 0)
        self._zeroconf.async_send(query)

    def _is_missing(self, name: str) -> bool:
        if name not in self._names or name in self._services:
            return False
        return not ServiceInfo(SERVICE_TYPE, name).load_from_cache(self._zeroconf)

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


class _Fence(asyncio.DatagramProtocol):
    """Drops datagrams from outside our subnets.

    Without it, zeroconf receives on every interface and answers whoever asks.
    """

    def __init__(self, inner: Any, interfaces: Sequence[Interface]) -> None:
        self._inner = inner
        self._subnets = [each.network for each in interfaces]

    def datagram_received(self, data: bytes, source: tuple[Any, ...]) -> None:
        sender = ip_address(source[0])
        if any(sender in subnet for subnet in self._subnets):
            self._inner.datagram_received(data, source)


def _serves(interface: Interface, hosts: Sequence[str]) -> bool:
    """Returns whether one of `hosts` is on this interface. Loopback has all of its subnet."""
    if interface.ip.is_loopback:
        return any(ip_address(host).is_loopback for host in hosts)
    return str(interface.ip) in hosts


def _node(service: ServiceInfo) -> bytes | None:
    with suppress(ValueError):
        node = bytes.fromhex(service.decoded_properties.get("node") or "")
        return node if len(node) == NODE_ID_BYTES else None
    return None
