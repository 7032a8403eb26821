"""Who is calling the peer service, whether it may, and how many calls it may have open."""

import logging
import threading
from collections import Counter
from typing import Any, NoReturn
from urllib.parse import unquote

import grpc
from cryptography import x509

from meshnode.errors import MembershipError, MeshnodeError, PeerError
from meshnode.team import certificates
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

    def node(self, context: grpc.ServicerContext, *, must_be_known: bool = False) -> bytes:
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

    def count(self, context: grpc.ServicerContext) -> None:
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


def refuse(context: grpc.ServicerContext, error: MeshnodeError) -> NoReturn:
    """Logs the error, and ends the call with it as the gRPC status."""
    logger.warning("%s: refused: %s", address(context), error)
    is_denied = isinstance(error, MembershipError)
    code = grpc.StatusCode.PERMISSION_DENIED if is_denied else grpc.StatusCode.FAILED_PRECONDITION
    context.abort(code, str(error))


def certificate(context: grpc.ServicerContext) -> x509.Certificate:
    """Returns the certificate that the caller showed in the TLS handshake."""
    pem: Any  # the stubs take this list of byte strings for one
    (pem,) = context.auth_context()["x509_pem_cert"]
    return certificates.from_pem(pem)[0]


def fingerprint(context: grpc.ServicerContext) -> bytes:
    """Returns the SHA-256 of the caller's certificate."""
    return certificates.fingerprint(certificate(context))


def address(context: grpc.ServicerContext) -> str:
    """Returns the caller's `HOST:PORT`, for the daemon's log."""
    return unquote(context.peer().partition(":")[2])
