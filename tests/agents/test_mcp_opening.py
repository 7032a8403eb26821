"""The answers that `meshnode mcp` gives before the SDK has loaded, against the SDK's own."""

import json
import subprocess
import sys
from io import StringIO

import anyio
import pytest
import trio
from mcp.server.stdio import stdio_server
from mcp_types.version import KNOWN_PROTOCOL_VERSIONS

from meshnode import Node
from meshnode.agents.mcp_opening import STATELESS_VERSION, Opening
from meshnode.agents.mcp_server import build

CLIENT = {"name": "codex-mcp-client", "title": "Codex", "version": "1"}
ABLE = {
    "roots": {"listChanged": True},
    "elicitation": {"form": {}},
    "extensions": {"example.com/ui": {"types": ["text/html"], "on": True}},
}
INITIALIZED = {"method": "notifications/initialized"}


def opening(version, capabilities=ABLE, client=CLIENT):
    """A client's first messages, and the parameters that each later request needs."""
    if version != STATELESS_VERSION:
        hello = {"protocolVersion": version, "capabilities": capabilities, "clientInfo": client}
        first = [{"id": 0, "method": "initialize", "params": hello}, INITIALIZED]
        first.append({"id": "é", "method": "ping"})
        params = {"_meta": {"progressToken": 0}}
    else:
        who = {"protocolVersion": version, "clientCapabilities": capabilities, "clientInfo": client}
        params = {"_meta": {f"io.modelcontextprotocol/{key}": who[key] for key in who}}
        first = [{"id": 0, "method": "server/discover", "params": params}]
    return [*first, {"id": 2, "method": "tools/list", "params": params}], params


def as_text(messages):
    lines = [json.dumps({"jsonrpc": "2.0", **each}, ensure_ascii=False) for each in messages]
    return "".join(f"{line}\n" for line in lines)


def early_replies(text):
    """Returns what is answered without the SDK, and the lines that are passed on to it."""
    replies = StringIO()
    wire = Opening(StringIO(text), replies)
    wire._answer_all()
    return [json.loads(line) for line in replies.getvalue().splitlines()], list(wire._left)


async def sdk_replies(messages):
    """What the SDK alone answers to a client that waits for each reply."""
    replies, send, receive = [], *trio.open_memory_channel(1)

    async def lines():
        for message in messages:
            yield as_text([message])
            if "id" in message:
                replies.append(json.loads(await receive.receive()))

    class Output:
        write, flush = staticmethod(send.send), staticmethod(anyio.lowlevel.checkpoint)

    server = build(None)
    async with stdio_server(lines(), Output) as streams:
        await server.run(*streams, server.create_initialization_options())
    return replies


@pytest.mark.parametrize("version", KNOWN_PROTOCOL_VERSIONS)
@pytest.mark.parametrize("capabilities", [{}, ABLE])
async def test_each_version_is_answered_as_the_sdk_answers_it(version, capabilities):
    messages, _ = opening(version, capabilities)
    replies, _ = early_replies(as_text(messages))
    assert replies[-1]["result"]["tools"]
    assert replies == await sdk_replies(messages)


def variations(value):
    """Yields `value` with one part wrong or missing, for each of its parts."""
    yield from (None, True, 1.5, "other", [], {"listChanged": {}}, {"cursor": None})
    if isinstance(value, dict):
        for key, part in value.items():
            yield {each: value[each] for each in value if each != key}
            yield from (value | {key: other} for other in variations(part))


@pytest.mark.parametrize("version", ["2025-11-25", STATELESS_VERSION])
async def test_an_odd_request_gets_the_sdks_answer_or_is_left_to_it(version):
    messages, _ = opening(version)
    answered = 0
    for index, message in enumerate(messages):
        for odd in variations(message):
            if not isinstance(odd, dict):
                continue
            sent = [*messages[:index], odd]
            replies, passed = early_replies(as_text(sent))
            if passed[-1] != (as_text([odd]), False):
                answered += 1
                assert replies == await sdk_replies(sent), odd
    assert answered > 10


@pytest.mark.parametrize(
    "line",
    ["not JSON", "", "[]", "[" * 9999, '{"jsonrpc":"2.0","id":"\\ud800","method":"ping"}'],
    ids=["text", "blank", "batch", "deep", "surrogate"],
)
def test_nothing_is_answered_after_a_line_that_is_left_to_the_sdk(line):
    (hello, *rest), _ = opening("2025-06-18")
    replies, passed = early_replies(f"{as_text([hello])}{line}\n{as_text(rest)}")
    assert [each["id"] for each in replies] == [0]
    assert passed == [(as_text([hello]), True), (f"{line}\n", False)]


def test_the_opening_needs_neither_the_sdk_nor_the_log():
    program = "import sys, meshnode.cli.agents, meshnode.agents.mcp_opening; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {*loaded} & {"mcp", "pydantic", "trio", "meshnode.log.store"}


@pytest.mark.slow
@pytest.mark.parametrize("version", ["2025-06-18", STATELESS_VERSION])
def test_what_is_sent_at_once_is_answered_once_and_the_sdk_knows_the_client(version):
    messages, params = opening(version)
    claim = {"name": "claim", "arguments": {"paths": ["a.py"], "why": "é" * 100}}
    messages.append({"id": 3, "method": "tools/call", "params": params | claim})
    messages += [{"id": id_, "method": "tools/list", "params": params} for id_ in range(4, 9)]
    ids = [each["id"] for each in messages if "id" in each]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with (
        Node.init() as node,
        subprocess.Popen([sys.executable, "-m", "meshnode", "mcp"], **pipes) as server,
    ):
        print(as_text(messages), end="", file=server.stdin, flush=True)
        replies = [json.loads(server.stdout.readline()) for _ in ids]
        assert (server.communicate()[0], server.returncode) == ("", 0)
        assert [each.agent for each in node.presence.who()] == ["codex"]
    order, early = [each["id"] for each in replies], ids.index(3)
    assert (order[:early], sorted(order[early:])) == (ids[:early], ids[early:])
    assert all("result" in each for each in replies)
