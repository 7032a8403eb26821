"""How an instance is stored: as fields that are only ever added, so that copies merge.

    start.ID                 one for each node that started it
    request.ID               a resume, a retry or a cancel
    lane.EPOCH.OWNER.NUMBER  entries of history; no one but that owner writes to a lane
    deleted                  all that is left of a deleted one, so that its number stays taken

A locator, `VALUE/SLOT/NUMBER`, is the instance's key in the storage. A lane is the history that one
owner wrote, and its epoch counts how often the instance had been adopted by then.

The lane that counts is that of the highest epoch, and of two, the lesser owner's. At epoch 0 it is
that of the owner whom the earliest start names. A lane of a later epoch begins with an `adopted`
entry, which says how much of which lane it goes on from.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.workflows.instances import Entry, Instance, Kind, Request, extend
from meshnode.workflows.steps import Context

Fields = Mapping[str, Any]

DELETED: Fields = {"deleted": True}


class Start(NamedTuple):
    """One node's start of an instance. Of several, the earliest counts."""

    at: int
    id: str  # random
    workflow: str
    key: str  # what the instance's value is, as in `Workflow.key`
    version: int | None  # None if the node that started it lacked the definition
    initial: Mapping[str, Any]  # the input
    owner: str  # the id of the node that is to run it


class Lane(NamedTuple):
    """Names the history that one owner wrote in one epoch."""

    epoch: int
    owner: str


_TYPES: dict[type, tuple[Any, ...]] = {
    Start: (int, str, str, str, int | None, dict, str),
    Request: (int, str, str, str, str, object, str),
    Entry: (str, int, str, str, object, int | None, str, str, str, dict | None),
}


@dataclass(frozen=True, slots=True)
class StoredInstance:
    """An instance's stored fields, parsed. It has every owner's history."""

    locator: str
    start: Start
    requests: tuple[Request, ...]  # also those that have been answered
    lanes: Mapping[Lane, Sequence[tuple[int, Sequence[Entry]]]]  # numbered parts, in order
    name_of: Callable[[str], str]  # gives an owner's name for its id

    @property
    def lane(self) -> Lane:
        """The lane that counts, whose owner runs the instance."""
        adopted = [lane for lane in self.lanes if lane.epoch]
        first = Lane(0, self.start.owner)
        return min(adopted, key=lambda lane: (-lane.epoch, lane.owner), default=first)

    def instance(self, lane: Lane | None = None) -> Instance:
        """Builds the instance from a lane's history, by default that of the lane that counts."""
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
        """Estimates its size in bytes with `more` added.

        Open requests count twice, since answering one copies its data into the history.
        """
        held = (self.start, self.requests, instance.requests, [*self.lanes.values()], more)
        return len(json.dumps(held, ensure_ascii=False).encode())

    def addition(self, lane: Lane, entries: Sequence[Entry]) -> Fields:
        """Returns the field that adds these entries to a lane."""
        name = f"lane.{lane.epoch}.{lane.owner}.{self._next_number(lane)}"
        return {name: [each.stored() for each in entries]}

    def after(self, lane: Lane, entries: Sequence[Entry]) -> "StoredInstance":
        """Returns a copy with these entries added, as it is once `addition` is stored."""
        parts = [*self.lanes.get(lane, ()), (self._next_number(lane), entries)]
        return replace(self, lanes={**self.lanes, lane: parts})

    def adoption(self, owner: str, now: int) -> Fields:
        """Returns the field that makes `owner` the owner, in a new epoch."""
        base = [*self.lane, len(self.entries(self.lane))]
        note = f"by {self.name_of(owner)}, from {self.name_of(self.lane.owner)}"
        entry = Entry(Kind.ADOPTED, now, data=base, note=note)
        return self.addition(Lane(self.lane.epoch + 1, owner), [entry])

    def _next_number(self, lane: Lane) -> int:
        return self.lanes[lane][-1][0] + 1 if lane in self.lanes else 0

    def entries(self, lane: Lane) -> list[Entry]:
        return [entry for _, part in self.lanes.get(lane, ()) for entry in part]

    def _ancestry(self, lane: Lane) -> dict[Lane, int]:
        """Returns how many entries count of each lane that leads to this one, oldest first."""
        ends = {lane: len(self.entries(lane))}
        while lane.epoch and (entries := self.entries(lane)) and entries[0].kind == Kind.ADOPTED:
            epoch, owner, end = entries[0].data
            if epoch >= lane.epoch:
                break
            ends[lane := Lane(epoch, owner)] = end
        return dict(reversed(ends.items()))


def field_of(made: Start | Request) -> Fields:
    """Returns the field that stores a start or a request."""
    return {f"{type(made).__name__.lower()}.{made.id}": made._asdict()}


def undisturbed(fields: Fields) -> Fields | None:
    """Returns the start of an instance that has begun and been left alone, or else None.

    Left alone means that it has no second start, no request and no adoption.
    """
    others = [value for name, value in fields.items() if not name.startswith("lane.0.")]
    is_plain = len(fields) > len(others) == 1 and isinstance(others[0], dict)
    return others[0] if is_plain and isinstance(others[0].get("version"), int) else None


def parse(
    locator: str, fields: Fields, name_of: Callable[[str], str]
) -> tuple[StoredInstance, Instance]:
    """Reads an instance's fields. Raises InputError if they are malformed, as a peer's may be."""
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
    """Leaves out the values that a newer meshnode has added."""
    return {name: value for name, value in values.items() if name in names}
