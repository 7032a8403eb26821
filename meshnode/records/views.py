"""Records and their history, as callers see them."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any


@dataclass(frozen=True, slots=True)
class Record:
    """A record as it was when it was read. `record[name]` is the value of a field."""

    collection: str
    key: str
    fields: dict[str, Any]  # a counter is a number, a set a sorted list, and a text a string
    conflicts: dict[str, list[Any]]  # concurrent values that lost, newest first
    backends: dict[str, str]  # "counter", "set" or "text", for the fields that are not values
    heads: tuple[str, ...]  # event ids, sorted
    private: bool = False  # whether it stays on this machine
    deleted: bool = False  # only `watch` yields a deleted record, and it has no fields

    def __getitem__(self, field: str) -> Any:
        return self.fields[field]


@dataclass(frozen=True, slots=True)
class Revision:
    """One event in a record's history."""

    id: str
    parents: tuple[str, ...]  # none in an event that creates the record
    author: str  # the name of the member that wrote it
    at: datetime
    operations: Mapping[str, Mapping[str, Any]]  # by field, as in {"views": {"count": 1}}
    deleted: bool  # whether it deletes the record
    purged: bool  # whether its payload has been erased
