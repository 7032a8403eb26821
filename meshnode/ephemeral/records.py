"""An ephemeral node's records: snapshots from its peer, with its own events merged in.

Its own events are usually in the snapshot. They are not during a transaction, or when it has moved
to a peer that is behind. Only then does a comparison fetch events, and only down to the meet.
"""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import takewhile

from meshnode.ephemeral.calls import Ask, events_to_json
from meshnode.errors import InputError, PeerError
from meshnode.log.events import Event
from meshnode.records import Record, Revision, changes
from meshnode.records.changes import Change
from meshnode.records.merge import merge
from meshnode.records.names import Name
from meshnode.records.queries import Query
from meshnode.records.replica import Replica


class PeerStore:
    """The store behind an ephemeral node's `records`."""

    def __init__(self, ask: Ask) -> None:
        self._ask = ask
        self._lock = threading.RLock()
        self._open: list[Event] | None = None  # the transaction under way
        self._stored: list[list[Event]] = []  # the transactions that a peer has acknowledged
        self._lacked: set[bytes] = set()  # our events that the present peer was seen to lack

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._lock:
            outer, self._open = self._open, list(self._open or ())
            try:
                yield
                if outer is not None:
                    outer = self._open
                elif self._open:
                    self._submit(self._open)
            finally:
                self._open = outer

    def _submit(self, events: list[Event]) -> None:
        earlier = [each for each in self._stored if any(e.id in self._lacked for e in each)]
        past = [events_to_json(transaction) for transaction in earlier]
        self._ask("commit", earlier=past, events=events_to_json(events))
        self._stored.append(events)
        self._lacked.clear()

    def commit(self, event: Event) -> None:
        assert self._open is not None
        self._open.append(event)

    def get(self, name: Name, private: bool | None) -> Record | None:
        replica = self.replica(name, private)
        return replica.view() if replica.exists else None

    def replica(self, name: Name, private: bool | None, heads: Collection[str] = ()) -> Replica:
        _refuse_private(private)
        with self._lock:
            snapshot = self._ask("snapshot", name=str(name), heads=list(heads))
            replica = Replica.restore(name, False, snapshot)
            own = [e for each in (*self._stored, self._open or ()) for e in each]
            if not heads:
                self._merge_own(replica, {e.id: e for e in own if e.subject == str(name)})
            return replica

    def _merge_own(self, replica: Replica, own: dict[bytes, Event]) -> None:
        known: dict[bytes, Change | None] = dict(replica.heads)
        ends = dict(enumerate(replica.lane_ends))

        def events(event_id: bytes) -> Change | None:
            if event_id not in known:
                for lineage in self._ask("fetch", name=str(replica.name), event=event_id):
                    change = changes.from_json(lineage)
                    if change.depth <= ends.get(change.lane, -1):  # not newer than the snapshot
                        known.setdefault(change.id, change)
            return known.setdefault(event_id, None)

        # Our events form a chain, so the peer has all that come before one that it has.
        lacked = list(takewhile(lambda event: not events(event.id), reversed(own.values())))
        for event in reversed(lacked):
            parents = [parent for parent in map(events, event.parents) if parent]
            if len(parents) < len(event.parents):
                raise PeerError(
                    f"the peer lacks part of {replica.name}; try again once it has synced"
                )
            known[event.id] = replica.place(event, parents)
            self._lacked.add(event.id)
            merge(replica, [event.id], events)

    def select(self, query: Query) -> list[Record]:
        _refuse_private(query.private)
        found = self._ask("select", query=query)
        return [Record(**each | {"heads": tuple(each["heads"])}) for each in found]

    def collections(self, private: bool | None) -> dict[str, int]:
        return dict(self._ask("collections"))

    def history(self, name: Name, private: bool | None, limit: int | None) -> list[Revision]:
        _refuse_private(private)
        return [
            Revision(
                **each
                | {"parents": tuple(each["parents"]), "at": datetime.fromisoformat(each["at"])}
            )
            for each in self._ask("history", name=str(name), limit=limit)
        ]

    def watch(self, collection: str, key: str | None, timeout: float | None) -> Iterator[Record]:
        raise InputError("an ephemeral node cannot watch records; use a node that has joined")


def _refuse_private(private: bool | None) -> None:
    if private:
        raise InputError("an ephemeral node keeps nothing, so it has no private records")
