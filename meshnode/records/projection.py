"""How events fill the records' tables.

1. Staging. An event waits until all of its parents have been taken in.
2. Guards. An event with no parent, or with one from another record, is rejected. One whose payload
   is purged or invalid keeps its place in the DAG and does nothing.
3. Each record then merges its share of the batch at once. A twin also waits for the edit that it
   stands for, and its operations count as that edit's if that is erased.
4. Events are stored before the state that names them, in one transaction.
5. A purge has its record built anew from that record's own events.
"""

import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.log.entries import Entry
from meshnode.log.events import split_ids
from meshnode.log.projections import Skipped
from meshnode.log.schema import pack_positions, unpack_positions
from meshnode.records import changes, event_kinds, operations
from meshnode.records.changes import Change
from meshnode.records.names import Name, number_for
from meshnode.records.operations import Edit
from meshnode.records.replica import Replica, to_json

_LABELLED = {"meshnode.workflows", "meshnode.runs", "meshnode.conversations"}  # see `labels`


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

    def is_erased(self, event_id: bytes) -> bool:
        """Returns whether one of this record's events came without its payload, or has lost it."""
        query = "SELECT 1 FROM records_events WHERE id = ? AND is_erased"
        return self._db.execute(query, (event_id,)).fetchone() is not None

    def twins(self) -> dict[int, bytes]:
        """Returns what each of this record's twins stands for, by the twin's position."""
        query = """
            SELECT position, twin_of FROM records_events
            WHERE record = ? AND twin_of NOTNULL ORDER BY id
        """
        return dict(self._db.execute(query, (self.number,)))


class _Batch:
    """The events of one call to `apply`, grouped by record until `commit` stores them."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.skipped: list[Skipped] = []
        self._db = db
        self._records: dict[tuple[str, bool], tuple[Stored, dict[bytes, Change]]] = {}
        self._entries: dict[bytes, Entry] = {}
        self._twins: dict[bytes, Edit] = {}  # by the twin's own id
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
        edit, problem = _edit_of(entry)
        awaited = []
        for parent_id in filter(None, (*entry.parents, edit.twin_of)):
            parent = batch.get(parent_id) or stored.replica.heads.get(parent_id)
            if parent := parent or stored.lineage(parent_id):
                awaited.append(parent)
            elif self._is_known(parent_id):
                raise InputError(f"a parent belongs to another record than {entry.subject}")
            else:
                self._stage(entry, parent_id)
                return False
        if problem:
            self.skipped.append((entry.position, problem))
        batch[entry.id] = self._place(entry, edit, awaited, stored.replica.lane_ends)
        self._entries[entry.id] = entry
        return True

    def _place(self, entry: Entry, edit: Edit, awaited: list[Change], lanes: list[int]) -> Change:
        """Gives an event its place. `awaited` has its parents, and then a twin's original."""
        parents = awaited[: len(entry.parents)]
        if edit.twin_of is None:
            is_delete = entry.kind == event_kinds.DELETE
            return changes.place(entry.id, entry.at, is_delete, edit.operations, parents, lanes)
        if edit.twin_of and (original := awaited[-1]).parents == entry.parents:
            self._twins[entry.id] = edit
            return replace(original, id=entry.id, is_delete=True, operations={})
        self._twins[entry.id] = Edit({}, b"")
        return changes.place(entry.id, entry.at, True, {}, parents, lanes)

    def _is_known(self, event_id: bytes) -> bool:
        row = self._db.execute("SELECT 1 FROM records_events WHERE id = ?", (event_id,)).fetchone()
        return row is not None or event_id in self._entries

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
                stored.number = stored.number or _next_number(self._db)
                self._save_events(stored, list(batch.values()))
                for twin in (self._twins[each] for each in batch if each in self._twins):
                    original = stored.lineage(twin.twin_of or b"")
                    if original and stored.is_erased(original.id):
                        filled = replace(original, operations=twin.operations)
                        stored.replica.fill(filled, stored.lineage)
                self._save_state(stored, max(self._entries[each].position for each in batch))

    def _save_events(self, stored: Stored, batch: list[Change]) -> None:
        rows = []
        for each in batch:
            entry, twin = self._entries[each.id], self._twins.get(each.id)
            lineage = (b"".join(each.parents), each.stamp, each.lane, pack_positions(each.seen))
            nature = (each.is_delete, entry.payload is None, twin and twin.twin_of)
            rows.append((each.id, stored.number, entry.position, *lineage, *nature))
        query = "INSERT INTO records_events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
        self._db.executemany(query, rows)

    def _save_state(self, stored: Stored, changed: int) -> None:
        db, number, replica = self._db, stored.number, stored.replica
        view = replica.view()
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
        if replica.name.collection in _LABELLED:
            _drop_labels(db, replica.name)


def _drop_labels(db: sqlite3.Connection, name: Name) -> None:
    """Removes a changed record's labels, and marks it as in need of new ones."""
    if db.execute("INSERT OR IGNORE INTO records_unlabelled VALUES (?, ?)", name).rowcount:
        db.execute("DELETE FROM records_labels WHERE record = ?", (number_for(*name),))


def _edit_of(entry: Entry) -> tuple[Edit, str]:
    """Returns what an event does, and what is wrong with its payload, if anything."""
    if entry.payload is None or entry.kind == event_kinds.DELETE:
        return Edit({}, operations.of_entry(entry.payload).twin_of), ""
    try:
        return operations.parse(entry.payload), ""
    except InputError as error:
        return Edit({}), str(error)


def _next_number(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(number), 0) + 1 FROM records_views").fetchone()[0])


def apply(db: sqlite3.Connection, arrived: Sequence[Entry]) -> list[Skipped]:
    """Brings new events into the tables. Returns those that it rejected, with the reasons."""
    batch = _Batch(db)
    for entry in arrived:
        batch.offer(entry)
    batch.commit()
    return batch.skipped


def retract(db: sqlite3.Connection, erased: Sequence[Entry]) -> list[Skipped]:
    """Takes erased payloads out of the tables, by building their records anew from the log."""
    numbers: set[int] = set()
    loose = []  # those that were staged or rejected
    for entry in erased:
        row = db.execute("SELECT record FROM records_events WHERE id = ?", (entry.id,)).fetchone()
        if row:
            numbers.add(row[0])
        else:
            loose.append(entry._replace(payload=None))
            db.execute("DELETE FROM records_staged WHERE id = ?", (entry.id,))
    skipped = [each for number in sorted(numbers) for each in apply(db, _empty(db, number))]
    return skipped + apply(db, loose)


def _empty(db: sqlite3.Connection, number: int) -> list[Entry]:
    """Forgets a record's state and events. Returns those as the log has them now, parents first."""
    query = "SELECT position FROM records_events WHERE record = ? ORDER BY stamp, twin_of"
    positions = [position for (position,) in db.execute(query, (number,))]
    history = entries.at_positions(db, positions)
    first = history[positions[0]]
    snapshot = Replica(Name.parse(first.subject), first.local).snapshot()
    db.execute("DELETE FROM records_events WHERE record = ?", (number,))
    db.execute("REPLACE INTO records_replicas VALUES (?, ?)", (number, snapshot))
    return [history[position] for position in positions]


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
