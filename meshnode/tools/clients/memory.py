"""Asks the node's own memory."""

import json
from typing import Any, Literal

import trio

from meshnode.errors import InputError, StorageError
from meshnode.memory.api import Memory
from meshnode.tools.clients import Call, Reply
from meshnode.tools.clients.fields import Fields
from meshnode.tools.failures import Cause, ToolError


class Config(Fields):
    pass


class Operation(Fields):
    query: Literal["context", "search", "related", "hint"]


class _Context(Fields):
    name: str
    kind: str | None = None
    depth: int | None = None
    budget: int | None = None
    at: str | None = None
    all: bool | None = None


class _Search(Fields):
    query: str
    limit: int | None = None


class _Related(Fields):
    name: str
    limit: int | None = None
    at: str | None = None


class _Hint(Fields):
    name: str | None = None
    files: list[str] | None = None
    at: str | None = None


async def call(config: Config, operation: Operation, call: Call) -> Reply:
    try:
        answer = await trio.to_thread.run_sync(
            _ask, call.memory, operation, call.input, abandon_on_cancel=True
        )
    except StorageError as error:
        raise ToolError(Cause.UNAVAILABLE, str(error), "run `meshnode doctor` there") from None
    return Reply(json.loads(json.dumps(answer)))  # with lists for tuples


def _ask(memory: Memory, operation: Operation, input: object) -> Any:
    match operation.query:
        case "context":
            context = memory.context(**_Context.parse(input, "input").written())
            return context.to_json() | {"text": str(context)}
        case "search":
            # The answer may be stored in the log, where no document belongs.
            hits = memory.search(**_Search.parse(input, "input").written(), with_documents=False)
            return [hit.to_json() for hit in hits]
        case "related":
            return memory.related(**_Related.parse(input, "input").written())
        case "hint":
            asked = _Hint.parse(input, "input")
            if not (files := [*filter(None, [asked.name]), *(asked.files or ())]):
                raise InputError("the input needs name or files")
            hint = memory.hint(*files, at=asked.at)
            return {"topics": hint.to_json(), "text": str(hint)}
