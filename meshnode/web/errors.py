"""The one envelope of every error, and the status of each kind."""

import logging
import traceback
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse

from meshnode import errors
from meshnode.base import times
from meshnode.base.text import clip, one_line
from meshnode.local.api_tokens import TokenError
from meshnode.team.users import current_trace
from meshnode.web.models import Model

RETRY_SECONDS = 1

_MAX_MESSAGE_LENGTH = 2000
_MAX_FIELD_LENGTH = 200
_KINDS: tuple[tuple[type[Exception], int, str], ...] = (  # the first that fits
    (TokenError, 401, "UNAUTHORIZED"),
    (errors.ForbiddenError, 403, "FORBIDDEN"),
    (errors.MembershipError, 403, "FORBIDDEN"),
    (errors.NotFoundError, 404, "NOT_FOUND"),
    (errors.ConflictError, 409, "CONFLICT"),
    (errors.StorageError, 503, "STORAGE_UNAVAILABLE"),
    (errors.PeerError, 503, "PEER_UNAVAILABLE"),
    (errors.MeshnodeError, 422, "INVALID_INPUT"),
)
# Pydantic's own words for these quote the input.
_WITHOUT_INPUT = {
    "union_tag_invalid": "{discriminator} should be one of {expected_tags}",
    "uuid_parsing": "Input should be a UUID",
    "value_error": "Input is not valid",
    "assertion_error": "Input is not valid",
}

logger = logging.getLogger("meshnode")


class RequestError(errors.MeshnodeError):
    """A refusal that only HTTP has."""

    def __init__(self, status: int, code: str, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.field = field


class Details(Model):
    retryable: bool
    retry_after: int | None = None
    field: str | None = None
    rule: str | None = None


class Error(Model):
    code: str
    message: str
    correlation_id: str | None
    timestamp: str
    details: Details


class Envelope(Model):
    error: Error


def response_to(error: Exception, now: int) -> JSONResponse:
    known = _explained(error)
    is_retryable = known.status >= 500 or known.status in (408, 429)
    details = Details(
        retryable=is_retryable,
        retry_after=RETRY_SECONDS if is_retryable else None,
        field=known.field,
        rule=getattr(error, "rule", None) or None,
    )
    content = Error(
        code=known.code,
        message=clip(one_line(str(known)), _MAX_MESSAGE_LENGTH),
        correlation_id=current_trace().correlation_id,
        timestamp=times.format_time(now),
        details=details,
    )
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if is_retryable:
        headers["Retry-After"] = str(RETRY_SECONDS)
    if known.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    return JSONResponse({"error": content.model_dump(exclude_none=True)}, known.status, headers)


def log_bug(error: Exception) -> None:
    """Logs where an exception came from, and not its text, which may quote a secret."""
    frames = traceback.extract_tb(error.__traceback__)[-6:]
    places = " < ".join(f"{each.filename}:{each.lineno}" for each in reversed(frames))
    request = current_trace().request_id
    logger.error("request %s failed with %s at %s", request, type(error).__name__, places)
    logger.debug("in full", exc_info=error)


def _explained(error: Exception) -> RequestError:
    if isinstance(error, RequestError):
        return error
    if isinstance(error, RequestValidationError):
        return _invalid(error.errors()[0])
    if isinstance(error, HTTPException):
        advice = "; /openapi.json lists what there is" if error.status_code in (404, 405) else ""
        code = HTTPStatus(error.status_code).name
        return RequestError(error.status_code, code, f"{error.detail}{advice}")
    for kind, status, code in _KINDS:
        if isinstance(error, kind):
            return RequestError(status, code, str(error), getattr(error, "field", None) or None)
    log_bug(error)
    return RequestError(500, "INTERNAL_ERROR", "the node met a bug; its daemon.log says where")


def _invalid(problem: Mapping[str, Any]) -> RequestError:
    source, *path = problem["loc"]
    field = clip(one_line(".".join(map(str, path)) or source), _MAX_FIELD_LENGTH)
    context, reason = problem.get("ctx", {}), problem["msg"]
    if isinstance(context.get("error"), errors.InputError):  # from a validator of ours
        reason = str(context["error"])
    elif problem["type"] in _WITHOUT_INPUT:
        reason = _WITHOUT_INPUT[problem["type"]].format_map(context)
    return RequestError(422, "INVALID_INPUT", f"{field}: {reason}", field)
