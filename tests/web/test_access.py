import json
import re

import jwt
import pytest

from meshnode.base import times
from meshnode.local import api_tokens
from meshnode.web import app


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def routes():
    for router in app.ROUTERS:
        for route in router.routes:
            yield from ((method, re.sub("{.*?}", "x", route.path)) for method in route.methods)


def test_every_route_but_the_health_probes_and_the_dashboard_needs_a_token(api):
    statuses = {
        (method, path): api.http.request(method, path).status_code for method, path in routes()
    }
    is_open = {path for (_, path), status in statuses.items() if status != 401}
    assert is_open == {"/", "/dashboard/x", "/health", "/health/live", "/health/ready"}
    assert api.http.get("/api/v1/status").headers["WWW-Authenticate"] == "Bearer"


def test_a_token_that_only_reads_changes_nothing_anywhere(client_of, node):
    reader = client_of(node, scopes=["read"])
    changes = [(method, path) for method, path in routes() if method != "GET"]
    changes.remove(("POST", "/sign-in"))  # it takes a code, and no token
    assert {reader.request(method, path).status_code for method, path in changes} == {403}
    assert reader.get("status").status_code == 200


def test_a_scope_opens_its_own_area_only(client_of, node):
    client = client_of(node, scopes=["records"])
    url = client.put("records/notes/a", {"fields": {"n": 1}}).json()["statusUrl"]
    assert [client.get(path).status_code for path in ("records", url)] == [200, 200]
    assert "memory:read" in client.get("context", name="a").json()["error"]["message"]


def test_a_token_opens_no_other_node_of_the_mesh(client_of, new_mesh):
    a, b = map(client_of, new_mesh("a", "b"))
    assert a.get("status", headers=bearer(b.token)).status_code == 401
    assert b.get("status").status_code == 200


def test_a_token_holds_only_as_this_node_signed_it(api, node):
    key = node._team.keys.derive("token")
    claims = jwt.decode(api.token, key, ["HS256"], audience=node.id, leeway=60)
    assert claims.keys() == {"sub", "aud", "iat", "exp", "scope"}
    wrong = [
        jwt.encode(claims, None, "none"),
        jwt.encode(claims, b"k" * 32),
        jwt.encode(claims | {"aud": "another"}, key),
        api.token[:-9],
        "a.b.c",
        "x",
    ]
    assert {api.get("status", headers=bearer(token)).status_code for token in wrong} == {401}


def test_a_token_that_has_been_used_still_expires(api, clock):
    assert api.get("status").status_code == 200
    clock.now += times.span(api_tokens.LIFETIME) + times.SECOND
    assert "expired" in api.get("status").json()["error"]["message"]


def test_voiding_ends_the_tokens_so_far_and_no_later_one(api, cli, client_of, node):
    assert api.get("status").status_code == 200
    assert cli("--dir", node.path, "token", "--void-all").exit_code == 0
    assert api.get("status").status_code == 401
    assert client_of(node).get("status").status_code == 200


def test_the_command_prints_a_token_with_its_user_scopes_and_lifetime(api, cli, node):
    options = ("--user", " Bob", "--scope", "mesh:read", "--scope", "MAIL", "--expires", "1h")
    token = cli("--dir", node.path, "token", *options).stdout.strip()
    claims = jwt.decode(token, options={"verify_signature": False})
    assert (claims["sub"], claims["scope"]) == ("bob", "mesh:read mail:read mail:write")
    assert claims["exp"] - claims["iat"] in (3600, 3601)
    assert api.get("status", headers=bearer(token)).status_code == 200
    assert json.loads(cli("--dir", node.path, "token", "--json").stdout)["url"] is None


@pytest.mark.parametrize(
    ("option", "cause"),
    [(("--scope", "memory:all"), "is not a scope"), (("--user", "a b"), "a user's name")],
)
def test_the_command_names_what_is_wrong(cli, node, option, cause):
    result = cli("--dir", node.path, "token", *option)
    assert (result.exit_code, result.stdout) == (1, "")
    assert cause in result.stderr


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:8000"}, 200),
        ({"Host": "[::1]:7619"}, 200),
        ({"Host": "Node.Example.", "Origin": "https://node.example."}, 200),
        ({"Origin": "http://127.0.0.1"}, 200),
        ({"Host": "other.example"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Host": ""}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:3000"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_only_its_own_host_and_origin_are_served(client_of, node, headers, status):
    node._folder.config.write_text('http_hosts = ["node.example"]')
    assert client_of(node).get("status", headers=headers).status_code == status
