"""A replica: one record's state, as a pure function of the events in its history.

Its heads are the events that no other descends from. An accumulator is a counter, a set or a text.
`changes` explains stamps, lanes and what it is for an event to have seen another.

1. A field keeps the writes that no later write has seen. The greatest (stamp, id) among them is
   shown, and the others are conflicts. An unset only hides what it saw.
2. A write to a counter, a set or a text names that accumulator instead of a value. So concurrent
   writes to one accumulator agree, and writes that chose different back ends merely conflict.
3. The record is deleted while every head is a delete. So a concurrent edit brings it back whole.

An accumulator's value is built up from many operations. It takes them parents first, and ends in
the same `value` for any such order. Its `state` is JSON from which its constructor makes it again.
"""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from meshnode.log.events import Event, encode_payload
from meshnode.records import changes, event_kinds, operations
from meshnode.records.changes import Change, Events
from meshnode.records.names import Name
from meshnode.records.operations import BACKENDS, Backend, FieldOp, Verb
from meshnode.records.views import Record

if TYPE_CHECKING:
    from meshnode.records.yrs_text import MergedText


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
    """A text, merged by Yrs. Its content is kept too, so that only an edit has to load Yrs.

    Its state is the content and the document. While updates wait for a purged edit's twin, the
    document without them follows, and then those updates.
    """

    def __init__(self, state: Sequence[Any] = ("", "")) -> None:
        self._state = tuple(state)
        self._merged: MergedText | None = None

    def apply(self, operation: FieldOp, change: Change) -> None:
        from meshnode.records.text_drafts import latest
        from meshnode.records.yrs_text import MergedText

        if self._merged is None:
            if (*self._state[1:], operation.argument) == (latest.document, latest.update):
                self._state = latest.outcome
                return
            settled, *waiting = self._state[2:] or self._state[1:]
            self._merged = MergedText(settled, waiting)
        self._merged.apply(operation.argument, change.stamp)

    @property
    def value(self) -> str:
        return self._state[0] if self._merged is None else str(self._merged.shown())

    @property
    def state(self) -> tuple[Any, ...]:
        if (merged := self._merged) is None:
            return self._state
        shown = merged.shown()
        rest = (merged.settled.state, *sorted(merged.waiting)) if merged.waiting else ()
        return str(shown), shown.state, *rest

    @property
    def flat_state(self) -> tuple[str, str]:
        """The content, and the document as one update."""
        content, document, *_ = self.state
        if " " in document:
            from meshnode.records.yrs_text import Prose

            document = Prose(document).state
        return content, document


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


class FieldWrite(NamedTuple):
    """One write to a field. Of concurrent ones, the greatest as a tuple wins."""

    stamp: int  # this and the next three are those of its event
    id: str
    lane: int
    depth: int
    backend: str | None  # None for an unset
    content: Any  # a value, or an accumulator's era


