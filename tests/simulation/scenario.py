"""One seeded run: a mesh lives through writes and faults, heals, falls silent and is judged."""

from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import lru_cache
from random import Random
from unittest.mock import patch

from meshnode.base import times
from meshnode.errors import MembershipError, NotFoundError, StorageError
from meshnode.log import codec, projections, signatures, staging
from meshnode.log.events import PURGE
from meshnode.mesh.sync import send_window
from meshnode.mesh.sync.machine import HANDSHAKE_SECONDS
from meshnode.team import Role
from tests.simulation import topologies, verdict, writes
from tests.simulation.faults import FaultyNetwork
from tests.simulation.hosts import Fault, Host, lone_image
from tests.simulation.ledger import ACCOUNTS, require
from tests.simulation.network import IDLE_TICK_SECONDS
from tests.support.nodes import invitation_from, redeem

# The methods of `Scenario` that a run picks from.
TROUBLES = (
    *("partition", "crash", "fail_disk", "skew", "restore"),
    *("clone", "join", "revoke", "purge", "lose_purge"),
)
MAX_HOSTS = 12
SIZES = {3: 50, 4: 26, 5: 12, 6: 5, 7: 2, 8: 2, 9: 1, 10: 1, 11: 0.5, 12: 0.5}  # and their weights
SAFE = (1, 2)  # identities that no one revokes, so that a mesh is left to judge
SILENCE_SECONDS = HANDSHAKE_SECONDS + IDLE_TICK_SECONDS + 1  # outlasts a handshake that hangs
MAX_HEALING_SECONDS = 60

# Both are pure, and every node asks them the same questions.
_parse, _is_signed_by = map(lru_cache(4096), (codec.parse, signatures.is_signed_by))


@dataclass(frozen=True)
class Outcome:
    trace: str  # a hash of every frame, fault and write, with its time, and of the final state
    hosts: int
    faults: Counter
    writes: Counter  # acknowledged


def simulate(seed, narrate=None, *, size=None, troubles=None):
    """Raises ViolationError, or whatever the product raised that it should not have.

    Unless they are given, the seed also picks the number of founders and some of the `TROUBLES`.
    """
    random = Random(seed)
    size = size or random.choices(list(SIZES), SIZES.values())[0]
    # Leaving out some kinds of trouble makes the others go deeper.
    troubles = troubles or random.sample(TROUBLES, random.randint(2, len(TROUBLES)))
    with ExitStack() as stack:
        stack.enter_context(patch.object(codec, "parse", _parse))
        stack.enter_context(patch.object(signatures, "is_signed_by", _is_signed_by))
        network = stack.enter_context(closing(FaultyNetwork(size, random, narrate)))
        # Small limits put a short run in the states that take a long history to reach.
        for module, limit in (
            (send_window, "BATCH_COMMITS"),
            (staging, "MAX_STAGED_COMMITS"),
            (projections, "STEP_EVENTS"),
        ):
            value = random.choice((1, 2, getattr(module, limit), getattr(module, limit)))
            stack.enter_context(patch.object(module, limit, value))
        scenario = Scenario(network)
        scenario.live(troubles)
        scenario.heal()
        network.note(verdict.judge(network.hosts, network.hosts[SAFE[0]], network.ledger, random))
        return Outcome(
            network.trace.hexdigest(), len(network.hosts), network.faults, scenario.writes
        )


