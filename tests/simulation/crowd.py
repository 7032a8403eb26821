"""A network whose hosts choose their own peers, with the daemon's dialling policy."""

from collections import Counter
from dataclasses import dataclass, field

from meshnode.log import codec
from meshnode.mesh.addresses import Address
from meshnode.mesh.dial_plan import Dialling
from meshnode.mesh.sync import frames
from tests.simulation.network import Network

PLAN_SECONDS = 1.0
TIMEOUT_SECONDS = 5.0  # of a dial that nothing answers


@dataclass
class Dialler:
    policy: Dialling
    streams: dict = field(default_factory=dict)  # targets, by the end that was dialled for each


class Crowd(Network):
    """No host dials until it is told of others with `introduce`."""

    def __init__(self, size, random):
        super().__init__(size, random)
        self.copies = 0  # of commits, on the wire
        self.bytes_by_end = Counter()
        self._diallers = {}

    def introduce(self, host, *, announced=(), remembered=()):
        if host not in self._diallers:
            self._diallers[host] = Dialler(Dialling(host.node._team.node, self.random.random))
            self.after(self.random.uniform(0, PLAN_SECONDS), self._plan, host)
        self._diallers[host].policy.know(_book(remembered, host), _book(announced, host))

    def degrees(self):
        """How many streams each running host has."""
        return {host: len(process.ends) for host, process in self.processes.items()}

    def write(self, host):
        """Returns the id of the new commit."""
        host.node.memory.learn(f"A note from {host.name} at {self.now}", subject="a.py")
        self.wake(host)
        (commit,) = host.node._log.heads()
        return commit

    def has_converged(self):
        return len({host.node.heads() for host in self.processes}) == 1

    def reset_counts(self):
        self.frames, self.bytes, self.copies = Counter(), Counter(), 0

    def send(self, end, kind, data):
        if kind == "commits":
            self.copies += len(codec.unpack(frames.decode(data)[1].batch, end.host.node._log.mesh))
        self.bytes_by_end[end] += len(data)
        super().send(end, kind, data)

    def closed(self, end, reason):
        super().closed(end, reason)
        dialler = self._diallers.get(end.host)
        if dialler and (target := dialler.streams.pop(end, None)):
            dialler.policy.finish(target, True, self.now)

    def _plan(self, host):
        if not (process := self.processes.get(host)):
            del self._diallers[host]
            return
        self.after(PLAN_SECONDS, self._plan, host)
        dialler = self._diallers[host]
        connected = {end.link.connection.node for end in process.ends.values() if end.link.member}
        for target in dialler.policy.start(connected, self.now):
            if (peer := self.hosts[target.address.port]) in self.processes:
                self.dial(host, peer)
                dialler.streams[process.ends[max(process.ends)]] = target
            else:
                self.after(TIMEOUT_SECONDS, self._time_out, dialler, target)
        for node in list(dialler.policy.surplus(connected)):
            self.step(host, process.machine.hang_up, node)

    def _time_out(self, dialler, target):
        dialler.policy.finish(target, False, self.now)


def _book(hosts, owner):
    others = (host for host in hosts if host is not owner)
    return {Address(host.name, host.identity): host.node._team.node for host in others}
