"""`node.records`: every way to write records, and to read them."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol, Self

from meshnode.base.text import describe
from meshnode.base.times import Clock
from meshnode.errors import InputError, SecretWarning
from meshnode.log.events import Event
from meshnode.records import build_event, queries, tables
from meshnode.records.names import Name, check_collection, composed
from meshnode.records.queries import Query, Where
from meshnode.records.replica import Replica, to_json
from meshnode.records.secret_warnings import secret_warnings
from meshnode.records.views import Record, Revision

MAX_RECORD_BYTES = 1 << 20


class Store(Protocol):
    """Where records are read and written: a durable node's log, or an ephemeral node's peer."""

    def transaction(self) -> AbstractContextManager[object]: ...

    def commit(self, event: Event) -> None: ...

    def get(self, name: Name, private: bool | None) -> Record | None: ...

    def replica(self, name: Name, private: bool | None, heads: Collection[str] = ()) -> Replica:
        """Returns a copy of the record's state, now or as of `heads`, for the caller to change."""

    def select(self, query: Query) -> list[Record]: ...

    def collections(self, private: bool | None) -> dict[str, int]: ...

    def history(self, name: Name, private: bool | None, limit: int | None) -> list[Revision]: ...

    def watch(
        self, collection: str, key: str | None, timeout: float | None
    ) -> Iterator[Record]: ...


class Records:
    """Replicated documents, each named by a collection and a key.

    Every write is durable when it returns, or when its transaction does.

    A private record never leaves this machine, and hides a shared one of the same name. Where a
    method takes `private`, True and False choose one of the two, and None the one that shows.
    """

    def __init__(
        self, store: Store, writer: bytes, clock: Clock, *, reserved: bool = False
    ) -> None:
        self._store = store
        self._writer = writer
        self._clock = clock
        self._may_write_reserved = reserved

    def put(
        self,
        collection: str,
        key: str,
        fields: Mapping[str, object],
        *,
        private: bool | None = None,
        base: Collection[str] = (),
    ) -> Record:
        """Creates the record or edits it, and returns it. Fields that are not named stay.

        A field takes a JSON value, or an edit such as `Increment`. With `base`, the `heads` of an
        earlier read, the edit merges with all that came since. A secret is stored as it is given,
        and in a shared record it brings a `SecretWarning`.
        """
        name = self._writable(collection, key)
        with self._store.transaction():
            replica = self._store.replica(name, private, _heads(base))
            event = build_event.edit_event(replica, fields, self._writer, self._clock())
            replica.extend(event)
            record = replica.view()
            if (size := _size(record)) > MAX_RECORD_BYTES and size > _size(
                self._store.replica(name, private, _heads(base)).view()
            ):
                raise InputError(
                    f"{name} would take {size:,} bytes and the limit is {MAX_RECORD_BYTES:,};"
                    " split it into several records"
                )
            if not (replica.private or self._may_write_reserved):
                for warning in secret_warnings(collection, fields):
                    warnings.warn(warning, SecretWarning, stacklevel=2)
            self._store.commit(event)
            return self._store.replica(name, replica.private).view() if base else record

    def get(
        self,
        collection: str,
        key: str,
        *,
        heads: Collection[str] = (),
        private: bool | None = None,
    ) -> Record | None:
        """Returns the record as it is now, or as of earlier `heads`. None if it does not exist."""
        name = Name.typed(collection, key)
        if not heads:
            return self._store.get(name, private)
        replica = self._store.replica(name, private, _heads(heads))
        return replica.view() if replica.exists else None

    def delete(self, collection: str, key: str, *, private: bool | None = None) -> bool:
        """Deletes the record. Returns False if there was none.

        A concurrent edit on another node brings it back, whole.
        """
        name = self._writable(collection, key)
        with self._store.transaction():
            replica = self._store.replica(name, private)
            if replica.exists:
                self._store.commit(build_event.delete_event(replica, self._writer, self._clock()))
            return replica.exists

    @contextmanager
    def transaction(self) -> Iterator[Self]:
        """Groups writes, so that every node sees all of them or none. An exception undoes them.

        Other writers on this machine wait for the block, so keep it short.
        """
        with self._store.transaction():
            yield self

    def list(
        self,
        collection: str,
        *,
        where: Where | None = None,
        prefix: str = "",
        order_by: str | None = None,
        descending: bool = False,
        limit: int | None = None,
        offset: int = 0,
        after: str = "",
        private: bool | None = None,
    ) -> Sequence[Record]:
        """Lists a collection's records, in the order of their keys or of the field `order_by`.

        `where` maps fields to the values that they must equal, or lists `(field, test, value)`.
        `prefix` is how keys must start, and `after` is the last key of the page before.
        """
        query = Query(
            collection,
            queries.conditions(where),
            prefix=composed(prefix),
            after=composed(after),
            order_by=order_by and composed(order_by),
            descending=descending,
            limit=limit,
            offset=offset,
            private=private,
        )
        return self._store.select(query)

    def collections(self) -> dict[str, int]:
        """Returns how many records each collection has, by its name."""
        return self._store.collections(None)

    def history(
        self, collection: str, key: str, *, limit: int | None = None, private: bool | None = None
    ) -> Sequence[Revision]:
        """Lists a record's events, newest first.

        Each comes before its parents, and the order is the same on every node.
        """
        queries.check_count("limit", limit or 0)
        return self._store.history(Name.typed(collection, key), private, limit)

    def watch(
        self, collection: str, key: str | None = None, *, timeout: float | None = None
    ) -> Iterator[Record]:
        """Yields each record that changes from now on, whichever process or peer changed it.

        Changes in quick succession may come as one. It ends after `timeout` quiet seconds.
        """
        key = None if key is None else Name.typed(collection, key).key
        return self._store.watch(check_collection(collection), key, timeout)

    def _writable(self, collection: str, key: str) -> Name:
        name = Name.typed(collection, key)
        if collection.startswith(tables.RESERVED) and not self._may_write_reserved:
            raise InputError(
                f"only meshnode writes to {tables.RESERVED}* collections; choose another"
            )
        return name


def _heads(heads: Collection[str]) -> Collection[str]:
    if isinstance(heads, str):
        return [heads]
    if not isinstance(heads, Collection) or not all(isinstance(head, str) for head in heads):
        raise InputError(f"expected a list of event ids, not {describe(heads)}")
    return heads


def _size(record: Record) -> int:
    return len(to_json(record.fields).encode())
