"""Teaching the memory: occurrences, and the marks that pin, weaken and forget."""

from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any

from fastapi import Body
from pydantic import WithJsonSchema

from meshnode.feed import activity
from meshnode.feed.activity import Activity
from meshnode.log import entries
from meshnode.memory.marks import Marked
from meshnode.memory.vocabulary import OccurrenceType, Relation
from meshnode.web import routing
from meshnode.web.calls import Caller
from meshnode.web.models import Accepted, Input, Model
from meshnode.web.paging import Page, Paging
from meshnode.web.routes.memory import KindName

# The memory checks an occurrence, as it does one from a file. This only describes it.
_ONE = {
    "type": "object",
    "required": ["type", "data"],
    "properties": {
        "type": {"type": "string", "enum": list(OccurrenceType)},
        "at": {"type": "string", "format": "date-time"},
        "data": {"type": "object"},
        "private": {"type": "boolean"},
    },
}
_EXAMPLE = {"type": "ci.run.failed", "data": {"task": "test", "files": ["src/auth.py"]}}
_ONE_OR_MORE = WithJsonSchema({"anyOf": [_ONE, {"type": "array", "items": _ONE}]})

router = routing.router("memory")


class Occurrence(Model):
    id: str
    type: OccurrenceType
    at: datetime
    data: dict[str, Any] | None
    author: str
    private: bool


class Mark(Input):
    """`name` is an entity or an event's id. `relation` and `target` narrow it to relationships."""

    name: str
    kind: KindName | None = None
    relation: Relation | None = None
    target: str | None = None


class Weakening(Mark):
    factor: float = 0.5


@router.post("/occurrences")
def add_occurrences(
    call: Caller, occurrences: Annotated[Any, _ONE_OR_MORE, Body(examples=[_EXAMPLE])]
) -> Accepted:
    """Stores one occurrence or a list of them: all or none."""
    return call.mutate("occurrences.add", lambda: call.node.memory.ingest(occurrences)._asdict())


@router.get("/occurrences")
def list_occurrences(
    call: Caller, pager: Paging, type: OccurrenceType | None = None, private: bool = False
) -> Page[Occurrence]:
    """By `arrival` at this node, or by `at`. With `private`, also those that stay here."""
    wanted = entries.Filter([type] if type else list(OccurrenceType), with_local=private)
    window = pager.window("arrival", "at")
    found, total = activity.page(call.core.team, wanted, window, by_time=pager.sort_by == "at")
    return pager.page(map(_view, found), total)


def _view(event: Activity) -> dict[str, object]:
    about = {"id": event.id, "author": event.author, "private": event.private}
    return {"type": event.kind, "at": event.at, "data": event.data, **about}


@router.post("/pin")
def pin(call: Caller, mark: Mark) -> Accepted:
    """Stops decay."""
    return _mark(call, call.node.memory.pin, mark)


@router.post("/unpin")
def unpin(call: Caller, mark: Mark) -> Accepted:
    return _mark(call, call.node.memory.unpin, mark)


@router.post("/weaken")
def weaken(call: Caller, mark: Weakening) -> Accepted:
    """Multiplies weights by `factor`."""
    return _mark(call, call.node.memory.weaken, mark)


@router.post("/forget")
def forget(call: Caller, mark: Mark) -> Accepted:
    """Hides all that was observed so far."""
    return _mark(call, call.node.memory.forget, mark)


def _mark(call: Caller, method: Callable[..., Marked], mark: Mark) -> Accepted:
    return call.mutate(f"memory.{method.__name__}", lambda: method(**dict(mark))._asdict())
