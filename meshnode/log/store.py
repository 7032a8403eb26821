"""The log of one node. Every change to it goes through here, and these rules hold after each:

1. A stored commit's parents are stored, at lower positions, and its author was admitted.
2. An event is stored once. A repeat changes nothing that a projection sees.
3. A write is durable before it is acknowledged or sent, so a crash never reuses a sequence number.
4. A node that is not yet admitted in its own log keeps its shared events pending. It commits them
   when its admission arrives.
"""

import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import groupby
from typing import NamedTuple

from meshnode.base.hashes import sha256
from meshnode.base.times import Clock
from meshnode.errors import InputError, StorageError
from meshnode.log import entries, history, projections, returned
from meshnode.log.commits import Commit, Place, Signer, check_lineage, one_group, small_groups
from meshnode.log.database import Database, LockedError
from meshnode.log.entries import Entry
from meshnode.log.events import MAX_PARENTS, PURGE, Event, bound_to, is_bound, new_event, split_ids
from meshnode.log.projections import UNKNOWN, EventKind, Projection
from meshnode.log.schema import get_fact, last_commit, last_event, set_fact
from meshnode.log.sqlite_errors import is_refused_by_disk
from meshnode.log.writer import Unit, Writer

_DEFERRING_EVENTS = 16
_READER_PATIENCE_SECONDS = 1
_STEP_SECONDS = 0.25  # of a rebuild's work, which is the most that a killed process loses


class Gate(NamedTuple):
    """Says whose commits the log takes, from a projection of the log itself."""

    projection: Projection
    admits: Callable[[sqlite3.Connection, bytes], bool]


class Hurry(NamedTuple):
    """For a process that only reads, and cannot wait for a projection to be built anew.

    After `until`, a read gets a sketch of such a projection, from the entries that `choose` picks.
    """

    until: float  # as `time.monotonic` tells it
    choose: Callable[[sqlite3.Connection, Projection], Sequence[Entry]]


class Receipt(NamedTuple):
    """What became of some commits from a peer."""

    stored: range  # the positions of the commits that were new
    waiting: list[Commit]  # the commits that lack a parent


