"""The gRPC peer service. Every call is checked against the team as it is now.

`Callers` says who is calling, whether it may, and how many calls it may have open.
"""

import logging
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, fields
from itertools import chain
from typing import Any, NoReturn
from urllib.parse import unquote

import grpc
from cryptography import x509
from google.protobuf.message import Message
from grpc import ServicerContext
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from meshnode.errors import MembershipError, MeshnodeError, PeerError
from meshnode.mesh import peer_pb2
from meshnode.mesh.addresses import Address, resolve
from meshnode.mesh.rpc.channels import SERVER_OPTIONS, SERVICE, encode, from_pieces, to_pieces
from meshnode.mesh.rpc.switchboard import Stream, Switchboard
from meshnode.mesh.sync import frames
from meshnode.mesh.sync.handshake import Connection
from meshnode.team import Member, certificates, enrolment
from meshnode.team.keys import node_id
from meshnode.team.membership import Team

# An open call holds one of the server's threads, so no caller may have them all.
CALLS_PER_MEMBER = 16
CALLS_PER_TOKEN = 64  # the jobs that share an ephemeral token
CALLS_BY_STRANGERS = 64  # together: joiners, and members whose admission we lack

logger = logging.getLogger("meshnode")


class Callers:
    """Identifies the callers of one server, and limits the calls that each has open."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._lock = threading.Lock()
        self._open: Counter[bytes] = Counter()

    def node(self, context: ServicerContext, *, must_be_known: bool = False) -> bytes:
        """Returns the caller's node id, or refuses the call if it is revoked or has only a token.

        A node that our log lacks passes, unless it `must_be_known`: its Hello may yet prove it a
        member.
        """
        try:
            node = certificates.named_node(certificate(context))
            if node is None:
                raise MembershipError("a token does not let a node sync; run `meshnode join`")
            if must_be_known or self._team.member(node):
                self._team.recognise(node, b"")
        except MeshnodeError as error:
            refuse(context, error)
        return node

    def count(self, context: ServicerContext) -> None:
        """Counts the call until it ends, or refuses it. Call this before waiting for a request."""
        theirs = certificate(context)
        caller = certificates.named_node(theirs) or certificates.fingerprint(theirs)
        listed = [each for each in self._team.listed() if not each.revoked]
        limits = {each.signing_key: CALLS_PER_TOKEN for each in listed if each.expires_at}
        limits |= {node_id(m.signing_key): CALLS_PER_MEMBER for m in listed if not m.expires_at}
        with self._lock:
            sharing = [caller] if caller in limits else self._open.keys() - limits.keys()
            limit = limits.get(caller, CALLS_BY_STRANGERS)
            is_full = sum(self._open[each] for each in sharing) >= limit
            if not is_full:
                self._open[caller] += 1
        if is_full:
            refuse(context, PeerError("too many calls are open at once; try again"))
        if not context.add_callback(lambda: self._release(caller)):  # it has ended already
            self._release(caller)

    def _release(self, caller: bytes) -> None:
        with self._lock:
            self._open -= Counter([caller])


def refuse(context: ServicerContext, error: MeshnodeError) -> NoReturn:
    """Logs the error, and ends the call with it as the gRPC status."""
    logger.warning("%s: refused: %s", address(context), error)
    is_denied = isinstance(error, MembershipError)
    code = grpc.StatusCode.PERMISSION_DENIED if is_denied else grpc.StatusCode.FAILED_PRECONDITION
    context.abort(code, str(error))


def certificate(context: ServicerContext) -> x509.Certificate:
    """Returns the certificate that the caller showed in the TLS handshake."""
    pem: Any  # the stubs take this list of byte strings for one
    (pem,) = context.auth_context()["x509_pem_cert"]
    return certificates.from_pem(pem)[0]


def fingerprint(context: ServicerContext) -> bytes:
    """Returns the SHA-256 of the caller's certificate."""
    return certificates.fingerprint(certificate(context))


def address(context: ServicerContext) -> str:
    """Returns the caller's `HOST:PORT`, for the daemon's log."""
    return unquote(context.peer().partition(":")[2])


HEALTH_SERVICE = "grpc.health.v1.Health"
MEMBERSHIP_CHECK_SECONDS = 0.5
MAX_CALLS = 512  # a sync stream holds a pool thread for as long as it lasts

# Answers an ephemeral member's request.
Host = Callable[[Member, bytes], bytes]
Method = Callable[[Iterator[Any], ServicerContext], Iterator[Any]]


class CannotListenError(MeshnodeError):
    """The address is taken, or is not this machine's."""


