"""Runs the hosts' sync machines on one queue of timed steps. Alone, it injects no fault.

A step is one input to one machine, or one local write. Every choice comes from `random`.
"""

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import count

from meshnode.mesh import peer_pb2
from meshnode.mesh.sync.handshake import Connection
from meshnode.mesh.sync.machine import Closed, Machine, Send
from tests.simulation.hosts import Host, mesh_images

LATENCY_SECONDS = (0.001, 0.03)
TICK_SECONDS = 0.35
# Most of a run is idle. A host that hears nothing ticks ever more slowly, down to this.
IDLE_TICK_SECONDS = 6.0
MAX_STEPS_PER_HOST = 5_000


class ViolationError(AssertionError):
    """The product broke a promise."""


@dataclass(eq=False)
class End:
    """One side of a stream."""

    host: Host
    far: "End" = None
    link: object = None
    is_open: bool = True
    busy_until: float = 0.0  # a stream keeps its frames in order
    sent_at: float = 0.0


@dataclass(eq=False)
class Process:
    machine: Machine
    ends: dict = field(default_factory=dict)  # the open ones, by link number
    tick_at: float = float("inf")
    pause: float = TICK_SECONDS


class Network:
    def __init__(self, size, random, narrate=None):
        self.random, self.now = random, 0.0
        self.hosts, self.processes = [], {}
        self.routes = []  # pairs of dialler and acceptor
        self.frames, self.bytes = Counter(), Counter()  # sent, by kind of frame
        self.hops = defaultdict(dict)  # by host and commit id: how many streams it crossed
        self.trace = sha256()
        self._narrate = narrate
        self._queue, self._order = [], count()
        for identity, image in enumerate(mesh_images(size)):
            self.add(Host(f"n{identity}", identity, image, lambda: self.now))
        self.founders = list(self.hosts)

    def close(self):
        for host in self.hosts:
            host.disk.close()

    def note(self, text, data=b""):
        self.trace.update(f"{self.now} {text}".encode() + data)
        if self._narrate:
            self._narrate(f"{self.now:8.3f}  {text}")

    def after(self, seconds, action, *arguments):
        heapq.heappush(self._queue, (self.now + seconds, next(self._order), action, arguments))

    def run(self, seconds):
        until = self.now + seconds
        for _ in range(MAX_STEPS_PER_HOST * len(self.hosts)):
            if not self._queue or self._queue[0][0] > until:
                self.now = until
                return
            self.now, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)
        raise ViolationError("the nodes never fall silent")

    def add(self, host):
        self.hosts.append(host)
        self.start(host)

    def start(self, host):
        if host not in self.processes:
            host.start()
            self.processes[host] = Process(Machine(host.node._team, self.random.randbytes(16)))
            self._tick_within(host, self.random.uniform(0, TICK_SECONDS))

    def stop(self, host, *, silently):
        """Whatever it had yet to send is lost. If `silently`, peers learn only when they send."""
        process = self.processes.pop(host, None)
        for end in process.ends.values() if process else ():
            end.is_open = False
            if not silently:
                self.hang_up(end)

    def wake(self, host):
        """Tells the machine that its log has grown."""
        if process := self.processes.get(host):
            self.step(host, process.machine.wake, self.now)
            self._rouse(host)

    def step(self, host, action, *arguments):
        action(*arguments)
        self.dispatch(host)

    def dispatch(self, host):
        process = self.processes[host]
        for output in process.machine.take_outputs():
            if isinstance(output, Send):
                kind = peer_pb2.Frame.FromString(output.data).WhichOneof("kind")
                self.send(process.ends[output.link], kind, output.data)
            elif isinstance(output, Closed):
                self.closed(process.ends.pop(output.link.number), output.reason)
            else:
                self.reported(host, output)

    def reported(self, host, output):
        """Takes the machine's other outputs."""

    def send(self, end, kind, data):
        self.note(f"{end.host.name} -> {end.far.host.name}: {kind}", data)
        self.frames[kind] += 1
        self.bytes[kind] += len(data)
        end.sent_at = self.now
        self.carry(end, kind, data)

    def carry(self, end, kind, data):
        self.after(self._latency(end), self.deliver, end.far, kind, data)

    def deliver(self, end, kind, data):
        if not end.is_open:
            self.hang_up(end)
            return
        host, is_commits = end.host, kind == "commits"
        last = is_commits and host.query("SELECT max(position) FROM commits")[0][0]
        self._rouse(host)
        self.step(host, self.processes[host].machine.receive, end.link, data, self.now)
        if is_commits:
            for (commit,) in host.query("SELECT id FROM commits WHERE position > ?", last):
                self.hops[host][commit] = self.hops[end.far.host].get(commit, 0) + 1

    def closed(self, end, reason):
        self.note(f"{end.host.name} closes its stream to {end.far.host.name}: {reason}")
        end.is_open = False
        self.hang_up(end)

    def hang_up(self, end):
        self.after(self._latency(end), self.lose, end.far)

    def lose(self, end):
        if end.is_open:
            self._rouse(end.host)
            self.step(end.host, self.processes[end.host].machine.lost, end.link, "it hung up")

    def dial(self, dialler, acceptor):
        certificate = sha256(dialler.keys.public_key).digest()
        near, far = End(dialler), End(acceptor)
        near.far, far.far = far, near
        for end in (far, near):
            process = self.processes[end.host]
            connection = Connection(end.far.host.node._team.node, end is near, certificate)
            end.link = process.machine.open(connection, self.now)
            process.ends[end.link.number] = end
        self.dispatch(dialler)

    def _latency(self, end):
        arrival = self.now + self.random.uniform(*LATENCY_SECONDS)
        end.busy_until = max(arrival, end.busy_until + 1e-6)
        return end.busy_until - self.now

    def _rouse(self, host):
        if process := self.processes.get(host):
            process.pause = TICK_SECONDS
            self._tick_within(host, TICK_SECONDS)

    def _tick_within(self, host, seconds):
        process = self.processes[host]
        if self.now + seconds < process.tick_at:
            process.tick_at = self.now + seconds
            self.after(seconds, self._tick, host, process)

    def _tick(self, host, process):
        if self.processes.get(host) is not process or process.tick_at != self.now:
            return
        process.tick_at = float("inf")
        self._tick_within(host, process.pause)
        process.pause = min(4 * process.pause, IDLE_TICK_SECONDS)
        # As in the daemon, a stream that we accepted counts only once its handshake is done.
        ends = process.ends.values()
        reached = {end.far.host for end in ends if end.link.member or end.link.connection.dialled}
        for dialler, acceptor in self.routes:
            if dialler is host and acceptor not in reached and acceptor in self.processes:
                self.dial(host, acceptor)
        self.step(host, process.machine.tick, self.now)
