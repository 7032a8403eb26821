"""A network whose frames and disks fail, and whose every step the ledger sees."""

from collections import Counter

from meshnode.mesh.sync.machine import ANNOUNCE_SECONDS
from tests.simulation.hosts import Crash, Fault
from tests.simulation.ledger import Ledger, require
from tests.simulation.network import Network

FRAME_FAULTS = ("lost frame", "repeated frame", "delayed frame", "reordered frame")


class FaultyNetwork(Network):
    def __init__(self, size, random, narrate=None):
        super().__init__(size, random, narrate)
        self.ledger = Ledger(self.hosts)
        self.faults = Counter()  # those that struck
        self.frame_fault_rate = 0.0
        self.blocked = set()  # pairs of sender and receiver
        self.doomed = {}  # by host: the kind of fault that its next write meets
        self.dying = set()  # hosts whose streams each carry one more batch, and then nothing
        self._severed = set()  # the ends of those streams
        self.noise_at = 0.0  # when there was last anything but a heartbeat
        self._refused = {}  # by route: both sides' heads at a dial that was turned away
        self._dialled_with = {}  # the same, at the last dial

    def count(self, fault, host):
        self.faults[fault] += 1
        self.note(f"{host.name}: {fault}")

    def calm(self):
        self.frame_fault_rate, self.noise_at = 0.0, self.now
        self.blocked.clear()
        self.doomed.clear()
        for host in self.hosts:
            self.start(host)

    def crash(self, host):
        self.stop(host, silently=self.random.random() < 0.3)
        host.start()
        self.after(self.random.uniform(0, 1), self.start, host)

    def attempt(self, host, action, *arguments):
        """Runs `action` on a disk that may fail, and tells whether the process lived."""
        if host not in self.doomed:
            action(*arguments)
            return True
        fault = Fault(host.disk, self.doomed[host], self.random.randrange(40))
        try:
            with host.disk.failing(fault):
                action(*arguments)
        except Crash:
            self.crash(host)
            return False
        finally:
            if fault.has_struck:
                self.count(self.doomed.pop(host), host)
        return True

    def step(self, host, action, *arguments):
        changes = host.disk.connection.total_changes
        has_lived = self.attempt(host, action, *arguments)
        if host.disk.connection.total_changes != changes:
            self.noise_at = self.now
            self.ledger.watch(host)
        if has_lived:
            self.dispatch(host)

    def send(self, end, kind, data):
        if kind != "announcement" or self.now - end.sent_at < ANNOUNCE_SECONDS:
            self.noise_at = self.now
        if kind == "commits" and end.far.host.identity in self.ledger.accused:
            is_revoked = end.far.host.keys.public_key in end.host.node._team.revoked_keys()
            require(not is_revoked, f"{end.host.name} sends commits to a member that it revoked")
        super().send(end, kind, data)

    def carry(self, end, kind, data):
        if end in self._severed:
            return
        if kind == "commits" and end.host in self.dying:
            self._severed.add(end)
        if (end.host, end.far.host) in self.blocked:
            self.count("frame lost in a partition", end.host)
            return
        fault = None
        if self.random.random() < self.frame_fault_rate:
            fault = self.random.choice(FRAME_FAULTS)
            self.count(fault, end.host)
        if fault == "delayed frame":
            end.busy_until = max(end.busy_until, self.now + self.random.uniform(0.1, 2))
        if fault in ("repeated frame", "reordered frame"):
            self.after(self.random.uniform(0.03, 1), self.deliver, end.far, kind, data)
        if fault not in ("lost frame", "reordered frame"):
            super().carry(end, kind, data)

    def closed(self, end, reason):
        self.noise_at = self.now
        if not end.link.member and ("not a member" in reason or "revoked" in reason):
            near = end if end.link.connection.dialled else end.far
            route = near.host, near.far.host
            self._refused[route] = self._dialled_with[route]
        super().closed(end, reason)

    def dial(self, dialler, acceptor):
        """A refusal is a function of the two logs, so it is not asked for again until one moves."""
        if (dialler, acceptor) in self.blocked:
            return
        logs = dialler.node.heads(), acceptor.node.heads()
        if self._refused.get((dialler, acceptor)) != logs:
            self._dialled_with[dialler, acceptor] = logs
            super().dial(dialler, acceptor)
