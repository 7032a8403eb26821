"""What happens to every request: ids, the check of Host and Origin, timing, and the last catch."""

import re
import time
from uuid import uuid4

import trio
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from meshnode.team.users import Trace, tracing
from meshnode.web import errors
from meshnode.web.app_state import Site
from meshnode.web.errors import RequestError

UNMATCHED = "unmatched"  # stands for the route of a request that has none
DISCARD_SECONDS = 5

_ID = re.compile(rb"[\w.:@/+=-]{1,128}")
_HOST = re.compile(rb"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d{1,5})?")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_ALWAYS = ((b"x-content-type-options", b"nosniff"),)


class Middleware:
    def __init__(self, app: ASGIApp, site: Site) -> None:
        self._app = app
        self._site = site
        self._hosts = {*_LOOPBACK, *site.config.http_hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, headers, has_begun = time.perf_counter(), dict(scope["headers"]), False
        if b"transfer-encoding" in headers or headers.get(b"content-length", b"0") != b"0":
            upload = _Upload(receive, send)
            receive, send = upload.receive, upload.send
        request_id = _id(headers.get(b"x-request-id")) or str(uuid4())
        correlation_id = _id(headers.get(b"x-correlation-id")) or request_id

        async def stamp(message: Message) -> None:
            nonlocal has_begun
            if message["type"] == "http.response.start":
                has_begun, seconds = True, time.perf_counter() - started
                message["headers"] = [
                    *message["headers"],
                    *_ALWAYS,
                    (b"x-request-id", request_id.encode()),
                    (b"x-correlation-id", correlation_id.encode()),
                    (b"x-response-time", b"%.3f" % (seconds * 1000)),
                ]
                self._observe(scope, message["status"], seconds)
            await send(message)

        with tracing(Trace(request_id, correlation_id)):
            try:
                self._check_site(scope, headers)
                await self._app(scope, receive, stamp)
            except ClientDisconnect:
                pass
            except Exception as error:
                if has_begun:
                    errors.log_bug(error)
                else:
                    await errors.response_to(error, self._site.clock())(scope, receive, stamp)

    def _observe(self, scope: Scope, status: int, seconds: float) -> None:
        """The seconds are those until the response began. No label is the client's own text."""
        route = getattr(scope.get("route"), "path_format", UNMATCHED)
        method = scope["method"] if scope["method"] in _METHODS else "OTHER"
        for observe in self._site.observers:
            observe(route, method, status, seconds)

    def _check_site(self, scope: Scope, headers: dict[bytes, bytes]) -> None:
        """Keeps out the pages in a browser, also one whose name resolves to this machine."""
        host, origin = headers.get(b"host", b"").lower(), headers.get(b"origin")
        parts = _HOST.fullmatch(host)
        name = (parts[1] or parts[2]).decode() if parts else ""
        if name not in self._hosts and name != (scope.get("server") or [None])[0]:
            raise RequestError(
                403, "FOREIGN_HOST", "this node does not answer to that name; see `http_hosts`"
            )
        if origin is not None and origin.lower() not in (b"http://" + host, b"https://" + host):
            raise RequestError(403, "FOREIGN_ORIGIN", "only this node's own pages may call it")


class _Upload:
    """Throws away the rest of a body that was refused early, once the refusal has been sent.

    To close on a client that is still sending would reset the connection and lose the refusal.
    Hypercorn also waits for ever if its queue of chunks is full when the response ends.
    """

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive = receive
        self._send = send
        self._has_more = True

    async def receive(self) -> Message:
        message = await self._receive()
        self._has_more = message.get("more_body", False)
        return message

    async def send(self, message: Message) -> None:
        is_last = message["type"] == "http.response.body" and not message.get("more_body")
        if not (is_last and self._has_more):
            await self._send(message)
            return
        await self._send({**message, "more_body": True})
        async with trio.open_nursery() as nursery:
            with trio.move_on_after(DISCARD_SECONDS):
                await self._discard()
            nursery.start_soon(self._discard)
            await self._send({**message, "body": b""})
            nursery.cancel_scope.cancel()

    async def _discard(self) -> None:
        while self._has_more:
            await self.receive()


def _id(given: bytes | None) -> str:
    return given.decode() if given and _ID.fullmatch(given) else ""
