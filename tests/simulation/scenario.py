"""What a mesh lives through in a run, and how it heals."""

from collections import Counter

from meshnode.base import times
from meshnode.errors import ConflictError, MembershipError, NotFoundError, StorageError
from meshnode.log.events import PURGE
from meshnode.mesh.sync.machine import HANDSHAKE_SECONDS
from meshnode.node.absences import mark_restored
from meshnode.team import Role
from meshnode.workflows.on_node import COLLECTION
from tests.simulation import journal, orders, repairs, topologies, verdict, writes
from tests.simulation.daemons import HOLD_SECONDS
from tests.simulation.hosts import Fault, Host, lone_image
from tests.simulation.ledger import ACCOUNTS, require
from tests.simulation.network import IDLE_TICK_SECONDS
from tests.support.nodes import invitation_from, redeem

# The methods of `Scenario` that a run picks from.
CHEAP = (
    *("partition", "crash", "fail_disk", "skew", "restore"),
    *("clone", "join", "revoke", "purge", "lose_purge"),
)
DEAR = ("purge_line", "purge_result", "restore_owner", "damage")
MAX_ORDERS = 3
ROSTER_DEPTH = 1
MAX_HOSTS = 12
SAFE = (1, 2)  # identities that no one revokes, so that a mesh is left to judge
SILENCE_SECONDS = HANDSHAKE_SECONDS + IDLE_TICK_SECONDS + 1  # outlasts a handshake that hangs
MAX_HEALING_SECONDS = 60


