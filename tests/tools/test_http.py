import subprocess
import sys
import time
from base64 import b64encode
from email.utils import formatdate

import pytest

from meshnode.errors import InputError
from meshnode.tools.clients import check_config, check_operation
from meshnode.tools.failures import Cause, ToolError
from tests.support.services import STALL, Answer, HttpService, call_service, cancel_when

SECRET = "s3cr/et+kéy"


@pytest.fixture
def service():
    with HttpService() as started:
        yield started


async def call(service, operation=None, input=None, secret=None, **config):
    config = {"baseUrl": f"{service.url}/api/"} | config
    options = {"secret": secret, "destinations": (service.address,)}
    return (await call_service("http", config, operation or {}, input, **options)).output


async def failure(*arguments, **options):
    with pytest.raises(ToolError) as raised:
        await call(*arguments, **options)
    return raised.value


async def test_input_fills_each_part_of_a_request(service):
    service.script(Answer({"id": 7}, 201))
    operation = {
        "method": "post",
        "path": "cities/{{ input.city }}/days",
        "query": {"q": "{{ input.city }}", "n": "{{ input.n }}", "no": "{{ get(input, 'no') }}"},
        "headers": {"X-Count": "{{ len(input.n) }}", "X-Team": "Å"},
        "body": {"n": "{{ input.n }}", "text": 'in "{{ input.city }}"', "none": None},
    }
    input = {"city": "Å b/c?d=e&f#@", "n": [1, True]}
    config = {"baseUrl": f"{service.url}/api?v=2", "headers": {"x-team": "a", "X-App": "b"}}
    assert await call(service, operation, input, **config) == {"id": 7}
    (sent,) = service.requests
    assert (sent.method, sent.path) == ("POST", "/api/cities/%C3%85%20b%2Fc%3Fd%3De%26f%23%40/days")
    assert sent.query == {"v": ["2"], "q": [input["city"]], "n": ["1", "true"]}
    assert sent.json == {"n": [1, True], "text": f'in "{input["city"]}"', "none": None}
    names = ("x-count", "x-app", "idempotency-key", "x-correlation-id", "authorization")
    assert [sent.headers[name] for name in names] == ["2", "b", "key-1", "trace-1", None]
    assert sent.headers.get_all("x-team") == ["Å".encode().decode("latin-1")]


@pytest.mark.parametrize(
    ("kind", "body", "content"),
    [
        ("application/x-www-form-urlencoded", {"a": "{{ input.x }}"}, b"a=1%262"),
        ("text/plain", "is {{ input.x }}", b"is 1&2"),
        ("application/json", "is {{ input.x }}", b'"is 1&2"'),
    ],
)
async def test_a_body_is_written_as_its_type_says(service, kind, body, content):
    operation = {"method": "PUT", "headers": {"Content-Type": kind}, "body": body}
    await call(service, operation, {"x": "1&2"})
    assert service.requests[0].body == content


@pytest.mark.parametrize(
    "value", ["..", ".", "../admin", "a\\..\\b", "%2e%2e", "..;", "", "\ud800"], ids=ascii
)
async def test_input_cannot_climb_out_of_the_path(service, value):
    error = await failure(service, {"path": "/users/{{ input.id }}"}, {"id": value})
    assert (error.cause, service.requests) == (Cause.INVALID_INPUT, [])


async def test_input_cannot_change_the_host_or_split_a_header(service):
    await call(service, {"path": "{{ input.x }}"}, {"x": "//@b.test"}, baseUrl=service.url)
    error = await failure(service, {"headers": {"A": "{{ input.x }}"}}, {"x": "a\r\nB: c"})
    assert error.cause is Cause.INVALID_INPUT
    assert [each.path for each in service.requests] == ["/%2F%2F%40b.test"]


@pytest.mark.parametrize(
    ("auth", "place", "sent"),
    [
        (None, "authorization", "Bearer {}"),
        ({"type": "header", "name": "X-Key", "prefix": "Token "}, "x-key", "Token {}"),
        ({"type": "basic", "username": "me"}, "authorization", "Basic {}"),
        ({"type": "query", "name": "key"}, "key", "{}"),
    ],
)
async def test_the_secret_goes_where_auth_says_and_does_not_come_back(service, auth, place, sent):
    output = await call(service, secret=f"{SECRET}\n", auth=auth)
    (request,) = service.requests
    key = b64encode(f"me:{SECRET}".encode()).decode() if "Basic" in sent else SECRET
    if place == "key":
        assert (request.query[place], output["query"][place]) == ([key], ["[secret]"])
    else:
        assert request.headers[place].encode("latin-1").decode() == sent.format(key)
        assert output["headers"][place] == sent.format("[secret]")


