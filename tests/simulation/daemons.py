"""A faulty network whose hosts also run workflows, behind the daemon's own hold."""

from dataclasses import dataclass, field

from meshnode.base import times
from meshnode.daemon.hold import Hold
from meshnode.errors import StorageError
from meshnode.heartbeat import catch_up
from meshnode.heartbeat.builtin_enzymes import STARTED
from meshnode.mesh.peers import Sighting
from meshnode.workflows.on_node import COLLECTION
from tests.simulation import orders
from tests.simulation.faults import FaultyNetwork
from tests.simulation.ledger import require

BEAT_SECONDS = (0.005, 0.1)  # from a write to the beat that sees it
HELD_POLL_SECONDS = 0.5
NEAR_SECONDS = 5  # a timer that is further off was set by a wrong clock
# A peer that answers so soon is within reach, and the hold for it lasts so long at least.
REACH_SECONDS = catch_up.STRAGGLERS / times.SECOND
HOLD_SECONDS = catch_up.PATIENCE / times.SECOND


@dataclass(eq=False)
class Daemon:
    """One process of a host that owns instances. It stands in for the switchboard too."""

    started_at: float
    news: dict  # if it was restored: what the log of each peer ruled out then
    hold: Hold = None
    beat_at: float = float("inf")
    offers: dict = field(default_factory=dict)  # the heads of each peer, by node id
    reached: set = field(default_factory=set)  # the peers that answered soon after its start
    done: set = field(default_factory=set)  # pairs of an order and a step or "timeout"


class DaemonNetwork(FaultyNetwork):
    def __init__(self, size, random, narrate=None):
        self.owners = set()  # identities; only those pay for a heartbeat
        self.daemons, self._news = {}, {}  # by host
        self._running = None  # the daemon whose beat is under way
        self.workflow = orders.define(lambda *step: self._running.done.add(step))
        super().__init__(size, random, narrate)
        self.completions = orders.Completions(self.ledger)
        self.ledger.on_arrival = self._arrived

    def employ(self, identity):
        self.owners.add(identity)
        for host in self.processes:
            self._launch(host)

    def went_back(self, host):
        """The host's disk comes from a backup."""
        self.completions.forget(host)
        if host.identity in self.owners:
            self._news[host] = {peer: orders.ruled_out_by(peer) for peer in self.founders}

    def start(self, host):
        super().start(host)
        self._launch(host)

    def stop(self, host, *, silently):
        super().stop(host, silently=silently)
        self.daemons.pop(host, None)

    def reported(self, host, output):
        if (daemon := self.daemons.get(host)) and isinstance(output, Sighting):
            daemon.offers[output.node] = output.sync_point.heads
            if self.now - daemon.started_at < REACH_SECONDS:
                daemon.reached |= {p for p in daemon.news if p.node._team.node == output.node}
                self._check_catch_up(host, daemon)

    def _launch(self, host):
        if host.identity in self.owners and host not in self.daemons:
            daemon = self.daemons[host] = Daemon(self.now, self._news.pop(host, {}))
            daemon.hold = Hold(host.node._core, lambda: daemon)
            host.node.workflows.register(self.workflow)
            host.node.workflows.run_on(host.node.heartbeat)
            host.node.heartbeat.emit(STARTED)
            self._beat_within(host, self.random.uniform(*BEAT_SECONDS))

    def _arrived(self, host, events):
        if any(each.subject.startswith(COLLECTION) or each.is_purge for each in events):
            if self.owners:
                self.completions.look_at(host)
            self._beat_within(host, self.random.uniform(*BEAT_SECONDS))

    def _beat_within(self, host, seconds):
        if (daemon := self.daemons.get(host)) and self.now + seconds < daemon.beat_at:
            daemon.beat_at = self.now + seconds
            self.after(seconds, self._beat, host, daemon)

    def _beat(self, host, daemon):
        if self.daemons.get(host) is not daemon or daemon.beat_at != self.now:
            return
        daemon.beat_at, self._running = float("inf"), daemon
        try:
            self.attempt(host, self._work, host, daemon)
        except StorageError:
            self._beat_within(host, HELD_POLL_SECONDS)
        for event in self.ledger.watch(host, is_author=True):
            written = self.ledger.written[event]
            for ending in orders.endings_in(written.subject, written.payload):
                self.note(f"{host.name} ends {ending.step} of {ending.order}: {ending.event}")
                daemon.done |= {(ending.order, ending.step), (ending.order, ending.event)}
            self.noise_at = self.now
            self.after(self.random.uniform(0, 0.02), self.wake, host)
        self._check_catch_up(host, daemon)

    def _work(self, host, daemon):
        """One turn of the daemon's loop. Its steps run here, and not on threads."""
        heartbeat = host.node.heartbeat
        if daemon.hold.is_on():
            self.noise_at = max(self.noise_at, self.now - NEAR_SECONDS)
            self._beat_within(host, HELD_POLL_SECONDS)
            return
        has_beaten = heartbeat.step()
        if heartbeat._workers.work_through() or has_beaten:
            self._beat_within(host, self.random.uniform(*BEAT_SECONDS))
        elif due := heartbeat.next_due():
            seconds = (due - host.node.now()).total_seconds()
            if seconds < NEAR_SECONDS:
                # Timers fire a little late, so two copies never act in the same microsecond.
                self._beat_within(host, max(seconds, 0) + self.random.uniform(*BEAT_SECONDS))

    def _check_catch_up(self, host, daemon):
        """A peer that was copied is left out, since another log may have answered in its name."""
        if self.now - daemon.started_at < HOLD_SECONDS:
            for peer in daemon.reached:
                is_wrong = (
                    peer.identity not in self.ledger.copied and daemon.done & daemon.news[peer]
                )
                require(not is_wrong, f"{host.name} did what a peer's log rules out")
