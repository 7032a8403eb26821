"""Keeps the answers of a route for as long as asking again would give the same bytes."""

from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import TypeVar

import trio
from fastapi import Request, Response

from meshnode.base import times
from meshnode.web.app_state import Site
from meshnode.web.calls import Call

_KEPT_BYTES = 4 << 20

_Endpoint = TypeVar("_Endpoint")
_repeatable: set[object] = set()


def repeatable(endpoint: _Endpoint) -> _Endpoint:
    """Marks a GET whose JSON follows from its URL, the database and `moment`, for any user."""
    _repeatable.add(endpoint)
    return endpoint


def is_repeatable(endpoint: object) -> bool:
    return endpoint in _repeatable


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
