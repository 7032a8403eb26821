"""The dialling side of the peer service. Every call blocks, and `close` ends them all."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import chain
from queue import SimpleQueue

import grpc

from meshnode.base import times
from meshnode.base.text import one_line
from meshnode.errors import MembershipError, MeshnodeError, PeerError
from meshnode.log import codec
from meshnode.log.commits import Commit
from meshnode.mesh import peer_pb2
from meshnode.mesh.addresses import Address
from meshnode.mesh.proxy import Proxy
from meshnode.mesh.rpc.channels import (
    CLIENT_OPTIONS,
    SERVICE,
    encode,
    from_pieces,
    to_pieces,
    tunnel_options,
)
from meshnode.mesh.rpc.switchboard import Stream, Switchboard
from meshnode.mesh.sync import frames
from meshnode.mesh.sync.handshake import Connection, greet
from meshnode.mesh.sync.machine import Closed
from meshnode.team import certificates
from meshnode.team.certificates import Credentials
from meshnode.team.enrolment import Application, Welcome
from meshnode.team.keys import NODE_ID_BYTES
from meshnode.team.membership import Team

CALL_SECONDS = 20
ASK_SECONDS = 300

# What gRPC's own words mean, by a part of them.
_NO_CONNECTION = {
    "refused": "nothing listens there",
    "resolving": "the host name is unknown",
    "dns": "the host name is unknown",
    "unreachable": "there is no route to it",
    "no route": "there is no route to it",
}
_CLOSED = ("broken pipe", "socket closed", "reset by peer")
_FOREIGN_TLS = ("certificate signature failure", "certificate_verify_failed", "handshake")
_CAUSES = {
    **_NO_CONNECTION,
    "certificate has expired": "its certificate has expired, or this machine's clock is wrong",
    "certificate signature failure": "what answers there is not a node of this mesh",
    "certificate_verify_failed": "what answers there is not a node of this mesh",
    "hostname verification": "another node answers there",
    "peer name": "another node answers there",
    "endpoint closing": "it does not answer",  # our side gave up waiting for the handshake
    "handshake": "the TLS handshake failed",
    "ping timeout": "the link went dead",
    "keepalive": "the link went dead",
    "timeout": "it does not answer",
    "timed out": "it does not answer",
    "deadline": "it does not answer",
    **dict.fromkeys(_CLOSED, "the connection was closed"),
}


class UnreachableError(PeerError):
    """No node of this mesh answered."""


class ProxyError(UnreachableError):
    """The proxy is in the way. The message has the cure."""


@dataclass(frozen=True, slots=True)
class Identity:
    """What a node says of itself when it is probed."""

    node: bytes  # its node id
    instance: bytes  # random for each process that serves it
    skew: int  # its clock minus ours, in microseconds


class Client:
    """Calls other nodes with one set of TLS credentials, on a new connection for each call."""

    def __init__(self, credentials: Credentials, proxy: Proxy | None = None) -> None:
        self._proxy = proxy
        self._fingerprint = certificates.fingerprint(credentials.chain[0])
        self._credentials = grpc.ssl_channel_credentials(
            certificates.to_pem(credentials.trusted),
            credentials.key_pem,
            certificates.to_pem(credentials.chain),
        )
        self._lock = threading.Lock()
        self._channels: set[grpc.Channel] | None = set()  # None once closed

    def identify(self, address: Address) -> bytes:
        """Returns the id of the node at `address`. It is only a claim until that id is dialled."""
        return self.probe(address, times.system_clock, CALL_SECONDS).node

    def probe(
        self, address: Address, clock: times.Clock, seconds: float, node: bytes = b""
    ) -> Identity:
        """Asks the node at `address` who it is and what time it has, and waits up to `seconds`.

        Given a `node`, no other gets past the TLS handshake.
        """
        name = certificates.node_name(node) if node else certificates.MESH_WIDE_NAME
        with self.channel(address, name) as channel:
            call = channel.unary_unary(_path("Identify"), encode, peer_pb2.Identity.FromString)
            answer = call(peer_pb2.IdentifyRequest(), timeout=seconds)
        if len(answer.node) != NODE_ID_BYTES:
            raise PeerError("its node id is malformed")
        return Identity(answer.node, answer.instance, answer.clock - clock())

    def enrol(self, address: Address, inviter: bytes, application: Application) -> Welcome:
        """Sends an application to the inviter, and returns its welcome."""
        request = peer_pb2.Application(versions=frames.our_versions(), **asdict(application))
        with self.channel(address, certificates.node_name(inviter)) as channel:
            call = channel.unary_unary(_path("Enrol"), encode, peer_pb2.Welcome.FromString)
            answer = call(request, timeout=CALL_SECONDS)
        return Welcome(answer.name, answer.first_commit, answer.certificate, answer.authority)

    def ask(self, address: Address, job: bytes, request: bytes) -> bytes:
        """Sends an ephemeral node's request to any member, and returns the answer."""
        opening = peer_pb2.Piece(versions=frames.our_versions(), job=job)
        with self.channel(address, certificates.MESH_WIDE_NAME) as channel:
            call = channel.stream_stream(_path("Ask"), encode, peer_pb2.Piece.FromString)
            return from_pieces(call(chain([opening], to_pieces(request)), timeout=ASK_SECONDS))

    def sync(self, address: Address, node: bytes, switchboard: Switchboard) -> Closed:
        """Runs one sync stream to its end, and returns how it ended."""
        with self.channel(address, certificates.node_name(node)) as channel:
            stream = Stream(str(address), cancel=channel.close)
            call = channel.stream_stream(_path("Sync"), bytes, bytes)(stream.outgoing())
            connection = Connection(node, True, self._fingerprint)
            return switchboard.carry(connection, stream, _until_broken(call, self._via(address)))

    def first_commit(self, address: Address, node: bytes, team: Team) -> Commit:
        """Fetches the mesh's first commit for an empty log, which could not check a peer's Hello.

        The peer need not be trusted for this, since that commit's id is the mesh's.
        """
        connection, mesh = Connection(node, True, self._fingerprint), team.log.mesh
        hello = greet(
            team,
            connection,
            instance=os.urandom(16),
            attempt=1,
            neighbours=frozenset(),
            once=True,
            answering=None,
        )
        with self.channel(address, certificates.node_name(node)) as channel:
            outgoing: SimpleQueue[bytes | None] = SimpleQueue()
            outgoing.put(frames.encode(0, hello))
            call = channel.stream_stream(_path("Sync"), bytes, bytes)
            try:
                for data in filter(None, call(iter(outgoing.get, None), timeout=CALL_SECONDS)):
                    if isinstance(frame := frames.decode(data)[1], frames.Commits):
                        for commit in codec.unpack(frame.batch, mesh):
                            if commit.id == mesh:
                                return commit
            finally:
                outgoing.put(None)
        raise PeerError("it did not send the mesh's first commit")

    def close(self) -> None:
        """Ends every call under way, and refuses later ones."""
        with self._lock:
            channels, self._channels = self._channels or set(), None
        for channel in channels:
            channel.close()

    @contextmanager
    def channel(self, address: Address, name: str) -> Iterator[grpc.Channel]:
        """Yields a connection to a server whose certificate has `name`.

        gRPC's errors inside the block are raised as ours.
        """
        options = [*CLIENT_OPTIONS, ("grpc.ssl_target_name_override", name)]
        if proxy := self._via(address):
            options += tunnel_options(proxy, address)
            address = proxy.address
        with self._lock:
            if self._channels is None:
                raise UnreachableError("this node is stopping")
            channel = grpc.secure_channel(f"dns:///{address}", self._credentials, options)
            self._channels.add(channel)
        try:
            yield channel
        except grpc.RpcError as error:
            raise _explain(error, proxy) from None
        except ValueError:  # how gRPC refuses a call on a channel that `close` has just closed
            if self._channels is not None:
                raise
            raise UnreachableError("this node is stopping") from None
        finally:
            channel.close()
            with self._lock:
                if self._channels is not None:
                    self._channels.discard(channel)

    def _via(self, address: Address) -> Proxy | None:
        return self._proxy if self._proxy and self._proxy.carries(address) else None


