"""Schemathesis sends what the OpenAPI document allows, and what it does not, to every route."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

pytestmark = pytest.mark.schema

CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
)


@pytest.mark.timeout(1800)
def test_no_request_gets_a_5xx_or_an_answer_outside_the_schema(served, node):
    node.memory.learn("The cache must stay bounded", subject="src/auth.py")
    node.records.put("notes", "deploy", {"owner": "ops"})
    node.mail.post("ops", "Deploying")
    authorization = f"Bearer {served.token}"
    headers = {"Authorization": authorization, "Idempotency-Key": "first"}
    instances = f"{served.url}/api/v1/workflows/release/instances"
    httpx.post(instances, json={"value": "1.0.0"}, headers=headers).raise_for_status()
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
        env=os.environ | {"SCHEMATHESIS_HOOKS": str(Path(__file__).with_name("hooks.py"))},
        capture_output=True,
        text=True,
    )
    print(result.stdout, result.stderr)
    assert result.returncode == 0
    document = httpx.get(f"{served.url}/openapi.json", headers=headers)
    operations = sum(map(len, document.json()["paths"].values()))
    # It leaves out the route that it got the document from.
    assert int(re.search(r"Tested: (\d+)", result.stdout)[1]) >= operations - 1


@pytest.mark.parametrize(
    "attempt", ["socket.getaddrinfo('127.0.0.1', {})", "socket.socket().connect(('127.0.0.1', {}))"]
)
def test_the_daemon_under_test_can_reach_nothing(offline, attempt):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        program = offline + attempt.format(ours.getsockname()[1])
        result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "in this test" in result.stderr
