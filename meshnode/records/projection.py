"""How events fill the records' tables.

1. Staging. An event waits until all of its parents have been taken in.
2. Guards. An event with no parent, or with one from another record, is rejected. One whose payload
   is purged or invalid keeps its place in the DAG and does nothing.
3. Each record then merges its share of the batch at once.
4. Events are stored before the state that names them, in one transaction.
"""

import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence

from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.events import split_ids
from meshnode.log.projections import Skipped
from meshnode.log.schema import pack_positions, unpack_positions
from meshnode.records import changes, event_kinds, operations
from meshnode.records.changes import Change
from meshnode.records.names import Name
from meshnode.records.replica import Replica, to_json


class Stored:
    """A record's replica, and read-only access to the lineage of its events."""

    def __init__(self, db: sqlite3.Connection, name: Name, local: bool) -> None:
        self._db = db
        row = db.execute(
            """
            SELECT number, snapshot FROM records_views CROSS JOIN records_replicas USING (number)
            WHERE collection = ? AND key = ? AND local = ?
            """,
            (*name, local),
        ).fetchone()
        self.number: int | None = row and row[0]
        self.replica = Replica.restore(name, local, row[1]) if row else Replica(name, local)

    def lineage(self, event_id: bytes) -> Change | None:
        """Returns one of this record's events without its operations, or None if it is not here."""
        row = self._db.execute(
            """
            SELECT parents, stamp, lane, seen, is_delete FROM records_events
            WHERE id = ? AND record = ?
            """,
            (event_id, self.number),
        ).fetchone()
        if row is None:
            genesis = changes.genesis(self.replica.name)
            return genesis if event_id == genesis.id else None
        parents, stamp, lane, seen, is_delete = row
        return Change(
            event_id, split_ids(parents), stamp, lane, unpack_positions(seen), bool(is_delete)
        )


class _Batch:
    """The events of one call to `apply`, grouped by record until `commit` stores them."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.skipped: list[Skipped] = []
        self._db = db
        self._records: dict[tuple[str, bool], tuple[Stored, dict[bytes, Change]]] = {}
        self._positions: dict[bytes, int] = {}
        self._has_staged = db.execute("SELECT 1 FROM records_staged").fetchone() is not None

    def offer(self, entry: Entry) -> None:
        """Takes in an event, and then any staged events that were waiting for it."""
        ready = deque([entry])
        while ready:
            entry = ready.popleft()
            try:
                if self._admit(entry) and self._has_staged:
                    ready += self._release(entry.id)
            except InputError as error:
                self.skipped.append((entry.position, str(error)))

    def _admit(self, entry: Entry) -> bool:
        """Adds an event to its record's batch. Returns False if it had to be staged instead."""
        record = (entry.subject, entry.local)
        if record not in self._records:
            self._records[record] = Stored(self._db, Name.parse(entry.subject), entry.local), {}
        stored, batch = self._records[record]
        if not entry.parents:
            raise InputError("a record's event has a parent")
        parents = []
        for parent_id in entry.parents:
            parent = batch.get(parent_id) or stored.replica.heads.get(parent_id)
            if parent := parent or stored.lineage(parent_id):
                parents.append(parent)
            elif self._is_known(parent_id):
                raise InputError(f"a parent belongs to another record than {entry.subject}")
            else:
                self._stage(entry, parent_id)
                return False
        is_delete, edits = entry.kind == event_kinds.DELETE, {}
        try:
            edits = {} if entry.payload is None or is_delete else operations.decode(entry.payload)
        except InputError as error:
            self.skipped.append((entry.position, str(error)))
        lanes = stored.replica.lane_ends
        batch[entry.id] = changes.place(entry.id, entry.at, is_delete, edits, parents, lanes)
        self._positions[entry.id] = entry.position
        return True

    def _is_known(self, event_id: bytes) -> bool:
        row = self._db.execute("SELECT 1 FROM records_events WHERE id = ?", (event_id,)).fetchone()
        return row is not None or event_id in self._positions

    def _stage(self, entry: Entry, awaited: bytes) -> None:
        header = (entry.position, entry.id, entry.kind, entry.at, entry.subject)
        self._db.execute(
            "INSERT INTO records_staged VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (awaited, *header, b"".join(entry.parents), entry.local, entry.payload),
        )
        self._has_staged = True

    def _release(self, parent: bytes) -> list[Entry]:
        """Removes and returns the staged events that were waiting for this parent."""
        rows = self._db.execute("SELECT * FROM records_staged WHERE awaited = ?", (parent,))
        released = [entries.from_row(row[1:]) for row in rows]
        self._db.execute("DELETE FROM records_staged WHERE awaited = ?", (parent,))
        return released

    def commit(self) -> None:
        from meshnode.records.merge import merge_batch

        for stored, batch in self._records.values():
            if batch:
                merge_batch(stored.replica, batch.values(), stored.lineage)
                self._save(stored, list(batch.values()))

    def _save(self, stored: Stored, batch: list[Change]) -> None:
        db, replica = self._db, stored.replica
        number = stored.number or _next_number(db)
        db.executemany(
            "INSERT INTO records_events VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            [
                (
                    *(each.id, number, self._positions[each.id], b"".join(each.parents)),
                    *(each.stamp, each.lane, pack_positions(each.seen), each.is_delete),
                )
                for each in batch
            ],
        )
        view = replica.view()
        changed = max(self._positions[each.id] for each in batch)
        content = to_json([view.fields, view.conflicts, view.backends, view.heads])
        db.execute(
            """
            INSERT INTO records_views VALUES (?, ?, ?, ?, ?, ?, ?)
            ON CONFLICT (number) DO UPDATE
            SET changed = excluded.changed, deleted = excluded.deleted, content = excluded.content
            """,
            (number, *replica.name, replica.private, changed, view.deleted, content),
        )
        db.execute("REPLACE INTO records_replicas VALUES (?, ?)", (number, replica.snapshot()))


def _next_number(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(number), 0) + 1 FROM records_views").fetchone()[0])


def apply(db: sqlite3.Connection, arrived: Sequence[Entry]) -> list[Skipped]:
    """Brings new events into the tables. Returns those that it rejected, with the reasons."""
    batch = _Batch(db)
    for entry in arrived:
        batch.offer(entry)
    batch.commit()
    return batch.skipped


def dump(db: sqlite3.Connection, local: bool) -> Iterator[object]:
    """Yields the records in a form that is the same on every node, for the digest."""
    query = """
        SELECT collection, key, deleted, content, snapshot
        FROM records_views CROSS JOIN records_replicas USING (number)
        WHERE local = ? ORDER BY collection, key
    """
    for collection, key, deleted, content, snapshot in db.execute(query, (local,)):
        writes = Replica.restore(Name(collection, key), local, snapshot).writes
        standing = sorted((field, [each.id for each in writes[field]]) for field in writes)
        yield collection, key, deleted, content, standing
