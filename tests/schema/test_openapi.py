"""Schemathesis sends what the OpenAPI document allows, and what it does not, to every route."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.schema import examples

pytestmark = pytest.mark.schema

CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
)


def fill(node, served, client):
    """The examples in the docs make one of most things."""
    node.memory.learn("The cache must stay bounded", subject="src/auth.py")
    node.mail.post("ops", "Deploying")
    start, key = {"value": "1.0.0"}, {"Idempotency-Key": "first"}
    client.post("/api/v1/workflows/release/instances", json=start, headers=key).raise_for_status()
    for script in examples.SCRIPTS.values():
        examples.run(script, served, node)


def listed_ids(client, paths):
    lists = [path for path in paths if f"{path}/{{id}}" in paths and "{" not in path]
    pages = {path: client.get(path).json().get("data", ()) for path in lists}
    return {path: [each["id"] for each in page if "id" in each] for path, page in pages.items()}


@pytest.mark.timeout(1800)
def test_no_request_gets_a_5xx_or_an_answer_outside_the_schema(served, node):
    authorization = f"Bearer {served.token}"
    with httpx.Client(base_url=served.url, headers={"Authorization": authorization}) as client:
        fill(node, served, client)
        paths = client.get("/openapi.json").json()["paths"]
        ids = listed_ids(client, paths)
    hooks = Path(__file__).with_name("hooks.py")
    options = {
        "--header": f"Authorization: {authorization}",
        "--checks": ",".join(CHECKS),
        "--seed": os.environ.get("SEED") or "1",
        "--max-examples": os.environ.get("EXAMPLES") or "25",
        "--request-timeout": "60",
        "--max-redirects": "0",
        "--suppress-health-check": "all",
        "--generation-database": "none",
    }
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{served.url}/openapi.json"]
    result = subprocess.run(
        [*command, *(f"{name}={value}" for name, value in options.items())],
        env=os.environ | {"SCHEMATHESIS_HOOKS": str(hooks), "EXISTING_IDS": json.dumps(ids)},
        capture_output=True,
        text=True,
    )
    print(result.stdout, result.stderr)
    assert result.returncode == 0
    operations = sum(map(len, paths.values()))
    # It leaves out the route that it got the document from.
    assert int(re.search(r"Tested: (\d+)", result.stdout)[1]) >= operations - 1


@pytest.mark.parametrize(
    "attempt", ["socket.getaddrinfo('localhost', {})", "socket.socket().connect(('127.0.0.1', {}))"]
)
def test_the_daemon_under_test_can_reach_nothing(offline, attempt):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        program = offline + attempt.format(ours.getsockname()[1])
        result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "in this test" in result.stderr


@pytest.mark.parametrize("scheme", ["https", "ssh"])
def test_nor_can_its_git(served, scheme):
    headers = {"Authorization": f"Bearer {served.token}", "Idempotency-Key": "remote"}
    with socket.create_server(("127.0.0.1", 0)) as ours:
        choice = {"url": f"{scheme}://127.0.0.1:{ours.getsockname()[1]}/team.git"}
        answer = httpx.put(f"{served.url}/api/v1/remote", json=choice, headers=headers)
        ours.setblocking(False)
        with pytest.raises(BlockingIOError):
            ours.accept()
    assert "a transport that is not allowed" in answer.text
