"""A user's feed as server-sent events.

A stream holds a position and one page, and reads the next when its client has taken the last. So
a slow client costs no memory, and misses nothing.
"""

import json
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress

import trio
from trio import to_thread

from meshnode.base import times
from meshnode.base.text import one_line
from meshnode.errors import StorageError
from meshnode.feed import events
from meshnode.local.api_tokens import TokenError
from meshnode.web.app_state import Site
from meshnode.web.calls import Call

KEEP_ALIVE_SECONDS = 15.0
PACE_SECONDS = 0.01  # so that a burst of writes costs a few reads, and not one each


class Bell:
    """Wakes the streams of one site."""

    def __init__(self, site: Site) -> None:
        self._next: trio.Event | None = None
        self._soon: Callable[..., None] | None = None
        site.listeners.append(self._hear)

    def next_ring(self) -> trio.Event:
        """Returns an event that the next write sets. Take it before a read, to miss no write."""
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


async def frames(
    call: Call, types: Sequence[str], position: int, end: int | None
) -> AsyncIterator[bytes]:
    """Yields the stream from after `position` through `end`, or for as long as the token holds."""
    bell, quiet_until = call.site.part(Bell), trio.current_time()
    with suppress(TokenError, StorageError):
        while True:
            ring = bell.next_ring()
            text, page = await to_thread.run_sync(_read, call, types, position, end)
            expires_at, position = call.site.verify(call.token).expires_at, page.through
            is_over = end is not None and page.is_last
            if text or is_over or trio.current_time() >= quiet_until:
                # An id with no data moves a client's place, past all that it did not ask for.
                yield text or f": alive\nid: {page.bookmark}\n\n".encode()
                quiet_until = trio.current_time() + KEEP_ALIVE_SECONDS
            if is_over:
                return
            if page.is_last:
                left = (expires_at - call.site.clock()) / times.SECOND
                with trio.move_on_at(min(quiet_until, trio.current_time() + left)):
                    await trio.sleep(PACE_SECONDS)
                    await ring.wait()


def _read(
    call: Call, types: Sequence[str], after: int, end: int | None
) -> tuple[bytes, events.Page]:
    page = events.page(call.core.team, call.user.name, types, after, end=end)
    text = "".join(
        f"id: {event.bookmark}\n"
        f"event: {one_line(event.kind)}\n"
        f"data: {json.dumps(event.to_json(), separators=(',', ':'))}\n\n"
        for event in page.events
    )
    return text.encode(), page
