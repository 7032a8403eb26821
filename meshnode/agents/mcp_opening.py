"""Answers an MCP client's first requests while the SDK loads, and then hands over to it.

The SDK takes about a second to load, and a client may wait no longer for its list of tools. So the
handshake, pings and that list are answered here, as the SDK answers them. The first message that
is anything else, or is spelled in an unusual way, ends the opening: the SDK gets it and all after.
"""

import json
import os
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any, Self, TextIO

from meshnode.agents.mcp_tools import INSTRUCTIONS, TOOLS

NAME = "meshnode"
HANDSHAKE_VERSIONS = ("2024-11-05", "2025-03-26", "2025-06-18", "2025-11-25")
STATELESS_VERSION = "2026-07-28"  # it has no handshake: each request says who asks

_PREFIX = "io.modelcontextprotocol/"
_GREETING = {"capabilities": {"tools": {"listChanged": False}}, "instructions": INSTRUCTIONS}
_MAX_BRACKETS = 50  # in a message, which keeps it within any parser's depth

Json = dict[str, Any]


def installed_version() -> str:
    """Returns meshnode's version, or 0 in a checkout that is not installed."""
    try:
        return version("meshnode")
    except PackageNotFoundError:
        return "0"


class Opening:
    """The client's streams, as the one text file that the SDK reads and writes.

    The SDK is given the first request even if that was answered here, since it says who the client
    is and which version it speaks. Its reply to that one is dropped.
    """

    def __init__(self, incoming: TextIO, outgoing: TextIO) -> None:
        self._incoming = incoming
        self._outgoing = outgoing
        self._server = {"name": NAME, "version": installed_version()}
        self._is_stateless: bool | None = None  # None until a request has been answered
        self._passed: SimpleQueue[tuple[str, bool] | None] = SimpleQueue()  # (line, is answered)
        self._left = iter(self._passed.get, None)  # those that the SDK has yet to read
        self._caught_up = Event()  # clear while the SDK owes the reply that is dropped
        self._caught_up.set()

    @classmethod
    def on_stdio(cls) -> Self:
        """Takes stdin and stdout for itself, so that no child or stray `print` can reach them."""
        incoming = os.fdopen(os.dup(0), encoding="utf-8", errors="replace")
        outgoing = os.fdopen(os.dup(1), "w", encoding="utf-8", newline="\n")
        with open(os.devnull, "r+b") as nothing:
            os.dup2(nothing.fileno(), 0)
            os.dup2(nothing.fileno(), 1)
        with suppress(OSError):  # stderr may be closed
            os.dup2(2, 1)
        return cls(incoming, outgoing)

    def start(self) -> None:
        """Starts to answer, on a thread."""
        Thread(target=self._answer_all, name="mcp-opening", daemon=True).start()

    def readline(self) -> str:
        """Returns the next line for the SDK, or nothing at the end of the input."""
        self._caught_up.wait()
        line, is_answered = next(self._left, None) or (self._incoming.readline(), False)
        if is_answered:
            self._caught_up.clear()
        return line

    def write(self, line: str) -> None:
        """Sends one of the SDK's messages."""
        if self._caught_up.is_set():
            self._outgoing.write(line)
        self._caught_up.set()

    def flush(self) -> None:
        """Flushes what the SDK has written."""
        self._outgoing.flush()

    def _answer_all(self) -> None:
        try:
            with suppress(OSError):  # the SDK will find for itself that the client has gone
                for line in self._incoming:
                    if not self._answer(line):
                        self._passed.put((line, False))
                        break
        finally:
            self._passed.put(None)

    def _answer(self, line: str) -> bool:
        """Deals with one message. Returns False if it is for the SDK alone."""
        is_first = self._is_stateless is None
        match _parsed(line):
            case {"jsonrpc": "2.0", "method": "notifications/initialized", **rest} if not is_first:
                if rest not in ({}, {"params": {}}):
                    return False
                self._passed.put((line, False))
            case {"jsonrpc": "2.0", "id": int() | str() as id_, "method": method, **rest}:
                params = rest.pop("params", {})
                if rest or isinstance(id_, bool) or not isinstance(params, dict):
                    return False
                if (result := self._result(method, params)) is None:
                    return False
                reply = {"jsonrpc": "2.0", "id": id_, "result": result}
                print(json.dumps(reply, separators=(",", ":")), file=self._outgoing, flush=True)
                if is_first:
                    self._is_stateless = method != "initialize"
                    self._passed.put((line, True))
            case _:
                return False
        return True

    def _result(self, method: object, params: Json) -> Json | None:
        """Returns a request's result, or None to leave it to the SDK."""
        meta = params.pop("_meta", {})
        if not isinstance(meta, dict) or type(meta.pop("progressToken", 0)) not in (int, str):
            return None
        match method, self._is_stateless:
            case "initialize", None if not meta and _is_client(params, HANDSHAKE_VERSIONS):
                agreed = params["protocolVersion"]
                return {**_GREETING, "protocolVersion": agreed, "serverInfo": self._server}
            case "ping", False if not (params or meta):
                return {}
            case "tools/list", False if not (params or meta):
                return _tools()
            case "server/discover", None | True if not params and _is_stateless_client(meta):
                return self._stateless({**_GREETING, "supportedVersions": [STATELESS_VERSION]})
            case "tools/list", None | True if not params and _is_stateless_client(meta):
                return self._stateless(_tools())
        return None

    def _stateless(self, result: Json) -> Json:
        meta = {f"{_PREFIX}serverInfo": self._server}
        return result | {
            "cacheScope": "private",
            "ttlMs": 0,
            "resultType": "complete",
            "_meta": meta,
        }


def _tools() -> Json:
    return {"tools": [tool.definition() for tool in TOOLS]}


def _parsed(line: str) -> object:
    """Returns a line's JSON value, or None if it is invalid or parsers may differ on it."""
    if "\\u" in line or line.count("{") + line.count("[") > _MAX_BRACKETS:
        return None
    try:
        return json.loads(line)
    except ValueError:
        return None


def _is_stateless_client(meta: Json) -> bool:
    names = ("protocolVersion", "clientCapabilities", "clientInfo")
    if meta.keys() != {_PREFIX + name for name in names}:
        return False
    spoken, capabilities, info = (meta[_PREFIX + name] for name in names)
    hello = {"protocolVersion": spoken, "capabilities": capabilities, "clientInfo": info}
    return _is_client(hello, (STATELESS_VERSION,))


def _is_client(hello: Json, versions: tuple[str, ...]) -> bool:
    """Whether a client describes itself in the usual way, which the SDK is sure to accept."""
    match hello:
        case {
            "protocolVersion": spoken,
            "capabilities": dict(capabilities),
            "clientInfo": {"name": _, "version": _} as info,
        }:
            return (
                spoken in versions
                and all(isinstance(info[key], str) and key != "icons" for key in info)
                and all(_is_capability(*each) for each in capabilities.items())
            )
    return False


def _is_capability(name: str, value: object) -> bool:
    match name, value:
        case "roots", {"listChanged": bool()}:
            return True
        case "experimental" | "extensions", dict(each):
            return all(isinstance(settings, dict) for settings in each.values())
    return _is_only_objects(value)


def _is_only_objects(value: object) -> bool:
    return (
        isinstance(value, dict)
        and "listChanged" not in value
        and all(map(_is_only_objects, value.values()))
    )
