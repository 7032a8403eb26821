"""The gRPC peer service. Every call is checked against the team as it is now."""

import logging
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from itertools import chain
from typing import Any, NoReturn
from urllib.parse import unquote

import grpc
from cryptography import x509
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from meshnode.errors import MembershipError, MeshnodeError, PeerError
from meshnode.mesh import frames, peer_pb2, pieces
from meshnode.mesh.addresses import Address
from meshnode.mesh.channels import SERVER_OPTIONS, SERVICE
from meshnode.mesh.handshake import Connection
from meshnode.mesh.switchboard import Stream, Switchboard
from meshnode.team import Member, certificates, enrolment
from meshnode.team.membership import Team

MAX_CALLS = 256  # a sync stream holds a pool thread for as long as it lasts

# Answers an ephemeral member's request.
Host = Callable[[Member, bytes], bytes]

logger = logging.getLogger("meshnode")


class CannotListenError(MeshnodeError):
    """The address is taken, or is not this machine's."""


class Server:
    def __init__(self, switchboard: Switchboard, listen: Address, host: Host) -> None:
        self._host = host
        self._switchboard = switchboard
        self._team = switchboard.team
        self._pool = ThreadPoolExecutor(MAX_CALLS, thread_name_prefix="peer-call")
        self._server = grpc.server(
            self._pool,
            handlers=[self._handlers()],
            options=SERVER_OPTIONS,
            maximum_concurrent_rpcs=MAX_CALLS,
        )
        health_pb2_grpc.add_HealthServicer_to_server(_Health(self._team), self._server)
        ours = enrolment.credentials(self._team)
        credentials = grpc.ssl_server_credentials(
            [(ours.key_pem, certificates.to_pem(ours.chain))],
            root_certificates=certificates.to_pem(ours.trusted),
            require_client_auth=True,
        )
        try:
            port = self._server.add_secure_port(str(_resolved(listen)), credentials)
        except (RuntimeError, OSError):
            raise CannotListenError(
                f"cannot listen on {listen}: {_why_not(listen)}; choose another with --listen"
            ) from None
        self.address = Address(listen.host, port)
        self._server.start()

    def stop(self) -> None:
        self._server.stop(grace=0.5).wait()
        self._pool.shutdown()

    def _handlers(self) -> grpc.GenericRpcHandler:
        identify = grpc.unary_unary_rpc_method_handler(
            self._identify, peer_pb2.IdentifyRequest.FromString, peer_pb2.Identity.SerializeToString
        )
        enrol = grpc.unary_unary_rpc_method_handler(
            self._enrol, peer_pb2.Application.FromString, peer_pb2.Welcome.SerializeToString
        )
        sync = grpc.stream_stream_rpc_method_handler(self._sync, bytes, bytes)
        ask = grpc.stream_stream_rpc_method_handler(
            self._ask, peer_pb2.Piece.FromString, peer_pb2.Piece.SerializeToString
        )
        return grpc.method_handlers_generic_handler(
            SERVICE, {"Identify": identify, "Enrol": enrol, "Sync": sync, "Ask": ask}
        )

    def _identify(self, _: object, context: grpc.ServicerContext) -> peer_pb2.Identity:
        _caller(self._team, context)
        return peer_pb2.Identity(node=self._team.node)

    def _enrol(
        self, request: peer_pb2.Application, context: grpc.ServicerContext
    ) -> peer_pb2.Welcome:
        application = enrolment.Application(
            request.name,
            request.signing_key,
            request.encryption_key,
            request.tls_key,
            request.authority_key,
            request.proof,
        )
        try:
            frames.check_versions(request.versions)
            guest = certificates.fingerprint(_certificate(context))
            welcome = enrolment.admit(self._team, guest, application)
        except MeshnodeError as error:
            _refuse(context, error)
        logger.info("%s at %s: enrolled", welcome.name, _address(context))
        return peer_pb2.Welcome(**asdict(welcome))

    def _ask(
        self, request: Iterator[peer_pb2.Piece], context: grpc.ServicerContext
    ) -> Iterator[peer_pb2.Piece]:
        try:
            first = next(request, peer_pb2.Piece())
            frames.check_versions(first.versions)
            guest = certificates.fingerprint(_certificate(context))
            member = enrolment.recognise_ephemeral(self._team, guest, first.job[:32])
            return pieces.split(self._host(member, pieces.join(chain([first], request))))
        except MeshnodeError as error:
            _refuse(context, error)

    def _sync(self, requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        node = _caller(self._team, context)
        connection = Connection(node, False, certificates.fingerprint(_certificate(context)))
        stream = Stream(_address(context), cancel=context.cancel)

        def read() -> None:
            with suppress(PeerError):
                self._switchboard.carry(connection, stream, _until_broken(requests))

        reader = threading.Thread(target=read, name="peer-stream", daemon=True)
        reader.start()
        return stream.outgoing()


class _Health(health.HealthServicer):
    """The standard health service, for members only."""

    def __init__(self, team: Team) -> None:
        super().__init__()
        self._team = team
        self.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)

    def Check(  # noqa: N802
        self, request: health_pb2.HealthCheckRequest, context: grpc.ServicerContext
    ) -> health_pb2.HealthCheckResponse:
        _caller(self._team, context, must_be_known=True)
        return super().Check(request, context)

    def Watch(self, request: Any, context: Any, send_response_callback: Any = None) -> Any:  # noqa: N802
        _caller(self._team, context, must_be_known=True)
        return super().Watch(request, context, send_response_callback)


def _caller(team: Team, context: grpc.ServicerContext, *, must_be_known: bool = False) -> bytes:
    """The node that calls. One that our log lacks gets as far as its introduction, in the Hello."""
    try:
        node = certificates.named_node(_certificate(context))
        if node is None:
            raise MembershipError("a token does not let a node sync; run `meshnode join`")
        if must_be_known or team.member(node):
            team.recognise(node, b"")
    except MeshnodeError as error:
        _refuse(context, error)
    return node


def _refuse(context: grpc.ServicerContext, error: MeshnodeError) -> NoReturn:
    logger.warning("%s: refused: %s", _address(context), error)
    is_denied = isinstance(error, MembershipError)
    code = grpc.StatusCode.PERMISSION_DENIED if is_denied else grpc.StatusCode.FAILED_PRECONDITION
    context.abort(code, str(error))


def _certificate(context: grpc.ServicerContext) -> x509.Certificate:
    pem: Any  # the stubs take this list of byte strings for one
    (pem,) = context.auth_context()["x509_pem_cert"]
    return certificates.from_pem(pem)[0]


def _address(context: grpc.ServicerContext) -> str:
    return unquote(context.peer().partition(":")[2])


def _until_broken(requests: Iterator[bytes]) -> Iterator[bytes]:
    """gRPC reports a break now as an error and now as a plain end. A proper end has a Goodbye."""
    with suppress(grpc.RpcError):
        yield from requests
    raise PeerError("the connection broke, or a frame was past the size limit")


def _resolved(listen: Address) -> Address:
    """Given a name, gRPC settles for any of its addresses, so two nodes could share the port."""
    *_, (host, *_) = min(socket.getaddrinfo(listen.host.encode(), None, type=socket.SOCK_STREAM))
    return Address(str(host), listen.port)


def _why_not(listen: Address) -> str:
    """gRPC does not say why it could not bind, so we try the same and ask the system."""
    family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
    try:
        with socket.socket(family) as probe:
            probe.bind((listen.host, listen.port))
    except OSError as error:
        return (error.strerror or str(error)).lower()
    return "the port is taken"
