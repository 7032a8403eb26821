"""Time `meshnode mcp` from its start to its first list of tools, and to its first call's answer.

The client waits for each reply before it goes on, and calls `search` on an empty node as soon as it
has the list. That call waits for the SDK, which loads in the meantime.
"""

import json
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from benchmarks.timing import MESHNODE, Row, in_turns, repeats, scratch
from meshnode import Node

ROUNDS = 7
CLIENT = {"name": "benchmark", "version": "0"}
HELLO = {"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": CLIENT}
MESSAGES = [
    {"id": 1, "method": "initialize", "params": HELLO},
    {"method": "notifications/initialized"},
    {"id": 2, "method": "tools/list"},
]
CALL = {"id": 3, "method": "tools/call", "params": {"name": "search", "arguments": {"query": "a"}}}


def last_reply(folder: Path, *messages: Mapping[str, object]) -> float:
    started = time.perf_counter()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*MESHNODE, "--dir", folder, "mcp"], text=True, **pipes) as server:
        for message in messages:
            print(json.dumps({"jsonrpc": "2.0", **message}), file=server.stdin, flush=True)
            if "id" in message:
                result = json.loads(server.stdout.readline())["result"]
        assert result.get("tools") or not result["isError"]
        return time.perf_counter() - started


def first_line(program: str) -> float:
    """Like `last_reply`, it leaves out the time that the process takes to end."""
    started = time.perf_counter()
    command = [sys.executable, "-u", "-c", f"{program}; print()"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as python:
        assert python.stdout.readline()
        return time.perf_counter() - started


def rows() -> Iterator[Row]:
    with scratch() as top:
        Node.init(top).close()
        listed, bare, called, sdk = in_turns(
            repeats(ROUNDS),
            lambda: last_reply(top, *MESSAGES),
            lambda: first_line("pass"),
            lambda: last_reply(top, *MESSAGES, CALL),
            lambda: first_line("import mcp"),
        )
    yield Row("`meshnode mcp` to its first list of tools", listed, "bare Python", bare, 15)
    yield Row("To the answer to a call made at once", called, "`import mcp`", sdk, None)
