import json
import shlex
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import uvicorn

from meshnode.errors import InputError
from meshnode.tools.clients import check_config, check_operation
from meshnode.tools.failures import Cause, ToolError
from tests.support.services import STALL, Answer, HttpService, call_service, cancel_when
from tests.support.waiting import until

SERVER = """
import os
from typing import Any

from mcp.server.mcpserver import Context, MCPServer
from mcp.server.mcpserver.exceptions import ToolError

server = MCPServer("test", log_level="CRITICAL")

@server.tool()
def add(a: int, b: int) -> dict[str, int]:
    return {"sum": a + b}

@server.tool(structured_output=False)
def repeat(text: str, times: int) -> str:
    return text * times

@server.tool()
def refuse() -> str:
    raise ToolError("There is no such city")

@server.tool()
def environment() -> dict[str, Any]:
    return {"names": list(os.environ), "is_right": os.environ["API_TOKEN"] == "sk-1"}

@server.tool()
def headers(context: Context) -> dict[str, str]:
    return dict(context.request_context.request.headers)

if __name__ == "__main__":
    print("A banner that is no message", flush=True)
    server.run()
"""


@pytest.fixture(scope="module")
def address():
    """Of a server of the official SDK, on streamable HTTP."""
    names = {"__name__": "served"}
    exec(SERVER, names)
    app = names["server"].streamable_http_app()
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        until(lambda: server.started)
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        server.should_exit = True
        thread.join()


async def over_http(address, operation, input=None, secret=None):
    config, options = {"url": f"http://{address}/mcp"}, {"destinations": (address,)}
    return (await call_service("mcp", config, operation, input, secret=secret, **options)).output


async def over_stdio(words, tool="environment"):
    config = {"command": "local", "secretVariable": "API_TOKEN"}
    options = {"secret": "sk-1", "commands": {"local": shlex.join(words)}}
    return (await call_service("mcp", config, {"tool": tool}, **options)).output


async def failure(call):
    with pytest.raises(ToolError) as raised:
        await call
    return raised.value


def recorded_ids():
    path = Path("ids")
    return [int(each) for each in path.read_text().split()] if path.exists() else []


def is_gone(process_id):
    """An orphan stays a zombie where nothing reaps it, as in a container."""
    shown = subprocess.run(["ps", "-o", "stat=", "-p", str(process_id)], capture_output=True)
    return shown.stdout.strip()[:1] in (b"", b"Z")


async def test_the_output_is_the_structured_content_or_else_the_text(address):
    assert await over_http(address, {"tool": "add"}, {"a": 1, "b": 2}) == {"sum": 3}
    operation = {"tool": "repeat", "arguments": {"text": "{{ input.a }}!", "times": "{{ 1 + 1 }}"}}
    assert await over_http(address, operation, {"a": "é"}) == "é!é!"


async def test_a_url_gets_the_secret_as_a_bearer_token(address):
    sent = await over_http(address, {"tool": "headers"}, secret="sk-1")
    assert (sent["authorization"], sent["x-correlation-id"]) == ("Bearer [secret]", "trace-1")


@pytest.mark.parametrize(
    ("tool", "reason"), [("refuse", "no such city"), ("missing", "missing"), ("add", "required")]
)
async def test_a_tools_failure_is_final(address, tool, reason):
    error = await failure(over_http(address, {"tool": tool}))
    assert error.cause is Cause.REJECTED
    assert reason in error.reason


async def test_a_result_is_bounded(address):
    error = await failure(over_http(address, {"tool": "repeat"}, {"text": "a", "times": 5 << 20}))
    assert "larger than 4 MiB" in error.reason


