"""Calls a tool of an MCP server, in a session of its own."""

import re
import shlex
from importlib import import_module
from typing import Annotated, Self

import trio
from pydantic import AfterValidator, Field, model_validator

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.tools.clients import Call, Reply
from meshnode.tools.clients.fields import Fields, JsonTemplate, Name, TextTemplate, Url
from meshnode.tools.expressions import as_text, fill
from meshnode.tools.failures import Cause, ToolError

_CREDENTIAL_ENDINGS = ("KEY", "TOKEN", "SECRET", "PASSWORD", "_PAT", "_DSN")


def _check_command(name: str) -> str:
    if not re.fullmatch(r"[\w.-]+", name):
        raise InputError("give the name of one of the node's `commands`, not a command line")
    return name


def _check_variable(name: str) -> str:
    """Allows only the name of a credential: as LD_PRELOAD, say, a secret could run any code."""
    if not re.fullmatch(r"[A-Z][A-Z0-9_]*", name) or not name.endswith(_CREDENTIAL_ENDINGS):
        raise InputError(f"it must be in capitals, and end in {', '.join(_CREDENTIAL_ENDINGS)}")
    return name


class Config(Fields):
    command: Annotated[Name, AfterValidator(_check_command)] | None = None
    secret_variable: Annotated[Name, AfterValidator(_check_variable)] | None = None
    url: Url | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.command is None) == (self.url is None):
            raise InputError("give either command or url")
        if self.url and self.secret_variable:
            raise InputError("secretVariable goes with command; a url gets a bearer token")
        return self


class Operation(Fields):
    tool: Annotated[TextTemplate, Field(min_length=1)]
    arguments: JsonTemplate = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        is_expression = isinstance(self.arguments, str) and self.arguments.startswith("{{")
        if not is_expression and not isinstance(self.arguments, dict | None):
            raise InputError("arguments must be an object, or an expression that gives one")
        return self


async def call(config: Config, operation: Operation, call: Call) -> Reply:
    names = {"input": call.input}
    tool = as_text(fill(operation.tool, names))
    arguments = call.input if operation.arguments is None else fill(operation.arguments, names)
    if operation.arguments is not None and not isinstance(arguments, dict):
        raise InputError("the tool's arguments are not an object")
    if config.command and config.command not in call.settings.commands:
        reason = f"the node has no command named {describe(config.command)}"
        raise ToolError(Cause.NOT_ALLOWED, reason, "add it to `commands` in that node's settings")
    # The SDK takes a second to load, which would hold up every other task.
    await trio.to_thread.run_sync(import_module, f"{__name__}_session", abandon_on_cancel=True)
    from meshnode.tools.clients import mcp_session

    link: mcp_session.Child | mcp_session.Remote
    if config.command:
        words = shlex.split(call.settings.commands[config.command])
        link = mcp_session.Child(config.command, words, config.secret_variable, call)
    else:
        link = mcp_session.Remote(config.url or "", call)
    return Reply(await mcp_session.call_tool(link, tool, dict(arguments), call))
