"""Asking the memory, and teaching it with occurrences and the marks that pin, weaken and forget.

The answers are the JSON of the command line's `--json`.
"""

from collections import Counter
from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import Body, Query, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema

from meshnode import memory
from meshnode.errors import InputError
from meshnode.feed import activity
from meshnode.log import entries
from meshnode.memory.api import GRAPH_LIMIT, MAX_DEPTH
from meshnode.memory.marks import Marked
from meshnode.memory.query.budgets import SHORT_BRIEFING_TOKENS
from meshnode.memory.vocabulary import Kind, OccurrenceType, Relation
from meshnode.node.selection import is_content
from meshnode.web import routing
from meshnode.web.calls import Caller
from meshnode.web.models import Accepted, Input, Model, fields_of
from meshnode.web.paging import Page, Paging

MAX_SEARCHED = 1000
MAX_DRAWN = 10_000

# The memory reads these as the command line does, and so takes more spellings than are listed.
KindName = Annotated[str, WithJsonSchema({"type": "string", "enum": list(Kind)})]
Moment = Annotated[str, WithJsonSchema({"type": "string", "format": "date-time"})]
Depth = Annotated[int, Query(ge=0, le=MAX_DEPTH)]

router = routing.router("memory")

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


@fields_of(memory.PastCommit)
class PastCommit(Model):
    """An earlier commit that did something like the task."""


@fields_of(memory.Location)
class Location(Model):
    """A file that a task is likely to need, and why."""

    commits: list[PastCommit]


class Locations(Model):
    files: list[Location]


@fields_of(memory.Hit, without=["excerpt", "age"])
class Hit(Model):
    """One result of a search. A note has a `state`, with the fact behind it as `detail`.

    A passage of a document has its `source`, as `FILE:LINE`, and no id.
    """

    at: datetime
    state: str | None
    detail: str | None
    symbol: str | None
    conflicts: list[str] | None
    source: str | None = None


@router.get("/context", response_model=Context)
@routing.repeatable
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
    moment = routing.moment(call) if at is None else at
    found = call.node.memory.context(
        name, kind=kind, depth=depth, budget=budget, at=moment, all=all
    )
    return JSONResponse(found.to_json())


@router.get("/hint")
def get_hint(call: Caller, file: Annotated[list[str], Query()], at: Moment | None = None) -> Hint:
    """A few lines on what to know before editing these files."""
    return Hint(text=str(call.node.memory.hint(*file, at=at)))


@router.get("/briefing")
def get_briefing(call: Caller, at: Moment | None = None, short: bool = False) -> Hint:
    """What an agent is told of the memory when it starts. Unread mail is left to `/mail`."""
    budget = SHORT_BRIEFING_TOKENS if short else None
    return Hint(text=str(call.node.memory.briefing(at, budget=budget)))


@router.get("/recall")
def recall(call: Caller, text: str, error: bool = False, at: Moment | None = None) -> Hint:
    """What an agent is told at this prompt, or with `error` at this error. It is often empty."""
    ask = call.node.memory.recall_error if error else call.node.memory.recall
    return Hint(text=str(ask(text, at=at)))


@router.get("/locate")
def locate(
    call: Caller,
    text: str = "",
    file: Annotated[list[str] | None, Query()] = None,
    limit: int = 10,
    at: Moment | None = None,
) -> Locations:
    """The files that a task will most likely touch, best first. `file` is one already touched."""
    found = call.node.memory.locations(text, file or (), limit, at)
    return Locations.model_validate({"files": [each.to_json() for each in found]})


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
    limit: Annotated[int, Query(ge=1, le=MAX_DRAWN)] = GRAPH_LIMIT,
) -> dict[str, Any]:
    """`entities` and `relationships`, of all or around a name. Another format comes as `text`.

    It has at most `limit` relationships, and `truncated` says whether there may be more.
    """
    drawing = call.node.memory.graph(name, kind=kind, depth=depth, at=at, all=all, limit=limit)
    if format == "json":
        return drawing.to_json()
    text = drawing.to_dot() if format == "dot" else drawing.to_mermaid()
    return {"text": text, "truncated": drawing.is_truncated}


