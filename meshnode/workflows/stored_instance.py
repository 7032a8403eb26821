"""How an instance is stored: as fields that are only ever added, so that copies merge.

    start.ID                 one for each node that started it
    request.ID               a resume, a retry or a cancel
    lane.EPOCH.OWNER.NUMBER  entries of history; no one but that owner writes to a lane
    follows.ID               where a lane has forked, the part that the one with this id follows
    deleted                  all that is left of a deleted one, so that its number stays taken

A locator, `VALUE/SLOT/NUMBER`, is the instance's key in the storage. A lane is the history that one
owner wrote, and its epoch counts how often the instance had been adopted by then.

The lane that counts is that of the highest epoch, and of two, the lesser owner's. At epoch 0 it is
that of the owner whom the earliest start names. A lane of a later epoch begins with an `adopted`
entry, which says how much of which lane it goes on from. `forks` explains how one lane
comes to hold two histories, and which of them counts.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.workflows import forks
from meshnode.workflows.forks import Part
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
    lanes: Mapping[Lane, Sequence[Part]]  # of each, the history that counts
    name_of: Callable[[str], str]  # gives an owner's name for its id
    rivals: Mapping[Lane, Sequence[Part]] = field(default_factory=dict)  # of each fork, the rest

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
            for entry in (
                *self.entries(each)[counted.get(each, 0) :],
                *_entries(self.rivals.get(each, ())),
            )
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
            ran_twice_on=tuple(sorted({self.name_of(each.owner) for each in self.rivals})),
        )
        return extend(empty, *history)

    def size_with(self, instance: Instance, *more: object) -> int:
        """Estimates its size in bytes with `more` added.

        Open requests count twice, since answering one copies its data into the history.
        """
        parts = [*self.lanes.values(), *self.rivals.values()]
        held = (self.start, self.requests, instance.requests, parts, more)
        return len(json.dumps(held, ensure_ascii=False).encode())

    def addition(self, lane: Lane, entries: Sequence[Entry]) -> Fields:
        """Returns the fields that add these entries to a lane."""
        part, before = Part(self._next_number(lane), entries), self.lanes.get(lane)
        name = f"lane.{lane.epoch}.{lane.owner}.{part.number}"
        previous = (before or self.lanes.get(self.lane, ()))[-1:] if self.rivals else ()
        link = forks.link(part, *previous) if previous else {}
        return {name: [each.stored() for each in entries], **link}

    def after(self, lane: Lane, entries: Sequence[Entry]) -> "StoredInstance":
        """Returns a copy with these entries added, as it is once `addition` is stored."""
        parts = [*self.lanes.get(lane, ()), Part(self._next_number(lane), entries)]
        return replace(self, lanes={**self.lanes, lane: parts})

    def adoption(self, owner: str, now: int) -> Fields:
        """Returns the field that makes `owner` the owner, in a new epoch."""
        base = [*self.lane, len(self.entries(self.lane))]
        note = f"by {self.name_of(owner)}, from {self.name_of(self.lane.owner)}"
        entry = Entry(Kind.ADOPTED, now, data=base, note=note)
        return self.addition(Lane(self.lane.epoch + 1, owner), [entry])

    def _next_number(self, lane: Lane) -> int:
        parts = (*self.lanes.get(lane, ())[-1:], *self.rivals.get(lane, ()))
        return max((part.number + 1 for part in parts), default=0)

    def entries(self, lane: Lane) -> list[Entry]:
        return _entries(self.lanes.get(lane, ()))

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

    Left alone means that it has no second start, no request, no adoption and no fork.
    """
    if any(name.count(".") > 3 for name in fields):  # it has forked
        return None
    others = [value for name, value in fields.items() if not name.startswith("lane.0.")]
    is_plain = len(fields) > len(others) == 1 and isinstance(others[0], dict)
    return others[0] if is_plain and isinstance(others[0].get("version"), int) else None


def parse(
    locator: str, fields: Fields, name_of: Callable[[str], str]
) -> tuple[StoredInstance, Instance]:
    """Reads an instance's fields. Raises InputError if they are malformed, as a peer's may be."""
    starts, requests = [], []
    lanes: defaultdict[Lane, list[Part]] = defaultdict(list)
    follows: dict[str, str] = {}
    try:
        for name, value in fields.items():
            match name.split("."):
                case ["start", _]:
                    starts.append(Start(**_known(Start._fields, value)))
                case ["request", _]:
                    requests.append(Request(**_known(Request._fields, value)))
                case ["lane", epoch, owner, number] | ["lane", epoch, owner, number, _]:
                    entries = [Entry(**_known(Entry._fields, each)) for each in value]
                    lanes[Lane(int(epoch), owner)].append(Part(int(number), entries))
                case [forks.FOLLOWS, part_id]:
                    follows[part_id] = str(value)
        _check_types([*starts, *requests, *(e for each in lanes.values() for e in _entries(each))])
        counted, rivals = _untangle(lanes, follows)
        asked = tuple(sorted(requests))
        stored = StoredInstance(locator, min(starts), asked, counted, name_of, rivals)
        instance = stored.instance()
        words = (instance.id, *instance.tags, *(instance.resumable or ()))
        if {*map(type, words)} != {str} or not isinstance(instance.version, int | None):
            raise TypeError
        return stored, instance
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(
            f"the instance {locator} is malformed or purged, or comes from a newer meshnode"
        ) from None


def _untangle(
    lanes: Mapping[Lane, Sequence[Part]], follows: Mapping[str, str]
) -> tuple[dict[Lane, list[Part]], dict[Lane, list[Part]]]:
    """Returns each lane's history that counts, and the other parts of each lane that has forked."""
    counted, rivals, taken = {}, {}, set[str]()
    for lane in sorted(lanes, reverse=True):
        counted[lane] = parts = sorted(lanes[lane], key=lambda part: part.number)
        if len({part.number for part in parts}) < len(parts):
            counted[lane] = forks.choose(parts, follows, taken)
            others = (part for part in parts if part not in counted[lane])
            rivals[lane] = sorted(others, key=lambda part: (part.at, part.number))
        if follows and lane.epoch:
            taken.add(follows.get(counted[lane][0].id, ""))
    return counted, rivals


def _entries(parts: Sequence[Part]) -> list[Entry]:
    return [entry for part in parts for entry in part.entries]


def _check_types(made: Sequence[Start | Request | Entry]) -> None:
    for each in made:
        if not all(map(isinstance, each, _TYPES[type(each)])):
            raise TypeError
        if not all(0 <= at <= times.LATEST for at in (each.at, getattr(each, "until", None) or 0)):
            raise ValueError


def _known(names: Sequence[str], values: Fields) -> Fields:
    """Leaves out the values that a newer meshnode has added."""
    return {name: value for name, value in values.items() if name in names}