class Replica:
    """One record's state, with all that it takes to merge more events into it."""

    def __init__(self, name: Name, private: bool = False) -> None:
        self.name = name
        self.private = private
        self.heads = {name.genesis: changes.genesis(name)}
        self.lane_ends = [0]
        self.writes: dict[str, list[FieldWrite]] = {}
        self._accumulators: dict[tuple[str, str, str], Accumulator] = {}

    @property
    def exists(self) -> bool:
        """Whether the record has been written, and is not deleted."""
        return any(head.parents and not head.is_delete for head in self.heads.values())

    def apply(self, change: Change) -> None:
        """Applies the operations of a change whose ancestors it has. The caller moves the heads."""
        for field, operation in change.operations.items():
            self._keep(field, self._write(field, operation, change), change)

    def fill(self, change: Change, events: Events) -> None:
        """Applies a twin's operations as those of a purged change that it has already taken in."""
        for field, operation in change.operations.items():
            write = self._write(field, operation, change)
            if not self.is_overwritten(field, change, events):
                of_twins = [each for each in self.writes.get(field, ()) if each.id == write.id]
                self._keep(field, max([write, *of_twins], key=to_json), change)

    def is_overwritten(self, field: str, change: Change, events: Events) -> bool:
        """Returns whether a later write to the field has seen this change."""
        ids = {bytes.fromhex(each.id) for each in self.writes.get(field, ())} - {change.id}
        return any(each and each.has_seen(change.lane, change.depth) for each in map(events, ids))

    def _write(self, field: str, operation: FieldOp, change: Change) -> FieldWrite:
        """Returns the write that an operation makes, and feeds its accumulator if it has one."""
        backend, content = BACKENDS[operation.verb], operation.argument
        if backend is not None and backend is not Backend.VALUE:
            content = operation.era
            self.accumulator(field, backend, content).apply(operation, change)
        place = (change.stamp, change.id.hex(), change.lane, change.depth)
        return FieldWrite(*place, backend, content)

    def _keep(self, field: str, write: FieldWrite, change: Change) -> None:
        """Adds a write to a field, in place of those that its change has seen."""
        others = self.writes.get(field, ())
        concurrent = (each for each in others if not change.has_seen(each.lane, each.depth))
        self.writes[field] = sorted((write, *concurrent), reverse=True)

    def place(self, event: Event, parents: Sequence[Change]) -> Change:
        """Gives an event of our own its place among this replica's lanes."""
        is_delete, edits = event.kind == event_kinds.DELETE, operations.decode(event.payload or b"")
        return changes.place(event.id, event.at, is_delete, edits, parents, self.lane_ends)

    def extend(self, event: Event) -> None:
        """Takes in an event that was drafted on this replica's heads."""
        self.advance(self.place(event, [self.heads[parent] for parent in event.parents]))

    def advance(self, change: Change) -> None:
        """Takes in a new change. It replaces those of its parents that are heads."""
        self.apply(change)
        for parent in change.parents:
            self.heads.pop(parent, None)
        self.heads[change.id] = change

    def accumulator(self, field: str, backend: str, era: str) -> Accumulator:
        """Returns a field's counter, set or text of this era, which is empty if it is new."""
        if (field, backend, era) not in self._accumulators:
            self._accumulators[field, backend, era] = ACCUMULATORS[Backend(backend)]()
        return self._accumulators[field, backend, era]

    def contenders(self, field: str) -> list[FieldWrite]:
        """Returns the writes that compete to be the field's value, the winner first."""
        return [write for write in self.writes.get(field, ()) if write.backend]

    def view(self) -> Record:
        """Returns the record as callers see it."""
        heads = tuple(sorted(head.hex() for head in self.heads))
        record = Record(*self.name, {}, {}, {}, heads, self.private, deleted=not self.exists)
        for field in [] if record.deleted else sorted(self.writes):
            if not (contenders := self.contenders(field)):
                continue
            record.fields[field], *losers = self._distinct_values(field, contenders)
            if losers:
                record.conflicts[field] = losers
            if contenders[0].backend != Backend.VALUE:
                record.backends[field] = str(contenders[0].backend)
        return record

    def _distinct_values(self, field: str, writes: list[FieldWrite]) -> list[Any]:
        if len(writes) == 1 and writes[0].backend == Backend.VALUE:
            return [writes[0].content]
        values: list[Any] = []
        for *_, backend, content in writes:
            is_value = backend == Backend.VALUE
            value = content if is_value else self.accumulator(field, str(backend), content).value
            if all(sort_key(value) != sort_key(other) for other in values):
                values.append(value)
        return values

    def snapshot(self, *, for_guest: bool = False) -> str:
        """Returns the whole state as JSON, which `restore` reads.

        An ephemeral guest gets each text as it shows, without the updates that wait.
        """
        heads = [changes.to_json(head) for head in self.heads.values()]
        accumulators = [
            (
                *key,
                each.flat_state if for_guest and isinstance(each, TextField) else each.state,
            )
            for key, each in self._accumulators.items()
        ]
        return to_json([heads, self.lane_ends, self.writes, accumulators])

    @classmethod
    def restore(cls, name: Name, private: bool, snapshot: str) -> "Replica":
        replica = cls(name, private)
        heads, replica.lane_ends, writes, accumulators = json.loads(snapshot)
        replica.heads = {head.id: head for head in map(changes.from_json, heads)}
        replica.writes = {
            field: list(map(FieldWrite._make, each)) for field, each in writes.items()
        }
        for field, backend, era, state in accumulators:
            replica._accumulators[field, backend, era] = ACCUMULATORS[backend](state)
        return replica


to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode
