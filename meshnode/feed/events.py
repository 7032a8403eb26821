"""The feed: the log as one user may see it, in order of arrival.

It has the shared events and that user's own notices. Whether it shows a shared event's payload is
up to the event's kind. A bookmark is a place in the feed that a reader can come back to.
"""

import re
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, fields
from functools import partial
from hashlib import blake2b
from typing import NamedTuple

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.errors import ConflictError, InputError
from meshnode.feed import activity, notices
from meshnode.feed.activity import Activity
from meshnode.log import entries, expiry
from meshnode.log.schema import last_event
from meshnode.team.membership import Team
from meshnode.team.projection import PROJECTION as TEAM
from meshnode.team.users import DEFAULT_USER, check_user

MAX_TYPES = 32
TYPE_PATTERN = r"^(\*|[A-Za-z0-9_.-]{1,64}\*?)$"
BOOKMARK_PATTERN = r"^(0|[1-9][0-9]{0,17}-[0-9a-f]{8})$"

_SCANNED_EVENTS = 4096
_PAGE_EVENTS = 256
_PAGE_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class FeedEvent(Activity):
    """An event as a user may see it. `data` is also None if its kind does not show it."""

    bookmark: str  # pass it as `after` to go on from here, on this node

    def to_json(self) -> dict[str, object]:
        """Returns the object that the event stream and webhooks send."""
        return {
            "id": self.id,
            "type": self.kind,
            "timestamp": times.format_time(times.from_datetime(self.at)),
            "author": self.author,
            "subject": self.subject,
            "private": self.private,
            "purged": self.purged,
            "data": self.data,
        }


class Events:
    """`node.events`: the shared events and one user's notices, as they reached this node.

    Each of `types` is a kind of event, or the start of one and `*`. With none, all kinds come.
    """

    def __init__(self, team: Team, user: str = DEFAULT_USER) -> None:
        self._team = team
        self._user = check_user(user)

    def as_user(self, name: str) -> "Events":
        """Returns the events as another of this node's users sees them."""
        return Events(self._team, name)

    def read(self, *, types: Collection[str] = (), after: str | None = None) -> Iterator[FeedEvent]:
        """Yields the events so far, from the start of the log or `after` a bookmark."""
        return self._between(check_types(types), *span(self._team, after or "0"))

    def follow(
        self, *, types: Collection[str] = (), after: str | None = None, timeout: float | None = None
    ) -> Iterator[FeedEvent]:
        """Yields events as they arrive, from now on or `after` a bookmark.

        It ends after `timeout` seconds. The daemon need not run.
        """
        return self._following(check_types(types), span(self._team, after)[0], timeout)

    def _following(
        self, types: Collection[str], position: int, timeout: float | None
    ) -> Iterator[FeedEvent]:
        for _ in self._team.log.changes(timeout):
            start, position = position, span(self._team, None)[1]
            yield from self._between(types, start, position)

    def _between(self, types: Collection[str], position: int, end: int) -> Iterator[FeedEvent]:
        while position < end:
            events, position, *_ = page(self._team, self._user, types, position, end=end)
            yield from events


class Page(NamedTuple):
    """One stretch of a user's feed."""

    events: list[FeedEvent]
    through: int  # the next page starts after this position
    bookmark: str  # of that position
    is_last: bool


def check_types(types: Collection[str]) -> tuple[str, ...]:
    """Returns a filter's distinct types. Each is a kind of event, or the start of one and `*`."""
    types = [types] if isinstance(types, str) else types or ()
    if len(types) > MAX_TYPES:
        raise InputError(f"a filter has up to {MAX_TYPES} types; use a prefix such as process.*")
    for each in types:
        if not isinstance(each, str) or not re.fullmatch(TYPE_PATTERN, each):
            raise InputError(f"{describe(each)} is not a type, or a prefix such as process.*")
    return tuple(dict.fromkeys(types))


def find(
    db: sqlite3.Connection, user: str, types: Collection[str], after: int, end: int, limit: int
) -> tuple[list[tuple[int, bytes, str]], int]:
    """Returns the position, id and kind of the next events, and the last position looked at.

    It looks at a bounded stretch of the log, so it may find none and yet not have reached `end`.
    """
    prefixes = tuple(each[:-1] for each in types or ["*"] if each.endswith("*"))
    found, size, through = [], 0, min(end, after + _SCANNED_EVENTS)
    with closing(entries.sizes(db, after, through, notices.MARK + user)) as rows:
        for position, event_id, kind, length in rows:
            if kind in types or kind.startswith(prefixes):
                found.append((position, event_id, kind))
                size += length
                if len(found) >= limit or size >= _PAGE_BYTES:
                    return found, position
    return found, through


def page(team: Team, user: str, types: Collection[str], after: int, end: int | None = None) -> Page:
    """Returns the next events after a position, as `find` chooses them."""
    with team.log.reading(TEAM) as db:
        end = last_event(db) if end is None else end
        found, through = find(db, user, types, after, end, _PAGE_EVENTS)
        positions = [position for position, *_ in found]
        events = list(map(partial(shown, team), activity.at(team, positions), positions))
        return Page(events, through, _bookmark_at(db, team, through), through == end)


def shown(team: Team, event: Activity, position: int = 0) -> FeedEvent:
    """Returns a shared event or a notice, less what a user may not see of it."""
    values = {each.name: getattr(event, each.name) for each in fields(event)}
    if event.private:
        values |= {"subject": "", "data": event.data and notices.content_of(event.data)}
    elif not team.log.kind(event.kind).is_open(event.subject):
        values["data"] = None
    return FeedEvent(**values, bookmark=_bookmark(team, position, bytes.fromhex(event.id)))


def span(team: Team, after: str | None) -> tuple[int, int]:
    """Returns the position of a bookmark, and of the end of the log, for which None stands."""
    with team.log.reading() as db:
        end = last_event(db)
        if after is None:
            return end, end
        if not isinstance(after, str) or not re.fullmatch(BOOKMARK_PATTERN, after):
            raise InputError(f"{describe(after)} is not an id from this stream, or 0 for its start")
        position = int(after.partition("-")[0])
        has_expired = 0 < position <= expiry.through(db) and not entries.id_at(db, position)
        if position > end or not (has_expired or _bookmark_at(db, team, position) == after):
            raise ConflictError(
                f"{after} is from another node, or from before a restore; start again from 0 or now"
            )
        return position, end


def _bookmark(team: Team, position: int, event_id: bytes) -> str:
    """A position means something in one log only, so it comes with a check of node and event."""
    return f"{position}-{blake2b(team.node + event_id, digest_size=4).hexdigest()}"


def _bookmark_at(db: sqlite3.Connection, team: Team, position: int) -> str:
    return _bookmark(team, position, entries.id_at(db, position) or b"") if position else "0"
