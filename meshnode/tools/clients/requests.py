"""The parts of a request that the clients over HTTP share."""

import json
from typing import Any
from urllib.parse import quote, urlsplit

from meshnode.tools.clients import Call


def beneath(base_url: str, path: str, query: str = "") -> str:
    """Returns the base URL with a path and a query added to its own."""
    base = urlsplit(base_url)
    joined = base.path.rstrip("/") + path if path else base.path
    return base._replace(path=joined, query="&".join(filter(None, (base.query, query)))).geturl()


def encoded(value: Any) -> bytes:
    return json.dumps(value, ensure_ascii=False, allow_nan=False).encode()


def key_of(call: Call) -> str:
    """Returns the call's secret, without the line end that it may have been pasted with."""
    return (call.secret or "").strip()


def bearer(call: Call) -> dict[str, str]:
    return {"authorization": f"Bearer {key_of(call)}"} if key_of(call) else {}


def tracing(call: Call) -> dict[str, str]:
    return {"x-correlation-id": as_token(call.correlation_id)} if call.correlation_id else {}


def as_token(text: str) -> str:
    """Percent-encodes text, so that it is safe as a header's value."""
    return quote(text, safe="/:@=+,#")
