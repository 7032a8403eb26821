"""The sync protocol. Frames and ticks go in; frames and closings come out. It has no sockets, no
threads and no timers, and all that it keeps for good is in the log.

A *stream* is a two-way connection to a peer, and a *link* is the machine's state for it. A *frame*
is one message on it. The *heads* of a log are its commits that have no child, and a *sync point* is
those and each author's newest commit. A commit is *staged* while it waits for a parent.

1. Handshake. Each side sends a Hello with its sync point. Nothing else is sent or believed until
   the other's Hello has proved it a current member.
2. Replay. Each side sends what the other's sync point lacks, parents first.
3. Live. Each side sends new commits at once, unless the other has another route to them.
4. Repair. A side with nothing left to send announces its heads. If the other still lacks them, or
   a parent, a moment later, it asks for all that it lacks. So steps 2 and 3 may guess wrong.
   At equal heads, it also asks for each payload that arrived erased and has no purge.
5. Whatever goes wrong on a stream closes that stream, with the reason, and no other.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from meshnode import dag
from meshnode.errors import MeshnodeError
from meshnode.log import codec, history
from meshnode.log.commits import Commit
from meshnode.log.schema import get_fact, last_commit
from meshnode.log.staging import Staging
from meshnode.mesh import sync_point
from meshnode.mesh.peers import Sighting
from meshnode.mesh.routes import Route
from meshnode.mesh.sync import frames, handshake
from meshnode.mesh.sync.frames import (
    Ack,
    Announcement,
    Commits,
    Frame,
    Goodbye,
    Hello,
    Presence,
    Routes,
    Want,
)
from meshnode.mesh.sync.handshake import Connection
from meshnode.mesh.sync.link import GRACE_SECONDS, Link
from meshnode.mesh.sync.relay import Relay
from meshnode.mesh.sync_point import SHORT_ID_BYTES, SyncPoint
from meshnode.team.membership import Team
from meshnode.team.projection import PROJECTION

HANDSHAKE_SECONDS = 15.0
ANNOUNCE_SECONDS = 10.0
# The transport notices a dead link much sooner. This is for a peer that is there but stuck.
SILENCE_SECONDS = 150.0
# While one peer's replay moves this often, gaps towards the others will close by themselves.
CATCHING_UP_SECONDS = 2.0
MAX_AUTHORS = 3000


@dataclass(frozen=True, slots=True)
class Send:
    """An output: bytes for the transport to send on the link with this number."""

    link: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Opened:
    """An output: the peer has proved that it is a member."""

    link: Link


@dataclass(frozen=True, slots=True)
class Closed:
    """An output: the stream has ended, and the transport is to close it."""

    link: Link
    reason: str
    is_fault: bool


Output = Send | Opened | Closed | Sighting | Routes  # the last is what a member has sent, unchecked


class Machine:
    """Runs the protocol for all the streams of one process.

    Call `take_outputs` after each input. `now` is in seconds, on a clock that never goes back. With
    `once`, it closes each stream as soon as both sides have caught up. It tells each member the
    `routes` that it is given.
    """

    def __init__(self, team: Team, instance: bytes, *, once: bool = False) -> None:
        self.links: dict[int, Link] = {}
        self.routes: frozenset[Route] = frozenset()
        self._team = team
        self._log = team.log
        self._mesh = team.log.mesh
        self._instance = instance
        self._once = once
        self._numbers = count(1)
        self._relay = Relay(team.node)
        self._outputs: list[Output] = []
        self._vetted_at = 0  # the log's length when we last looked for revocations
        self._point = SyncPoint(frozenset())  # ours, when it was last needed
        self._may_ask_at = 0.0

    def take_outputs(self) -> list[Output]:
        """Returns what the transport must do, in order, and forgets it."""
        outputs, self._outputs = self._outputs, []
        return outputs

    def open(self, connection: Connection, now: float) -> Link:
        """Starts a link for a new stream. The side that dialled sends its Hello."""
        link = Link(next(self._numbers), connection, Staging(self._log), heard_at=now)
        self.links[link.number] = link
        if connection.dialled:
            with self._guarding(link):
                self._greet(link, None, now)
        return link

    def receive(self, link: Link, data: bytes, now: float) -> None:
        """Handles one frame from the peer. A repeat is ignored, and a loss closes the stream."""
        if link.number not in self.links:
            return
        link.heard_at, received = now, link.received
        with self._guarding(link):
            number, frame = frames.decode(data)
            if number > link.frames_received:
                raise frames.ProtocolError("a frame was lost")
            if number == link.frames_received:
                link.frames_received += 1
                self._handle(link, frame, now)
            if isinstance(frame, Presence):  # it makes nothing due
                return
        self._serve_each(self._live() if link.received > received else [link], now)

    def lost(self, link: Link, reason: str) -> None:
        """Drops a link whose stream the transport has ended."""
        self._drop(link, reason, is_fault=True)

    def close(self, link: Link, reason: str, *, is_fault: bool = False) -> None:
        """Says goodbye to the peer and drops the link, unless it is closed already."""
        if link.number in self.links:
            self._send(link, Goodbye(reason, is_fault))
            self._drop(link, reason, is_fault)

    def hang_up(self, node: bytes) -> None:
        """Ends the stream to `node`, if we dialled it."""
        for link in self._live():
            if link.connection.node == node and link.connection.dialled:
                self.close(link, "closer peers have taken this stream's place")

    def wake(self, now: float) -> None:
        """Sends whatever is due. Call it when the log may have grown."""
        if links := self._live():
            self._serve_each(links, now)

    def tick(self, now: float) -> None:
        """Does what time has made due: time-outs, repairs and announcements.

        Call it a few times a second while there are outputs, and less often while not.
        """
        is_catching_up = any(
            link.their_backlog and now - link.received_at < CATCHING_UP_SECONDS
            for link in self._live()
        )
        for link in list(self.links.values()):
            patience = SILENCE_SECONDS if link.member else HANDSHAKE_SECONDS
            if now - link.heard_at > patience:
                self.close(link, f"the peer said nothing for {patience:.0f} s", is_fault=True)
            elif link.member:
                if not is_catching_up and now >= self._may_ask_at:
                    with self._guarding(link), self._log.database.reading() as db:
                        self._repair(db, link, now)
                if probe := link.feed.probe(now):
                    self._send(link, probe)
        self._serve_each(self._live(), now, is_tick=True)

    def _handle(self, link: Link, frame: Frame | None, now: float) -> None:
        if isinstance(frame, Goodbye):
            self._drop(link, f"the peer says: {frame.reason}", frame.is_fault)
            return
        if isinstance(frame, Hello) == (link.member is not None):
            raise frames.ProtocolError("a stream starts with one Hello each way")
        match frame:
            case Hello():
                self._shake_hands(link, frame, now)
            case Commits(batch, remaining):
                commits = codec.unpack(batch, self._mesh)
                self._watch_for_a_copy(link, commits)
                stored = self._store(link, commits, now)
                link.their_backlog = remaining
                self._send(link, Ack(stored))
                if stored:
                    self._release_staged(now)
            case Ack(stored):
                link.feed.acknowledge()
                link.sent += stored
                link.is_spare |= not stored
            case Announcement(point, neighbours, wants_answered):
                point = SyncPoint(point.heads, {**link.their_point.newest, **point.newest})
                if len(point.newest) > MAX_AUTHORS:
                    raise frames.ProtocolError(f"the peer names more than {MAX_AUTHORS:,} authors")
                link.gaps.offered(point.heads, wants_answered)
                link.their_neighbours, link.their_backlog = neighbours, 0
                if point != link.their_point:
                    link.their_point = point
                    self._note(link)
            case Want(ids):  # of commits that the peer holds, and of events that it holds erased
                with self._log.reading() as db:
                    link.feed.replay(sync_point.beyond(db, ids), last_commit(db))
                    link.feed.owe(db, ids)
                link.wants_answered += 1
                link.must_announce, link.is_spare = True, False
            case Routes():
                self._outputs.append(frame)
            case Presence(reports):
                link.keep_reports(reports)

    def _greet(self, link: Link, answering: Hello | None, now: float) -> Hello:
        link.our_hello = hello = handshake.greet(
            self._team,
            link.connection,
            instance=self._instance,
            attempt=link.number,
            neighbours=self._neighbours(link),
            once=self._once,
            answering=answering,
        )
        link.told, link.told_at = Announcement(hello.sync_point, hello.neighbours, 0), now
        if answering:  # which has proved its sender a member
            link.told_routes, hello = self.routes, replace(hello, routes=self.routes)
        is_echo = answering is not None and answering.sync_point.heads == hello.sync_point.heads
        heads_alone = SyncPoint(hello.sync_point.heads)  # equal heads say all the rest
        self._send(link, replace(hello, sync_point=heads_alone) if is_echo else hello)
        return hello

    def _shake_hands(self, link: Link, theirs: Hello, now: float) -> None:
        """Checks the peer's Hello, answers it if we were dialled, and plans the replay."""
        first = link.our_hello or theirs
        member = handshake.check(self._team, link.connection, theirs, first)
        if theirs.instance == self._instance:
            raise frames.ProtocolError("that address leads to this node itself")
        link.their_instance, link.attempt, link.once = theirs.instance, first.attempt, first.once
        ours = link.our_hello or self._greet(link, theirs, now)
        twins = [each for each in self._live() if each.their_instance == theirs.instance]
        twins = [each for each in twins if each.connection.node == link.connection.node]
        if any(self._rank(twin) < self._rank(link) for twin in twins):
            self.close(link, "there is another stream between us")
            return
        link.member, link.skew = member, theirs.clock - self._log.clock()
        link.feed.is_bulk = link.once and not self._once
        link.must_announce = ours.sync_point.heads != theirs.sync_point.heads
        link.their_point = theirs.sync_point if link.must_announce else ours.sync_point
        link.their_neighbours = theirs.neighbours
        with self._log.reading() as db:
            link.feed.replay(sync_point.lacking(db, link.their_point), last_commit(db))
        self._relay.connected_by(self._live())
        self._outputs.append(Opened(link))
        if theirs.routes:
            self._outputs.append(Routes(theirs.routes))
        self._note(link)
        for twin in twins:
            self.close(twin, "there is another stream between us")

    def _rank(self, link: Link) -> tuple[bytes, int]:
        """Orders the streams between the same two processes. Both ends keep the lowest."""
        return self._instance if link.connection.dialled else link.their_instance, -link.attempt

    def _store(self, link: Link, commits: list[Commit], now: float) -> int:
        """Offers commits to the log, and returns how many it stored."""
        with self._log.database.reading() as db:
            self._check_mesh(db)
        before = link.received
        for stored in link.staging.offer(commits):
            self._relay.arrived(stored, link)
            link.feed.pass_over(stored)
            link.received += len(stored)
            link.received_at = now
        return link.received - before

    def _watch_for_a_copy(self, link: Link, commits: list[Commit]) -> None:
        """Reports a sighting of this node itself if a copy of its folder is writing elsewhere.

        The sign is an unknown commit by our key that is newer than the stream. An older one may be
        what a restored folder had lost.
        """
        assert link.our_hello is not None
        key, opened_at = self._team.keys.public_key, link.our_hello.clock
        if ours := frozenset(c.id for c in commits if c.author == key and c.at > opened_at):
            with self._log.database.reading() as db:
                is_new = not history.holds(db, ours)
            if is_new and not self._is_connected(node := self._team.node):
                self._outputs.append(Sighting(node, False, self._log.clock(), 0, SyncPoint(ours)))

    def _release_staged(self, now: float) -> None:
        """Stores the staged commits whose parents have arrived, from whichever peer."""
        is_moving = True
        while is_moving:
            is_moving = False
            for link in self._live():
                if link.staging.is_ready():
                    with self._guarding(link):
                        is_moving |= self._store(link, [], now) > 0

    def _serve_each(self, links: list[Link], now: float, *, is_tick: bool = False) -> None:
        """Sends each link what is due.

        One snapshot of the log serves all, so a commit never goes to a member that it has revoked.
        """
        with self._guarding(*self.links.values()), self._log.reading(PROJECTION) as db:
            self._check_mesh(db)
            self._expel_revoked()
            last = last_commit(db)
            for link in links:
                if link.member and link.number in self.links:
                    with self._guarding(link):
                        self._serve(db, link, last, now, is_tick)

    def _serve(
        self, db: sqlite3.Connection, link: Link, last: int, now: float, is_tick: bool
    ) -> None:
        if link.told_routes is not self.routes:
            if news := self.routes - link.told_routes:
                self._send(link, Routes(news))
            link.told_routes = self.routes
        while batch := link.feed.next_batch(db, last, partial(self._relay.is_needed, link)):
            self._send(link, batch)
        if (is_tick or link.must_announce or link.once) and link.feed.is_drained(last):
            self._announce(db, link, now)
            self._ask_for_payloads(db, link)
            if self._once and not link.gaps.is_waiting and _has_caught_up(db, link):
                link.has_caught_up = True
                self.close(link, "the sync is complete")

    def _announce(self, db: sqlite3.Connection, link: Link, now: float) -> None:
        assert link.told is not None
        point = self._our_point(db)
        news = Announcement(point, self._neighbours(link), link.wants_answered)
        if link.must_announce or news != link.told or now - link.told_at >= ANNOUNCE_SECONDS:
            changed = dict(point.newest.items() - link.told.sync_point.newest.items())
            self._send(link, replace(news, sync_point=SyncPoint(point.heads, changed)))
            link.told, link.told_at, link.must_announce = news, now, False

    def _repair(self, db: sqlite3.Connection, link: Link, now: float) -> None:
        if link.gaps.is_time_to_ask(db, link.staging.missing(), now):
            point = self._our_point(db)
            self._send(link, Want(point.heads.union(point.newest.values(), history.landmarks(db))))
            self._may_ask_at = now + GRACE_SECONDS  # the others would send the same commits

    def _ask_for_payloads(self, db: sqlite3.Connection, link: Link) -> None:
        assert link.told is not None
        heads = link.told.sync_point.heads
        if heads == link.their_point.heads and (events := link.gaps.payloads_to_ask_for(db, heads)):
            self._send(link, Want(heads.union(events)))

    def _expel_revoked(self) -> None:
        with self._log.database.reading() as db:
            last = last_commit(db)
        if last != self._vetted_at:
            revoked = self._team.revoked_keys()
            self._vetted_at = last
            for link in self._live():
                if link.member and link.member.signing_key in revoked:
                    reason = f"{link.member.name} has been revoked from this mesh"
                    self.close(link, reason, is_fault=True)

    def _check_mesh(self, db: sqlite3.Connection) -> None:
        if get_fact(db, "mesh") != self._mesh:
            raise frames.ProtocolError("this node has joined another mesh")

    def _our_point(self, db: sqlite3.Connection) -> SyncPoint:
        if self._point.heads != history.heads(db):
            self._point = sync_point.ours(db)
        return self._point

    def _live(self) -> list[Link]:
        """Returns the links whose handshake is done."""
        return [link for link in self.links.values() if link.member]

    def _is_connected(self, node: bytes) -> bool:
        return any(link.connection.node == node for link in self._live())

    def _neighbours(self, to: Link) -> frozenset[bytes]:
        return self._relay.neighbours - {to.connection.node[:SHORT_ID_BYTES]}

    def _send(self, link: Link, frame: Frame) -> None:
        self._outputs.append(Send(link.number, link.encode(frame)))

    def _note(self, link: Link) -> None:
        """Outputs a sighting of the link's peer."""
        node = link.connection.node
        is_connected, now = self._is_connected(node), self._log.clock()
        self._outputs.append(Sighting(node, is_connected, now, link.skew, link.their_point))

    def _drop(self, link: Link, reason: str, is_fault: bool) -> None:
        if self.links.pop(link.number, None):
            self._outputs.append(Closed(link, reason, is_fault))
            if link.member:
                self._relay.connected_by(self._live())
                self._note(link)

    @contextmanager
    def _guarding(self, *links: Link) -> Iterator[None]:
        """Closes these links, with the reason, if the block raises one of our errors."""
        try:
            yield
        except MeshnodeError as error:
            for link in links:
                self.close(link, str(error), is_fault=True)


def _has_caught_up(db: sqlite3.Connection, link: Link) -> bool:
    """Returns whether a one-shot sync is complete.

    It is when we hold the peer's heads, and it holds what were ours when that first became true.
    """
    their_heads = link.their_point.heads
    if not history.holds(db, their_heads):
        return False
    link.goal = link.goal or history.heads(db)
    verdict = dag.compare(their_heads, link.goal, partial(history.vertex, db)).relation
    return verdict in (dag.Relation.EQUAL, dag.Relation.DESCENDS)
