"""One client for each type of service.

A client is a module with the models `Config` and `Operation`, and an async function `call` that
takes one of each and the `Call`. It is loaded when it is first used.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from importlib import import_module
from typing import TYPE_CHECKING, Any

from meshnode.errors import InputError
from meshnode.tools.failures import Cause, ToolError

if TYPE_CHECKING:
    from meshnode.local.config import Config
    from meshnode.memory.api import Memory

__all__ = ["Call", "Reply", "ServiceType", "call", "check_config", "check_operation"]


class ServiceType(StrEnum):
    """The types of service, each of which has a client."""

    HTTP = "http"
    MCP = "mcp"
    LLM = "llm"
    MEMORY = "memory"


@dataclass(frozen=True, slots=True)
class Call:
    """All that a client needs for one call of a tool."""

    config: Mapping[str, Any]  # the service's
    operation: Mapping[str, Any]  # the tool's, with its expressions yet to be filled in
    input: Mapping[str, Any]  # what those expressions read
    secret: str | None = field(repr=False)
    idempotency_key: str  # the same in every attempt
    correlation_id: str | None  # is passed on to the service, for tracing
    settings: "Config"  # the node's, which allow destinations and commands
    memory: "Memory"  # as much of the node's as this caller may read


@dataclass(frozen=True, slots=True)
class Reply:
    """What a service answered."""

    output: Any  # JSON
    usage: Mapping[str, int] = field(default_factory=dict)  # what the call cost, such as tokens


def check_config(type: ServiceType, config: Mapping[str, Any]) -> dict[str, Any]:
    """Checks a service's config and returns it normalised. Raises InputError if it is invalid."""
    return dict(_client(type).Config.parse(config, "config").written())


def check_operation(type: ServiceType, operation: Mapping[str, Any]) -> dict[str, Any]:
    """Checks a tool's operation and returns it normalised. Raises InputError if it is invalid."""
    return dict(_client(type).Operation.parse(operation, "operation").written())


async def call(type: ServiceType, call: Call) -> Reply:
    """Calls a service. It raises only ToolError, and has no time limit of its own: cancel it."""
    import trio

    try:
        client = await trio.to_thread.run_sync(_client, type, abandon_on_cancel=True)
        config = client.Config.parse(call.config, "config")
        operation = client.Operation.parse(call.operation, "operation")
        reply: Reply = await client.call(config, operation, call)
    except ToolError:
        raise
    except InputError as error:
        raise ToolError(Cause.INVALID_INPUT, str(error), "correct the input or the tool") from None
    except UnicodeEncodeError:
        reason = "a text is not valid Unicode (it has a lone surrogate)"
        raise ToolError(Cause.INVALID_INPUT, reason, "correct the input") from None
    except Exception as error:  # its message might spell the secret in a way that is not masked
        reason = f"the {type} client failed with {error.__class__.__name__}"
        raise ToolError(Cause.INTERNAL, reason, "retry it, and report this if it recurs") from None
    return reply


def _client(type: ServiceType) -> Any:
    return import_module(f"{__name__}.{ServiceType(type)}")
