"""Everything that the sync machine knows about one stream.

A *gap* is a commit that we know of and do not hold: a head that the peer has announced, or the
parent of a commit that it sent. One that outlasts a short *grace period* is repaired by sending a
Want.
"""

import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass, field

from meshnode.log import history
from meshnode.log.staging import Staging
from meshnode.mesh.presence_report import Report
from meshnode.mesh.routes import Route
from meshnode.mesh.sync import frames
from meshnode.mesh.sync.frames import Announcement, Frame, Hello
from meshnode.mesh.sync.handshake import Connection
from meshnode.mesh.sync.send_window import Feed
from meshnode.mesh.sync_point import Progress, SyncPoint
from meshnode.team import Member

# Most gaps close by themselves, as when a child overtakes its parent on another route.
GRACE_SECONDS = 0.3
MAX_WANTED_PAYLOADS = 1024
MAX_UNREAD_REPORTS = 256


class Gaps:
    """The gaps towards one peer, and the count of Wants sent to it and answered."""

    def __init__(self) -> None:
        self.wants_sent = 0
        self._wants_answered = 0
        self._offered: frozenset[bytes] = frozenset()
        self._watched: frozenset[bytes] = frozenset()
        self._watched_since = 0.0
        self._asked_for: set[bytes] = set()  # payloads, by event id
        self._searched_at: frozenset[bytes] = frozenset()  # the heads

    @property
    def is_waiting(self) -> bool:
        """Whether the peer has yet to answer a Want."""
        return self._wants_answered < self.wants_sent

    def offered(self, heads: frozenset[bytes], wants_answered: int) -> None:
        """Records that the peer has these heads, and nothing more on its way to us."""
        self._offered = heads
        self._wants_answered = wants_answered

    def is_time_to_ask(self, db: sqlite3.Connection, missing: frozenset[bytes], now: float) -> bool:
        """Returns whether to send a Want now, and if so counts it as sent.

        `missing` holds the parents that staged commits wait for.

        The ids under watch stay the same for the whole grace period, so a busy peer, which is
        always a little ahead, is not asked for what is already in flight.
        """
        if self.is_waiting:
            return False
        if self._watched and not history.holds(db, self._watched):
            if now - self._watched_since < GRACE_SECONDS:
                return False
            self._watched = self._offered = frozenset()
            self.wants_sent += 1
            return True
        self._watched, self._watched_since = self._offered | missing, now
        self._offered = frozenset()
        return False

    def payloads_to_ask_for(self, db: sqlite3.Connection, heads: frozenset[bytes]) -> list[bytes]:
        """Returns the ids of events that arrived erased and have no purge, to send in a Want.

        Call it when both sides have `heads`, so that no purge is on its way from the peer.

        A node sends a purged event erased, ahead of the purge. If it is then lost, restored or
        revoked, the purge never comes. Each stream asks once: the peer remembers what it owes.
        """
        if self.is_waiting or heads == self._searched_at:
            return []
        erased = [each for each in history.unexplained_erasures(db) if each not in self._asked_for]
        if wanted := erased[:MAX_WANTED_PAYLOADS]:
            self._asked_for.update(wanted)
            self.wants_sent += 1
        else:
            self._searched_at = heads
        return wanted


@dataclass(slots=True)
class Link:
    """The state of one stream. Its times are the machine's `now`, in seconds."""

    number: int  # unique in this process
    connection: Connection
    staging: Staging  # the peer's commits that wait for a parent
    heard_at: float  # when the last frame arrived
    feed: Feed = field(default_factory=Feed)  # what to send
    gaps: Gaps = field(default_factory=Gaps)  # what to ask for
    reports: dict[bytes, Report] = field(default_factory=dict)  # unread presence, by author
    frames_sent: int = 0  # and so the number of the next frame
    frames_received: int = 0  # and so the number that the next frame must have

    # The handshake. `member` is None until the peer has proved who it is.
    our_hello: Hello | None = None
    member: Member | None = None
    their_instance: bytes = b""  # random for each process, so it tells two of one node apart
    attempt: int = 0  # the dialler's number for this stream
    once: bool = False  # the dialler leaves as soon as both have caught up
    skew: int = 0  # the peer's clock minus ours, in microseconds

    # What the peer last told us, and what we last told it.
    their_point: SyncPoint = field(default_factory=lambda: SyncPoint(frozenset()))
    their_neighbours: frozenset[bytes] = frozenset()  # short ids of its other peers
    their_backlog: int = 0  # commits that it has yet to send us
    told: Announcement | None = None
    told_at: float = 0.0
    told_routes: frozenset[Route] = frozenset()
    must_announce: bool = False  # even if nothing has changed since `told`
    wants_answered: int = 0  # how many of the peer's Wants we have acted on
    is_spare: bool = False  # the peer has another route to what we relay

    sent: int = 0  # commits that were new to the peer
    received: int = 0  # commits that were new to us
    received_at: float = 0.0  # when the last of those was stored
    goal: frozenset[bytes] | None = None  # a one-shot sync ends when the peer has these heads
    has_caught_up: bool = False  # a one-shot sync has reached its goal

    @property
    def progress(self) -> Progress:
        """The commits exchanged on this stream, and those known to remain."""
        return Progress(self.sent, self.received, self.their_backlog + self.feed.backlog)

    def keep_reports(self, reports: Iterable[Report]) -> None:
        """Keeps each author's last report, unchecked, for `gossip.py` to read at its own pace."""
        for report in reports:
            if report.node in self.reports or len(self.reports) < MAX_UNREAD_REPORTS:
                self.reports[report.node] = report

    def take_reports(self) -> list[Report]:
        reports, self.reports = self.reports, {}
        return list(reports.values())

    def encode(self, frame: Frame) -> bytes:
        """Returns a frame as the next on this stream. It must be sent, or the peer sees a loss."""
        self.frames_sent += 1
        return frames.encode(self.frames_sent - 1, frame)
