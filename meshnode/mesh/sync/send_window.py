"""Which commits go to one peer next: first the replay, and then whatever reaches our log.

A *position* is a commit's number in our own log, in order of arrival. The *replay* is the commits
that the peer lacked when the stream opened, or when it last asked. Commits go in *batches*, and the
*window* is how many of those may be sent and not yet acknowledged.
"""

import sqlite3
from collections.abc import Callable, Iterable, Sequence

from meshnode.log import codec, history
from meshnode.mesh.sync.frames import BATCH_BYTES, Commits, ProtocolError

BATCH_COMMITS = 1024
# A one-shot sync has nothing else to do, and long transactions write each page less often.
BULK_FACTOR = 4
WINDOW_BATCHES = 3  # unacknowledged; this is what bounds the queue to a slow peer
PROBE_SECONDS = 10.0


class Feed:
    """The sending half of one stream. With `is_bulk`, it sends larger batches."""

    def __init__(self) -> None:
        self.is_bulk = False
        self._planned: Sequence[int] = ()  # positions
        self._taken = 0  # how many of those have been sent
        self._considered = 0  # every commit up to this position is planned, sent or passed over
        self._unacknowledged = 0
        self._is_under_way = False  # whether any batch has been acknowledged
        self._stalled_at: float | None = None
        self._owed: set[bytes] = set()  # the events whose payloads the peer has asked for

    @property
    def backlog(self) -> int:
        """How many commits are planned and not yet sent."""
        return len(self._planned) - self._taken

    def is_drained(self, last: int) -> bool:
        """Returns whether nothing is left to send of the log up to position `last`."""
        return not self.backlog and self._considered >= last

    def replay(self, positions: Sequence[int], last: int) -> None:
        """Starts over: of the log up to `last`, the peer needs exactly `positions`."""
        self._planned, self._taken, self._considered = positions, 0, last

    def pass_over(self, positions: range) -> None:
        """Skips commits that came from the peer itself, unless earlier ones still need a look."""
        if self._considered == positions.start - 1:
            self._considered = positions[-1]

    def owe(self, db: sqlite3.Connection, ids: Iterable[bytes]) -> None:
        """Sends these events' commits again, each as soon as we have the payload ourselves."""
        self._owed.update(history.payload_sources(db, ids))

    def acknowledge(self) -> None:
        """Makes room in the window for one more batch."""
        if not self._unacknowledged:
            raise ProtocolError("the peer acknowledged a batch that was never sent")
        self._unacknowledged -= 1
        self._stalled_at = None
        self._is_under_way = True

    def probe(self, now: float) -> Commits | None:
        """Returns an empty batch to send if the window has long been full.

        The peer learns that a frame was lost only from the number of a later one.
        """
        if self._unacknowledged < WINDOW_BATCHES:
            return None
        if self._stalled_at is None:
            self._stalled_at = now
        if now - self._stalled_at < PROBE_SECONDS:
            return None
        self._stalled_at = now
        self._unacknowledged += 1
        return Commits(codec.pack(()), self.backlog)

    def next_batch(
        self, db: sqlite3.Connection, last: int, is_needed: Callable[[int, bytes], bool]
    ) -> Commits | None:
        """Returns the next batch, or None if the window is full or there is nothing to send.

        `last` is the log's last position. `is_needed` takes a new commit's position and author.
        """
        if self._unacknowledged >= WINDOW_BATCHES:
            return None
        while not self.backlog and self._considered < last:
            new = history.authors_after(db, self._considered, BATCH_COMMITS)
            self.replay([commit[0] for commit in new if is_needed(*commit)], new[-1][0])
        if not self.backlog and self._owed:
            sources = history.payload_sources(db, self._owed)
            self._owed = {event for event, commit in sources.items() if commit is None}
            self.replay(sorted({commit for commit in sources.values() if commit}), self._considered)
        if not self.backlog:
            return None
        # The peer waits until all of the first window is packed, so that one is small.
        factor = BULK_FACTOR if self.is_bulk and self._is_under_way else 1
        positions = self._planned[self._taken : self._taken + factor * BATCH_COMMITS]
        commits = history.load(db, positions, factor * BATCH_BYTES)
        self._taken += len(commits)
        self._unacknowledged += 1
        return Commits(codec.pack(commits), self.backlog)
