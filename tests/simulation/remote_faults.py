"""A faulty network whose hosts also have a remote, and the checks on each push and exchange."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import zstandard

from meshnode.errors import StorageError
from meshnode.remote import envelope
from meshnode.remote.chain import MAX_BUNDLE_BYTES, TimeLimitError
from tests.simulation.daemons import DaemonNetwork
from tests.simulation.hosts import keys_of
from tests.simulation.ledger import SECRET, require
from tests.simulation.polling import PollingNetwork
from tests.simulation.writes import FILES
from tests.support.chains import MemoryChain


@dataclass(frozen=True)
class Push:
    """What the pusher of a link knew."""

    identity: int
    events: frozenset  # the ids of those that it held
    revoked: frozenset  # identities


class WatchedChain(MemoryChain):
    """Tells of each fetch and each push. Whoever tampers with the ref uses `append` and `tip`."""

    def __init__(self, on_fetch, on_push):
        super().__init__()
        self.tips = [""]  # wherever a push has left the ref
        self.drops_answer = False  # of the next push that it accepts
        self._on_fetch, self._on_push = on_fetch, on_push

    def fetch(self):
        tip = super().fetch()
        self._on_fetch(tip)
        return tip

    def push(self, bundles, parent, expected):
        if tip := super().push(bundles, parent, expected):
            self.tips.append(tip)
            self._on_push(bundles, parent, expected)
            if self.drops_answer:
                self.drops_answer = False
                raise TimeLimitError("the host took the push, and did not answer")
        return tip

    def append(self, *bundles):
        if not self.push_error:
            super().push(bundles, self.tip, self.tip)


class RemoteNetwork(PollingNetwork, DaemonNetwork):
    def __init__(self, size, random, narrate=None):
        super().__init__(size, random, narrate)
        self.chain = WatchedChain(self._fetched, self._pushed)
        self.mesh = self.hosts[0].node._log.mesh
        self.pushes = {}  # by bundle
        self.revokers_held = set()  # event ids: a revocation vouches for its own history
        self._exchanging = []  # hosts; one that loses a race is below the winner
        self._tips = defaultdict(list)  # by host: what its running exchange has fetched
        self._placed = set()  # the ids of the links that ended a push

    def calm(self):
        super().calm()
        self.chain.fetch_error = self.chain.push_error = self.chain.before_push = None
        self.chain.drops_answer = False

    def exchange(self, host, **options):
        if host in self._exchanging:
            return None
        run, results, revoked = super().exchange, [], self._revoked_on(host)
        self._exchanging.append(host)
        try:
            self.attempt(host, lambda: results.append(run(host, **options)))
        finally:
            self._exchanging.pop()
        done = results[0] if results else None
        self.note(f"{host.name} exchanges: {done!r}")
        new = self.ledger.watch(host)
        self._check_taken(host, new, revoked, self._tips.pop(host, []))
        if new or isinstance(done, StorageError) or getattr(done, "received", 0):
            self.noise_at = self.now
            self.after(self.random.uniform(0, 0.02), self.wake, host)
        return done

    def _revoked_on(self, host):
        revoked = host.node._team.revoked_keys()
        return frozenset(each.identity for each in self.hosts if each.keys.public_key in revoked)

    def _fetched(self, tip):
        self._tips[self._exchanging[-1]].append(tip)

    def _pushed(self, bundles, parent, expected):
        host, self.noise_at = self._exchanging[-1], self.now
        self.count("compaction" if expected and not parent else "push", host)
        events = frozenset(event for (event,) in host.query("SELECT id FROM events"))
        push = Push(host.identity, events, self._revoked_on(host))
        self.pushes |= dict.fromkeys(bundles, push)
        self._placed.add(self.chain.tip)
        for bundle in bundles:
            require(len(bundle) <= MAX_BUNDLE_BYTES, f"{host.name} pushes too large a bundle")
            require(not self._has_plain_text(bundle), f"{host.name} pushes plain text")
            is_leaked = any(self.opens(identity, bundle) for identity in push.revoked)
            require(not is_leaked, f"{host.name} seals a bundle to a member that it revoked")

    def opens(self, identity, bundle):
        """Returns the bundle's key, if it is wrapped to this identity."""
        return envelope.parse(self.mesh, bundle).unwrap([keys_of(identity).encryption])

    def _has_plain_text(self, bundle):
        """Looks as the host could, which also means inside whatever is merely compressed."""
        texts = [bundle]
        for frame in re.finditer(re.escape(zstandard.FRAME_HEADER), bundle):
            with suppress(zstandard.ZstdError):
                unpacker = zstandard.ZstdDecompressor().decompressobj()
                texts.append(unpacker.decompress(bundle[frame.start() :]))
        words = [self.mesh, *map(str.encode, FILES), *(h.keys.public_key for h in self.hosts)]
        return any(SECRET.search(text) or any(word in text for word in words) for text in texts)

    def _check_taken(self, host, new, revoked, tips):
        """Each new event was held by a pusher whom the host had no way to know as revoked.

        It knows what it knew before, and what an earlier link that is sealed to it says, if that
        is where a founder who was never accused pushed it.
        """
        if not (new and self.ledger.accused):
            return
        vouched, doubtful = set(self.revokers_held), {*self.ledger.accused, *self.ledger.sponsors}
        for tip in tips:
            known = set(revoked)
            for link in self.chain.links(tip):
                bundle = self.chain.read(link)
                if (push := self.pushes.get(bundle)) and push.identity not in known:
                    vouched |= push.events
                    is_trusted = link.id in self._placed and push.identity not in doubtful
                    if is_trusted and self.opens(host.identity, bundle):
                        known |= push.revoked
        taken = {event for event in new if not self.ledger.written[event].twin_of}
        require(taken <= vouched, f"{host.name} takes a write that only a revoked member pushed")
