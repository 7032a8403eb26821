"""Turns checked commits and events into rows, inside the caller's transaction."""

import sqlite3
from collections.abc import Sequence
from typing import NamedTuple

from meshnode.base.hashes import sha256
from meshnode.log import entries
from meshnode.log.commits import Commit, Place
from meshnode.log.database import blob, select_in
from meshnode.log.entries import Entry
from meshnode.log.events import PURGE, Event, is_bound, purge_target
from meshnode.log.schema import last_event, pack_positions


class Unit(NamedTuple):
    """Events that become visible together, and the position of the commit that carries them."""

    events: Sequence[Event]
    carrier: int | None
    number: int = 0  # of an earlier unit that these belong to


class Writer:
    """Stores the commits and events of one write, and notes what that has changed."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self.filled_kinds: set[str] = set()  # of the events whose payloads have arrived late
        self.erased: list[Entry] = []  # with the payloads that they had
        self.added = 0  # events

    def add_commits(self, commits: Sequence[Commit], places: dict[bytes, Place]) -> None:
        """`places` has these commits, in rising positions, and all of their parents."""
        if not commits:
            return
        authors = self._update_authors(commits, places)
        carried = self.add_events([Unit(c.events, places[c.id].position) for c in commits])
        rows = []
        superseded: set[int] = set()
        for commit, events in zip(commits, carried, strict=True):
            parents = [places[parent].position for parent in commit.parents]
            superseded.update(parents)
            place, signed = places[commit.id], commit.signed
            links = (blob(pack_positions(parents)), blob(pack_positions(events)))
            lineage = (authors[commit.author], place.sequence, place.depth)
            content = (blob(signed.body), blob(signed.signature), commit.guest or None)
            rows.append((place.position, blob(commit.id), *lineage, *links, *content))
        self._db.executemany("INSERT INTO commits VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        added = {row[0] for row in rows}
        self._db.executemany("DELETE FROM heads WHERE position = ?", zip(superseded - added))
        self._db.executemany("INSERT INTO heads VALUES (?)", zip(added - superseded))

    def _update_authors(
        self, commits: Sequence[Commit], places: dict[bytes, Place]
    ) -> dict[bytes, int]:
        """Moves each author's newest commit on, notes forks, and returns the authors' numbers."""
        keys = list(dict.fromkeys(commit.author for commit in commits))
        query = """
            SELECT key, sequence, id, position
            FROM authors CROSS JOIN commits ON position = newest
            WHERE key IN (?)
        """
        newest = {row[0]: row[1:] for row in select_in(self._db, query, keys)}
        forked_at = {}
        for commit in commits:
            current = newest.get(commit.author, (-1, b"", 0))
            if commit.previous != current[1]:
                forked_at[commit.author] = commit.at
            candidate = (commit.sequence, commit.id, places[commit.id].position)
            newest[commit.author] = max(current, candidate)
        self._db.executemany(
            """
            INSERT INTO authors (key, newest, forked_at) VALUES (?, ?, ?)
            ON CONFLICT (key) DO UPDATE
            SET newest = excluded.newest, forked_at = coalesce(excluded.forked_at, forked_at)
            """,
            [(key, newest[key][2], forked_at.get(key)) for key in keys],
        )
        return dict(select_in(self._db, "SELECT key, number FROM authors WHERE key IN (?)", keys))

    def add_events(self, units: Sequence[Unit]) -> list[list[int]]:
        """Stores the events that are new, and returns the positions of each unit's events."""
        ids = [event.id for unit in units for event in unit.events]
        if not ids:
            return [[] for _ in units]
        positions = entries.positions_of(self._db, ids)
        purged = entries.purged_among(self._db, ids)
        position = last_event(self._db)
        rows, repeats, purges = [], [], []
        for unit in units:
            first = unit.number or position + 1
            for event in unit.events:
                payload = event.payload
                if event.id in purged and not is_bound(event.subject):
                    payload = None
                if event.id in positions:
                    repeats.append((positions[event.id], unit.carrier, payload))
                    continue
                position = positions[event.id] = position + 1
                parents = blob().join(event.parents)
                header = (blob(event.id), event.kind, event.at, event.subject, parents)
                content = (event.digest, None) if payload is None else (None, blob(payload))
                rows.append((position, *header, int(event.local), first, unit.carrier, *content))
                if event.kind == PURGE and (target := purge_target(event.subject)):
                    purges.append(target)
        self._db.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        self.added += len(rows)
        for repeat in repeats:
            self._repeat(*repeat)
        if purges:
            self._purge(purges)
        return [[positions[event.id] for event in unit.events] for unit in units]

    def _repeat(self, position: int, carrier: int | None, payload: bytes | None) -> None:
        """Takes from an event's second arrival whatever the first one lacked."""
        kind, first_carrier, is_erased = self._db.execute(
            "SELECT kind, carrier, payload IS NULL FROM events WHERE position = ?", (position,)
        ).fetchone()
        if is_erased and payload is not None:
            self._db.execute(
                "UPDATE events SET payload = ?, digest = NULL WHERE position = ?",
                (payload, position),
            )
            self.filled_kinds.add(kind)
        if first_carrier is None:
            self._db.execute(
                "UPDATE events SET carrier = ? WHERE position = ?", (carrier, position)
            )
        elif carrier not in (None, first_carrier):
            self._db.execute(
                "INSERT OR IGNORE INTO further_carriers VALUES (?, ?)", (position, carrier)
            )

    def _purge(self, ids: Sequence[bytes]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO purged VALUES (?)", zip(ids))
        held = entries.at_positions(self._db, sorted(entries.positions_of(self._db, ids).values()))
        for entry in held.values():
            if entry.payload is not None and not is_bound(entry.subject):
                self._db.execute(
                    "UPDATE events SET payload = NULL, digest = ? WHERE position = ?",
                    (sha256(entry.payload).digest(), entry.position),
                )
                self.erased.append(entry)
