"""Carries presence between `presence.db` and the peers.

It has a thread of its own, and holds the switchboard's lock only to take and to queue frames. So
neither a flood of reports nor a locked or damaged file holds up a commit.
"""

import logging
import time
from contextlib import closing, suppress
from math import inf

from trio import to_thread

from meshnode.base.times import SECOND
from meshnode.errors import InputError, StorageError
from meshnode.local import config
from meshnode.log.schema import last_commit
from meshnode.mesh.rpc.switchboard import Switchboard
from meshnode.mesh.sync.gossip import Gossip
from meshnode.node.core import Core
from meshnode.presence.edits import Edit, OpenEditStore
from meshnode.team.keys import node_id

BURST = 8  # so many may come at once, before these gaps apply
REPORT_GAP_SECONDS = 1.0  # between this node's own reports
HEARING_GAP_SECONDS = 0.25  # between looks at what peers have sent
POLL_SECONDS = 2.0  # for a setting that has changed, a peer's lost connection, or a lost ring
RETRY_SECONDS = 0.1  # for a stream that had no room
AWAY = 20 * SECOND  # between two turns, this shows a sleep, a pause, or a clock that was set ahead

logger = logging.getLogger("meshnode")


class Pace:
    """A rate limit: `BURST` at once, and then one in each gap."""

    def __init__(self, gap_seconds: float) -> None:
        self._gap = gap_seconds
        self._rested_at = -inf  # when a whole burst is allowed again

    def wait(self, now: float) -> float:
        """Returns the seconds until the next is allowed."""
        return max(0.0, self._rested_at - (BURST - 1) * self._gap - now)

    def spend(self, now: float) -> None:
        self._rested_at = max(self._rested_at, now) + self._gap


class PresenceTask:
    """Reports this node's edits, relays the others', and keeps those in the file."""

    def __init__(self, core: Core, switchboard: Switchboard) -> None:
        self._team = core.team
        self._folder = core.folder
        self._switchboard = switchboard
        self._gossip = Gossip(core.team.keys, core.log.mesh)
        self._reporting = Pace(REPORT_GAP_SECONDS)
        self._hearing = Pace(HEARING_GAP_SECONDS)
        self._members: dict[bytes, bytes] = {}  # the signing keys of current members, by node id
        self._members_at = -1  # the log's length when they were read
        self._last_turn = time.monotonic(), core.log.clock()
        self._look_at = 0.0  # when to read the setting and our own edits, unless it is rung first
        self._is_rung = False
        self._is_failing = False
        self._is_stopped = False

    def wake(self) -> None:
        """Call it when an edit may have been recorded."""
        self._is_rung = True
        self._switchboard.presence_stirred.set()

    async def run(self) -> None:
        self._is_stopped = False
        try:
            await to_thread.run_sync(self._run_until_stopped, abandon_on_cancel=True)
        finally:
            self._is_stopped = True
            self.wake()

    def _run_until_stopped(self) -> None:
        stirred = self._switchboard.presence_stirred
        with closing(OpenEditStore(self._folder.presence)) as store:
            while not self._is_stopped:
                stirred.clear()
                stirred.wait(self._turn(store))
                if pause := self._hearing.wait(time.monotonic()):
                    time.sleep(pause)  # which no report cuts short

    def _turn(self, store: OpenEditStore) -> float:
        """Does all that is due, and returns the seconds until more may be."""
        moment, now = time.monotonic(), self._team.log.clock()
        self._watch_the_clock(moment, now)
        peers = self._switchboard.presence_peers()
        if has_reports := any(peer.reports for peer in peers):
            self._hearing.spend(moment)
        if has_reports or self._gossip.has_heard:
            self._read_members()
        self._gossip.hear(peers, self._members, now)
        if self._is_rung or self._gossip.must_report or moment >= self._look_at:
            self._report(store, moment)
        is_sent = self._send()
        self._save(store)
        return min(POLL_SECONDS if is_sent else RETRY_SECONDS, self._look_at - moment)

    def _watch_the_clock(self, moment: float, now: int) -> None:
        (last_moment, then), self._last_turn = self._last_turn, (moment, now)
        lost = round((moment - last_moment) * SECOND) - (now - then)
        if lost > SECOND:
            self._gossip.clock_was_set_back(lost)
        elif now - then > AWAY:
            self._gossip.was_away(now - then, now)

    def _report(self, store: OpenEditStore, moment: float) -> None:
        self._is_rung = False
        if pause := self._reporting.wait(moment):
            self._look_at = moment + pause
            return
        self._look_at, now = moment + POLL_SECONDS, self._team.log.clock()
        try:
            edits: list[Edit] = store.own(now) if self._is_sharing() else []
        except StorageError:  # it is locked, which says nothing of what it holds
            return
        if self._gossip.is_outdated(edits, now):
            self._gossip.report(edits, now)
            self._reporting.spend(moment)

    def _is_sharing(self) -> bool:
        try:
            return config.load(self._folder.config).presence
        except (InputError, OSError):
            return False

    def _send(self) -> bool:
        """Queues what is due. Returns False if some of it has to wait for room."""
        while due := self._gossip.due(self._team.log.clock()):
            taken = self._switchboard.offer_presence(due)
            if not taken:
                return False
            for link in taken:
                self._gossip.sent(link, due[link])
        return True

    def _save(self, store: OpenEditStore) -> None:
        try:
            store.mirror(self._gossip.edits)
        except StorageError as error:
            if not self._is_failing:
                logger.warning("the edits of other members are not shown for now: %s", error)
            self._is_failing = True
        else:
            self._is_failing = False

    def _read_members(self) -> None:
        with suppress(StorageError):  # those that we last read will do
            with self._team.log.database.reading() as db:
                length = last_commit(db)
            if length != self._members_at:
                keys = [each.signing_key for each in self._team.members() if not each.revoked]
                self._members, self._members_at = {node_id(key): key for key in keys}, length
