"""The daemon's exchanges with the git remote, at the pace that `remote/pacing.py` sets."""

import logging
import os
import threading
from contextlib import closing

from trio import to_thread

from meshnode.base.text import count
from meshnode.errors import MeshnodeError
from meshnode.log.schema import last_commit
from meshnode.node import remote
from meshnode.node.core import Core
from meshnode.remote import setting, state
from meshnode.remote.chain import RefusedError
from meshnode.remote.exchange import BusyError, Exchanged
from meshnode.remote.git_chain import GitChain
from meshnode.remote.pacing import LONGEST_PAUSE, Pace

LOOK_SECONDS = 1.0  # between two looks at the log and the clock

logger = logging.getLogger("meshnode")


class RemoteTask:
    """Exchanges on a thread and a connection of its own, so that a slow host holds up nothing."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._stop = threading.Event()
        self._chain: GitChain | None = None  # of the latest exchange
        self._pace = Pace(0, os.urandom)
        self._setting: setting.Setting | None = None  # for which the pace was set
        self._last_commit = 0  # at the last look
        self._error = ""  # of the last exchange, which is logged once
        self._failed_at = 0

    async def run(self) -> None:
        """Runs until it is cancelled, which also ends the git that it is waiting for."""
        self._stop = stop = threading.Event()
        try:
            await to_thread.run_sync(self._keep_exchanging, abandon_on_cancel=True)
        finally:
            stop.set()
            if self._chain:
                self._chain.cancel()

    def _keep_exchanging(self) -> None:
        with closing(self._core.reopen()) as core:
            self.step(core)
            while not self._stop.wait(LOOK_SECONDS):
                self.step(core)

    def step(self, core: Core) -> None:
        """Takes note of what has changed, and exchanges if that is due."""
        if not (shared := setting.shared(core.log)):
            return
        now = core.log.clock()
        with core.log.reading() as db:
            newest, last = last_commit(db), state.read(db)
            has_written = newest != self._last_commit and state.unsent(db) > 0
        self._last_commit = newest
        is_mended = self._error and not last.error and last.succeeded_at > self._failed_at
        is_clock_set_back = self._pace.due_at > now + LONGEST_PAUSE
        if shared != self._setting or is_mended or is_clock_set_back:
            self._setting, self._pace = shared, Pace(now, os.urandom)
        if has_written:
            self._pace.wrote(now)
        if now >= self._pace.due_at:
            self._exchange(core, now)

    def _exchange(self, core: Core, now: int) -> None:
        pace = self._pace
        try:
            self._chain = chain = remote.open_chain(core, remote.UNATTENDED_SECONDS)
            if self._stop.is_set():
                return
            done = remote.exchange_through(
                core, chain, may_push=pace.may_push(now), quiet=pace.quiet(now), patience_seconds=0
            )
        except BusyError:
            return  # a command is at it, so the next look tries again
        except MeshnodeError as error:
            self._failed_at = core.log.clock()
            pace.failed(self._failed_at, is_refused=isinstance(error, RefusedError))
            if str(error) != self._error and not self._stop.is_set():
                logger.warning("%s", state.attributed(str(error)))
            self._error = str(error)
        else:
            pushed, deferred = done.pushed, done.deferred
            pace.exchanged(
                core.log.clock(), pushed=pushed, deferred=deferred, moved_at=done.moved_at
            )
            self._report(done)

    def _report(self, done: Exchanged) -> None:
        for problem in done.problems:
            logger.warning("%s", problem)
        if done.sent or done.received or (self._error and not done.deferred):
            logger.info(
                "the remote: sent %s, received %d", count(done.sent, "commit"), done.received
            )
        self._error = ""
