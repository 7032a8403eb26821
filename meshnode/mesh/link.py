"""Everything that the sync machine knows about one stream."""

from dataclasses import dataclass, field

from meshnode.log.staging import Staging
from meshnode.mesh.feed import Feed
from meshnode.mesh.frames import Announcement, Hello
from meshnode.mesh.gaps import Gaps
from meshnode.mesh.handshake import Connection
from meshnode.mesh.sync_point import Progress, SyncPoint
from meshnode.team import Member


@dataclass(slots=True)
class Link:
    number: int
    connection: Connection
    staging: Staging
    heard_at: float
    feed: Feed = field(default_factory=Feed)
    gaps: Gaps = field(default_factory=Gaps)
    frames_sent: int = 0
    frames_received: int = 0

    # The handshake. `member` is None until the peer has proved who it is.
    our_hello: Hello | None = None
    member: Member | None = None
    their_instance: bytes = b""
    attempt: int = 0  # the dialler's
    once: bool = False
    skew: int = 0

    # What the peer last told us, and what we last told it.
    their_point: SyncPoint = field(default_factory=lambda: SyncPoint(frozenset()))
    their_neighbours: frozenset[bytes] = frozenset()
    their_backlog: int = 0
    told: Announcement | None = None
    told_at: float = 0.0
    must_announce: bool = False
    wants_answered: int = 0
    is_spare: bool = False  # the peer has another route to what we relay

    sent: int = 0
    received: int = 0
    received_at: float = 0.0
    goal: frozenset[bytes] | None = None  # a one-shot sync ends when the peer has these heads
    has_caught_up: bool = False

    @property
    def progress(self) -> Progress:
        return Progress(self.sent, self.received, self.their_backlog + self.feed.backlog)
