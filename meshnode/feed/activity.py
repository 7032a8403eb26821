"""The log as people read it: events, each with its author's name."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.feed.references import refers_to
from meshnode.log import entries, projections
from meshnode.log.database import Window
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.log.schema import last_event
from meshnode.memory import graph
from meshnode.memory.projection import PROJECTION as MEMORY
from meshnode.memory.vocabulary import GIT_AUTHOR, OccurrenceType
from meshnode.team.membership import Team
from meshnode.team.projection import PROJECTION as TEAM

_PAGE_EVENTS = 256


@dataclass(frozen=True, slots=True)
class Activity:
    """An event of the log, with its payload decoded and its author's name."""

    id: str
    kind: str
    at: datetime
    author: str
    subject: str
    data: Mapping[str, Any] | None  # None if purged, or not a JSON object
    private: bool
    purged: bool
    # What a mark or a purge refers to, in words. Only `recent` fills it.
    refers_to: tuple[str, ...] = field(default=(), kw_only=True)


def recent(team: Team, limit: int) -> list[Activity]:
    """Returns the events that last reached this node, newest first."""
    with team.log.reading(TEAM, MEMORY) as db:
        found = list(entries.newest(db, max(limit, 0)))
        pairs = zip(_describe(db, found, team), found, strict=True)
        return [replace(each, refers_to=refers_to(db, entry)) for each, entry in pairs]


def find(team: Team, prefix: str) -> Activity:
    """Returns the one event whose id starts with `prefix`."""
    with team.log.reading(TEAM) as db:
        return _describe(db, [entries.find(db, prefix)], team)[0]


def at(team: Team, positions: Sequence[int]) -> list[Activity]:
    """Returns the events at these positions."""
    with team.log.reading(TEAM) as db:
        found = entries.at_positions(db, positions)
        return _describe(db, [found[position] for position in positions], team)


def page(
    team: Team, wanted: entries.Filter, window: Window, *, by_time: bool
) -> tuple[list[Activity], int]:
    """Returns one page of the wanted events, and how many there are in all."""
    with team.log.reading(TEAM, MEMORY) as db:
        found = entries.page(db, wanted, window, by_time=by_time)
        return _describe(db, found, team), _count(db, wanted)


def _count(db: sqlite3.Connection, wanted: entries.Filter) -> int:
    """Counts events. The memory keeps the number of all occurrences, which spares a scan."""
    if set(wanted.kinds) != set(OccurrenceType) or wanted.notices_of:
        return entries.count(db, wanted)
    invalid = entries.at_positions(db, projections.skipped_by(db, MEMORY)).values()
    return graph.count_occurrences(db, wanted.with_local) + sum(
        each.kind in wanted.kinds and each.local <= wanted.with_local for each in invalid
    )


def everything(team: Team) -> Iterator[Activity]:
    """Yields every event in order of arrival. It holds no transaction between its pages."""
    with team.log.reading() as db:
        end = last_event(db)
    for after in range(0, end, _PAGE_EVENTS):
        with team.log.reading(TEAM) as db:
            page = _describe(db, entries.between(db, after, after + _PAGE_EVENTS), team)
        yield from page


def _describe(db: sqlite3.Connection, page: Sequence[Entry], team: Team) -> list[Activity]:
    carriers = entries.carriers(db, [entry.position for entry in page])
    names, described = team.names(), []
    for entry in page:
        _, author = carriers.get(entry.position, (0, team.keys.public_key))
        is_from_git = entry.kind == OccurrenceType.COMMIT
        data = None
        with suppress(InputError):
            data = decode_payload(entry.payload or b"")
        activity = Activity(
            id=entry.id.hex(),
            kind=entry.kind,
            at=times.to_datetime(entry.at),
            author=GIT_AUTHOR if is_from_git else names.get(author, author.hex()[:12]),
            subject=entry.subject,
            data=data,
            private=entry.local,
            purged=entry.payload is None,
        )
        described.append(activity)
    return described
