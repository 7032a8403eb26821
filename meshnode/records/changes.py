"""Changes: a record's events, each with its place in the record's DAG.

An event has seen another if it descends from it. To tell that in one step, the DAG is cut into
lanes: chains in which each event descends from the one before. An event keeps the greatest depth
that it has seen in every lane, much like a vector clock. That and its parents are its lineage.

There are about as many lanes as there were ever concurrent branches. Their numbering follows the
order of arrival, so it differs from node to node and no result depends on it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from meshnode.base import times
from meshnode.records.names import Name
from meshnode.records.operations import FieldOp


@dataclass(frozen=True, slots=True)
class Change:
    """One event of a record."""

    id: bytes  # the event's
    parents: tuple[bytes, ...]  # the record's heads when it was written
    stamp: int  # its clock, or just past its parents' stamps: an order that respects causality
    lane: int  # the chain that it is in
    seen: tuple[int, ...]  # for each lane, the greatest depth among it and its ancestors
    is_delete: bool = False  # also true of a twin, since neither keeps a record in existence
    # Empty if the payload was purged or is invalid, and where only the lineage was read.
    operations: Mapping[str, FieldOp] = field(default_factory=dict)

    @property
    def depth(self) -> int:
        """The length of the longest path to it from the root of the DAG."""
        return self.seen[self.lane]

    def has_seen(self, lane: int, depth: int) -> bool:
        """Whether the event at this lane and depth is this one or one of its ancestors."""
        return lane < len(self.seen) and self.seen[lane] >= depth


# Reads one record's events, whether staged, stored or held by a peer. It can commit nothing.
Events = Callable[[bytes], Change | None]


def genesis(name: Name) -> Change:
    """Returns the root of a record's DAG, which is implied by its name and never stored."""
    return Change(name.genesis, (), times.EARLIEST - 1, 0, (0,))


def place(
    event_id: bytes,
    at: int,
    is_delete: bool,
    operations: Mapping[str, FieldOp],
    parents: Sequence[Change],
    lane_ends: list[int],
) -> Change:
    """Puts an event in the first lane whose end it has seen, or a new one, and moves that end."""
    seen = [max(depths) for depths in zip_longest(*(each.seen for each in parents), fillvalue=0)]
    lane = next((i for i, depth in enumerate(seen) if depth == lane_ends[i]), len(lane_ends))
    if lane == len(lane_ends):
        lane_ends.append(0)
        seen += [0] * (len(lane_ends) - len(seen))
    seen[lane] = lane_ends[lane] = 1 + max(seen)
    stamp = max(at, *(each.stamp + 1 for each in parents))
    ids = tuple(each.id for each in parents)
    return Change(event_id, ids, stamp, lane, tuple(seen), is_delete, operations)


def to_json(change: Change) -> list[Any]:
    """Returns a change's lineage as JSON. Its operations are left out."""
    parents = [parent.hex() for parent in change.parents]
    return [change.id.hex(), parents, change.stamp, change.lane, change.seen, change.is_delete]


def from_json(lineage: Sequence[Any]) -> Change:
    event_id, parents, stamp, lane, seen, is_delete = lineage
    ids = tuple(map(bytes.fromhex, parents))
    return Change(bytes.fromhex(event_id), ids, stamp, lane, tuple(seen), is_delete)
