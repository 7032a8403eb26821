"""Requests and answers between an ephemeral node and its peer, as JSON.

A request is `{"call": name, "with": arguments}`, and `host.py` has a method for each name. An
answer is `{"result": ...}`, or `{"error": the name of its class, "message": ...}`.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, is_dataclass
from datetime import datetime
from typing import Any

from meshnode import errors
from meshnode.base.text import describe, one_line
from meshnode.errors import InputError, MeshnodeError, PeerError
from meshnode.log.events import Event

# Makes a call by name, with keyword arguments, and returns its result.
Ask = Callable[..., Any]

_PASSED_ON = {each.__name__: each for each in (InputError, errors.NotFoundError)}


def request(call: str, **arguments: object) -> bytes:
    return _encode({"call": call, "with": arguments})


def answer(result: object) -> bytes:
    return _encode({"result": _named(result)})


def refusal(error: MeshnodeError) -> bytes:
    return _encode({"error": type(error).__name__, "message": str(error)})


def result_of(content: bytes) -> Any:
    """Raises the caller's own mistakes as they were raised at the peer."""
    match json.loads(content or b"null"):
        case {"result": result}:
            return result
        case {"error": str(name), "message": str(message)} if name in _PASSED_ON:
            raise _PASSED_ON[name](one_line(message))
        case {"message": str(message)}:
            raise PeerError(f"the peer failed: {one_line(message)}")
    raise PeerError("the peer's answer is malformed")


def events_to_json(events: Sequence[Event]) -> list[object]:
    return [(e.kind, e.at, e.subject, e.parents, (e.payload or b"").decode()) for e in events]


def _named(value: Any) -> object:
    """JSON would turn a named tuple into a list, which could never gain a field."""
    if hasattr(value, "_asdict"):
        return {name: _named(each) for name, each in value._asdict().items()}
    return [_named(each) for each in value] if isinstance(value, list | tuple) else value


def _encode(value: object) -> bytes:
    return json.dumps(value, default=_as_json, separators=(",", ":")).encode()


def _as_json(value: object) -> object:
    match value:
        case bytes():
            return value.hex()
        case datetime():
            return value.isoformat()
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    raise InputError(f"{describe(value)} is not a JSON value")