async def test_a_server_of_the_older_protocol_is_understood():
    def respond(request):
        match request.json if request.method == "POST" else None:
            case {"method": "initialize", "id": number}:
                info = {"name": "old", "version": "1"}
                result = {"protocolVersion": "2025-06-18", "capabilities": {}, "serverInfo": info}
            case {"method": "tools/call", "id": number} if request.headers["mcp-session-id"]:
                result = {"content": [{"type": "text", "text": text} for text in "ab"]}
            case {"method": "notifications/initialized"}:
                return Answer(status=202)
            case _:
                return Answer(status=400 if request.method == "POST" else 405)
        event = f"data: {json.dumps({'jsonrpc': '2.0', 'id': number, 'result': result})}\n\n"
        return Answer(event, headers={"Content-Type": "text/event-stream", "Mcp-Session-Id": "7"})

    with HttpService(respond) as service:
        assert await over_http(service.address, {"tool": "any"}) == "a\nb"
    assert "DELETE" in [each.method for each in service.requests]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (Answer("No", 401), Cause.UNAUTHORIZED),
        (Answer("Slow down", 429, {"Retry-After": "7"}), Cause.RATE_LIMITED),
        (Answer(status=503), Cause.UNAVAILABLE),
        (Answer(status=404), Cause.REJECTED),
        (Answer({"not": "sk-1"}), Cause.UNAVAILABLE),
        (Answer({"jsonrpc": "2.0"}, is_cut_off=True), Cause.UNAVAILABLE),
    ],
)
async def test_an_http_failure_keeps_its_cause(answer, cause, caplog):
    with HttpService(lambda request: answer) as service:
        error = await failure(over_http(service.address, {"tool": "any"}, secret="sk-1"))
    assert (error.cause, error.retry_after) == (cause, 7 * (answer.status == 429))
    assert "sk-1" not in f"{error} {caplog.text}"


async def test_a_url_is_guarded_and_a_redirect_away_is_not_followed():
    with HttpService() as other:
        error = await failure(call_service("mcp", {"url": other.url}, {"tool": "any"}))
        assert error.cause is Cause.NOT_ALLOWED
        with HttpService(lambda _: Answer(status=307, headers={"Location": other.url})) as service:
            assert "redirect" in (await failure(over_http(service.address, {"tool": "a"}))).reason
    assert other.requests == []


async def test_a_stalled_server_can_be_cancelled():
    with HttpService(lambda request: STALL) as service:
        await cancel_when(lambda: service.requests, over_http, service.address, {"tool": "any"})
        assert len(service.requests) == 1


async def test_a_command_gets_the_secret_alone_and_leaves_no_process(monkeypatch):
    monkeypatch.setenv("OTHER_TOKEN", "private")
    script = 'sleep 100 & echo $$ $! > ids; exec "$0" -c "$1"'
    output = await over_stdio(["sh", "-c", script, sys.executable, SERVER])
    assert output["is_right"]
    assert "OTHER_TOKEN" not in output["names"]
    assert until(lambda: [is_gone(each) for each in recorded_ids()] == [True, True])


async def test_a_cancelled_command_is_killed_even_if_it_ignores_the_request_to_end():
    script = "trap '' TERM; sleep 100 & echo $$ $! > ids; wait"
    await cancel_when(recorded_ids, over_stdio, ["sh", "-c", script])
    assert until(lambda: [is_gone(each) for each in recorded_ids()] == [True, True])


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["./missing"], "cannot start: No such file"),
        (["sh", "-c", "echo Bad key $API_TOKEN >&2; exit 3"], "3 before it answered: Bad key [sec"),
        (["head", "-c", "5000000", "/dev/zero"], "more than 4 MiB"),
    ],
)
async def test_a_broken_command_is_explained(words, reason):
    assert reason in (await failure(over_stdio(words))).reason


async def test_only_the_nodes_settings_name_a_command():
    error = await failure(call_service("mcp", {"command": "true"}, {"tool": "any"}))
    assert error.cause is Cause.NOT_ALLOWED


@pytest.mark.parametrize(
    ("check", "values", "message"),
    [
        (check_config, {}, "either command or url"),
        (check_config, {"command": "npx server"}, "config.command: .* not a command line"),
        (check_config, {"command": "a", "args": []}, "config.args: there is no such field"),
        (check_config, {"command": "a", "secretVariable": "LD_PRELOAD"}, "config.secretVariable"),
        (check_operation, {"tool": "a", "arguments": [1]}, "arguments must be an object"),
    ],
)
def test_a_mistake_is_refused_with_its_field(check, values, message):
    with pytest.raises(InputError, match=message):
        check("mcp", values)
