"""A remote's ref in memory."""

import hashlib
from collections.abc import Callable, Sequence

from meshnode.remote.chain import Link, RemoteError


class MemoryChain:
    """A `Chain` that all nodes share. Set `tip` to rewind the ref, or to "" to lose it."""

    def __init__(self) -> None:
        self.tip = ""
        self.pushes = 0  # Those that were accepted.
        self.bytes_read = 0
        self.fetch_error: RemoteError | None = None
        self.push_error: RemoteError | None = None
        self.before_push: Callable[[], object] | None = None  # Runs once, to stage a race.
        self._links: dict[str, tuple[str, bytes]] = {}  # The parent and the bundle, by id.

    def fetch(self) -> str:
        if self.fetch_error:
            raise self.fetch_error
        return self.tip

    def links(self, tip: str, after: str = "") -> list[Link]:
        found = []
        while tip and tip != after:
            parent, bundle = self._links[tip]
            found.append(Link(tip, len(bundle)))
            tip = parent
        return found[::-1]

    def read(self, link: Link) -> bytes:
        self.bytes_read += link.size
        return self._links[link.id][1]

    def push(self, bundles: Sequence[bytes], parent: str, expected: str) -> str | None:
        if self.push_error:
            raise self.push_error
        race, self.before_push = self.before_push, None
        if race:
            race()
        if self.tip != expected:
            return None
        for bundle in bundles:
            link = hashlib.sha256(parent.encode() + bundle).hexdigest()[:40]
            self._links[link] = (parent, bundle)
            parent = link
        self.tip = parent
        self.pushes += 1
        return self.tip

    def append(self, *bundles: bytes) -> None:
        """Adds links, as anyone who may push to the host can."""
        self.push(bundles, self.tip, self.tip)

    def bundles(self) -> list[bytes]:
        """Returns what the ref holds, oldest first."""
        return [self._links[link.id][1] for link in self.links(self.tip)]
