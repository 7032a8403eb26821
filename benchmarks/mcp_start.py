"""Time `meshnode mcp` from its start to its first list of tools."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.timing import MESHNODE, Row, in_turns, repeats

ROUNDS = 11
CLIENT = {"name": "benchmark", "version": "0"}
HELLO = {"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": CLIENT}
MESSAGES = [
    {"id": 1, "method": "initialize", "params": HELLO},
    {"method": "notifications/initialized"},
    {"id": 2, "method": "tools/list"},
]


def first_list() -> float:
    started = time.perf_counter()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*MESHNODE, "mcp"], text=True, **pipes) as server:
        for message in MESSAGES:
            print(json.dumps({"jsonrpc": "2.0", **message}), file=server.stdin, flush=True)
            if "id" in message:
                reply = json.loads(server.stdout.readline())
        assert reply["result"]["tools"]
        return time.perf_counter() - started


def first_line(program: str) -> float:
    """Like `first_list`, it leaves out the time that the process takes to end."""
    started = time.perf_counter()
    command = [sys.executable, "-u", "-c", f"{program}; print()"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as python:
        assert python.stdout.readline()
        return time.perf_counter() - started


def rows() -> Iterator[Row]:
    ours, sdk, bare = in_turns(
        repeats(ROUNDS), first_list, lambda: first_line("import mcp"), lambda: first_line("pass")
    )
    yield Row("`meshnode mcp` to its first list of tools", ours, "`import mcp`", sdk, None)
    yield Row("The same", ours, "bare Python", bare, None)
