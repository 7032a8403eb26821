"""Merges events into a replica.

The meet of two sets of heads is the newest history that they share. A merge finds it, applies the
other side's events above it, parents first, and then moves the replica's heads.
"""

from collections.abc import Collection
from functools import cache

from meshnode import dag
from meshnode.errors import InputError
from meshnode.records.changes import Change, Events
from meshnode.records.replica import Replica


def merge(replica: Replica, heads: Collection[bytes], events: Events) -> None:
    """Brings in the history of `heads`. What the replica already has changes nothing."""
    theirs, ours = frozenset(heads), frozenset(replica.heads)
    known: dict[bytes, Change | None] = dict(replica.heads)

    @cache
    def lookup(event_id: bytes) -> dag.Vertex[bytes] | None:
        change = known[event_id] = known.get(event_id) or events(event_id)
        return None if change is None else dag.Vertex(change.parents, change.depth)

    def held(event_id: bytes) -> Change:
        change = known.get(event_id) or events(event_id)
        assert change is not None
        return change

    comparison = dag.compare(theirs, ours, lookup)
    match comparison.relation:
        case dag.Relation.EQUAL | dag.Relation.ASCENDS:
            return
        case dag.Relation.DESCENDS:
            superseded = ours - theirs
        case dag.Relation.DIVERGED:
            superseded = comparison.meet - (ours & theirs)
        case _:
            raise InputError(f"those events are not from the history of {replica.name}")
    for layer in dag.layers(theirs, ours, lookup):
        for event_id in layer.subject:
            replica.apply(held(event_id))
    replica.heads = {head: held(head) for head in (replica.heads.keys() | theirs) - superseded}


def merge_batch(replica: Replica, batch: Collection[Change], events: Events) -> None:
    """Brings in new events, parents first. The replica has all their other ancestors.

    A batch that only extends heads needs no comparison, since no head lies below another. So a
    long branch that comes in many batches has its rival walked once.
    """
    staged = {change.id: change for change in batch}
    parents = {parent for change in batch for parent in change.parents}
    if parents - staged.keys() <= replica.heads.keys():
        for change in batch:
            replica.advance(change)
    else:
        merge(replica, staged.keys() - parents, lambda id_: staged.get(id_) or events(id_))
