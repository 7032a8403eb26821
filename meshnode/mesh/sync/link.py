"""Everything that the sync machine knows about one stream."""

from dataclasses import dataclass, field

from meshnode.log.staging import Staging
from meshnode.mesh.sync.frames import Announcement, Hello
from meshnode.mesh.sync.handshake import Connection
from meshnode.mesh.sync.repair import Gaps
from meshnode.mesh.sync.send_window import Feed
from meshnode.mesh.sync_point import Progress, SyncPoint
from meshnode.team import Member


@dataclass(slots=True)
class Link:
    """The state of one stream. Its times are the machine's `now`, in seconds."""

    number: int  # unique in this process
    connection: Connection
    staging: Staging  # the peer's commits that wait for a parent
    heard_at: float  # when the last frame arrived
    feed: Feed = field(default_factory=Feed)  # what to send
    gaps: Gaps = field(default_factory=Gaps)  # what to ask for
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