async def test_a_clipped_error_has_no_part_of_the_secret(service):
    for padding in range(484, 500, 3):
        service.script(Answer("x" * padding + SECRET + "y" * 999, 400))
        error = await failure(service, secret=SECRET)
        assert "xs" not in error.reason
        assert len(error.reason) < 600


@pytest.mark.parametrize(
    ("body", "kind", "output"),
    [
        (b"42", "application/problem+json", 42),
        (b"42", "text/plain", "42"),
        (b'\xef\xbb\xbf{"a": 1}', "text/plain", {"a": 1}),
        ("Å€".encode("cp1252"), 'text/plain; charset="Windows-1252"', "Å€"),
        ("Å".encode("utf-16"), "text/plain", "Å"),
        (b"a\xff", "text/plain; charset=hex", "a\ufffd"),
        (b"[NaN]", "application/json", "[NaN]"),
        (b"[1e999]", "application/json", "[1e999]"),
        (b'"\\ud800"', "application/json", '"\\ud800"'),
        pytest.param(b"[" * 9999, "application/json", "[" * 9999, id="deep"),
        (b"", "application/json", None),
    ],
)
async def test_the_output_is_json_or_else_text(service, body, kind, output):
    service.script(Answer(body, headers={"Content-Type": kind}))
    assert await call(service) == output


async def test_each_status_has_its_cause(service):
    causes = {302: Cause.REJECTED, 404: Cause.REJECTED, 501: Cause.REJECTED, 504: Cause.TIMEOUT}
    causes |= {401: Cause.UNAUTHORIZED, 403: Cause.UNAUTHORIZED, 429: Cause.RATE_LIMITED}
    for status, cause in (causes | {500: Cause.UNAVAILABLE, 503: Cause.UNAVAILABLE}).items():
        service.script(Answer({"detail": "Why"}, status, {"Location": "/Why"}))
        error = await failure(service)
        assert error.cause is cause
        assert f"answered {status}" in error.reason
        assert "Why" in error.reason


async def test_retry_after_is_seconds_or_a_date(service):
    later = formatdate(time.time() + 1000, usegmt=True)
    for header, seconds in {"7": 7, later: 1000, "nan": 0, "-1": 0, "9" * 400: 3600}.items():
        service.script(Answer(status=429, headers={"Retry-After": header}))
        assert (await failure(service)).retry_after == pytest.approx(seconds, rel=0.1)


async def test_a_stalled_call_can_be_cancelled(service):
    service.script(STALL)
    await cancel_when(lambda: service.requests, call, service)
    assert (await call(service))["path"] == "/api/"


async def test_nothing_is_sent_without_leave_or_without_the_secret(service):
    with pytest.raises(ToolError, match=r"^NotAllowed"):
        await call_service("http", {"baseUrl": service.url}, {})
    assert (await failure(service, auth={"type": "bearer"})).cause is Cause.UNAUTHORIZED
    assert service.requests == []


@pytest.mark.parametrize(
    ("check", "values", "message"),
    [
        (check_config, {}, "config.baseUrl: it is required"),
        (check_config, {"base_url": "http://a.test"}, "config.base_url: there is no such field"),
        (check_config, {"baseUrl": "a.test"}, "config.baseUrl: the URL must start with"),
        (check_config, {"baseUrl": "http://a.test", "auth": {"type": "query"}}, "needs a name"),
        (check_config, [], "config must be an object"),
        (check_operation, {"headers": {"Authorization": "Bearer a"}}, "keep it in a secret"),
        (check_operation, {"headers": {"Host": "b.test"}}, "operation.headers: the header Host"),
        (check_operation, {"method": "CONNECT"}, "operation.method: should be 'GET'"),
        (check_operation, {"path": "http://b.test/"}, "operation.path: give the path alone"),
        (check_operation, {"path": "/../b"}, "operation.path: the path may not"),
        (check_operation, {"body": ["{{ steps.a }}"]}, "operation.body: .* only `input`"),
        (check_operation, {"query": {"a": "{{ 1 + }}"}}, "operation.query.a: .* not a valid"),
    ],
)
def test_a_mistake_is_refused_with_its_field(check, values, message):
    with pytest.raises(InputError, match=message):
        check("http", values)


def test_an_operation_is_normalised():
    given = {"method": "put", "path": "a", "query": None, "body": {"b": None}}
    assert check_operation("http", given) == {"method": "PUT", "path": "/a", "body": {"b": None}}


def test_a_client_loads_when_it_is_used():
    code = """
import sys
from meshnode.tools import clients
assert not {"httpx", "pydantic", "trio"} & sys.modules.keys()
clients.check_config("mcp", {"command": "a"})
assert "mcp" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
