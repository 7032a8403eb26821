"""Reads a request's body, within bounds, as JSON that the log could store."""

import json
from typing import Any

import trio
from starlette.requests import Request

from meshnode.errors import InputError
from meshnode.log.events import MAX_NESTING, encode_payload
from meshnode.web.errors import RequestError

MAX_BYTES = 2 << 20
MAX_SECONDS = 60

_INLINE_BYTES = 16 << 10  # a longer body is parsed off the event loop
_MAX_DIGITS = 20


class ParsedRequest(Request):
    """A request whose body has been read. It is JSON, whatever its Content-Type said."""

    def __init__(self, request: Request, content: bytes, value: Any) -> None:
        others = [each for each in request.scope["headers"] if each[0] != b"content-type"]
        request.scope["headers"] = [*others, (b"content-type", b"application/json")]
        super().__init__(request.scope, request.receive)
        self.content = content
        self.value = value

    async def body(self) -> bytes:
        return self.content

    async def json(self) -> Any:
        return self.value


async def read(request: Request) -> ParsedRequest:
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and (len(declared) > _MAX_DIGITS or int(declared) > MAX_BYTES):
        raise _too_large()
    content = bytearray()
    with trio.move_on_after(MAX_SECONDS) as waiting:
        async for chunk in request.stream():
            content += chunk
            if len(content) > MAX_BYTES:
                raise _too_large()
    if waiting.cancelled_caught:
        raise RequestError(408, "REQUEST_TIMEOUT", f"the body took more than {MAX_SECONDS} s")
    if len(content) > _INLINE_BYTES:
        return ParsedRequest(request, bytes(content), await trio.to_thread.run_sync(parse, content))
    return ParsedRequest(request, bytes(content), parse(content) if content else None)


def parse(content: bytes | bytearray | str) -> Any:
    try:
        value = json.loads(content, parse_int=_whole)
        encode_payload(value)  # refuses NaN, infinity, lone surrogates and deep nesting
    except RecursionError:
        reason = f"the value is nested more than {MAX_NESTING} levels deep"
    except InputError as error:
        reason = str(error)
    except json.JSONDecodeError as error:
        reason = f"{error.msg.removesuffix(' at')} at line {error.lineno}, column {error.colno}"
    except UnicodeDecodeError:
        reason = "it is not UTF-8"
    else:
        return value
    raise RequestError(400, "MALFORMED_JSON", f"the body is not usable JSON: {reason}")


def _whole(digits: str) -> int:
    if len(digits) > _MAX_DIGITS or not -(1 << 63) <= (number := int(digits)) < 1 << 63:
        raise InputError("a whole number takes more than 64 bits; send it as text")
    return number


def _too_large() -> RequestError:
    return RequestError(413, "BODY_TOO_LARGE", f"a body takes up to {MAX_BYTES:,} bytes; split it")
