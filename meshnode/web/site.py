"""What all requests to one node share: its settings, and connections that sync does not use."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

import trio

from meshnode.config import Config
from meshnode.log.schema import get_fact
from meshnode.node import Node
from meshnode.web import tokens

# More writers would only wait, each on a thread that a reader could use.
_WRITERS = 8

Observer = Callable[[str, str, int, float], None]  # route template, method, status, seconds
_Part = TypeVar("_Part")


class Site:
    def __init__(self, node: Node, config: Config) -> None:
        """It knows the workflows that `node` knows, also those that come later."""
        self.config = config
        self.clock = node._log.clock
        with ExitStack() as stack:
            self.reader, self.writer, self._lookout = (
                stack.enter_context(Node.open(node.path, clock=self.clock)) for _ in range(3)
            )
            for each in (self.reader, self.writer):
                node.workflows.share_definitions(each.workflows)
            self.close = stack.pop_all().close
        self.writers = trio.Semaphore(_WRITERS)
        self.observers: list[Observer] = []  # each hears of every response, on the event loop
        self.listeners: list[Callable[[], object]] = []  # each hears of every write, on any thread
        self._verifier = tokens.Verifier(self._lookout)
        self._parts: dict[object, Any] = {}
        self._version = -1
        self._generation = b""

    def part(self, make: Callable[["Site"], _Part]) -> _Part:
        """The one `make(site)` of this site, for a router that keeps something between requests."""
        if make not in self._parts:
            self._parts.setdefault(make, make(self))
        part: _Part = self._parts[make]
        return part

    def wake(self) -> None:
        """The daemon calls it after each write by any process."""
        for listener in tuple(self.listeners):
            listener()

    def version(self) -> int:
        """Changes whenever the database does. It waits for no writer, so the loop may call it."""
        with self._lookout._log.database.reading() as db:
            (version,) = db.execute("PRAGMA data_version").fetchone()
            if version != self._version:
                self._version, self._generation = version, get_fact(db, tokens.GENERATION)
        return int(version)

    def verify(self, token: str) -> tokens.Grant:
        """Raises TokenError. A response that streams calls it again from time to time."""
        self.version()
        return self._verifier.verify(token, self._generation)
