"""A user's feed as server-sent events.

A stream holds a position and one page, and reads the next when its client has taken the last. So
a slow client costs no memory, and misses nothing.
"""

import json
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import trio
from trio import to_thread

from meshnode import feed, times
from meshnode.errors import StorageError
from meshnode.team.projection import PROJECTION as TEAM
from meshnode.text import one_line
from meshnode.web.calls import Call
from meshnode.web.site import Site
from meshnode.web.tokens import TokenError

KEEP_ALIVE_SECONDS = 15.0
PACE_SECONDS = 0.01  # so that a burst of writes costs a few reads, and not one each


class Bell:
    """Wakes the streams of one site."""

    def __init__(self, site: Site) -> None:
        self._next: trio.Event | None = None
        self._soon: Callable[..., None] | None = None
        site.listeners.append(self._hear)

    def next_ring(self) -> trio.Event:
        """Take it before a read, and no write after that read goes unheard."""
        self._soon = trio.lowlevel.current_trio_token().run_sync_soon
        if self._next is None:
            self._next = trio.Event()
        return self._next

    def _ring(self) -> None:
        awaited, self._next = self._next, None
        if awaited is not None:
            awaited.set()

    def _hear(self) -> None:
        if self._next is not None and self._soon:
            with suppress(trio.RunFinishedError):
                self._soon(self._ring, idempotent=True)


class _Batch(NamedTuple):
    frames: bytes
    through: int
    bookmark: str
    is_last: bool


async def frames(
    call: Call, types: Sequence[str], position: int, end: int | None
) -> AsyncIterator[bytes]:
    """From after `position` through `end`, or for as long as the token holds."""
    bell, quiet_until = call.site.part(Bell), trio.current_time()
    with suppress(TokenError, StorageError):
        while True:
            ring = bell.next_ring()
            batch = await to_thread.run_sync(_read, call, types, position, end)
            expires_at, position = call.site.verify(call.token).expires_at, batch.through
            is_over = end is not None and batch.is_last
            if batch.frames or is_over or trio.current_time() >= quiet_until:
                # An id with no data moves a client's place, past all that it did not ask for.
                yield batch.frames or f": alive\nid: {batch.bookmark}\n\n".encode()
                quiet_until = trio.current_time() + KEEP_ALIVE_SECONDS
            if is_over:
                return
            if batch.is_last:
                left = (expires_at - call.site.clock()) / times.SECOND
                with trio.move_on_at(min(quiet_until, trio.current_time() + left)):
                    await trio.sleep(PACE_SECONDS)
                    await ring.wait()


def _read(call: Call, types: Sequence[str], after: int, end: int | None) -> _Batch:
    team = call.node._team
    with team.log.reading(TEAM) as db:
        page = feed.page(db, call.user.name, types, after, end=end)
        events = feed.shown(team, page.matches)
        bookmark = feed.bookmark_at(db, team, page.through)
    text = "".join(
        f"id: {feed.bookmark(team, each.position, each.id)}\n"
        f"event: {one_line(each.kind)}\n"
        f"data: {json.dumps(event, separators=(',', ':'))}\n\n"
        for each, event in zip(page.matches, events, strict=True)
    )
    return _Batch(text.encode(), page.through, bookmark, page.is_last)
