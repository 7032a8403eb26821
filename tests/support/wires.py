"""Sync machines joined by queues, on a clock that moves only when told to."""

from collections import deque
from dataclasses import dataclass, field
from hashlib import sha256

from meshnode.log import codec
from meshnode.mesh.sync import frames
from meshnode.mesh.sync.handshake import Connection
from meshnode.mesh.sync.machine import Closed, Machine, Send


@dataclass(eq=False)
class End:
    """One side of a stream. `inbox` has the frames that are on their way to it."""

    node: object
    link: object
    inbox: deque = field(default_factory=deque)
    far: "End" = None
    closed: Closed = None


class Wires:
    def __init__(self):
        self.now = 0.0
        self.machines = {}
        self.ends = []
        self.transcript = []
        self.bytes_sent = 0
        self.commits_sent = 0

    def machine(self, node, once=False):
        if node not in self.machines:
            instance = len(self.machines).to_bytes(16)
            self.machines[node] = Machine(node._team, instance, once=once)
        return self.machines[node]

    def connect(self, dialler, acceptor, once=False):
        """Returns the dialler's end."""
        certificate = sha256(dialler._team.node).digest()
        there = Connection(acceptor._team.node, True, certificate)
        back = Connection(dialler._team.node, False, certificate)
        near = End(dialler, self.machine(dialler, once).open(there, self.now))
        near.far = End(acceptor, self.machine(acceptor).open(back, self.now), far=near)
        self.ends += [near, near.far]
        self.collect()
        return near

    def cut(self, end):
        for each in (end, end.far):
            each.inbox.clear()
            self.machines[each.node].lost(each.link, "cut")
        self.collect()

    def collect(self):
        for node, machine in self.machines.items():
            ends = {end.link.number: end for end in self.ends if end.node is node}
            for output in machine.take_outputs():
                if isinstance(output, Send):
                    self._carry(ends[output.link], output.data)
                elif isinstance(output, Closed):
                    ends[output.link.number].closed = output

    def _carry(self, end, data):
        _, frame = frames.decode(data)
        what = type(frame).__name__
        if isinstance(frame, frames.Commits):
            commits = len(codec.unpack(frame.batch, end.node._log.mesh))
            self.commits_sent += commits
            what += f"({commits})"
        self.transcript.append(f"{end.node.name} -> {end.far.node.name}: {what}")
        self.bytes_sent += len(data)
        end.far.inbox.append(data)

    def deliver(self, end, data=None):
        """Hands `end` its next frame, or `data` in its place."""
        data = end.inbox.popleft() if data is None else data
        self.machines[end.node].receive(end.link, data, self.now)
        self.collect()

    def flow(self):
        """Delivers frames until none is left. No time passes."""
        for machine in self.machines.values():
            machine.wake(self.now)
        self.collect()
        for _ in range(10_000):
            waiting = [end for end in self.ends if end.inbox]
            if not waiting:
                return
            for end in waiting:
                self.deliver(end)
        raise AssertionError("the machines never fall silent")

    def run(self, seconds=2.0):
        for _ in range(round(seconds / 0.2)):
            self.flow()
            self.now += 0.2
            for machine in self.machines.values():
                machine.tick(self.now)
        self.flow()

    def take_transcript(self):
        transcript, self.transcript = self.transcript, []
        self.bytes_sent = self.commits_sent = 0
        return transcript
