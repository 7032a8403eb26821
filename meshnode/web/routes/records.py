"""The routes for records. They hide meshnode's own collections, which hold users' private data."""

from typing import Annotated, Any

from fastapi import Depends, Query
from pydantic import Field, StrictInt

from meshnode import records
from meshnode.base.text import describe
from meshnode.errors import InputError, NotFoundError
from meshnode.records import Add, Discard, Increment, Splice, Text, Unset, queries
from meshnode.records.names import Name, composed
from meshnode.records.queries import parse_condition
from meshnode.records.secret_warnings import secret_warnings
from meshnode.records.store import LogStore
from meshnode.records.tables import RESERVED
from meshnode.web import routing
from meshnode.web.calls import Call, Caller, ChangeResult
from meshnode.web.models import Accepted, Input, Model, fields_of
from meshnode.web.paging import Page, Paging

router = routing.router("records")


class Collection(Model):
    name: str
    records: int


@fields_of(records.Record, without=["deleted"])
class Record(Model):
    """A document that any node may edit, and whose edits merge."""


@fields_of(records.Revision)
class Revision(Model):
    """One edit in a record's history."""


class Edit(Input):
    """Changes to a record's fields. With `base`, they merge with all since those heads."""

    fields: dict[str, Any] = Field(default={})
    increment: dict[str, StrictInt] = Field(default={})
    add: dict[str, list[Any]] = Field(default={})
    discard: dict[str, list[Any]] = Field(default={})
    text: dict[str, str] = Field(default={})
    append: dict[str, str] = Field(default={})
    unset: list[str] = Field(default=[])
    base: list[str] = Field(default=[])
    private: bool | None = None

    def by_field(self) -> dict[str, object]:
        edits = [
            *self.fields.items(),
            *((field, Increment(by)) for field, by in self.increment.items()),
            *((field, Add(*members)) for field, members in self.add.items()),
            *((field, Discard(*members)) for field, members in self.discard.items()),
            *((field, Text(content)) for field, content in self.text.items()),
            *((field, Splice(end)) for field, end in self.append.items()),
            *((field, Unset()) for field in self.unset),
        ]
        if len(dict(edits)) < len(edits):
            raise InputError("the edit names a field twice; send a request for each")
        return dict(edits)


async def _visible(collection: str) -> str:
    if collection.startswith(RESERVED):
        raise NotFoundError(f"{RESERVED}* collections are meshnode's own; choose another")
    return collection


Visible = Annotated[str, Depends(_visible)]
Several = Annotated[list[str], Query(default_factory=list)]


@router.get("/records")
def list_collections(call: Caller, pager: Paging) -> Page[Collection]:
    """Lists the collections, with how many records each has."""
    counts = call.node.records.collections().items()
    shown = (
        Collection(name=name, records=n) for name, n in counts if not name.startswith(RESERVED)
    )
    keys = {"name": lambda each: each.name, "records": lambda each: each.records}
    return pager.cut(shown, keys, descending=False)


@router.get("/records/{collection}")
def list_records(
    call: Caller,
    pager: Paging,
    name: Visible,
    where: Several,
    prefix: str = "",
    private: bool | None = None,
    conflicted: bool = False,
) -> Page[Record]:
    """Lists a collection's records, by key or by the field `sortBy`.

    `where` is a condition such as `owner=ops`. The other tests are != < <= > >=, and ~ for
    contains.
    """
    store, tests = call.node.records, [*map(parse_condition, where)]
    options: dict[str, Any] = {"order_by": pager.sort_by, "descending": pager.sort_order == "desc"}
    options |= {"prefix": prefix, "private": private}
    if tests or conflicted:
        found = store.list(name, where=tests, **options)
        found = [each for each in found if each.conflicts or not conflicted]
        return pager.page(found[pager.offset :][: pager.limit], len(found))
    found = store.list(name, limit=pager.limit, offset=pager.offset, **options)
    query = queries.Query(name, prefix=composed(prefix), private=private)
    return pager.page(found, _store(call).count(query))


@router.get("/records/{collection}/{key:path}", response_model=Record)
def get_record(
    call: Caller, name: Visible, key: str, heads: Several, private: bool | None = None
) -> object:
    """Returns a record, with any concurrent values that lost. `heads` reads it as of then."""
    if (record := call.node.records.get(name, key, heads=heads, private=private)) is None:
        raise _missing(name, key)
    return record


@router.put("/records/{collection}/{key:path}")
def put_record(call: Caller, name: Visible, key: str, edit: Edit) -> Accepted:
    """Creates a record, or edits some of its fields. `warnings` names any that holds a secret."""

    def change() -> ChangeResult:
        """Makes the edit. The result has no field's value, so that a purge leaves no copy."""
        put = call.node.records.put(
            name, key, edit.by_field(), private=edit.private, base=edit.base
        )
        result = {"collection": name, "key": put.key, "heads": put.heads, "private": put.private}
        warnings = [] if put.private else secret_warnings(name, edit.by_field())
        return ChangeResult(result, extra={"warnings": warnings} if warnings else {})

    return call.mutate("record.put", change)


@router.delete("/records/{collection}/{key:path}")
def delete_record(call: Caller, name: Visible, key: str, private: bool | None = None) -> Accepted:
    """Deletes a record. Its history stays."""

    def change() -> dict[str, object]:
        if not call.node.records.delete(name, key, private=private):
            raise _missing(name, key)
        return {"collection": name, "key": key}

    return call.mutate("record.delete", change)


@router.get("/history/{collection}/{key:path}")
def get_history(
    call: Caller, pager: Paging, name: Visible, key: str, private: bool | None = None
) -> Page[Revision]:
    """Lists a record's events, newest first."""
    store, record = _store(call), Name.typed(name, key)
    if not (total := store.count_revisions(record, private)):
        raise _missing(name, key)
    return pager.page(store.revisions(record, private, pager.window("at")), total)


def _store(call: Call) -> LogStore:
    return LogStore(call.core.log, call.core.team.names)


def _missing(collection: str, key: str) -> NotFoundError:
    return NotFoundError(f"{collection} has no record {describe(key)}")
