"""Filters, orders and pages a collection's records, and parses conditions as people type them."""

import heapq
import json
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.records.build_event import checked
from meshnode.records.names import check_collection, check_field, composed
from meshnode.records.replica import sort_key
from meshnode.records.views import Record

Condition = tuple[str, str, Any]  # a field, one of OPERATORS, and a value
Where = Mapping[str, object] | Iterable[Condition]

_MAX_COUNT = 10**12
_ORDERINGS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
OPERATORS = ("=", "!=", *_ORDERINGS, "contains")


@dataclass(frozen=True, slots=True)
class Query:
    """The checked arguments of `Records.list`."""

    collection: str
    conditions: tuple[Condition, ...] = ()
    prefix: str = ""
    after: str = ""
    order_by: str | None = None
    descending: bool = False
    limit: int | None = None
    offset: int = 0
    private: bool | None = None

    def __post_init__(self) -> None:
        check_collection(self.collection)
        check_count("limit", self.limit or 0)
        check_count("offset", self.offset)
        for name, text in (("prefix", self.prefix), ("after", self.after)):
            if not isinstance(checked(text), str):
                raise InputError(f"{name} is text, not {describe(text)}")
        if self.order_by is not None:
            check_field(self.order_by)
            if self.after:
                raise InputError("`after` pages in the order of keys; use `offset` with a field")

    def select(self, in_key_order: Iterable[Record]) -> list[Record]:
        """Filters, orders and pages the records that have passed `prefix` and `after`.

        It reads no more of them than it must.
        """
        matches: Iterable[Record] = (
            record
            for record in in_key_order
            if all(_holds(record.fields, *condition) for condition in self.conditions)
        )
        end = None if self.limit is None else self.offset + self.limit
        if self.order_by is not None:
            best = heapq.nlargest if self.descending else heapq.nsmallest
            matches = best(_MAX_COUNT if end is None else end, list(matches), key=self._rank)
        return list(islice(matches, self.offset, end))

    def _rank(self, record: Record) -> tuple[bool, object]:
        """Returns a record's sort key. Those that lack the field come last, in either direction."""
        is_missing = self.order_by not in record.fields
        return is_missing != self.descending, sort_key(record.fields.get(self.order_by or ""))


def check_count(name: str, number: object) -> None:
    if type(number) is not int or not 0 <= number <= _MAX_COUNT:
        raise InputError(f"{name} is a whole number from 0 up, not {describe(number)}")


def conditions(where: Where | None) -> tuple[Condition, ...]:
    """Checks the `where` of `Records.list`, and returns it as conditions."""
    if isinstance(where, Mapping):
        where = [(field, "=", value) for field, value in where.items()]
    if isinstance(where, str) or not isinstance(where, Iterable | None):
        raise InputError(f"expected a mapping or a list of conditions, not {describe(where)}")
    return tuple(map(_condition, where or ()))


def _condition(given: object) -> Condition:
    match given:
        case [str(field), str(test), value] if test in OPERATORS:
            return check_field(composed(field)), test, checked(value)
    raise InputError(f"a condition is a field, one of {' '.join(OPERATORS)}, and a value")


def _holds(fields: Mapping[str, Any], field: str, test: str, wanted: Any) -> bool:
    """Tests one condition. A missing field is null, and values of two types have no order."""
    value = fields.get(field)
    if test == "contains":
        if isinstance(value, list):
            return sort_key(wanted) in map(sort_key, value)
        return isinstance(value, str) and isinstance(wanted, str) and wanted in value
    ours, theirs = sort_key(value), sort_key(wanted)
    if test in _ORDERINGS:
        return ours[0] == theirs[0] and _ORDERINGS[test](ours, theirs)
    return (ours == theirs) == (test == "=")


def parse_value(text: str) -> Any:
    """Reads typed text as JSON if it can, and otherwise keeps it as text.

    A number must be spelled as JSON would spell it, so that 1.10 and 007 stay text.
    """
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return text
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    is_finite = text[-1] in "0123456789"
    return value if is_finite and json.dumps(value) == text else text


def parse_condition(text: str) -> Condition:
    """Reads `owner=ops`. The other tests are != < <= > >=, and ~ for contains."""
    if match := re.fullmatch("([^=]+?)(!=|<=|>=|<|>|~|=)(.*)", text, re.DOTALL):
        return match[1].strip(), match[2].replace("~", "contains"), parse_value(match[3])
    raise InputError(f"{describe(text)} is not like FIELD=VALUE")
