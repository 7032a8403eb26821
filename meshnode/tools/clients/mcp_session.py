"""One MCP session, for one call, and what its outcome means."""

import logging
from typing import Any

import mcp.types
from mcp import Client, MCPError

from meshnode.tools.clients import Call
from meshnode.tools.clients.mcp_links import Link
from meshnode.tools.clients.replies import Mask
from meshnode.tools.failures import Cause, ToolError

_TRANSIENT_CODES = (mcp.types.CONNECTION_CLOSED, mcp.types.INTERNAL_ERROR)
_REJECTED_ADVICE = "check the input, and the tool's name and arguments"

# The SDK logs what it cannot parse, and a server may have put the secret in that.
for _name in ("mcp.client", "mcp.shared", "client"):
    logging.getLogger(_name).setLevel(logging.CRITICAL + 1)


async def call_tool(link: Link, tool: str, arguments: dict[str, Any], call: Call) -> Any:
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