def _path(method: str) -> str:
    return f"/{SERVICE}/{method}"


def _until_broken(call: Iterator[bytes], proxy: Proxy | None) -> Iterator[bytes]:
    try:
        yield from call
    except grpc.RpcError as error:
        raise PeerError(str(_explain(error, proxy))) from None


def _explain(error: grpc.RpcError, proxy: Proxy | None) -> MeshnodeError:
    """Turns a gRPC error into one of ours, with its cause in plain words."""
    details = one_line(error.details() or "")[:300]
    match error.code():
        case grpc.StatusCode.PERMISSION_DENIED:
            return MembershipError(details)
        case grpc.StatusCode.UNAVAILABLE | grpc.StatusCode.DEADLINE_EXCEEDED:
            if proxy:
                return _explain_with_proxy((error.details() or "").lower(), proxy)
            causes = (cause for sign, cause in _CAUSES.items() if sign in details.lower())
            return UnreachableError(next(causes, details))
    return PeerError(details)


def _explain_with_proxy(details: str, proxy: Proxy) -> UnreachableError:
    """Says whether the proxy or the peer is at fault, where that can be told."""
    it, check = f"the proxy at {proxy.address}", "check the `proxy` setting"
    if answer := re.search(r"response code (\d+)", details):
        status = int(answer[1])
        if status in (401, 407) and proxy.login:
            return ProxyError(f"{it} rejects the user and password, or Basic logins; {check}")
        if status in (401, 407):
            cure = "set `proxy` to http://USER:PASSWORD@HOST:PORT"
            return ProxyError(f"{it} wants credentials; {cure}")
        if status == 403:
            cure = "have it allowed, or let the peer listen on port 443"
            return ProxyError(f"{it} refuses that host or port, with HTTP 403; {cure}")
        if status >= 500 and status != 501:
            return UnreachableError(f"{it} cannot reach it, and answers HTTP {status}")
        return ProxyError(f"{it} opens no tunnel, and answers HTTP {status}; {check}")
    if "expected '" in details:  # from the parser of HTTP's status line
        return ProxyError(f"what answers at {proxy.address} is not an HTTP proxy; {check}")
    sign = next((sign for sign in _CAUSES if sign in details), "")
    if sign in _NO_CONNECTION:
        return ProxyError(f"{it} is down: {_CAUSES[sign]}; {check}")
    if any(each in details for each in _CLOSED):
        return UnreachableError(f"through {it}, the connection was closed")
    if sign in _FOREIGN_TLS or "alpn" in details:
        return ProxyError(
            f"the TLS that comes through {it} is not this mesh's; if the proxy inspects TLS, have"
            " it exempt that address, or use `meshnode remote`"
        )
    return UnreachableError(f"through {it}, {_CAUSES.get(sign) or one_line(details)[:300]}")
