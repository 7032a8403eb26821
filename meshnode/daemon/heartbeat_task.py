"""The daemon's heartbeat. With a connection and a thread of its own, it never holds up sync.

Workers have yet another connection, so that a slow enzyme does not hold them up either.
"""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import trio
from trio import to_thread

from meshnode.base import times
from meshnode.daemon.hold import Hold
from meshnode.errors import StorageError
from meshnode.heartbeat.builtin_enzymes import STARTED
from meshnode.heartbeat.schema import add_list_indexes
from meshnode.local.config import Config
from meshnode.local.status import PLUGIN_PROBLEMS
from meshnode.log.schema import set_fact
from meshnode.mesh.rpc.switchboard import Switchboard
from meshnode.node import plugins
from meshnode.node.api import Node
from meshnode.node.core import Core

LOADING_SECONDS = 10.0  # a plugin that takes longer goes on loading while the node serves
CLOSING_SECONDS = 1.0
# A beat waits for a lull in the writes, so that it slows none on its way to the peers.
LULL_SECONDS = 0.05
MAX_LULL_WAITS = 8
POLL_SECONDS = 10.0  # in case a ring was lost, or the clock was set
HELD_POLL_SECONDS = 0.1
OVERSLEPT_SECONDS = 3.0  # a pause that lasts this much too long means that the machine slept

logger = logging.getLogger("meshnode")


class HeartbeatTask:
    """Loads the plugins, and steps the heartbeat."""

    def __init__(
        self, core: Core, config: Config, switchboard: Callable[[], Switchboard | None]
    ) -> None:
        self._core = core.reopen()
        self._hold = Hold(self._core, switchboard)
        self._node = Node(self._core)
        self._working = Node(core.reopen())
        self.workflows = self._node.workflows  # it gets the plugins' definitions
        self._config = config
        self._woken = threading.Event()
        self._loaded = trio.Event()
        self._is_stopped = False
        with suppress(StorageError):  # the cursor must be there before a peer's first commit
            self._node.heartbeat.register()

    def wake(self) -> None:
        self._woken.set()

    async def load(self) -> None:
        await to_thread.run_sync(self._load, abandon_on_cancel=True)
        self._loaded.set()

    async def until_loaded(self) -> None:
        with trio.move_on_after(LOADING_SECONDS):
            await self._loaded.wait()

    async def run(self) -> None:
        """Beats until it is cancelled.

        A beat under way is left behind, and is then whole or absent.
        """
        await self._loaded.wait()
        try:
            await to_thread.run_sync(self._beat_until_stopped, abandon_on_cancel=True)
        except trio.Cancelled:
            self._is_stopped = True
            self.wake()
            with trio.move_on_after(CLOSING_SECONDS, shield=True):
                await to_thread.run_sync(self._hold.close, abandon_on_cancel=True)
                for node in (self._working, self._node):
                    await to_thread.run_sync(node.close, abandon_on_cancel=True)
            raise

    def _load(self) -> None:
        problems = plugins.install(self._node, self._config.plugins)
        loaded = filter(plugins.is_loaded, self._config.plugins)
        plugins.install(self._working, loaded, self._config.pools)
        for problem in problems:
            logger.error("%s", problem)
        with suppress(StorageError), self._core.log.database.writing() as db:
            add_list_indexes(db)
            set_fact(db, PLUGIN_PROBLEMS, "\n".join(problems).encode())
            self._node.heartbeat.emit(STARTED)

    def _beat_until_stopped(self) -> None:
        heartbeat = self._node.heartbeat
        while not self._is_stopped:
            self._woken.clear()
            if self._hold.is_on():
                self._pause(HELD_POLL_SECONDS)
                continue
            record = heartbeat.step()
            self._working.heartbeat.start_workers()
            due = heartbeat.next_due()
            wait = POLL_SECONDS if due is None else (due - self._node.now()).total_seconds()
            if wait > 0 or not (record and record.impulses):
                self._pause(min(max(wait, 0), POLL_SECONDS))

    def _pause(self, seconds: float) -> None:
        """Waits for a write or for so long, and notices if the machine sleeps meanwhile."""
        began_at = self._core.log.clock()
        self._woken.wait(seconds)
        self._await_lull()
        passed = self._core.log.clock() - began_at
        if passed > (seconds + OVERSLEPT_SECONDS) * times.SECOND:
            self._hold.woke(passed)

    def _await_lull(self) -> None:
        for _ in range(MAX_LULL_WAITS):
            self._woken.clear()
            time.sleep(LULL_SECONDS)
            if not self._woken.is_set():
                return
