"""How an instance is stored: as fields that are only ever added, so that copies merge.

    start.ID                 one for each node that started it
    request.ID               a resume, a retry or a cancel
    lane.EPOCH.OWNER.NUMBER  entries of history; no one but that owner writes to a lane
    deleted                  all that is left of a deleted one, so that its number stays taken

The lane that counts is that of the highest epoch, and of two, the lesser owner's. At epoch 0 it is
that of the owner whom the earliest start names. A lane of a later epoch begins with an `adopted`
entry, which says how much of which lane it goes on from.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from meshnode import times
from meshnode.errors import InputError
from meshnode.workflows.instances import Entry, Instance, Kind, Request, extend
from meshnode.workflows.steps import Context

Fields = Mapping[str, Any]

DELETED: Fields = {"deleted": True}


class Start(NamedTuple):
    at: int
    id: str
    workflow: str
    key: str
    version: int | None
    initial: Mapping[str, Any]
    owner: str


class Lane(NamedTuple):
    epoch: int
    owner: str


_TYPES: dict[type, tuple[Any, ...]] = {
    Start: (int, str, str, str, int | None, dict, str),
    Request: (int, str, str, str, str, object, str),
    Entry: (str, int, str, str, object, int | None, str, str, str, dict | None),
}


@dataclass(frozen=True, slots=True)
class StoredInstance:
    locator: str
    start: Start
    requests: tuple[Request, ...]
    lanes: Mapping[Lane, Sequence[tuple[int, Sequence[Entry]]]]  # numbered parts, in order
    name_of: Callable[[str], str]

    @property
    def lane(self) -> Lane:
        adopted = [lane for lane in self.lanes if lane.epoch]
        first = Lane(0, self.start.owner)
        return min(adopted, key=lambda lane: (-lane.epoch, lane.owner), default=first)

    def instance(self, lane: Lane | None = None) -> Instance:
        """As the lane that counts has it, or as another does."""
        lane, start = lane or self.lane, self.start
        value, *_, number = self.locator.split("/")
        suffix = f"::{number.partition('-')[2]}" if "-" in number else ""
        counted = self._ancestry(lane)
        history = [entry for each, end in counted.items() for entry in self.entries(each)[:end]]
        superseded = tuple(
            (self.name_of(each.owner), entry)
            for each in sorted(self.lanes)
            for entry in self.entries(each)[counted.get(each, 0) :]
        )
        empty = Instance(
            id=f"{start.key}::{value}{suffix}",
            workflow=start.workflow,
            value=value,
            version=start.version,
            context=Context(start.initial, {}),
            started_at=start.at,
            owner=self.name_of(lane.owner),
            epoch=lane.epoch,
            requests=self.requests,
            superseded=superseded,
            locator=self.locator,
        )
        return extend(empty, *history)

    def size_with(self, instance: Instance, *more: object) -> int:
        """Its bytes once the open requests have been answered, which copies their data."""
        held = (self.start, self.requests, instance.requests, [*self.lanes.values()], more)
        return len(json.dumps(held, ensure_ascii=False).encode())

    def addition(self, lane: Lane, entries: Sequence[Entry]) -> Fields:
        """The field that adds these entries to a lane."""
        name = f"lane.{lane.epoch}.{lane.owner}.{self._next_number(lane)}"
        return {name: [each.stored() for each in entries]}

    def after(self, lane: Lane, entries: Sequence[Entry]) -> "StoredInstance":
        """As it is once that field is stored."""
        parts = [*self.lanes.get(lane, ()), (self._next_number(lane), entries)]
        return replace(self, lanes={**self.lanes, lane: parts})

    def adoption(self, owner: str, now: int) -> Fields:
        base = [*self.lane, len(self.entries(self.lane))]
        note = f"by {self.name_of(owner)}, from {self.name_of(self.lane.owner)}"
        entry = Entry(Kind.ADOPTED, now, data=base, note=note)
        return self.addition(Lane(self.lane.epoch + 1, owner), [entry])

    def _next_number(self, lane: Lane) -> int:
        return self.lanes[lane][-1][0] + 1 if lane in self.lanes else 0

    def entries(self, lane: Lane) -> list[Entry]:
        return [entry for _, part in self.lanes.get(lane, ()) for entry in part]

    def _ancestry(self, lane: Lane) -> dict[Lane, int]:
        """How many entries count of each lane that leads here, the oldest lane first."""
        ends = {lane: len(self.entries(lane))}
        while lane.epoch and (entries := self.entries(lane)) and entries[0].kind == Kind.ADOPTED:
            epoch, owner, end = entries[0].data
            if epoch >= lane.epoch:
                break
            ends[lane := Lane(epoch, owner)] = end
        return dict(reversed(ends.items()))


def field_of(made: Start | Request) -> Fields:
    return {f"{type(made).__name__.lower()}.{made.id}": made._asdict()}


def undisturbed(fields: Fields) -> Fields | None:
    """The start of an instance that has begun, and has no second start, request or adoption."""
    others = [value for name, value in fields.items() if not name.startswith("lane.0.")]
    is_plain = len(fields) > len(others) == 1 and isinstance(others[0], dict)
    return others[0] if is_plain and isinstance(others[0].get("version"), int) else None


def parse(
    locator: str, fields: Fields, name_of: Callable[[str], str]
) -> tuple[StoredInstance, Instance]:
    starts, requests = [], []
    lanes: defaultdict[Lane, list[tuple[int, Sequence[Entry]]]] = defaultdict(list)
    try:
        for name, value in fields.items():
            match name.split("."):
                case ["start", _]:
                    starts.append(Start(**_known(Start._fields, value)))
                case ["request", _]:
                    requests.append(Request(**_known(Request._fields, value)))
                case ["lane", epoch, owner, number]:
                    entries = [Entry(**_known(Entry._fields, each)) for each in value]
                    lanes[Lane(int(epoch), owner)].append((int(number), entries))
        ordered = {lane: sorted(parts, key=lambda part: part[0]) for lane, parts in lanes.items()}
        stored = StoredInstance(locator, min(starts), tuple(sorted(requests)), ordered, name_of)
        _check_types([*starts, *requests, *(e for lane in lanes for e in stored.entries(lane))])
        instance = stored.instance()
        words = (instance.id, *instance.tags, *(instance.resumable or ()))
        if {*map(type, words)} != {str} or not isinstance(instance.version, int | None):
            raise TypeError
        return stored, instance
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(
            f"the instance {locator} is malformed or purged, or comes from a newer meshnode"
        ) from None


def _check_types(made: Sequence[Start | Request | Entry]) -> None:
    for each in made:
        if not all(map(isinstance, each, _TYPES[type(each)])):
            raise TypeError
        if not all(0 <= at <= times.LATEST for at in (each.at, getattr(each, "until", None) or 0)):
            raise ValueError


def _known(names: Sequence[str], values: Fields) -> Fields:
    return {name: value for name, value in values.items() if name in names}
