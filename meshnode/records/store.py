"""Where a durable node's records are read and committed: its own log."""

import heapq
import json
import sqlite3
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from typing import Any

from meshnode.base import times
from meshnode.errors import NotFoundError
from meshnode.log import entries
from meshnode.log.database import Window
from meshnode.log.events import Event
from meshnode.log.schema import last_event
from meshnode.log.store import Log
from meshnode.records import event_kinds, operations
from meshnode.records.changes import Change
from meshnode.records.names import Name
from meshnode.records.operations import FieldOp, Verb
from meshnode.records.projection import Stored
from meshnode.records.queries import Query
from meshnode.records.replica import Replica
from meshnode.records.tables import CLAIMS, PROJECTION
from meshnode.records.views import Record, Revision

_VIEWS = "SELECT collection, key, local, deleted, content, changed FROM records_views AS view"
# A private record that exists hides the shared one of the same name.
_VISIBLE = """
    (local = :private OR :private IS NULL AND (local OR NOT EXISTS (
        SELECT * FROM records_views
        WHERE collection = view.collection AND key = view.key AND local AND NOT deleted
    )))
"""
_LAST_CHARACTER = "\U0010ffff"


class LogStore:
    """The `Store` of a node that has a log."""

    def __init__(self, log: Log, member_names: Callable[[], Mapping[bytes, str]]) -> None:
        self._log = log
        self._member_names = member_names

    def transaction(self) -> AbstractContextManager[object]:
        return self._log.transaction()

    def commit(self, event: Event) -> None:
        self._log.append([event], whole=True)

    def get(self, name: Name, private: bool | None) -> Record | None:
        query = f"{_VIEWS} WHERE collection = :c AND key = :k AND NOT deleted AND {_VISIBLE}"
        with self._log.reading(PROJECTION) as db:
            parameters = {"c": name.collection, "k": name.key, "private": private}
            row = db.execute(query, parameters).fetchone()
        return row and _record(row)

    def replica(self, name: Name, private: bool | None, heads: Collection[str] = ()) -> Replica:
        with self._log.reading(PROJECTION) as db:
            stored = self._stored(db, name, private)
            return _as_of(db, stored, heads) if heads else stored.replica

    def lineages(self, name: Name, event_id: bytes, limit: int) -> list[Change]:
        """Returns a shared record's event and its ancestors, deepest first, up to `limit`.

        The list is empty if this node lacks the event.
        """
        found: dict[bytes, Change] = {}
        with self._log.reading(PROJECTION) as db:
            stored, wanted = Stored(db, name, False), [(0, event_id)]
            while wanted and len(found) < limit:
                _, next_id = heapq.heappop(wanted)
                if next_id not in found and (change := stored.lineage(next_id)):
                    found[next_id] = change
                    for parent in change.parents:
                        heapq.heappush(wanted, (-change.depth, parent))
        return list(found.values())

    def select(self, query: Query) -> list[Record]:
        beyond, direction = ("<", "DESC") if query.descending else (">", "ASC")
        next_page = f"AND key {beyond} :after" if query.after else ""
        sql = f"""
            {_VIEWS}
            WHERE collection = :collection AND key BETWEEN :prefix AND :end
              {next_page} AND NOT deleted AND {_VISIBLE}
            ORDER BY key {direction}
        """
        parameters = _bounds(query) | {"private": query.private, "after": query.after}
        with (
            self._log.reading(PROJECTION) as db,
            closing(db.execute(sql, parameters)) as rows,
        ):
            return query.select(map(_record, rows))

    def count(self, query: Query) -> int:
        """Counts the records that have a query's collection, prefix and privacy."""
        existing = """
            SELECT count(*) FROM records_views AS view INDEXED BY records_existing
            WHERE collection = :collection AND local = :local AND key BETWEEN :prefix AND :end
              AND NOT deleted
        """
        hides_none = """
            AND NOT EXISTS (
                SELECT * FROM records_views
                WHERE collection = view.collection AND key = view.key AND NOT local AND NOT deleted
            )
        """
        parts = [(existing, query.private)]
        if query.private is None:
            parts = [(existing, False), (existing + hides_none, True)]
        with self._log.reading(PROJECTION) as db:
            rows = (db.execute(sql, _bounds(query) | {"local": local}) for sql, local in parts)
            return sum(each.fetchone()[0] for each in rows)

    def collections(self, private: bool | None) -> dict[str, int]:
        following = "SELECT min(collection) FROM records_views WHERE collection > ?"
        counts, name = {}, ""
        with self._log.reading(PROJECTION) as db:
            while name := db.execute(following, (name,)).fetchone()[0]:
                if name != CLAIMS and (count := self.count(Query(name, private=private))):
                    counts[name] = count
        return counts

    def history(self, name: Name, private: bool | None, limit: int | None) -> list[Revision]:
        return self.revisions(name, private, Window(-1 if limit is None else limit))

    def count_revisions(self, name: Name, private: bool | None) -> int:
        """Returns how long a record's history is."""
        query = "SELECT count(*) FROM records_events WHERE record = ? AND twin_of IS NULL"
        with self._log.reading(PROJECTION) as db:
            stored = self._stored(db, name, private, or_deleted=True)
            return int(db.execute(query, (stored.number,)).fetchone()[0])

    def revisions(self, name: Name, private: bool | None, window: Window) -> list[Revision]:
        """Returns one page of a record's history."""
        names, own = self._member_names(), self._log.signer.public_key
        with self._log.reading(PROJECTION) as db:
            stored = self._stored(db, name, private, or_deleted=True)
            query = f"""
                SELECT position FROM records_events WHERE record = ? AND twin_of IS NULL
                {window.sql("stamp", "id")}
            """
            rows = db.execute(query, (stored.number,))
            positions = [position for (position,) in rows]
            events, carriers = entries.at_positions(db, positions), entries.carriers(db, positions)
            twins = entries.at_positions(db, list(stored.twins())).values()
        unlisted = {name.genesis, *(each.id for each in twins)}
        authors = (carriers[each][1] if each in carriers else own for each in positions)
        return [
            _revision(events[position], unlisted, names.get(author, author.hex()[:12]))
            for position, author in zip(positions, authors, strict=True)
        ]

    def watch(self, collection: str, key: str | None, timeout: float | None) -> Iterator[Record]:
        with self._log.reading(PROJECTION) as db:
            return self._watch(collection, key, timeout, after=last_event(db))

    def _watch(
        self, collection: str, key: str | None, timeout: float | None, after: int
    ) -> Iterator[Record]:
        query = f"""
            {_VIEWS} INDEXED BY records_changed
            WHERE collection = :collection AND changed > :after AND (key = :key OR :key IS NULL)
              AND {_VISIBLE}
            ORDER BY changed
        """
        parameters = {"collection": collection, "key": key, "private": None}
        while True:
            for _ in self._log.changes(timeout):
                with self._log.reading(PROJECTION) as db:
                    if rows := db.execute(query, parameters | {"after": after}).fetchall():
                        break
            else:
                return
            after = rows[-1][-1]
            yield from map(_record, rows)

    def _stored(
        self, db: sqlite3.Connection, name: Name, private: bool | None, or_deleted: bool = False
    ) -> Stored:
        """Loads the record that `private` chooses. With None, a private one hides the shared."""
        if private is not None:
            return Stored(db, name, private)
        local = Stored(db, name, True)
        if local.replica.exists:
            return local
        shared = Stored(db, name, False)
        return local if or_deleted and not shared.number else shared


