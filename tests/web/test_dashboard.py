"""What serves the dashboard and signs it in. tests/browser drives the pages themselves."""

import json
import re
import webbrowser
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from meshnode import web
from meshnode.base import times
from meshnode.local import api_tokens
from tests.support.processes import stop

FOLDER = Path(web.__file__).parent / "dashboard"


def sign_in(api, code):
    return api.http.post("/sign-in", json={"code": code})


def test_a_code_gives_its_user_a_token_once_even_in_a_race(api, node):
    code = node.tokens.sign_in_code("bob")
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(sign_in, [api] * 4, [code] * 4))
    assert sorted(each.status_code for each in answers) == [200, 401, 401, 401]
    (token,) = (each.json()["token"] for each in answers if each.is_success)
    assert api.site.verify(token).user.name == "bob"


def test_a_code_ends_with_time_and_with_the_tokens(api, node, clock):
    late = node.tokens.sign_in_code("me")
    clock.now += times.span(api_tokens.CODE_LIFETIME) - times.SECOND
    timely, voided = node.tokens.sign_in_code("me"), node.tokens.sign_in_code("me")
    clock.now += 2 * times.SECOND
    assert [sign_in(api, each).status_code for each in (late, timely)] == [401, 200]
    node.tokens.void_all()
    assert "meshnode open" in sign_in(api, voided).json()["error"]["message"]


@pytest.mark.parametrize("body", [None, [], {}, {"code": 7}, {"code": ""}, {"code": "é"}])
def test_anything_but_a_code_is_refused(api, node, body):
    node.tokens.sign_in_code("me")
    assert api.http.post("/sign-in", json=body).status_code == 401


def test_a_code_is_no_token(api, node):
    headers = {"Authorization": f"Bearer {node.tokens.sign_in_code('me')}"}
    assert api.get("status", headers=headers).status_code == 401


def test_every_file_is_served_under_the_policy_and_nothing_else_is(api):
    names = [path.relative_to(FOLDER) for path in FOLDER.rglob("*.*")]
    for url in ("/", *(f"/dashboard/{name}" for name in names)):
        policy = api.http.get(url).headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy
    assert api.http.get("/dashboard/..%2Ftokens.py").status_code == 404


def test_no_script_turns_text_into_markup():
    sinks = re.compile(r"innerHTML|outerHTML|insertAdjacentHTML|DOMParser|document\.write")
    scripts = {path.name: bool(sinks.search(path.read_text())) for path in FOLDER.rglob("*.js")}
    assert set(scripts.values()) == {False}, scripts


def test_open_says_what_is_off_and_otherwise_gives_a_link(node, cli, processes, monkeypatch):
    opened = []
    monkeypatch.setattr(webbrowser, "open", lambda link: opened.append(link) or len(opened) == 1)

    def run(*options):
        return cli("--dir", node.path, "open", *options)

    assert (run().exit_code, "not running" in run().stderr) == (1, True)
    daemon = processes.up(node)
    assert (run().exit_code, "no HTTP" in run().stderr) == (1, True)
    stop(daemon)
    processes.up(node, "--http", "127.0.0.1:0")
    assert run().stdout == ""
    assert run().stdout.strip() == opened[1]  # no browser took it
    printed = [run("--print").stdout, run("--no-browser").stdout]
    for link in (*opened, *printed, json.loads(run("--json").stdout)["url"]):
        url, _, code = link.strip().partition("#code=")
        assert httpx.post(f"{url}sign-in", json={"code": code}, trust_env=False).is_success
    assert len(opened) == 2
