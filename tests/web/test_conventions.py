"""What every route has in common: ids, errors, bodies and pages."""

import json
import logging
import re
from typing import Annotated, Literal

import pytest
from pydantic import Field

from meshnode import errors
from meshnode.web import app, bodies, routing
from meshnode.web.calls import Caller
from meshnode.web.models import Accepted, Input

SECRET = "hunter2-" + "z" * 12


class Cat(Input):
    kind: Literal["cat"]
    life_count: int


class Dog(Input):
    kind: Literal["dog"]


@pytest.fixture
def raising(monkeypatch, client_of, node):
    """A client of an app with a route that raises what it is given."""
    router, planted = routing.router("records"), []

    @router.get("/raise")
    def fail(call: Caller) -> None:
        raise planted[-1]

    @router.post("/pets")
    def add(call: Caller, pet: Annotated[Cat | Dog, Field(discriminator="kind")]) -> Accepted:
        return call.mutate("pet.add", lambda: None)

    monkeypatch.setattr(app, "ROUTERS", [router])
    client = client_of(node)
    client.fail_with = lambda error: planted.append(error) or client.get("raise")
    return client


@pytest.mark.parametrize(
    ("kind", "status", "code"),
    [
        (errors.InputError, 422, "INVALID_INPUT"),
        (errors.NotFoundError, 404, "NOT_FOUND"),
        (errors.ForbiddenError, 403, "FORBIDDEN"),
        (errors.MembershipError, 403, "FORBIDDEN"),
        (errors.ConflictError, 409, "CONFLICT"),
        (errors.StorageError, 503, "STORAGE_UNAVAILABLE"),
    ],
)
def test_each_kind_of_error_has_its_status_and_the_envelope(raising, kind, status, code):
    error = kind("the cause")
    error.rule, error.field = "BR-X-001", "name"
    response = raising.fail_with(error)
    found = response.json()["error"]
    assert (response.status_code, found["code"], found["message"]) == (status, code, "the cause")
    assert found["correlationId"] == response.headers["X-Correlation-ID"]
    assert re.fullmatch(r"\d{4}-.*Z", found["timestamp"])
    retry = {"retryable": True, "retryAfter": 1} if status == 503 else {"retryable": False}
    assert found["details"] == {"rule": "BR-X-001", "field": "name", **retry}


def test_a_bug_is_a_500_whose_text_is_neither_sent_nor_logged(raising, caplog):
    caplog.set_level(logging.INFO, "meshnode")
    response = raising.fail_with(KeyError(SECRET))
    assert (response.status_code, response.json()["error"]["code"]) == (500, "INTERNAL_ERROR")
    assert SECRET not in response.text + caplog.text
    assert f"{response.headers['X-Request-ID']} failed with KeyError" in caplog.text


@pytest.mark.parametrize(
    "body",
    [{"kind": SECRET}, {"kind": "cat", "lifeCount": SECRET}, {"kind": "dog", "x": SECRET}, SECRET],
)
def test_a_validation_error_does_not_repeat_the_input(raising, body):
    response = raising.post("pets", body)
    assert response.status_code == 422
    assert SECRET not in response.text


def test_an_unknown_path_or_method_has_the_envelope_too(api):
    assert api.get("nothing").json()["error"]["code"] == "NOT_FOUND"
    response = api.patch("records/notes/a")
    assert (response.status_code, response.json()["error"]["code"]) == (405, "METHOD_NOT_ALLOWED")
    assert response.headers["Allow"] == "DELETE, GET, PUT"


def test_ids_are_echoed_and_reach_the_operation(api):
    ids = {"X-Request-ID": "r-1", "X-Correlation-ID": "c-1"}
    response = api.put("records/notes/a", {"fields": {"n": 1}}, headers=ids)
    assert {name: response.headers[name] for name in ids} == ids
    assert float(response.headers["X-Response-Time"]) > 0
    operation = api.read(response.json()["statusUrl"])
    assert (operation["requestId"], operation["correlationId"]) == ("r-1", "c-1")


@pytest.mark.parametrize("given", ["", "a b", "<b>", "x" * 129])
def test_an_unfit_id_is_replaced(api, given):
    headers = api.get("status", headers={"X-Request-ID": given}).headers
    assert re.fullmatch("[0-9a-f-]{36}", headers["X-Request-ID"])
    assert headers["X-Correlation-ID"] == headers["X-Request-ID"]


def test_an_observer_hears_templates_and_never_the_clients_text(api):
    heard = []
    api.site.observers.append(lambda *figures: heard.append(figures[:3]))
    api.get("records/notes/a")
    api.request("BREW", "/coffee")
    assert heard == [
        ("/api/v1/records/{collection}/{key}", "GET", 404),
        ("unmatched", "OTHER", 404),
    ]


@pytest.mark.parametrize(
    "value",
    [b"{", b"NaN", b"1e999", b"9" * 20, b"9" * 9999, b'"\\ud800"', b'"\xff"']
    + [b"[" * depth + b"]" * depth for depth in (40, 500_000)],
    ids=lambda value: f"{value[:8]}-{len(value)}",
)
def test_json_that_could_not_be_stored_is_a_400(api, node, value):
    response = api.put("records/notes/a", content=b'{"fields": {"n": %s}}' % value)
    assert (response.status_code, response.json()["error"]["code"]) == (400, "MALFORMED_JSON")
    assert node.records.get("notes", "a") is None


def test_an_oversized_body_is_a_413(api):
    assert api.post("occurrences", content=b" " * (bodies.MAX_BYTES + 1)).status_code == 413


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_body_is_json_whatever_its_content_type_says(api, node, encoding):
    content = json.dumps({"fields": {"n": "é"}}, ensure_ascii=False).encode(encoding)
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert api.put("records/notes/a", content=content, headers=form).status_code == 202
    assert node.records.get("notes", "a").fields == {"n": "é"}


def test_pages_cover_a_list_once(api, node):
    for number in range(5):
        node.records.put(f"c{number}", "a", {"n": 1})
    pages = [api.read("records", page=page, limit=2, sortOrder="desc") for page in (1, 2, 3, 4)]
    assert [each["name"] for page in pages for each in page["data"]] == [
        f"c{number}" for number in (4, 3, 2, 1, 0)
    ]
    usual = {"limit": 2, "total": 5, "totalPages": 3}
    assert pages[0]["pagination"] == {"page": 1, "hasNext": True, "hasPrev": False, **usual}
    assert pages[2]["pagination"] == {"page": 3, "hasNext": False, "hasPrev": True, **usual}


@pytest.mark.parametrize(
    "query", [{"page": 0}, {"page": 10**30}, {"limit": 101}, {"sortBy": "x"}, {"sortOrder": "up"}]
)
def test_a_wrong_page_names_its_parameter(api, query):
    response = api.get("records", **query)
    assert (response.status_code, [response.json()["error"]["details"]["field"]]) == (422, [*query])


def test_the_document_refers_only_to_what_it_has_and_no_page_is_served(api):
    document = api.read("/openapi.json")
    wanted = set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(document)))
    assert wanted <= document["components"]["schemas"].keys()
    put = document["paths"]["/api/v1/records/{collection}/{key}"]["put"]
    assert put["responses"].keys() == {"200", "202", "default"}
    assert put["security"] == [{"bearer": ["records:write"]}]
    assert [api.get(path).status_code for path in ("/docs", "/redoc")] == [404, 404]
