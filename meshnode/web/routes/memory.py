"""Asking the memory. The answers are the JSON of the command line's `--json`."""

from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import Query, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, WithJsonSchema

from meshnode.memory.api import MAX_DEPTH
from meshnode.memory.vocabulary import Kind
from meshnode.web import response_cache, routing
from meshnode.web.calls import Caller
from meshnode.web.models import Model
from meshnode.web.paging import Page, Paging

MAX_SEARCHED = 1000

# The memory reads these as the command line does, and so takes more spellings than are listed.
KindName = Annotated[str, WithJsonSchema({"type": "string", "enum": list(Kind)})]
Moment = Annotated[str, WithJsonSchema({"type": "string", "format": "date-time"})]
Depth = Annotated[int, Query(ge=0, le=MAX_DEPTH)]

router = routing.router("memory")


class Relationship(BaseModel):
    model_config = ConfigDict(extra="allow")

    source: str
    relation: str
    target: str
    weight: float
    observations: int
    evidence: list[str]


class Context(BaseModel):
    model_config = ConfigDict(extra="allow")

    name: str
    kind: str
    relevance: float
    known: bool
    truncated: bool
    relationships: list[Relationship]


class Hint(Model):
    text: str


class Related(Model):
    files: list[str]


class Hit(Model):
    kind: str
    text: str
    subject: str
    id: str
    author: str
    at: datetime
    private: bool


@router.get("/context", response_model=Context)
@response_cache.repeatable
def get_context(
    call: Caller,
    name: str,
    kind: KindName | None = None,
    depth: Depth = 1,
    budget: Annotated[int | None, Query(ge=1, le=10**9)] = None,
    at: Moment | None = None,
    all: bool = False,
) -> Response:
    """What is known about a name, in `budget` tokens, as of `at` or the end of this second."""
    moment = response_cache.moment(call) if at is None else at
    found = call.node.memory.context(
        name, kind=kind, depth=depth, budget=budget, at=moment, all=all
    )
    return JSONResponse(found.to_json())


@router.get("/hint")
def get_hint(call: Caller, file: Annotated[list[str], Query()], at: Moment | None = None) -> Hint:
    """A few lines on what to know before editing these files."""
    return Hint(text=str(call.node.memory.hint(*file, at=at)))


@router.get("/related")
def get_related(call: Caller, name: str, limit: int = 10, at: Moment | None = None) -> Related:
    """The files that most likely change along with this one, best first."""
    return Related(files=call.node.memory.related(name, limit, at))


@router.get("/search")
def search(call: Caller, pager: Paging, q: str) -> Page[Hit]:
    """Best first. It looks as far as the page after this one, so `total` can grow as you turn."""
    pager.order("relevance")
    limit = min(pager.offset + 2 * pager.limit, MAX_SEARCHED)
    hits = call.node.memory.search(q, limit=limit)
    return pager.page((each.to_json() for each in hits[pager.offset :][: pager.limit]), len(hits))


@router.get("/graph")
def get_graph(
    call: Caller,
    name: str | None = None,
    kind: KindName | None = None,
    depth: Depth = 1,
    at: Moment | None = None,
    all: bool = False,
    format: Literal["json", "dot", "mermaid"] = "json",
) -> dict[str, Any]:
    """`entities` and `relationships`, of all or around a name. Another format comes as `text`."""
    drawing = call.node.memory.graph(name, kind=kind, depth=depth, at=at, all=all)
    if format == "json":
        return drawing.to_json()
    return {"text": drawing.to_dot() if format == "dot" else drawing.to_mermaid()}
