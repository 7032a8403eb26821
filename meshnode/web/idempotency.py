"""Idempotency keys: for a day, a user's key stands for one request and its first response."""

import hmac
import re
import sqlite3
from typing import Any, NamedTuple

from meshnode.local import responses
from meshnode.log.events import encode_payload
from meshnode.web.bodies import ParsedRequest
from meshnode.web.errors import RequestError

HEADER = "Idempotency-Key"
PATTERN = "^[ -~]{1,255}$"

_IN_BODY = "idempotencyKey"


class Attempt(NamedTuple):
    key: str
    request: tuple[str, object]  # what a repeat has in common with the first: address and body

    @classmethod
    def take(cls, request: ParsedRequest) -> "Attempt":
        """Reads a request's key, and takes it out of the body so that no route has to expect it."""
        in_body = request.value.pop(_IN_BODY, None) if isinstance(request.value, dict) else None
        key = request.headers.get(HEADER) or in_body
        if not isinstance(key, str) or not re.fullmatch(PATTERN, key):
            advice = f"a change needs an {HEADER} header, such as a UUID: 1 to 255 ASCII characters"
            raise RequestError(400, "IDEMPOTENCY_KEY_REQUIRED", advice, HEADER)
        query = request.scope["query_string"].decode("latin-1")
        body = {} if request.value is None else request.value
        return cls(key, (f"{request.method} {request.scope['path']!a} {query}", body))

    def digest(self, secret: bytes) -> bytes:
        """Returns a keyed hash of the request. A plain one would let a reader guess its secrets."""
        return hmac.digest(secret, b"\0".join(map(encode_payload, self.request)), "sha256")


def recall(db: sqlite3.Connection, user: str, key: str, digest: bytes, now: int) -> Any:
    """Returns the first response under a key, or None. Raises if that was to another request."""
    if (first := responses.recall(db, user, key, now)) is None:
        return None
    if not hmac.compare_digest(first[0], digest):
        advice = f"this {HEADER} was used for another request; give each change a key of its own"
        raise RequestError(422, "IDEMPOTENCY_KEY_REUSED", advice, HEADER)
    return first[1]
