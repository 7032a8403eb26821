"""Hosts that exchange with one remote in memory, at the daemon's own pace."""

from contextlib import closing
from dataclasses import dataclass
from random import Random

from meshnode.base import times
from meshnode.errors import MembershipError, StorageError
from meshnode.log.schema import last_commit
from meshnode.remote import state
from meshnode.remote.chain import RefusedError, RemoteError
from meshnode.remote.exchange import exchange
from meshnode.remote.pacing import POLL, Pace
from tests.simulation.network import Network
from tests.support.chains import MemoryChain

LOOK_SECONDS = 1.0  # A daemon looks at its log and its clock so often, and so acts a little late.
MAX_DRAIN_MINUTES = 20


@dataclass(eq=False)
class Poller:
    """One process's schedule."""

    pace: Pace
    last_commit: int = 0
    planned: int | None = None  # the `due_at` for which a step is queued
    is_settled: bool = False  # its last exchange left nothing to push


class PollingNetwork(Network):
    """Every host has the remote, beside any routes. An exchange takes no time."""

    def __init__(self, size, random, narrate=None):
        self.chain = MemoryChain()
        self.pollers = {}  # by host
        super().__init__(size, random, narrate)

    def start(self, host):
        super().start(host)
        if host not in self.pollers:
            self.begin_polling(host)

    def stop(self, host, *, silently):
        super().stop(host, silently=silently)
        self.pollers.pop(host, None)

    def begin_polling(self, host):
        self.pollers[host] = Poller(Pace(host.clock(), self.random.randbytes))
        self._plan(host)

    def dispatch(self, host):
        super().dispatch(host)
        poller, db = self.pollers.get(host), host.disk.connection
        if poller and poller.last_commit != last_commit(db):
            poller.last_commit = last_commit(db)
            if state.unsent(db):
                poller.is_settled = False
                poller.pace.wrote(host.clock())
                self._plan(host)

    def exchange(self, host, **options):
        """Returns the result, or the error, or None if the process died."""
        try:
            return exchange(host.node._team, self.chain, random=self.random.randbytes, **options)
        except (RemoteError, MembershipError, StorageError) as error:
            return error

    def _plan(self, host):
        poller = self.pollers[host]
        if poller.planned != poller.pace.due_at:
            poller.planned = poller.pace.due_at
            seconds = max(0, poller.planned - host.clock()) / times.SECOND
            late = self.random.uniform(0, LOOK_SECONDS)
            self.after(seconds + late, self._poll, host, poller, poller.planned)

    def _poll(self, host, poller, planned):
        if self.pollers.get(host) is not poller or poller.planned != planned:
            return
        pace, now = poller.pace, host.clock()
        done = self.exchange(host, may_push=pace.may_push(now), quiet=pace.quiet(now))
        if self.pollers.get(host) is not poller:
            return
        if isinstance(done, Exception):
            poller.is_settled = isinstance(done, MembershipError)
            pace.failed(host.clock(), is_refused=isinstance(done, RefusedError))
        else:
            poller.is_settled = not done.deferred
            pace.exchanged(
                host.clock(), pushed=done.pushed, deferred=done.deferred, moved_at=done.moved_at
            )
        self._plan(host)


class Workday(PollingNetwork):
    """Members who have only the remote, with no fault. It times their pushes and their notes."""

    def __init__(self, size, random):
        self.pushed_at = []
        self.delays = []  # in seconds, from each note to the last member that gets it
        self._awaited = {}  # by commit id: when it was written, and who lacks it
        super().__init__(size, random)

    def work(self, host, every, until):
        """The host writes notes until then, on average one in `every` seconds."""
        if self.now + (pause := self.random.expovariate(1 / every)) < until:
            self.after(pause, self._write, host, every, until)

    def drain(self):
        for _ in range(MAX_DRAIN_MINUTES):
            if not self._awaited:
                return
            self.run(60)
        raise RuntimeError(f"a note has not reached everyone in {MAX_DRAIN_MINUTES} minutes")

    def busiest_minute(self):
        """Returns the most pushes in any 60 s."""
        pushes = self.pushed_at
        return max(sum(start <= at <= start + 60 for at in pushes) for start in pushes)

    def exchange(self, host, **options):
        last = last_commit(host.disk.connection)
        if isinstance(done := super().exchange(host, **options), Exception):
            raise done
        if done.pushed:
            self.pushed_at.append(self.now)
        for (commit,) in host.query("SELECT id FROM commits WHERE position > ?", last):
            written_at, lacking = self._awaited[commit]
            lacking.remove(host)
            if not lacking:
                self.delays.append(self.now - written_at)
                del self._awaited[commit]
        return done

    def _write(self, host, every, until):
        host.node.memory.learn(f"A note from {host.name} at {self.now}", subject="a.py")
        (commit,) = host.node._log.heads()
        self._awaited[commit] = self.now, set(self.hosts) - {host}
        self.wake(host)
        self.work(host, every, until)


def workday(members, writers, every, seconds, seed=0):
    """Returns a `Workday` that is over. Its daemons start at different times, before any note."""
    with closing(Workday(members, Random(seed))) as day:
        for host in day.hosts:
            day.stop(host, silently=True)
            day.after(day.random.uniform(0, POLL / times.SECOND), day.start, host)
        day.run(60)
        for host in day.hosts[:writers]:
            day.work(host, every, until=day.now + seconds)
        day.run(seconds)
        day.drain()
        return day
