"""A run whose mesh has a remote: some hosts have nothing else, and the rest have streams too."""

from contextlib import suppress
from functools import partial
from unittest.mock import patch

from meshnode.base import times
from meshnode.remote import bundles, envelope, exchange, pacing, packer
from meshnode.remote.chain import RefusedError, UnreachableError
from meshnode.remote.envelope import BadBundleError
from tests.simulation.ledger import require
from tests.simulation.scenario import SAFE, Scenario

REMOTE_TROUBLES = (
    *("race", "rewind", "lose_ref", "garbage", "replay"),
    *("compact", "outage", "lose_answer", "revoked_pusher"),
)
SYNC_SHARE = 0.4  # of the writes are followed by `sync`, which is not paced
SILENCE_SECONDS = pacing.POLL / times.SECOND + 2
MAX_HEALING_SECONDS = 600


def small_limits(random):
    """Returns arguments for `setattr` that make a short log compact, and travel in many pieces."""
    cut = packer._cut

    def cut_small(batch, room):
        (data,) = cut(batch, room)
        return [data[start : start + 1500] for start in range(0, len(data) or 1, 1500)]

    limits = (exchange, "LOOSE_BYTES", 4000), (packer, "_BATCH_BYTES", 1500)
    return [each for each in (*limits, (packer, "_cut", cut_small)) if random.random() < 0.3]


class RemoteScenario(Scenario):
    PAUSES = (0, 0, 0.03, 0.4, 3, 12)

    def __init__(self, network):
        super().__init__(network)
        self.chain = network.chain
        self._wired_share = self.random.choice((0, 0, 0.5, 0.8))
        self._wired = {host for host in self.hosts if self.random.random() < self._wired_share}

    def judge(self):
        digest = super().judge()
        witness = self.hosts[SAFE[0]]
        done = self.network.exchange(witness, may_push=False)
        require(not done.unsent, "the chain lacks a write that the members hold")
        if not done.unreadable:  # or else it rightly waits a week to compact
            purged = self.ledger.purged_among(self.ledger.held[witness])
            require(purged.isdisjoint(self._payloads_in_chain()), "the chain keeps purged text")
        return digest

    def _payloads_in_chain(self):
        """Returns the ids of the events whose payload some host could read in the chain."""
        mesh, pieces, found = self.network.mesh, [], set()
        keys = [host.keys.encryption for host in self.hosts]
        for data in filter(self.network.pushes.get, self.chain.bundles()):
            sealed = envelope.parse(mesh, data)
            key = sealed.unwrap(keys)
            bundle = bundles.verify(mesh, key, sealed.open(key))
            pieces.append(bundle.piece)
            if bundles.Flag.UNFINISHED not in bundle.flags:
                batch, pieces = pieces, []
                with suppress(BadBundleError):
                    events = (e for commit in bundles.unpack(batch, mesh) for e in commit.events)
                    found |= {event.id for event in events if event.payload is not None}
        return found

    def _routes(self, hosts):
        wired = [host for host in hosts if host in self._wired]
        return super()._routes(wired) if wired[1:] else []

    def _add(self, host, peer):
        super()._add(host, peer)
        if self.random.random() >= self._wired_share:
            self.network.routes.remove((host, peer))

    def _join_up(self):
        """The remote alone must do for all but the founders who had streams."""
        accused = self.ledger.accused
        self.network.routes = self._routes([h for h in self.founders if h.identity not in accused])

    def _await_silence(self):
        """Waits until no one has anything to push, and all have fetched since the last change."""
        network = self.network
        deadline = network.now + MAX_HEALING_SECONDS
        for host in self.hosts:  # which ends any long pause after errors
            network.begin_polling(host)
        while network.now < network.noise_at + SILENCE_SECONDS or not all(
            each.is_settled for each in network.pollers.values()
        ):
            require(network.now < deadline, "the nodes never fall silent")
            network.run(2)

    def write(self, host):
        super().write(host)
        if self.random.random() < SYNC_SHARE and host in self.hosts:
            self.network.exchange(host)

    def skew(self, host):
        super().skew(host)
        if host in self.network.pollers:
            self.network.begin_polling(host)

    def revoke(self, host):
        if both := super().revoke(host):
            self.network.revokers_held |= self.ledger.held[both[0]]
        return both

    def lose_purge(self, host):
        """The chain keeps an erased payload, and both it and the purger's disk lose the purge."""
        if self.random.random() < 0.5:
            super().lose_purge(host)
            return
        super().write(host)
        image = host.image()
        self.purge(host)
        with patch.object(packer, "_BATCH_BYTES", 1):
            self.network.exchange(host)
        if links := self.chain.links(self.chain.tip)[:-1]:
            self.network.count("rewound ref", host)
            self.chain.tip = links[-1].id
        self.restore(host, image)

    def race(self, host):
        """Another host pushes, or compacts, between this one's fetch and its push."""
        rival = self.random.choice([each for each in self.hosts if each is not host])
        for each in (host, rival):
            super().write(each)
        self.network.count("race to push", host)
        compact = self.random.random() < 0.3
        self.chain.before_push = partial(self.network.exchange, rival, compact=compact)
        self.network.exchange(host, compact=self.random.random() < 0.3)
        self.chain.before_push = None

    def rewind(self, host):
        """To any link, even in the middle of a push, or of a chain that has been replaced."""
        if links := self.chain.links(self.random.choice(self.chain.tips)):
            self.network.count("rewound ref", host)
            self.chain.tip = self.random.choice((links[-1], self.random.choice(links))).id

    def lose_ref(self, host):
        self.network.count("lost ref", host)
        self.chain.tip = ""

    def garbage(self, host):
        noise = self.random.randbytes(200)
        real = self.random.choice(list(self.network.pushes) or [noise])
        at = self.random.randrange(len(real))
        flipped = real[:at] + bytes([real[at] ^ 1]) + real[at + 1 :]
        self.network.count("garbage bundle", host)
        self.chain.append(self.random.choice((b"", noise, real[:at], flipped)))

    def replay(self, host):
        if old := list(self.network.pushes):
            self.network.count("replayed bundle", host)
            start = self.random.randrange(len(old))
            self.chain.append(*old[start : start + self.random.randint(1, 3)])

    def compact(self, host):
        self.network.exchange(host, compact=True)

    def outage(self, host):
        """For a while the host cannot be reached, or takes no push."""
        name, error = self.random.choice(
            (("fetch_error", UnreachableError), ("push_error", RefusedError))
        )
        self.network.count("outage of the remote", host)
        setattr(self.chain, name, error("the host is out of order"))
        self.network.after(self.random.uniform(1, 20), setattr, self.chain, name, None)

    def lose_answer(self, host):
        self.network.count("push that is not answered", host)
        self.chain.drops_answer = True

    def revoked_pusher(self, host):
        """A member that has not heard of its revocation goes on pushing, at times to a new ref."""
        if not (both := self.revoke(host)):
            return
        admin, target = both
        if self.random.random() < 0.7:
            self.network.exchange(admin)
        self.network.count("revoked pusher", target)
        for _ in range(self.random.randint(1, 2)):
            super().write(target)
            if self.random.random() < 0.3:
                self.random.choice((self.rewind, self.lose_ref))(target)
            self.network.exchange(target)