class Scenario:
    def __init__(self, network):
        self.network, self.ledger, self.random = network, network.ledger, network.random
        self.hosts, self.founders = network.hosts, list(network.hosts)
        self.backups = {host: [host.image()] for host in self.hosts}
        self.writes = Counter()
        self._number = 0

    def live(self, troubles):
        network, random = self.network, self.random
        network.routes = self._routes(self.hosts)
        network.frame_fault_rate = random.choice((0, 0.02, 0.05, 0.15))
        for _ in range(random.randint(12, 26)):
            network.run(random.choice((0, 0.01, 0.03, 0.1, 0.4)))
            action = "write" if random.random() < 0.55 else random.choice(troubles)
            host = random.choice(self.hosts)
            getattr(self, action)(host)
            if random.random() < 0.3:
                self.backups[host].append(host.image())

    def heal(self):
        """Joins up the members that are beyond doubt, and gives each other host one way in."""
        network = self.network
        core = [host for host in self.founders if host.identity not in self.ledger.accused]
        network.routes = self._routes(core)
        for host in self.hosts:
            if host not in core:
                others = [each for each in core if each.identity != host.identity]
                network.routes.append((host, self.random.choice(others)))
        network.note("healing")
        network.calm()
        deadline = network.now + MAX_HEALING_SECONDS
        while (wait := network.noise_at + SILENCE_SECONDS - network.now) > 0.001:
            require(network.noise_at < deadline, "the nodes never fall silent")
            network.run(wait)

    def _routes(self, hosts):
        topology = self.random.choice(topologies.ALL)
        routes = topology(self.random.sample(hosts, len(hosts)), self.random)
        both_ways = [(b, a) for a, b in routes if self.random.random() < 0.2]
        return list(dict.fromkeys(routes + both_ways))

    def _perform(self, host, action, *arguments):
        """A local write. Returns whether it was acknowledged, and the events that it left."""
        try:
            is_acknowledged = self.network.attempt(host, action, *arguments)
        except (StorageError, NotFoundError, MembershipError) as error:
            self.network.note(f"{host.name} refuses: {type(error).__name__}")
            left = self.ledger.watch(host, is_author=True)
            require(not left, f"{host.name} kept a write that it refused")
            return False, []
        events = self.ledger.watch(host, is_author=True)
        self.network.after(self.random.uniform(0, 0.02), self.network.wake, host)
        return is_acknowledged, events

    def write(self, host):
        (write,) = self.random.choices(list(writes.WEIGHTS), writes.WEIGHTS.values())
        number = self._number = self._number + 1
        self.network.note(f"{host.name} writes: {write.__name__} {number}")
        is_acknowledged, events = self._perform(host, write, host.node, self.random, number)
        if is_acknowledged:
            self.writes[write.__name__] += 1
            require(events or write not in writes.ALWAYS_WRITE, f"{host.name} dropped a write")
        for event in events:
            if write is writes.tally:
                self.ledger.increments[event] = number
            if (secret := writes.secret(number).encode()) in self.ledger.written[event].payload:
                self.ledger.secrets[event] = secret

    def partition(self, host):
        """One way: a group cannot reach the rest, or cannot hear it."""
        group = [host, *self.random.sample(self.hosts, len(self.hosts) // 3)]
        pairs = {(near, far) for near in group for far in self.hosts if far not in group}
        if self.random.random() < 0.5:
            pairs = {(far, near) for near, far in pairs}
        self.network.count("one-way partition", host)
        self.network.blocked |= pairs
        self.network.after(
            self.random.uniform(0.2, 3), self.network.blocked.difference_update, pairs
        )

    def crash(self, host):
        self.network.count("crash between steps", host)
        self.network.crash(host)

    def fail_disk(self, host):
        self.network.doomed[host] = self.random.choice(Fault.KINDS)

    def skew(self, host):
        unit, name = self.random.choice(((times.HOUR, "hours"), (365 * times.DAY, "years")))
        host.skew = self.random.choice((-1, 1)) * self.random.randint(1, 20) * unit
        self.network.count(f"clock off by {name}", host)

    def restore(self, host, image=None):
        self.network.count("restored backup", host)
        self.ledger.copied.add(host.identity)
        host.restore(image or self.random.choice(self.backups[host]))
        self.network.crash(host)
        self.ledger.rescan(host)

    def clone(self, host):
        if len(self.hosts) < MAX_HOSTS:
            self.network.count("cloned folder", host)
            self.ledger.copied.add(host.identity)
            self._add(self._new_host(host.identity, host.image()), self.random.choice(self.hosts))

    def join(self, _):
        """The joiner brings writes of its own, and holds only the mesh's first commit."""
        if len(self.hosts) == MAX_HOSTS:
            return
        inviter, identity = self._admin(), len(self.hosts)
        joiner = self._new_host(identity, lone_image(identity))
        self.ledger.watch(joiner, is_author=True)
        for _ in range(self.random.randrange(3)):
            self.write(joiner)
        brought = {e for e in self.ledger.held[joiner] if self.ledger.written[e].subject[:1] != "@"}
        role = self.random.choice((Role.ADMIN, Role.MEMBER))
        invitation = invitation_from(inviter.node, role, random=self.random.randbytes)
        # If the inviter fails, the joiner asks again with the same token.
        if not self._perform(inviter, redeem, inviter.node, joiner.node, invitation)[0]:
            redeem(inviter.node, joiner.node, invitation)
            self.ledger.watch(inviter, is_author=True)
        self.network.count("join", joiner)
        self.ledger.sponsors[identity] = inviter.identity
        self._add(joiner, inviter)
        require(brought <= self.ledger.held[joiner], f"{joiner.name} lost a write by joining")

    def revoke(self, _):
        admin = self._admin()
        spared = (*SAFE, admin.identity)
        if others := [host for host in self.hosts if host.identity not in spared]:
            target = self.random.choice(others)
            if self._perform(admin, admin.node.revoke, f"n{target.identity}")[1]:
                self.ledger.accused.add(target.identity)
                self.network.count("revocation", target)

    def purge(self, host):
        """Spares transactions, whose sum must stay zero."""
        query = """
            SELECT id FROM events WHERE kind != ? AND subject NOT GLOB '@*' AND subject NOT GLOB ?
            ORDER BY position DESC LIMIT 4
        """
        if recent := host.query(query, PURGE, f"{ACCOUNTS}*"):
            (event,) = self.random.choice(recent)
            if self._perform(host, host.node.purge, event.hex())[1]:
                self.network.count("purge", host)

    def lose_purge(self, host):
        """A node sends an erased payload, and is restored before the purge can follow it."""
        self.write(host)
        image = host.image()
        self.purge(host)
        self.network.count("restored in the middle of sending", host)
        self.network.dying.add(host)
        self.network.run(0.05)
        self.network.dying.remove(host)
        self.restore(host, image)

    def _admin(self):
        """A host that believes itself to be one."""
        query = "SELECT 1 FROM team_members WHERE signing_key = ? AND role = ? AND NOT revoked"
        return self.random.choice(
            [host for host in self.hosts if host.query(query, host.keys.public_key, Role.ADMIN)]
        )

    def _new_host(self, identity, image):
        name = f"n{identity}" if identity == len(self.hosts) else f"n{identity}.{len(self.hosts)}"
        return Host(name, identity, image, lambda: self.network.now)

    def _add(self, host, peer):
        self.network.add(host)
        self.network.routes.append((host, peer))
        self.backups[host] = [host.image()]
        self.ledger.rescan(host)