class Occurrence(Model):
    id: str
    type: Annotated[OccurrenceType, Field(validation_alias="kind")]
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


class Markdown(Input):
    """A file's `name` and `text`. Its notes stay on this node, unless `share` is true."""

    name: str
    text: str
    share: bool = False


@router.post("/markdown")
def add_markdown(call: Caller, file: Markdown) -> Accepted:
    """Stores each fact as a note. Under the same name, an edited one replaces the earlier."""

    def change() -> object:
        memory = call.node.memory
        return memory.ingest_markdown(file.text, name=file.name, share=file.share)._asdict()

    return call.mutate("occurrences.add", change)


@router.get("/occurrences")
def list_occurrences(
    call: Caller, pager: Paging, type: OccurrenceType | None = None, private: bool = False
) -> Page[Occurrence]:
    """By `arrival` at this node, or by `at`. With `private`, also those that stay here."""
    wanted = entries.Filter([type] if type else list(OccurrenceType), with_local=private)
    window = pager.window("arrival", "at")
    found, total = activity.page(call.core.team, wanted, window, by_time=pager.sort_by == "at")
    return pager.page(found, total)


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


class Selection(Input):
    """`ids`, or else what `author` wrote `since` a time, which needs `yes` or `dryRun`."""

    ids: list[str] = Field(default=[])
    author: str | None = None
    since: str | None = None
    dry_run: bool = False
    yes: bool = False


class Forgetting(Selection):
    """As a selection, or one `name` as for a pin."""

    name: str | None = None
    kind: KindName | None = None
    relation: Relation | None = None
    target: str | None = None


@router.post("/forget")
def forget(call: Caller, mark: Forgetting) -> Accepted:
    """Hides the events with these ids, or all that was observed so far of a name."""
    return _amend(call, "forget", call.node.memory.forget_all, mark)


@router.post("/unforget")
def unforget(call: Caller, mark: Forgetting) -> Accepted:
    """Undoes forgets, given what was forgotten or the forgets' own ids."""
    return _amend(call, "unforget", call.node.memory.unforget_all, mark)


@router.post("/purge")
def purge(call: Caller, selection: Selection) -> Accepted:
    """Erases occurrences, record edits, episodes or mail from every node, for good."""

    def change() -> object:
        ids = _selected(call, "purge", selection, selection.ids)
        for event in call.node.purge_all(ids, dry_run=True):
            if not is_content(call.core.team, event):
                raise InputError(f"{event.id[:12]} is {event.kind}; use `meshnode purge` for it")
        others = [each.id for each in call.node.quoting(ids)]
        events = call.node.purge_all(ids, dry_run=selection.dry_run)
        kinds = Counter(each.kind for each in events)
        result = {"ids": [each.id for each in events], "kinds": kinds, "dryRun": selection.dry_run}
        return result | {"stillIn": others} if others else result

    return call.mutate("log.purge", change)


def _amend(call: Caller, action: str, method: Callable[..., Marked], mark: Forgetting) -> Accepted:
    def change() -> object:
        given = mark.ids if mark.name is None else [mark.name, *mark.ids]
        names = _selected(call, action, mark, given)
        aim = {"kind": mark.kind, "relation": mark.relation, "target": mark.target}
        result = method(names, **aim, dry_run=mark.dry_run)._asdict()
        return result | {"events": names, "dryRun": mark.dry_run} if mark.name is None else result

    return call.mutate(f"memory.{action}", change)


def _selected(call: Caller, action: str, selection: Selection, given: list[str]) -> list[str]:
    if bool(given) == (selection.author is not None) or (given and selection.since):
        raise InputError("give either a name or ids, or an author with an optional since")
    if selection.author is None:
        return given
    if not (selection.yes or selection.dry_run):
        raise InputError("a selection by author needs yes; see first what it takes, with dryRun")
    return [each.id for each in call.node.select(action, selection.author, since=selection.since)]


def _mark(call: Caller, method: Callable[..., Marked], mark: Mark) -> Accepted:
    return call.mutate(f"memory.{method.__name__}", lambda: method(**dict(mark))._asdict())
