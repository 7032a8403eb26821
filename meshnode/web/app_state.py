"""What all requests to one node share: its settings, and connections that sync does not use."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, NamedTuple, TypeVar

import trio

from meshnode.heartbeat.run_beat import StallWatch
from meshnode.local.api_tokens import Verifier
from meshnode.local.config import Config
from meshnode.node.api import Node
from meshnode.node.core import Core
from meshnode.workflows import Workflows

# More writers would only wait, each on a thread that a reader could use.
_WRITERS = 8

Observer = Callable[[str, str, int, float], None]  # route template, method, status, seconds
_Part = TypeVar("_Part")


class Connection(NamedTuple):
    core: Core
    node: Node


class Site:
    def __init__(self, core: Core, workflows: Workflows, config: Config) -> None:
        """Opens three connections to the node of `core`: to read, to write, and for the loop.

        It knows the definitions that `workflows` knows, also those that come later.
        """
        self.config = config
        self.clock = core.log.clock
        with ExitStack() as stack:
            reading, writing, lookout = (
                stack.enter_context(closing(core.reopen())) for _ in range(3)
            )
            self.reader = Connection(reading, Node(reading))
            self.writer = Connection(writing, Node(writing))
            for each in (self.reader, self.writer):
                workflows.share_definitions(each.node.workflows)
            self.close = stack.pop_all().close
        self.stalls = StallWatch(reading.log)
        self.writers = trio.Semaphore(_WRITERS)
        self.observers: list[Observer] = []  # each hears of every response, on the event loop
        self.listeners: list[Callable[[], object]] = []  # each hears of every write, on any thread
        self.version = lookout.log.database.version
        self.verify = Verifier(lookout.team).verify  # a response that streams calls it repeatedly
        self._parts: dict[object, Any] = {}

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
