"""The bridge between the sync machine and the threads on which gRPC runs its streams.

A stream's own thread feeds its frames to the machine, under one lock, so a busy node simply reads
more slowly. Frames go out through a bounded queue for each stream.
"""

import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from math import inf

from meshnode.errors import PeerError, StorageError
from meshnode.mesh import peers
from meshnode.mesh.addresses import Address
from meshnode.mesh.peers import Sighting
from meshnode.mesh.presence_report import Report
from meshnode.mesh.routes import RouteBook
from meshnode.mesh.sync.frames import Presence, Routes
from meshnode.mesh.sync.gossip import Peer
from meshnode.mesh.sync.handshake import Connection
from meshnode.mesh.sync.link import Link
from meshnode.mesh.sync.machine import Closed, Machine, Opened, Send
from meshnode.mesh.sync_point import Progress
from meshnode.team.membership import Team

TICK_SECONDS = 0.2
IDLE_TICK_SECONDS = 2.0
MAX_QUEUED_FRAMES = 64
MAX_QUEUED_BYTES = 24 << 20

_LINGER_SECONDS = 1.0  # for a Goodbye to get out
_QUIET_SECONDS = 2.0  # less than the time between pings
_SIGHTING_DELAY_SECONDS = 5.0  # at most, while commits keep coming

logger = logging.getLogger("meshnode")


@dataclass(slots=True)
class Stream:
    """The transport's side of a link: the queue of frames to send, and a way to cut it off."""

    address: str  # the peer's, for the daemon's log
    cancel: Callable[[], object] = lambda: None  # ends the gRPC call
    ending: Closed | None = None  # set when the machine closes the link
    _frames: queue.SimpleQueue[bytes | None] = field(default_factory=queue.SimpleQueue)
    _bytes_queued: int = 0  # each counter has one thread that writes it
    _bytes_taken: int = 0

    def outgoing(self) -> Iterator[bytes]:
        """Yields the frames to send until the stream ends, and an empty message in each silence.

        While a ping waits behind data on a slow link, gRPC sends no other, and only data that goes
        unacknowledged shows that the link has died.
        """
        while (frame := self._next_frame()) is not None:
            self._bytes_taken += len(frame)
            yield frame

    def _next_frame(self) -> bytes | None:
        with suppress(queue.Empty):
            return self._frames.get(timeout=_QUIET_SECONDS)
        return b""

    def offer(self, frame: bytes) -> bool:
        """Queues a frame. Returns False if the queue is full."""
        waiting_bytes = self._bytes_queued - self._bytes_taken
        if self._frames.qsize() >= MAX_QUEUED_FRAMES or waiting_bytes >= MAX_QUEUED_BYTES:
            return False
        self._bytes_queued += len(frame)
        self._frames.put(frame)
        return True

    @property
    def is_drained(self) -> bool:
        """Whether gRPC has taken every frame that was queued."""
        return self._frames.empty()

    def finish(self) -> None:
        """Ends `outgoing` after the frames that are queued."""
        self._frames.put(None)


