"""Routers whose routes follow the API's conventions without saying so.

    router = routing.router("records")

    @router.delete("/records/{collection}/{key}")
    def delete_record(call: Caller, collection: str, key: str) -> Accepted:
        return call.mutate("record.delete", lambda: call.node.records.delete(collection, key))

A GET needs the scope `records:read`. Any other method needs `records:write` and an idempotency key,
and answers 202. All that is checked in this order, before the route's own parameters.

The answers of a route marked `repeatable` are kept for as long as asking again would give the same
bytes.
"""

from collections.abc import Awaitable, Callable, Coroutine
from datetime import datetime
from typing import Any, TypeVar

import trio
from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute

from meshnode.base import times
from meshnode.local.api_tokens import AREAS, TokenError
from meshnode.web import bodies
from meshnode.web.app_state import Site
from meshnode.web.calls import API, Call
from meshnode.web.idempotency import Attempt

PUBLIC = "public"  # an area that needs no token, and has no Caller
OWN = "own"  # an area that any token opens
CHANGING = frozenset(("POST", "PUT", "PATCH", "DELETE"))

_Handler = Callable[[Request], Coroutine[Any, Any, Response]]

_KEPT_BYTES = 4 << 20

_Endpoint = TypeVar("_Endpoint")
_repeatable: set[object] = set()


def router(area: str, prefix: str = API) -> APIRouter:
    assert area in (*AREAS, PUBLIC, OWN)
    return APIRouter(prefix=prefix, tags=[area], route_class=Route)


def scope_for(area: str, method: str) -> str | None:
    return f"{area}:{'write' if method in CHANGING else 'read'}" if area in AREAS else None


class Route(APIRoute):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        if CHANGING.intersection(options.get("methods") or ()):
            options["status_code"] = options.get("status_code") or 202
        super().__init__(path, endpoint, **options)

    def get_route_handler(self) -> _Handler:
        handle, area = super().get_route_handler(), str(self.tags[0])
        is_repeatable = self.endpoint in _repeatable

        async def guarded(request: Request) -> Response:
            call = request.scope["call"] = _admit(request, area)
            if is_repeatable:
                return await call.site.part(Answers).to(call, request, handle)
            if request.method not in CHANGING:
                return await handle(request)
            parsed = await bodies.read(request)
            call.attempt = Attempt.take(parsed)
            async with call.site.writers:
                response = await handle(parsed)
            if call.is_repeat:
                response.status_code = 200
            return response

        return handle if area == PUBLIC else guarded


def _admit(request: Request, area: str) -> Call:
    site: Site = request.app.state.site
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not (token := token.strip()):
        raise TokenError("send `Authorization: Bearer TOKEN`; `meshnode token` makes one")
    grant = site.verify(token)
    core, node = site.writer if request.method in CHANGING else site.reader
    call = Call(site, core, node, grant.user, grant.scopes, token, site.clock())
    if scope := scope_for(area, request.method):
        call.require(scope)
    return call


def repeatable(endpoint: _Endpoint) -> _Endpoint:
    """Marks a GET whose JSON follows from its URL, the database and `moment`, for any user."""
    _repeatable.add(endpoint)
    return endpoint


def moment(call: Call) -> datetime:
    """The end of the second in which the call came."""
    return times.to_datetime((call.at // times.SECOND + 1) * times.SECOND - 1)


class Answers:
    def __init__(self, site: Site) -> None:
        self._state: object = None
        self._kept: dict[tuple[str, bytes], bytes] = {}
        self._turn = trio.Lock()  # so that of several equal requests, only the first does the work

    async def to(
        self, call: Call, request: Request, handle: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        if self._state != (state := (call.site.version(), call.at // times.SECOND)):
            self._state, self._kept = state, {}
        kept, url = self._kept, (request.scope["path"], request.scope["query_string"])
        if url not in kept:
            async with self._turn:
                if url not in kept:
                    response = await handle(request)
                    if len(response.body) + sum(map(len, kept.values())) <= _KEPT_BYTES:
                        kept[url] = bytes(response.body)
                    return response
        return Response(kept[url], media_type="application/json")