class Log:
    """Appends to, receives into and reads one node's log."""

    def __init__(
        self,
        database: Database,
        signer: Signer,
        gate: Gate,
        projected: Iterable[Projection],
        clock: Clock,
        on_write: Callable[[], None] = lambda: None,
        on_erase: Callable[[sqlite3.Connection, Sequence[Entry]], None] = lambda *erased: None,
        kinds: Mapping[str, EventKind] = {},
        on_local_write: Callable[[], object] = lambda: None,
    ) -> None:
        self.database = database
        self.signer = signer
        self.gate = gate
        self.projections = tuple(dict.fromkeys([gate.projection, *projected]))
        self._prompt = tuple(each for each in self.projections if not each.is_deferred)
        self.clock = clock
        self._on_write = on_write
        self._on_erase = on_erase
        self._kinds = kinds
        self._on_local_write = on_local_write
        self.hurry: Hurry | None = None
        self._left_behind: Sequence[Projection] = ()
        self._open_unit = 0  # of the transaction under way; the database's lock guards it

    @property
    def mesh(self) -> bytes:
        """The id of the mesh's first commit. Another process may change it, by joining."""
        with self.database.reading() as db:
            return get_fact(db, "mesh")

    def heads(self) -> frozenset[bytes]:
        with self.database.reading() as db:
            return history.heads(db)

    def kind(self, name: str) -> EventKind:
        """Returns the definition of a kind of event."""
        return self._kinds.get(name, UNKNOWN)

    def changes(self, timeout: float | None, every: float = float("inf")) -> Iterator[bool]:
        """Yields at once, and after each write by any process. `waiting.py` has the rest."""
        from meshnode.log import waiting

        return waiting.changes(timeout, self.database.version, every)

    def reading(self, *wanted: Projection) -> AbstractContextManager[sqlite3.Connection]:
        """Opens a snapshot in which the `wanted` projections have all that was written before.

        Inside another read it is that snapshot, so the outermost read names all that it needs.
        If the projections cannot be stored, it is a copy in memory that has them.
        """
        if not wanted or self.database.is_reading:
            return self.database.reading()
        return self._reading_projected(wanted)

    @contextmanager
    def _reading_projected(self, wanted: Sequence[Projection]) -> Iterator[sqlite3.Connection]:
        target, can_write = None, True
        while can_write or self.hurry:
            with self.database.reading() as db:
                end, cursors = projections.progress(db)
                target = end if target is None else min(target, end)
                stale = [each for each in wanted if cursors.get(each.key, -1) < target]
                if self.hurry and not (can_write and time.monotonic() < self.hurry.until):
                    for each in stale:
                        projections.sketch(db, each, self.hurry.choose(db, each))
                    stale = []
                if not stale:
                    yield db
                    return
            can_write = self._catch_up(stale)
        with self.database.reading_a_copy() as db:
            while not projections.advance(db, *wanted):
                pass
            yield db

    def _catch_up(self, stale: Sequence[Projection]) -> bool:
        """Stores one step of projecting. Returns False if the disk or a writer does not let it."""
        try:
            with self.database.writing(_READER_PATIENCE_SECONDS) as db:
                until = time.monotonic() + _STEP_SECONDS
                while not projections.advance(db, *stale):
                    if self.database.is_awaited or time.monotonic() > until:
                        break
        except StorageError as error:
            if self.database.is_held or not (
                isinstance(error, LockedError) or is_refused_by_disk(error)
            ):
                raise
            return False
        return True

    def announce(self) -> None:
        """Wakes the daemon once the write under way is durable."""
        self.database.after_commit(self._on_write)

    def refresh(self) -> None:
        """Brings every projection up to date, in transactions that end when a writer waits."""
        with self.reading(*self.projections):
            pass

    def finish_projecting(self) -> None:
        """As `refresh`, after a write that must be acknowledged. What fails, a read will retry."""
        with suppress(StorageError):
            self.refresh()

    @contextmanager
    def leaving_behind(self, left: Sequence[Projection]) -> Iterator[None]:
        """Lets the writes in the block pass these projections by. A read still catches them up."""
        self._left_behind = left
        try:
            yield
        finally:
            self._left_behind = ()

    def found(self, events: Sequence[Event]) -> None:
        """Writes the first commit of a new mesh."""
        from meshnode.log import codec

        with self._writing() as (db, writer):
            commit = codec.sign(self.signer, b"", events, at=self.clock())
            set_fact(db, "mesh", commit.id)
            writer.add_commits([commit], {commit.id: Place(1, commit.author, 0, 0)})

    def append(self, events: Iterable[Event], *, whole: bool = False, guest: bytes = b"") -> int:
        """Stores all of `events` or none, durably, and returns how many of them were new.

        With `whole`, peers too see all or none; such events must fit in one commit.
        `guest` is the ephemeral member that gets the credit.
        """
        unique = {event.id: event for event in events}
        ours = bound_to(self.signer.public_key)
        if any(is_bound(event.subject) and event.subject != ours for event in unique.values()):
            # Every peer would refuse the commit, and so all of our later ones.
            raise InputError("a subject that starts with @ is reserved; choose another")
        with self._writing() as (db, writer):
            held = [unique.pop(each) for each in entries.positions_of(db, unique)]
            # An event whose payload was lost or withheld gets it back.
            lost = set(history.unexplained_erasures(db)) if held else set()
            regained = [event for event in held if event.id in lost]
            writer.add_events([Unit(regained, None)])
            shared = [event for event in unique.values() if not event.local]
            local = [event for event in unique.values() if event.local]
            groups = one_group(shared) if whole else small_groups(shared)
            if groups and not self._open_unit and self._admits(db, self.signer.public_key):
                self._commit(db, writer, groups, guest)
                groups = []
            groups += [local] if whole else small_groups(local)
            writer.add_events([Unit(group, None, self._open_unit) for group in groups])
            self.announce()
            if len(unique) > projections.STEP_EVENTS:
                self.database.after_commit(self.finish_projecting)
            if local:
                self.database.after_commit(self._on_local_write)
        return len(unique) + len(regained)

    @contextmanager
    def transaction(self, cost: int = 0) -> Iterator[sqlite3.Connection]:
        """Makes one commit of all that is appended in the block, where reads already see it.

        Inside another transaction, an exception undoes just this part. `cost` is how much of its
        loop budget the reaction that writes this has used.
        """
        with self.database.writing() as db:
            if self._open_unit:
                with self.database.savepoint():
                    yield db
                return
            self._open_unit = unit = last_event(db) + 1
            try:
                yield db
            finally:
                self._open_unit = 0
            for events in _pending(db, unit):
                one_group(events)  # now, even if they must wait for this node's admission
            self._commit_pending(db, Writer(db), cost)

    def receive(self, commits: Sequence[Commit]) -> Receipt:
        """Stores authenticated commits. If one is invalid, it raises and stores none."""
        with self._writing() as (db, writer):
            mesh = get_fact(db, "mesh")
            places = history.places(db, {each for c in commits for each in (c.id, *c.parents)})
            first = position = last_commit(db) + 1
            first_event = last_event(db) + 1
            admitted: set[bytes] = set()
            ready: list[Commit] = []
            waiting, repeats = [], []
            for commit in commits:
                if commit.id in places:
                    repeats.append(commit)
                    continue
                if not all(map(places.__contains__, commit.parents)):
                    waiting.append(commit)
                    continue
                check_lineage(commit, places, mesh)
                if commit.parents and commit.author not in admitted:
                    writer.add_commits(ready, places)  # its admission may be among these
                    ready = []
                    if not self._admits(db, commit.author):
                        raise commit.invalid("is by someone who is not a member of this mesh")
                    admitted.add(commit.author)
                places[commit.id] = Place(position, commit.author, commit.sequence, commit.depth)
                ready.append(commit)
                position += 1
            writer.add_commits(ready, places)
            if self.signer.public_key in admitted:
                returned.note(db, first_event)
            if waiting:
                from meshnode.log import signatures

                # A commit that waits may never be stored, so it vouches for none that is.
                vouched = {commit.previous for commit in waiting}
                signatures.authenticate(
                    [c for c in commits if c.id in vouched and c.id in places], mesh
                )
            # A repeat may bring a payload that was withheld the first time.
            writer.add_events([Unit(each.events, places[each.id].position) for each in repeats])
            self._commit_pending(db, writer)
            if position > first:
                self.announce()
        return Receipt(range(first, position), waiting)

    def purge(self, prefix: str) -> Entry:
        """Erases an event's payload, here and on every node that the purge reaches."""
        return self.purge_all([prefix])[0]

    def purge_all(self, prefixes: Iterable[str], dry_run: bool = False) -> list[Entry]:
        """Purges the events whose ids start so, all or none, and returns them as they were."""
        with self.database.writing() as db:
            found = [entries.find(db, prefix) for prefix in prefixes]
            for entry in found:
                if not self.can_purge(entry):
                    raise InputError(
                        f"{entry.kind} events hold the mesh together and cannot be purged"
                    )
            if dry_run:
                return found
            done, now = entries.purged_among(db, [entry.id for entry in found]), self.clock()
            purges = [
                new_event(PURGE, now, b"", subject=entry.id.hex(), local=entry.local)
                for entry in found
                if entry.id not in done
            ]
            self.append([*self._twins(found), *purges])
            self.database.after_commit(self.finish_projecting)
        return found

    def can_purge(self, entry: Entry) -> bool:
        """Returns False for the events that hold the mesh together: membership, and purges."""
        return not is_bound(entry.subject) and self.kind(entry.kind).lifetime != "permanent"

    def move_to(self, mesh: bytes) -> None:
        """Leaves this mesh for another. Our events stay, pending; commits and members go."""
        with self.database.writing() as db:
            for table in ("commits", "heads", "authors", "further_carriers", "cursors"):
                db.execute(f"DELETE FROM {table}")
            db.execute("DELETE FROM events WHERE subject GLOB '@*'")
            db.execute("UPDATE events SET carrier = NULL")
            set_fact(db, "mesh", mesh)
            self.announce()

    def commit_pending(self, credits: Mapping[bytes, bytes]) -> None:
        """Commits the pending events, if this node is admitted.

        `credits` has the key of each event's first author, by the event's id.
        """
        ours = self.signer.public_key
        with self._writing() as (db, writer):
            if self._admits(db, ours):
                units = _pending(db)
                for author, run in groupby(units, key=lambda unit: credits.get(unit[0].id, ours)):
                    self._commit(db, writer, run, guest=b"" if author == ours else author)
                self.announce()

    @contextmanager
    def _writing(self) -> Iterator[tuple[sqlite3.Connection, Writer]]:
        """A write that takes the projections along, so that readers seldom have to write."""
        with self.database.writing() as db:
            writer = Writer(db)
            yield db, writer
            if is_altered := bool(writer.erased or writer.filled_kinds):
                projections.correct(db, self.projections, writer.erased, writer.filled_kinds)
            if writer.erased:
                self._on_erase(db, writer.erased)
                self.database.after_commit(self.database.scrub)
            is_small = writer.added < _DEFERRING_EVENTS and not is_altered
            due = self._prompt if is_small else self.projections
            projections.advance(db, *(each for each in due if each not in self._left_behind))
            if twins := self._twins(writer.erased):  # for a peer's purge that came without them
                self.append(twins)

    def _twins(self, purged: Sequence[Entry]) -> list[Event]:
        """Returns the events that are yet to be written in place of these."""
        events: list[Event] = []
        for name in sorted({entry.kind for entry in purged}):
            if twins := (kind := self.kind(name)).twins:
                with self.reading(*kind.projections) as db:
                    events += twins(db, [entry for entry in purged if entry.kind == name])
        return events

    def _admits(self, db: sqlite3.Connection, author: bytes) -> bool:
        while not projections.advance(db, self.gate.projection):
            pass
        return self.gate.admits(db, author)

    def _commit(
        self,
        db: sqlite3.Connection,
        writer: Writer,
        groups: Iterable[Sequence[Event]],
        guest: bytes = b"",
        cost: int = 0,
    ) -> None:
        """Signs one commit for each group, the first on top of all our heads."""
        from meshnode.log import codec

        mesh, author = get_fact(db, "mesh"), self.signer.public_key
        previous = history.newest_by_author(db).get(author, b"")
        heads = sorted(history.heads(db))[: MAX_PARENTS - 1]
        places = history.places(db, [previous, *heads])
        sequence = places[previous].sequence + 1 if previous else 0
        depth = 1 + max(place.depth for place in places.values())
        position = last_commit(db) + 1
        commits = []
        for step, group in enumerate(groups):
            place = Place(position + step, author, sequence + step, depth + step)
            commit = codec.sign(
                self.signer,
                mesh,
                group,
                at=self.clock(),
                sequence=place.sequence,
                previous=previous,
                heads=heads,
                depth=place.depth,
                guest=guest,
                cost=cost,
            )
            commits.append(commit)
            places[commit.id] = place
            previous, heads = commit.id, []
        writer.add_commits(commits, places)

    def _commit_pending(self, db: sqlite3.Connection, writer: Writer, cost: int = 0) -> None:
        if _has_pending(db) and self._admits(db, self.signer.public_key):
            self._commit(db, writer, _pending(db), cost=cost)
            self.announce()


def _has_pending(db: sqlite3.Connection) -> bool:
    query = "SELECT 1 FROM events INDEXED BY pending_events WHERE carrier IS NULL AND NOT local"
    return db.execute(query).fetchone() is not None


def _pending(db: sqlite3.Connection, since: int = 0) -> list[list[Event]]:
    """The shared events that are in no commit yet, by unit."""
    query = """
        SELECT unit, id, kind, at, subject, parents, digest, payload
        FROM events INDEXED BY pending_events
        WHERE carrier IS NULL AND NOT local AND position >= ? ORDER BY position
    """
    return [
        [
            Event(id_, kind, at, subject, split_ids(parents), kept or sha256(data).digest(), data)
            for _, id_, kind, at, subject, parents, kept, data in unit
        ]
        for _, unit in groupby(db.execute(query, (since,)), key=lambda row: row[0])
    ]
