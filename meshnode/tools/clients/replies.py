"""Reads what a service answered, and keeps the secret out of what is passed on."""

import codecs
import html
import json
import re
import time
from base64 import b64encode
from collections.abc import Iterable
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from typing import Any
from urllib.parse import quote, quote_plus

from pydantic_core import from_json

from meshnode.base.text import clip, one_line
from meshnode.tools.egress import Response
from meshnode.tools.expressions import as_text
from meshnode.tools.failures import Cause, ToolError

MASK = "[secret]"
MAX_RETRY_AFTER_SECONDS = 3600

_MAX_QUOTE_LENGTH = 500
_ADVICE = {
    Cause.UNAUTHORIZED: "the service's owner should check or rotate its secret",
    Cause.RATE_LIMITED: "retry later, or call it less often",
    Cause.TIMEOUT: "retry later",
    Cause.UNAVAILABLE: "retry later",
    Cause.REJECTED: "check the input, the tool's operation and the service's URL",
}


class Mask:
    """Hides secrets as they were sent, and as a service is likely to quote them."""

    def __init__(self, *secrets: str | None) -> None:
        plain = [secret.strip() for secret in secrets if secret and secret.strip()]
        spellings = {spelling for secret in plain for spelling in _spellings(secret)}
        longest_first = sorted(spellings, key=len, reverse=True)
        self._pattern = re.compile("|".join(map(re.escape, longest_first)) or "(?!)")

    def __call__(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._pattern.sub(MASK, value)
        if isinstance(value, dict):
            return {self(key): self(each) for key, each in value.items()}
        return [self(each) for each in value] if isinstance(value, list) else value

    def excerpt(self, value: Any) -> str:
        """Returns a value as one short, masked line.

        It masks first, since clipping could leave a part of the secret that nothing would match.
        """
        text = as_text(self(value)).strip()
        return clip(one_line(text[: 4 * _MAX_QUOTE_LENGTH]), _MAX_QUOTE_LENGTH)


def _spellings(secret: str) -> Iterable[str]:
    yield from (secret, quote(secret), quote(secret, safe=""), quote_plus(secret))
    yield from (html.escape(secret), b64encode(secret.encode()).decode())
    yield from (json.dumps(secret)[1:-1], json.dumps(secret)[1:-1].replace("/", "\\/"))
    yield secret.encode().decode("latin-1")  # as servers read a header


def content_of(response: Response) -> Any:
    """Returns a response's body: parsed if it is JSON, None if it is empty, or else as text."""
    if not response.body:
        return None
    content_type = response.headers.get("content-type", "").lower()
    text = _decoded(response.body, content_type)
    if "json" in content_type or text.lstrip().startswith(("{", "[")):
        with suppress(ValueError):
            value = from_json(text, allow_inf_nan=False)
            json.dumps(value, allow_nan=False)  # 1e999 parses, to infinity
            return value
    return text


def _decoded(body: bytes, content_type: str) -> str:
    declared = re.search(r"""charset\s*=\s*["']?([\w.:-]+)""", content_type)
    is_wide = body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    charset = declared[1] if declared else "utf-16" if is_wide else "utf-8"
    text = None
    with suppress(LookupError, ValueError):
        if codecs.lookup(charset).name != "punycode":  # which is no charset, and quadratic
            text = body.decode(charset, "replace").encode(errors="replace").decode()
    return (text or body.decode(errors="replace")).removeprefix("\ufeff")


def failure_of(response: Response, mask: Mask) -> ToolError | None:
    """Returns the error that a response's status stands for, or None for a success."""
    status = response.status
    if 200 <= status < 300:
        return None
    if status < 400:
        location = mask.excerpt(response.headers.get("location", "")).partition("?")[0]
        reason = f"the service answered {status}, a redirect to {location or 'nowhere'}"
        return ToolError(Cause.REJECTED, reason, "redirects are not followed, so use the final URL")
    said = mask.excerpt(message_in(content_of(response)))
    reason = f"the service answered {status}{': ' if said else ''}{said}"
    cause = _cause(status)
    return ToolError(cause, reason, _ADVICE[cause], retry_after(response))


def message_in(content: Any) -> Any:
    """Returns the message in an error's body, if it has the usual shape, or else all of it."""
    match content:
        case {"error": {"message": str(message)}}:
            return message
    return "" if content is None else content


def _cause(status: int) -> Cause:
    match status:
        case 401 | 403:
            return Cause.UNAUTHORIZED
        case 429:
            return Cause.RATE_LIMITED
        case 408 | 504:
            return Cause.TIMEOUT
    return Cause.UNAVAILABLE if status >= 500 and status not in (501, 505) else Cause.REJECTED


def retry_after(response: Response) -> float:
    """Returns the seconds to wait by the Retry-After header, which has seconds or a date."""
    text, seconds = response.headers.get("retry-after", "").strip(), 0.0
    with suppress(ValueError, OverflowError):
        if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
            seconds = float(text)
        elif moment := parsedate_tz(text):
            seconds = mktime_tz(moment) - time.time()
    return max(0, min(seconds, MAX_RETRY_AFTER_SECONDS))