class Scenario:
    PAUSES = (0, 0.01, 0.03, 0.1, 0.4)  # in seconds, between two actions

    def __init__(self, network):
        self.network, self.ledger, self.random = network, network.ledger, network.random
        self.hosts, self.founders = network.hosts, network.founders
        self.backups = {host: [host.image()] for host in self.hosts}
        self.writes = Counter()
        self._number = 0
        self._orders = []

    def live(self, troubles):
        network, random = self.network, self.random
        network.routes = self._routes(self.hosts)
        network.frame_fault_rate = random.choice((0, 0.02, 0.05, 0.15))
        for _ in range(random.randint(12, 26)):
            network.run(random.choice(self.PAUSES))
            action = "write" if random.random() < 0.55 else random.choice(troubles)
            host = random.choice(self.hosts)
            getattr(self, action)(host)
            if random.random() < 0.3:
                self.backups[host].append(host.image())

    def heal(self):
        self._join_up()
        self.network.note("healing")
        self.network.calm()
        self._await_silence()

    def judge(self):
        """Returns the members' digest."""
        return verdict.judge(self.hosts, self.hosts[SAFE[0]], self.ledger, self.random)

    def _join_up(self):
        """Joins up the members that are beyond doubt, and gives each other host one way in."""
        network = self.network
        core = [host for host in self.founders if host.identity not in self.ledger.accused]
        network.routes = self._routes(core)
        for host in self.hosts:
            if host not in core:
                others = [each for each in core if each.identity != host.identity]
                network.routes.append((host, self.random.choice(others)))

    def _await_silence(self):
        network = self.network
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
        except (StorageError, NotFoundError, MembershipError, ConflictError) as error:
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
        if write is writes.tally:
            self.ledger.increments |= dict.fromkeys(events, number)

    def edit_journal(self, host):
        number = self._number = self._number + 1
        edit = journal.Edit.choose(host.node, self.random, number)
        self.network.note(f"{host.name} edits the journal: {edit}")
        is_acknowledged, events = self._perform(host, edit.write, host.node)
        self.writes["line"] += is_acknowledged
        for event in events:
            self.ledger.edits[event] = edit
            if edit.added:
                self.ledger.secrets[event] = writes.secret(number).encode()

    def order(self, host):
        """Starts an order that the host owns. Often someone approves it, in time or too late."""
        if len(self._orders) == MAX_ORDERS:
            return
        order = str(len(self._orders))
        self._orders.append(order)
        self.network.employ(host.identity)
        self.network.note(f"{host.name} starts order {order}")
        start = host.node.workflows.start
        self.writes["order"] += self._perform(host, start, self.network.workflow, order)[0]
        if self.random.random() < 0.7:
            seconds = self.random.uniform(0.2, 1.2) * orders.DEADLINE_SECONDS
            self.network.after(seconds, self._approve, self.random.choice(self.hosts), order)

    def _approve(self, host, order):
        self.network.note(f"{host.name} approves order {order}")
        resume = host.node.workflows.resume
        self.writes["approval"] += self._perform(host, resume, "order", order, "approved")[0]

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
        mark_restored(host.node._core)
        self.network.went_back(host)
        self.ledger.rescan(host)

    def clone(self, host):
        if len(self.hosts) < MAX_HOSTS:
            self.network.count("cloned folder", host)
            self.ledger.copied.add(host.identity)
            clone = self._new_host(host.identity, host.image())
            mark_restored(clone.node._core)
            self._add(clone, self.random.choice(self.hosts))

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
        """Returns the admin and the host that it revoked, if it did."""
        admin = self._admin()
        spared = (*SAFE, admin.identity)
        if others := [host for host in self.hosts if host.identity not in spared]:
            target = self.random.choice(others)
            if self._perform(admin, admin.node.revoke, f"n{target.identity}")[1]:
                self.ledger.accused.add(target.identity)
                self.network.count("revocation", target)
                return admin, target
        return None

    def purge(self, host):
        """Spares transactions, whose sum must stay zero."""
        query = """
            SELECT id FROM events WHERE kind != ? AND subject NOT GLOB '@*' AND subject NOT GLOB ?
            ORDER BY position DESC LIMIT 4
        """
        self._purge_one(host, "purge", host.query(query, PURGE, f"{ACCOUNTS}*"))

    def _purge_one(self, host, name, rows):
        if rows:
            (event,) = self.random.choice(rows)
            self.network.note(f"{host.name} purges {event.hex()[:8]}")
            if self._perform(host, host.node.purge, event.hex())[1]:
                self.network.count(name, host)

    def purge_line(self, host):
        """Some nodes edit the journal, and one purges an edit while others are on their way."""
        for _ in range(self.random.randint(2, 4)):
            self.edit_journal(self.random.choice((host, self.random.choice(self.hosts))))
            self.network.run(self.random.choice((0, 0, 0.05)))
        query = "SELECT id FROM events WHERE subject = ? AND payload NOT NULL"
        self._purge_one(host, "purged text edit", host.query(query, "/".join(journal.RECORD)))

    def purge_result(self, host):
        """Purges the result of a step, of an order that may have completed."""
        self.order(self.random.choice(self.hosts))
        self.network.run(self.random.uniform(0.1, 2 * orders.DEADLINE_SECONDS))
        query = "SELECT id FROM events WHERE subject GLOB ? AND instr(payload, ?)"
        self._purge_one(host, "purged step result", host.query(query, f"{COLLECTION}*", b"secret"))

    def restore_owner(self, host):
        """An owner is backed up while its order is open, and restored later, at times cut off."""
        self.order(host)
        self.network.run(self.random.uniform(0, 0.5))
        image = host.image()
        self.network.run(self.random.uniform(0.3, 1.5) * orders.DEADLINE_SECONDS)
        self.network.count("restored owner", host)
        self.restore(host, image)
        if self.random.random() < 0.25:
            self.network.count("restored owner that no peer answers", host)
            pairs = {pair for each in self.hosts for pair in ((host, each), (each, host))}
            self.network.blocked |= pairs
            self.network.run(HOLD_SECONDS + 3 * orders.DEADLINE_SECONDS)
            self.network.blocked -= pairs

    def damage(self, _):
        """Garbles payloads and commits that one peer has too, or a note, and repairs the host."""
        random, ledger = self.random, self.ledger
        host = random.choice([h for h in self.founders if h.identity not in ledger.accused])
        peer = next(self.hosts[each] for each in SAFE if each != host.identity)
        if random.random() < 0.5:
            self.purge(host)  # which the peer has yet to hear of
        before, theirs = repairs.payloads_on(host), repairs.payloads_on(peer)
        notes = host.query("SELECT id FROM events WHERE kind = 'context.learning' AND NOT local")
        events = [e for e in before if before[e] and (theirs.get(e) or (e,) in notes)]
        query = "SELECT id FROM commits WHERE depth > ? ORDER BY position"
        shared = set(peer.query(query, ROSTER_DEPTH))
        commits = [row[0] for row in host.query(query, ROSTER_DEPTH) if row in shared]
        events = [each for each in events if ledger.written[each].subject[:1] != "@"]
        events = random.sample(events, min(len(events), random.randint(1, 3)))
        commits = random.sample(commits, min(len(commits), random.randrange(2)))
        for name, ids in (("damaged payload", events), ("damaged commit", commits)):
            for _ in ids:
                self.network.count(name, host)
        ledger.damaged.update(events)
        image = repairs.damaged_image(host, events, commits, random)
        image, report = repairs.repaired_image(host, image, peer)
        host.restore(image)
        self.network.crash(host)
        ledger.watch(peer)
        ledger.rescan(host)
        repairs.check(host, before, peer, report, ledger)
        self.network.wake(peer)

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
