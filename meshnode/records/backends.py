"""Counters, sets and texts: the fields whose value is built up from many operations.

An accumulator holds one such value. It takes its operations parents first, and ends in the same
`value` for any such order. Its `state` is JSON from which its constructor makes it again.
"""

import json
from typing import TYPE_CHECKING, Any

from meshnode.log.events import encode_payload
from meshnode.records.changes import Change
from meshnode.records.operations import Backend, FieldOp, Verb

if TYPE_CHECKING:
    from meshnode.records.yrs_text import Prose


class CounterField:
    """A counter: the sum of all its increments."""

    def __init__(self, state: int = 0) -> None:
        self.state = state

    def apply(self, operation: FieldOp, change: Change) -> None:
        self.state += operation.argument

    @property
    def value(self) -> int:
        return self.state


class SetField:
    """A set in which an addition wins over a concurrent removal.

    It keeps the lane and depth of each member's additions, and an operation undoes only those that
    it has seen.
    """

    def __init__(self, state: dict[str, list[list[int]]] | None = None) -> None:
        self.state = state or {}

    def apply(self, operation: FieldOp, change: Change) -> None:
        for member in operation.argument:
            spelling = encode_payload(member).decode()
            additions = [at for at in self.state.pop(spelling, ()) if not change.has_seen(*at)]
            if operation.verb is Verb.ADD:
                additions.append([change.lane, change.depth])
            if additions:
                self.state[spelling] = additions

    @property
    def value(self) -> list[Any]:
        members = json.loads(f"[{','.join(sorted(self.state))}]")
        return sorted(members, key=sort_key)


class TextField:
    """A text, merged by Yrs. Its content is kept too, so that only an edit has to load Yrs."""

    def __init__(self, state: tuple[str, str] = ("", "")) -> None:
        self._content, self._document = state
        self._prose: Prose | None = None

    def apply(self, operation: FieldOp, change: Change) -> None:
        from meshnode.records.yrs_text import Prose

        self._prose = self._prose or Prose(self._document)
        self._prose.apply(operation.argument)

    @property
    def value(self) -> str:
        return self._content if self._prose is None else str(self._prose)

    @property
    def state(self) -> tuple[str, str]:
        return self.value, self._document if self._prose is None else self._prose.state


Accumulator = CounterField | SetField | TextField

ACCUMULATORS: dict[Backend, type[Accumulator]] = {
    Backend.COUNTER: CounterField,
    Backend.SET: SetField,
    Backend.TEXT: TextField,
}


def sort_key(value: object) -> tuple[int, Any]:
    """Orders all JSON values: null, booleans, numbers, texts, lists, and objects last."""
    match value:
        case None:
            return 0, 0
        case bool():
            return 1, value
        case int() | float():
            return 2, value
        case str():
            return 3, value
        case list() | tuple():
            return 4, [sort_key(item) for item in value]
    assert isinstance(value, dict)
    return 5, [(name, sort_key(value[name])) for name in sorted(value)]
