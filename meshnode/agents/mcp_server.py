"""Serves the tools over MCP on stdin and stdout, with the official SDK."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, cast

import anyio
import trio
from mcp import types
from mcp.server import Server, ServerRequestContext
from mcp.server.stdio import stdio_server

from meshnode.agents.mcp_opening import NAME, Opening, installed_version
from meshnode.agents.mcp_tools import INSTRUCTIONS, TOOLS, Caller, call
from meshnode.base import git
from meshnode.base.text import one_line
from meshnode.errors import MeshnodeError, NotFoundError
from meshnode.local.folder import Folder
from meshnode.presence.wording import UNKNOWN_AGENT

_logger = logging.getLogger(__name__)

# Agents by a part of their MCP client's name. The first counts: Cursor's is `cursor-vscode`.
_AGENTS = {
    **{agent: agent for agent in ("claude", "codex", "cursor", "gemini", "opencode", "vscode")},
    "visual studio code": "vscode",
    "code - oss": "vscode",
}

_JOIN = (
    "This clone has not joined the team's memory. Tell the user to get an invitation from a"
    " teammate and run `meshnode join TOKEN`; until then, work without these tools."
)


def serve(folder: str | None, opening: Opening) -> None:
    """Serves the node in `folder` from where the opening ends, until the client's input does."""

    async def run() -> None:
        server = build(folder)
        wire = anyio.wrap_file(cast(IO[str], opening))
        async with stdio_server(wire, wire) as (incoming, outgoing):
            await server.run(incoming, outgoing, server.create_initialization_options())

    trio.run(run)


def build(folder: str | None) -> Server[Any]:
    """Returns the MCP server.

    Each call opens the node anew, so it may be created, restored or joined in the meantime.
    """
    claims: set[str] = set()

    async def list_tools(context: object, params: object) -> types.ListToolsResult:
        return types.ListToolsResult(
            tools=[types.Tool.model_validate(t.definition()) for t in TOOLS]
        )

    async def call_tool(
        context: ServerRequestContext[Any], params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        client = context.session.client_params
        caller = Caller(_agent(client.client_info.name if client else ""), claims)
        arguments = params.arguments or {}
        return await trio.to_thread.run_sync(_result, folder, params.name, arguments, caller)

    return Server(
        NAME,
        version=installed_version(),
        instructions=INSTRUCTIONS,
        on_list_tools=list_tools,
        on_call_tool=call_tool,
    )


def _agent(client_name: str) -> str:
    """Returns the agent that an MCP client is, as in `meshnode hook AGENT`."""
    return next(
        (agent for part, agent in _AGENTS.items() if part in client_name.lower()), UNKNOWN_AGENT
    )


def _result(
    folder: str | None, name: str, arguments: Mapping[str, object], caller: Caller | None = None
) -> types.CallToolResult:
    try:
        text, is_error = call(folder, name, arguments, caller), False
    except (MeshnodeError, OSError) as error:
        text, is_error = _JOIN if _is_yet_to_join(folder, error) else one_line(str(error)), True
    except Exception as error:  # a fault of ours must not end the agent's turn either
        _logger.exception("%s failed", name)
        text, is_error = one_line(f"meshnode failed: {type(error).__name__}: {error}"), True
    content = types.TextContent(type="text", text=text)
    return types.CallToolResult(content=[content], is_error=is_error)


def _is_yet_to_join(folder: str | None, error: Exception) -> bool:
    """Whether the node is missing in a clone of a project that has a mesh."""
    from meshnode.agents.setup import committed

    if not isinstance(error, NotFoundError) or os.environ.get("MESHNODE_INVITE"):
        return False
    top = git.toplevel(Path.cwd())
    return top is not None and not Folder.find(folder).has_node and bool(committed(top))