class Server:
    """Serves the peer service and gRPC's standard health service, from creation until `stop`.

    `address` is where it listens, with the port that it got. `host` answers ephemeral nodes.
    `before_enrol` gets the fingerprint of each invitation that is about to be used.
    """

    def __init__(
        self,
        switchboard: Switchboard,
        listen: Address,
        host: Host,
        before_enrol: Callable[[bytes], None] = lambda fingerprint: None,
    ) -> None:
        self._before_enrol = before_enrol
        self._host = host
        self._switchboard = switchboard
        self._team = switchboard.team
        self._callers = Callers(self._team)
        self._pool = ThreadPoolExecutor(MAX_CALLS, thread_name_prefix="peer-call")
        self._server = grpc.server(
            self._pool,
            handlers=self._handlers(),
            options=SERVER_OPTIONS,
            maximum_concurrent_rpcs=MAX_CALLS,
        )
        ours = enrolment.credentials(self._team)
        credentials = grpc.ssl_server_credentials(
            [(ours.key_pem, certificates.to_pem(ours.chain))],
            root_certificates=certificates.to_pem(ours.trusted),
            require_client_auth=True,
        )
        try:
            port = self._server.add_secure_port(str(resolve(listen)), credentials)
        except (RuntimeError, OSError):
            raise CannotListenError(
                f"cannot listen on {listen}: {_why_not(listen)}; choose another with --listen"
            ) from None
        self.address = Address(listen.host, port)
        self._server.start()

    def stop(self) -> None:
        """Stops listening, gives open calls half a second, and waits for their threads."""
        self._server.stop(grace=0.5).wait()
        self._pool.shutdown()

    def _handlers(self) -> list[grpc.GenericRpcHandler]:
        peer = {
            "Identify": self._handler(self._identify, peer_pb2.IdentifyRequest),
            "Enrol": self._handler(self._enrol, peer_pb2.Application),
            "Sync": self._handler(self._sync, None),
            "Ask": self._handler(self._ask, peer_pb2.Piece),
        }
        checks = {
            "Check": self._handler(self._check_health, HealthCheckRequest),
            "Watch": self._handler(self._watch_health, HealthCheckRequest),
        }
        return [
            grpc.method_handlers_generic_handler(SERVICE, peer),
            grpc.method_handlers_generic_handler(HEALTH_SERVICE, checks),
        ]

    def _handler(self, method: Method, request: type[Message] | None) -> Any:
        """Wraps a method for gRPC. `request` is its message type, or None for plain bytes.

        Each call is served as a stream, so that it is counted while its request is awaited.
        """

        def counted(requests: Iterator[Any], context: ServicerContext) -> Iterator[Any]:
            self._callers.count(context)
            return method(requests, context)

        if request is None:
            return grpc.stream_stream_rpc_method_handler(counted, bytes, bytes)
        return grpc.stream_stream_rpc_method_handler(counted, request.FromString, encode)

    def _identify(self, _: object, context: ServicerContext) -> Iterator[peer_pb2.Identity]:
        self._callers.node(context)
        instance, clock = self._switchboard.instance, self._team.log.clock()
        yield peer_pb2.Identity(node=self._team.node, instance=instance, clock=clock)

    def _enrol(
        self, requests: Iterator[peer_pb2.Application], context: ServicerContext
    ) -> Iterator[peer_pb2.Welcome]:
        request = next(requests, peer_pb2.Application())
        values = {each.name: getattr(request, each.name) for each in fields(enrolment.Application)}
        try:
            frames.check_versions(request.versions)
            application = enrolment.Application(**values)
            self._before_enrol(fingerprint(context))
            welcome = enrolment.admit(self._team, fingerprint(context), application)
        except MeshnodeError as error:
            refuse(context, error)
        logger.info("%s at %s: enrolled", welcome.name, address(context))
        yield peer_pb2.Welcome(**asdict(welcome))

    def _ask(
        self, request: Iterator[peer_pb2.Piece], context: ServicerContext
    ) -> Iterator[peer_pb2.Piece]:
        try:
            first = next(request, peer_pb2.Piece())
            frames.check_versions(first.versions)
            guest = fingerprint(context)
            member = enrolment.recognise_ephemeral(self._team, guest, first.job[:32])
            return to_pieces(self._host(member, from_pieces(chain([first], request))))
        except MeshnodeError as error:
            refuse(context, error)

    def _sync(self, requests: Iterator[bytes], context: ServicerContext) -> Iterator[bytes]:
        node = self._callers.node(context)
        connection = Connection(node, False, fingerprint(context))
        stream = Stream(address(context), cancel=context.cancel)

        def read() -> None:
            with suppress(PeerError):
                self._switchboard.carry(connection, stream, _until_broken(requests))

        threading.Thread(target=read, name="peer-stream", daemon=True).start()
        return stream.outgoing()

    def _check_health(self, requests: Iterator[Any], context: ServicerContext) -> Iterator[Any]:
        answer = self._health(requests, context)
        if answer.status != HealthCheckResponse.SERVING:
            context.abort(grpc.StatusCode.NOT_FOUND, "this node has no such service")
        yield answer

    def _watch_health(self, requests: Iterator[Any], context: ServicerContext) -> Iterator[Any]:
        """Answers once, and then waits until the node stops or the caller is revoked."""
        yield self._health(requests, context)
        ended = threading.Event()
        if context.add_callback(ended.set):
            while not ended.wait(MEMBERSHIP_CHECK_SECONDS):
                self._callers.node(context, must_be_known=True)

    def _health(self, requests: Iterator[Any], context: ServicerContext) -> HealthCheckResponse:
        """Returns the status of the service that the caller names. Only members may ask."""
        self._callers.node(context, must_be_known=True)
        if next(requests, HealthCheckRequest()).service in ("", SERVICE):
            return HealthCheckResponse(status=HealthCheckResponse.SERVING)
        return HealthCheckResponse(status=HealthCheckResponse.SERVICE_UNKNOWN)


def _until_broken(requests: Iterator[bytes]) -> Iterator[bytes]:
    """Yields a stream's frames, and raises PeerError after the last.

    gRPC reports a break now as an error and now as a plain end. A proper end has a Goodbye.
    """
    with suppress(grpc.RpcError):
        yield from requests
    raise PeerError("the connection broke, or a frame was past the size limit")


def _why_not(listen: Address) -> str:
    """Returns why an address cannot be bound. gRPC does not say, so we try the same."""
    family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
    try:
        with socket.socket(family) as probe:
            probe.bind((listen.host, listen.port))
    except OSError as error:
        return (error.strerror or str(error)).lower()
    return "the port is taken"
