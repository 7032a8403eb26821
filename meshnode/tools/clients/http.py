"""Calls an HTTP API. Input fills in a request, but cannot steer it to another place."""

import re
from base64 import b64encode
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote, unquote, urlencode

from pydantic import AfterValidator, BeforeValidator, model_validator

from meshnode.errors import InputError
from meshnode.tools import egress
from meshnode.tools.clients import Call, Reply, requests
from meshnode.tools.clients.fields import Fields, JsonTemplate, Name, TextTemplate, Url
from meshnode.tools.clients.replies import Mask, content_of, failure_of
from meshnode.tools.expressions import as_text, fill, split
from meshnode.tools.failures import Cause, ToolError

_FORM = "application/x-www-form-urlencoded"


def _check_headers(headers: dict[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        egress.check_header(name, value)
        if name.lower() == "authorization" and "{{" not in value:
            raise InputError("whoever sees this could read Authorization; keep it in a secret")
    return headers


def _check_path(path: str) -> str:
    plain = "x".join(split(path)[::2])
    if "://" in plain or re.search("[?#]", plain):
        raise InputError("give the path alone; the host is in baseUrl, and parameters in query")
    _check_descends(plain)
    return path if not path or path.startswith("/") else f"/{path}"


def _check_descends(path: str) -> None:
    """Refuses a path that could climb out of the base URL.

    It decodes the path twice, since a server may do that before it tidies it, and so may a proxy.
    """
    for segment in re.split(r"[/\\]", unquote(unquote(path))):
        if segment.partition(";")[0].strip() in (".", ".."):
            raise InputError("the path may not have . or .. as a part")


class Auth(Fields):
    type: Literal["bearer", "header", "query", "basic"]
    name: Name | None = None
    prefix: str | None = None
    username: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        takes = {"header": ("name", "prefix"), "query": ("name",), "basic": ("username",)}
        for field in self.written().keys() - {"type", *takes.get(self.type, ())}:
            raise InputError(f"the type {self.type} takes no {field}")
        if self.type in ("header", "query") and not self.name:
            raise InputError(f"the type {self.type} needs a name")
        if self.type == "header":
            egress.check_header(self.name or "", self.prefix or "")
        return self


class Config(Fields):
    base_url: Url
    headers: Annotated[dict[str, str], AfterValidator(_check_headers)] | None = None
    auth: Auth | None = None


class Operation(Fields):
    method: Annotated[
        Literal["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"],
        BeforeValidator(lambda method: method.upper() if isinstance(method, str) else method),
    ] = "GET"
    path: Annotated[TextTemplate, AfterValidator(_check_path)] = ""
    query: dict[str, JsonTemplate] | None = None
    headers: Annotated[dict[str, TextTemplate], AfterValidator(_check_headers)] | None = None
    body: JsonTemplate = None


async def call(config: Config, operation: Operation, call: Call) -> Reply:
    names = {"input": call.input}
    path = quote(fill(operation.path, names, _in_path), safe="/%:@!$&'()*+,;=")
    _check_descends(path)
    query = fill(operation.query or {}, names)
    headers = {"accept": "application/json, */*;q=0.8"}
    for given in (config.headers or {}, fill(operation.headers or {}, names)):
        headers |= {name.lower(): as_text(each) for name, each in given.items() if each is not None}
    headers |= requests.tracing(call) | {"idempotency-key": requests.as_token(call.idempotency_key)}
    content = b""
    if (body := fill(operation.body, names)) is not None:
        content = _content(body, headers.setdefault("content-type", "application/json"))
    mask = _authenticate(config.auth, call, headers, query)
    url = requests.beneath(config.base_url, path, _pairs(query))
    response = await egress.send(
        operation.method, url, headers=headers, content=content, allowed=call.settings.destinations
    )
    if failure := failure_of(response, mask):
        raise failure
    return Reply(mask(content_of(response)))


def _in_path(text: str) -> str:
    if not text:  # /users/ is not one of /users/{id}
        raise ToolError(Cause.INVALID_INPUT, "a value in the path is empty", "correct the input")
    return quote(text, safe="")


def _pairs(values: Mapping[str, Any]) -> str:
    """Encodes a query or a form. A list repeats its name, and null leaves it out."""
    pairs = [
        (name, as_text(each))
        for name, value in values.items()
        for each in (value if isinstance(value, list) else [value])
        if each is not None
    ]
    return urlencode(pairs, quote_via=quote)


def _content(body: Any, content_type: str) -> bytes:
    if "json" in content_type.lower():
        return requests.encoded(body)
    if not content_type.lower().startswith(_FORM):
        return as_text(body).encode()
    if not isinstance(body, dict):
        raise InputError("the body of a form must be an object")
    return _pairs(body).encode()


def _authenticate(
    auth: Auth | None, call: Call, headers: dict[str, str], query: dict[str, Any]
) -> Mask:
    """Adds the secret to the request, and returns the mask for each form that it was sent in."""
    key = requests.key_of(call)
    match auth:
        case Auth() if not key:
            reason = "the service has `auth`, but no secret"
            raise ToolError(Cause.UNAUTHORIZED, reason, "its owner should give it a secret")
        case Auth(type="header", name=str(name)):
            headers[name.lower()] = f"{auth.prefix or ''}{key}"
        case Auth(type="query", name=str(name)):
            query[name] = key
        case Auth(type="basic"):
            alone = key if ":" in key else f"{key}:"
            pair = f"{auth.username}:{key}" if auth.username else alone
            credentials = b64encode(pair.encode()).decode()
            headers["authorization"] = f"Basic {credentials}"
            return Mask(key, credentials, pair.partition(":")[2])
        case _:
            headers |= requests.bearer(call)
    return Mask(key)