def _bounds(query: Query) -> dict[str, object]:
    end = query.prefix + _LAST_CHARACTER * 128
    return {"collection": query.collection, "prefix": query.prefix, "end": end}


def _record(row: Any) -> Record:
    collection, key, local, deleted, content, _ = row
    fields, conflicts, backends, heads = json.loads(content)
    return Record(
        collection, key, fields, conflicts, backends, tuple(heads), bool(local), bool(deleted)
    )


def _operations(entry: entries.Entry) -> dict[str, FieldOp]:
    return operations.of_entry(entry.payload).operations if entry.kind == event_kinds.EDIT else {}


def _revision(entry: entries.Entry, unlisted: Collection[bytes], author: str) -> Revision:
    return Revision(
        id=entry.id.hex(),
        parents=tuple(parent.hex() for parent in entry.parents if parent not in unlisted),
        author=author,
        at=times.to_datetime(entry.at),
        operations={
            field: {str(verb): True if verb is Verb.TEXT else argument}
            for field, (verb, argument, _) in _operations(entry).items()
        },
        deleted=entry.kind == event_kinds.DELETE,
        purged=entry.payload is None,
    )


def _as_of(db: sqlite3.Connection, stored: Stored, heads: Collection[str]) -> Replica:
    """Returns the record as of `heads`. Unless they are the present ones, it replays history."""
    from meshnode.records.merge import merge

    present = stored.replica
    ids = {entries.find(db, head).id for head in heads}
    if ids == present.heads.keys():
        return present
    if not all(map(stored.lineage, ids)):
        raise NotFoundError(
            f"those are not events of {present.name}; `meshnode record history` lists them"
        )

    originals = stored.twins()
    twins = entries.at_positions(db, list(originals))
    twin_of = {original: twins[position] for position, original in originals.items()}

    def events(event_id: bytes) -> Change | None:
        change = stored.lineage(event_id)
        if change is None or not change.parents or change.is_delete:
            return change
        entry = entries.find(db, event_id.hex())
        source = twin_of.get(event_id, entry) if entry.payload is None else entry
        return replace(change, operations=_operations(source))

    past = Replica(present.name, present.private)
    past.lane_ends = present.lane_ends
    for head in ids:
        merge(past, [head], events)
    return past
