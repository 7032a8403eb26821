"""One MCP session, for one call, and the two links to a server: stdio and HTTP.

Each link keeps its own `failure`, since the SDK would report that only vaguely.
"""

import logging
import subprocess
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractContextManager, asynccontextmanager, contextmanager, suppress
from typing import Any

import anyio
import httpx2
import mcp.types
import trio
from anyio.streams.memory import MemoryObjectReceiveStream, MemoryObjectSendStream
from mcp import Client, MCPError
from mcp.client.stdio import get_default_environment
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.message import SessionMessage

from meshnode.base import system
from meshnode.tools import egress
from meshnode.tools.clients import Call, requests
from meshnode.tools.clients.replies import Mask, failure_of
from meshnode.tools.egress import MAX_RESPONSE_BYTES, Incoming
from meshnode.tools.failures import Cause, ToolError

GRACE_SECONDS = 1  # to exit, after the input ends and again after SIGTERM

_MAX_STDERR_BYTES = 1 << 20
_FRAMING = ("host", "content-length", "content-encoding", "accept-encoding", "connection")
_TRANSIENT_CODES = (mcp.types.CONNECTION_CLOSED, mcp.types.INTERNAL_ERROR)
_REJECTED_ADVICE = "check the input, and the tool's name and arguments"

# The SDK logs what it cannot parse, and a server may have put the secret in that.
for _name in ("mcp.client", "mcp.shared", "client"):
    logging.getLogger(_name).setLevel(logging.CRITICAL + 1)


async def call_tool(
    link: "Child | Remote", tool: str, arguments: dict[str, Any], call: Call
) -> Any:
    """Calls a server's tool, and returns its structured content or else its text."""
    mask, result = Mask(call.secret), None
    meta: Any = {"meshnode/idempotencyKey": call.idempotency_key}
    try:
        async with Client(link.connect(), validate_tool_results=False, cache=None) as client:
            result = await client.call_tool(tool, arguments, meta=meta)
    except Exception as error:
        if result is None:  # or else only the leave-taking failed
            raise link.failure or _failure(error, mask) from None
    if result is None:
        raise link.failure or _failure(None, mask)
    text = "\n".join(filter(None, map(_text, result.content)))
    if result.is_error:
        reason = f"the MCP tool failed: {mask.excerpt(text) or 'it gave no reason'}"
        raise ToolError(Cause.REJECTED, reason, _REJECTED_ADVICE)
    return mask(text if result.structured_content is None else result.structured_content)


def _text(block: mcp.types.ContentBlock) -> str:
    match block:
        case mcp.types.TextContent(text=text):
            return text
        case mcp.types.EmbeddedResource(resource=mcp.types.TextResourceContents(text=text)):
            return text
    return ""


def _failure(error: BaseException | None, mask: Mask) -> ToolError:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, ToolError):
        return error
    advice = "check that the server works, then retry"
    # The message of a parse error has a clipped quote, in which a secret would not be found.
    if not isinstance(error, MCPError) or error.code == mcp.types.PARSE_ERROR:
        return ToolError(Cause.UNAVAILABLE, "the MCP server's reply was malformed", advice)
    reason = f"the MCP call failed: {mask.excerpt(error.message)}"
    if error.code in _TRANSIENT_CODES:
        return ToolError(Cause.UNAVAILABLE, reason, advice)
    return ToolError(Cause.REJECTED, reason, _REJECTED_ADVICE)