class Switchboard:
    """Runs one `Machine` for many threads, carries out its outputs, and saves its sightings.

    `connected` is the node ids of our peers, and `progress` is that of the oldest open stream.
    With a `book`, it exchanges routes with its peers and saves them.
    """

    def __init__(self, team: Team, *, once: bool = False, book: RouteBook | None = None) -> None:
        self.team = team
        self.instance = os.urandom(16)
        self._machine = Machine(team, self.instance, once=once)
        self._book = book
        self._mesh, self._name = team.log.mesh, team.name
        self._settle_routes()
        self._is_daemon = not once
        self._lock = threading.Lock()
        self._streams: dict[int, Stream] = {}
        self._lingering: list[tuple[float, Stream]] = []
        self._sightings: dict[bytes, Sighting] = {}
        self._sightings_due_at = inf
        self._saved_connected: frozenset[bytes] = frozenset()
        self._is_closed = False
        self.stirred = threading.Event()  # set if anything has happened since the last tick began
        self.presence_stirred = threading.Event()  # set when a stream opens, or brings reports
        # These three are replaced whole, so they can be read without waiting for the lock.
        self.connected: frozenset[bytes] = frozenset()
        self.progress = Progress(0, 0, 0)
        self.offers: dict[bytes, frozenset[bytes]] = {}  # the last heads of each peer, by node id

    def carry(self, connection: Connection, stream: Stream, incoming: Iterator[bytes]) -> Closed:
        """Runs a stream on the calling thread until it ends. `incoming` may raise PeerError."""
        with self._lock:
            if self._is_closed:
                stream.finish()
                raise PeerError("this node is stopping")
            link = self._machine.open(connection, time.monotonic())
            self._streams[link.number] = stream
            self._dispatch()
        reason = "the peer hung up"
        try:
            for frame in filter(None, incoming):
                with self._turn() as now:
                    self._machine.receive(link, frame, now)
                if link.reports:
                    self.presence_stirred.set()
        except PeerError as error:
            reason = str(error)
        except Exception:
            logger.exception("%s: a bug closed the stream", _label(link, stream))
            reason = "an internal error, logged above"
        finally:
            with self._turn():
                self._machine.lost(link, reason)
        assert stream.ending is not None
        return stream.ending

    @property
    def has_unsaved_news(self) -> bool:
        """Whether a sighting of a peer waits for the next quiet tick to save it."""
        return bool(self._sightings)

    def wake(self) -> None:
        """Sends whatever is due. Call it when the log may have grown."""
        with self._turn() as now:
            self._machine.wake(now)

    def tick(self) -> None:
        """Does what time has made due, and saves the sightings if there is a lull."""
        with self._turn() as now:
            # Saving waits for the disk, and so would the next commit. It can wait for a lull.
            is_lull = not self.stirred.is_set()
            self.stirred.clear()
            self._settle_routes()
            self._machine.tick(now)
            while self._lingering and self._lingering[0][0] <= now:
                self._lingering.pop(0)[1].cancel()
            if is_lull or now >= self._sightings_due_at or self.connected != self._saved_connected:
                self._save_sightings()
            if self._sightings and not is_lull:
                self._sightings_due_at = min(self._sightings_due_at, now + _SIGHTING_DELAY_SECONDS)

    def advertise(self, addresses: Sequence[Address]) -> None:
        """Makes these the addresses in this node's own route."""
        assert self._book is not None
        with self._turn():
            self._book.issue(addresses)
            self._settle_routes()

    def presence_peers(self) -> list[Peer]:
        """Returns the peer of each lasting stream, and hands over the reports that it sent."""
        with self._lock:
            return [
                Peer(link.number, link.connection.node, link.their_neighbours, link.take_reports())
                for link in self._machine.links.values()
                if link.member and not link.once
            ]

    def offer_presence(self, by_link: Mapping[int, Sequence[Report]]) -> list[int]:
        """Queues a frame of reports on each of these links that has nothing queued. Returns those.

        So presence never fills a queue, and on a slow link it gives way to commits.
        """
        with self._lock:
            links, streams = self._machine.links, self._streams
            ready = [number for number in by_link if number in links and streams[number].is_drained]
            for number in ready:
                streams[number].offer(links[number].encode(Presence(by_link[number])))
            return ready

    def hang_up(self, node: bytes) -> None:
        """Ends the stream to `node`, if we dialled it."""
        with self._turn():
            self._machine.hang_up(node)

    def start_afresh(self) -> None:
        """Ends every stream and forgets `offers`, since what they said is stale after a sleep."""
        with self._turn():
            for link in list(self._machine.links.values()):
                self._machine.close(link, f"{self._name} has been asleep, and connects anew")
            self._dispatch()
            self.offers = {}

    def close(self) -> None:
        """Says goodbye on every stream. The transport cuts off those that do not end."""
        with self._turn():
            self._is_closed = True
            for link in list(self._machine.links.values()):
                self._machine.close(link, f"{self._name} is stopping")
            self._dispatch()
            self._settle_routes()
            self._save_sightings()

    @contextmanager
    def _turn(self) -> Iterator[float]:
        """Holds the lock, yields the time, and afterwards carries out the machine's outputs."""
        with self._lock:
            try:
                yield time.monotonic()
            finally:
                self._dispatch()

    def _dispatch(self) -> None:
        while outputs := self._machine.take_outputs():
            for output in outputs:
                match output:
                    case Send(number, data):
                        if not self._streams[number].offer(data) and number in self._machine.links:
                            self._machine.lost(self._machine.links[number], "it does not read")
                    case Opened(link):
                        logger.info("%s: connected", _label(link, self._streams[link.number]))
                        self.presence_stirred.set()
                    case Closed():
                        self._end(output)
                    case Routes(routes) if self._book:
                        self._book.hear(routes)
                    case Sighting():
                        self._sightings[output.node] = output
                        self.offers = self.offers | {output.node: output.sync_point.heads}
            links = [link for link in self._machine.links.values() if link.member]
            self.connected = frozenset(link.connection.node for link in links if not link.once)
            self.progress = links[0].progress if links else self.progress
            self.stirred.set()

    def _end(self, ending: Closed) -> None:
        link = ending.link
        stream = self._streams.pop(link.number)
        stream.ending = ending
        stream.finish()
        self._lingering.append((time.monotonic() + _LINGER_SECONDS, stream))
        # Whoever dialled reports a stream that never opened, and can leave out the repeats.
        if link.member or (ending.is_fault and not link.connection.dialled):
            level = logging.WARNING if ending.is_fault else logging.INFO
            totals = f" (sent {link.sent}, received {link.received})" if link.member else ""
            logger.log(level, "%s: closed: %s%s", _label(link, stream), ending.reason, totals)

    def _settle_routes(self) -> None:
        """Gives the machine the routes as they are now, and saves them if an address is new."""
        if self._book is None:
            return
        with suppress(StorageError):
            self._book.settle()
            self._machine.routes = self._book.routes
            if self._book.has_unsaved_addresses and self.team.log.mesh == self._mesh:
                with self.team.log.database.writing() as db:
                    self._book.save(db)

    def _save_sightings(self) -> None:
        if not self._sightings:
            return
        # They only inform `status`. If the disk is full, the next tick tries again.
        with suppress(StorageError):
            with self.team.log.database.writing() as db:
                if self.team.log.mesh == self._mesh:
                    peers.record(db, self._sightings.values(), by_daemon=self._is_daemon)
                    if self._book:
                        self._book.save(db)
            self._sightings.clear()
            self._sightings_due_at, self._saved_connected = inf, self.connected


def _label(link: Link, stream: Stream) -> str:
    name = link.member.name if link.member else f"node {link.connection.node.hex()[:12]}"
    return f"{name} at {stream.address}"
