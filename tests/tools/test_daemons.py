"""A shared tool between two real nodes, through HTTP."""

import signal
from uuid import uuid4

import httpx
import pytest

from meshnode.base import times
from meshnode.local import config
from tests.support.processes import address, stop
from tests.support.services import STALL, Answer, HttpService
from tests.support.tooling import SECRET
from tests.support.waiting import until


def client(node, user):
    url = until(lambda: node.status().http)
    headers = {"Authorization": f"Bearer {node.tokens.issue(user)}"}

    def send(path, body=None):
        method, key = "GET" if body is None else "POST", {"Idempotency-Key": str(uuid4())}
        full = url + (path if path.startswith("/") else f"/api/v1/{path}")
        response = httpx.request(method, full, json=body, headers=headers | key, trust_env=False)
        return response.raise_for_status().json()

    return send


@pytest.mark.slow
def test_a_process_on_one_node_calls_a_tool_of_another_that_is_killed_halfway(processes, new_mesh):
    a, b = new_mesh("a", "b", clock=times.system_clock)
    with HttpService(lambda request: Answer({"key": request.headers["authorization"]})) as service:
        config.store(b._folder.config, "destinations", service.address)
        processes.up(a, "--http", "0")
        daemon = processes.up(b, "--http", "0", "--peer", address(a))
        alice, bob = client(a, "alice"), client(b, "bob")
        secret = bob("secrets", {"name": "key", "value": SECRET})["result"]["id"]
        fields = {"name": "web", "type": "http", "config": {"baseUrl": service.url}}
        web = bob("services", fields | {"secretId": secret})["result"]["id"]
        bob("tools", {"name": "Weather", "serviceId": web, "shared": True})

        (tool,) = until(lambda: alice("tools")["data"])
        steps = [{"id": "fetch", "toolId": tool["id"]}]
        process = alice("processes", {"name": "Forecast", "steps": steps})["result"]["id"]
        until(lambda: alice(f"processes/{process}/health")["status"] == "healthy")
        service.script(STALL)
        accepted = alice(f"processes/{process}/runs", {})
        until(lambda: service.requests)
        stop(daemon, signal.SIGKILL)
        processes.up(b, "--peer", address(a))
        until(lambda: alice(accepted["statusUrl"])["status"] == "completed")

    assert alice(accepted["runUrl"])["result"] == {"key": "Bearer [secret]"}
    first, second = (each.headers for each in service.requests)
    assert second["authorization"] == f"Bearer {SECRET}"
    assert first["idempotency-key"] == second["idempotency-key"]
    files = [file for node in (a, b) for file in node.path.rglob("*") if file.is_file()]
    assert [file for file in files if SECRET.encode() in file.read_bytes()] == []