class Child:
    """The link to a server on stdio, which it starts and stops.

    The SDK's own transport reads without bound, and leaves running what a server started if the
    server itself exits in time.
    """

    def __init__(self, name: str, words: list[str], variable: str | None, call: Call) -> None:
        self.failure: ToolError | None = None
        self._name = name
        self._words = words
        self._environment = get_default_environment()
        if variable and call.secret:
            self._environment[variable] = requests.key_of(call)
        self._mask = Mask(call.secret)
        self._stderr = bytearray()
        self._has_ended = False

    @asynccontextmanager
    async def connect(self) -> AsyncIterator[Any]:
        deliver, received = anyio.create_memory_object_stream[SessionMessage | Exception]()
        sent, outgoing = anyio.create_memory_object_stream[SessionMessage]()
        process = await self._start()
        is_done = False
        try:
            with deliver, received, sent, outgoing:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._read, process.stdout, deliver)
                    nursery.start_soon(self._write, process.stdin, outgoing)
                    nursery.start_soon(self._keep, process.stderr)
                    yield received, sent
                    is_done = True
                    nursery.cancel_scope.cancel()
        finally:
            with trio.CancelScope(shield=True):
                await self._stop(process, is_patient=is_done or self._has_ended)
            if self._has_ended and not self.failure:
                self.failure = self._ended(process.returncode)

    async def _start(self) -> Any:
        try:
            return await trio.lowlevel.open_process(
                self._words,
                env=self._environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                **system.detached(),
            )
        except (OSError, ValueError) as error:
            why = error.strerror if isinstance(error, OSError) else "it has a null character"
            reason = f"the command {self._name} cannot start: {why}"
            raise ToolError(Cause.UNAVAILABLE, reason, "check `commands` on that node") from None

    async def _read(
        self, stdout: trio.abc.ReceiveStream, deliver: MemoryObjectSendStream[Any]
    ) -> None:
        pending, size = b"", 0
        with deliver, suppress(anyio.BrokenResourceError):
            async for chunk in stdout:
                if (size := size + len(chunk)) > MAX_RESPONSE_BYTES:
                    reason = f"the MCP server wrote more than {MAX_RESPONSE_BYTES >> 20} MiB"
                    self.failure = ToolError(Cause.INVALID_OUTPUT, reason, "ask it for less")
                    return
                *lines, pending = (pending + chunk).split(b"\n")
                for line in lines:
                    if message := _message(line):
                        await deliver.send(SessionMessage(message))
            self._has_ended = True

    async def _write(
        self, stdin: trio.abc.SendStream, outgoing: MemoryObjectReceiveStream[SessionMessage]
    ) -> None:
        async for each in outgoing:
            line = each.message.model_dump_json(by_alias=True, exclude_unset=True)
            with suppress(trio.BrokenResourceError):  # the reader will tell that it has ended
                await stdin.send_all(f"{line}\n".encode())

    async def _keep(self, stderr: trio.abc.ReceiveStream) -> None:
        async for chunk in stderr:
            if len(self._stderr) <= _MAX_STDERR_BYTES:
                self._stderr += chunk

    async def _stop(self, process: Any, is_patient: bool) -> None:
        await process.stdin.aclose()
        for grace, by_force in ((is_patient, False), (True, True)):
            with trio.move_on_after(GRACE_SECONDS if grace else 0):
                await process.wait()
            system.end_process_group(process.pid, by_force=by_force)
        with trio.move_on_after(GRACE_SECONDS):
            await process.wait()
            await self._keep(process.stderr)
        await process.stdout.aclose()
        await process.stderr.aclose()

    def _ended(self, status: int | None) -> ToolError:
        reason = f"the command {self._name} ended with status {status} before it answered"
        lines = self._mask(self._stderr.decode(errors="replace")).strip().splitlines()
        if lines and len(self._stderr) <= _MAX_STDERR_BYTES:
            reason += f": {self._mask.excerpt(lines[-1])}"
        return ToolError(Cause.UNAVAILABLE, reason, "run it by hand on that node to see why")


def _message(line: bytes) -> mcp.types.JSONRPCMessage | None:
    """Parses a line of output. Returns None for the banners and logs that servers also print."""
    with suppress(ValueError):
        return mcp.types.jsonrpc_message_adapter.validate_json(line.decode(errors="replace"))
    return None


class Remote(httpx2.AsyncBaseTransport):
    """The link to a server on streamable HTTP. Each of the SDK's requests passes the guard."""

    def __init__(self, url: str, call: Call) -> None:
        self.failure: ToolError | None = None
        self._url = url
        self._call = call

    @asynccontextmanager
    async def connect(self) -> AsyncIterator[Any]:
        async with (
            httpx2.AsyncClient(transport=self, trust_env=False, timeout=None) as client,
            streamable_http_client(self._url, http_client=client, max_sse_event_size=None) as pair,
        ):
            yield pair

    async def handle_async_request(self, request: httpx2.Request) -> httpx2.Response:
        headers = {name: each for name, each in request.headers.items() if name not in _FRAMING}
        with self._noting(request):
            incoming = await egress.begin(
                request.method,
                str(request.url),
                headers=headers | requests.tracing(self._call) | requests.bearer(self._call),
                content=await request.aread(),
                allowed=self._call.settings.destinations,
            )
            kept = [each for each in incoming.headers.raw if each[0].lower() != b"content-encoding"]
            if incoming.status < 300 or request.method != "POST":
                stream = _Body(incoming, self._noting(request))
                return httpx2.Response(incoming.status, headers=kept, stream=stream)
            try:
                response = await incoming.read()
            finally:
                await incoming.aclose()
        # The SDK may still recover, as it does when an older server refuses its first request.
        self.failure = failure_of(response, Mask(self._call.secret))
        return httpx2.Response(response.status, headers=kept, content=response.body)

    @contextmanager
    def _noting(self, request: httpx2.Request) -> Iterator[None]:
        """Keeps a POST's error as `failure`. Calls go by POST, so other requests do not count."""
        if request.method == "POST":
            self.failure = None
        try:
            yield
        except ToolError as error:
            if request.method == "POST":
                self.failure = error
            raise


class _Body(httpx2.AsyncByteStream):
    def __init__(self, incoming: Incoming, noting: AbstractContextManager[None]) -> None:
        self._incoming = incoming
        self._noting = noting

    async def __aiter__(self) -> AsyncIterator[bytes]:
        with self._noting:
            async for chunk in self._incoming.chunks():
                yield chunk

    async def aclose(self) -> None:
        await self._incoming.aclose()
