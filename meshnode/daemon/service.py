"""The root of the daemon's tree of tasks: its lock, its log, its doorbell and its way out."""

import logging
import os
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import closing, contextmanager, suppress
from io import TextIOWrapper
from logging.handlers import RotatingFileHandler

import trio
from trio import to_thread

from meshnode.base import system
from meshnode.base.text import one_line
from meshnode.daemon.control import already_running
from meshnode.daemon.git_task import GitTask
from meshnode.daemon.heartbeat_task import HeartbeatTask
from meshnode.daemon.http_task import HttpTask
from meshnode.daemon.mesh_task import MeshTask
from meshnode.daemon.remote_task import RemoteTask
from meshnode.daemon.supervisor import supervise
from meshnode.errors import MeshnodeError
from meshnode.local.config import Config
from meshnode.local.folder import LOGGED, STOP, Folder
from meshnode.mesh.addresses import Address
from meshnode.mesh.rpc.switchboard import Switchboard
from meshnode.node import remote
from meshnode.node.core import Core

LOG_FILE_BYTES = 1 << 20  # and one older file of the same size
SWITCH_SECONDS = 0.001  # how long a busy enzyme may keep a frame waiting for the interpreter
FOLDER_CHECK_SECONDS = 1.0

logger = logging.getLogger("meshnode")


def run(
    folder: Folder, config: Config, *, to_stderr: bool, on_ready: Callable[[Address], None]
) -> None:
    """Runs until SIGTERM, Ctrl-C or `meshnode down`. It raises if it cannot start to serve."""
    sys.setswitchinterval(SWITCH_SECONDS)
    with closing(Core.open(folder)) as core, folder.daemon_lock() as is_ours:
        if not is_ours:
            raise already_running(folder)
        with _logging(folder, to_stderr), closing(_Service(core, config)) as service:
            trio.run(service.run, on_ready)
            logger.info("stopped")


class _Service:
    def __init__(self, core: Core, config: Config) -> None:
        self._core = core
        self._config = config
        self._peering: MeshTask | None = None
        self._beating = HeartbeatTask(core, config, self._switchboard)
        self._serving = HttpTask(core, self._beating.workflows, config)
        self._stop = trio.Event()

    def _switchboard(self) -> Switchboard | None:
        peering = self._peering
        return peering.switchboard if peering else None

    def close(self) -> None:
        self._serving.close()

    async def run(self, on_ready: Callable[[Address], None]) -> None:
        with trio.open_signal_receiver(*system.shutdown_signals()) as signals:
            peering = await self._start_peering()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._stop_on, signals)
                nursery.start_soon(self._stop_if_deleted)
                nursery.start_soon(supervise, "the doorbell", self._answer_doorbell)
                nursery.start_soon(supervise, "serving", self._keep_peering)
                nursery.start_soon(supervise, "loading plugins", self._beating.load)
                nursery.start_soon(supervise, "the heartbeat", self._beating.run)
                nursery.start_soon(supervise, "the HTTP API", self._keep_serving)
                nursery.start_soon(supervise, "watching git", GitTask(self._core).run)
                nursery.start_soon(supervise, "the remote", RemoteTask(self._core).run)
                nursery.start_soon(self._when_ready, lambda: on_ready(peering.address))
                await self._stop.wait()
                nursery.cancel_scope.cancel()
                remote.end_calls()  # or an HTTP call to a hung host would hold up the stop

    async def _keep_serving(self) -> None:
        """Serves HTTP once the plugins have loaded, so that it knows their workflows."""
        await self._beating.until_loaded()
        await self._serving.run()

    async def _when_ready(self, tell: Callable[[], None]) -> None:
        await self._serving.is_ready.wait()
        tell()

    async def _stop_on(self, signals: AsyncIterator[int]) -> None:
        await anext(signals)
        self._stop.set()

    async def _stop_if_deleted(self) -> None:
        """Stops once the lock file is gone: `down` could not find us, and a second could start."""
        lock = self._core.folder.lock
        with suppress(OSError):
            ours = lock.stat()
            while os.path.samestat(ours, lock.stat()):
                await trio.sleep(FOLDER_CHECK_SECONDS)
        logger.warning("%s has been moved or deleted", lock)
        self._stop.set()

    async def _start_peering(self) -> MeshTask:
        core = self._core
        self._peering = peering = await to_thread.run_sync(MeshTask, core, self._config)
        mesh = core.log.mesh.hex()[:12]
        logger.info("%s serves mesh %s on %s", core.team.name, mesh, peering.address)
        return peering

    async def _keep_peering(self) -> None:
        while True:
            peering = self._peering or await self._start_peering()
            try:
                await peering.run()
            finally:
                self._peering = None

    async def _answer_doorbell(self) -> None:
        bell = self._core.folder.open_doorbell()
        await to_thread.run_sync(self._push_until_stopped, bell, abandon_on_cancel=True)
        self._stop.set()

    def _push_until_stopped(self, bell: int) -> None:
        """Passes on each ring of the doorbell.

        It pushes on this thread, so a commit need not wait.
        """
        try:
            while STOP not in (rings := os.read(bell, 65536)):
                if peering := self._peering:
                    peering.switchboard.wake()
                    if rings.strip(LOGGED):  # or its thread would only hold the commit up
                        peering.presence.wake()
                self._beating.wake()
                self._serving.wake()
        finally:
            os.close(bell)


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        """Formats one line.

        Names and reasons come from peers, who must not be able to forge one.
        """
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')}  {level}{one_line(record.message)}"


class _LogFile(RotatingFileHandler):
    def _open(self) -> TextIOWrapper:
        """Each file, also the one after a rotation, is for the node's owner only."""
        descriptor = os.open(self.baseFilename, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        return open(descriptor, "a", encoding="utf-8", errors="backslashreplace")


@contextmanager
def _logging(folder: Folder, to_stderr: bool) -> Iterator[None]:
    handlers: list[logging.Handler] = [_LogFile(folder.daemon_log, "a", LOG_FILE_BYTES, 1)]
    if to_stderr:
        handlers.append(logging.StreamHandler())
    logging.raiseExceptions = False  # a full disk loses log lines, and that is all
    logger.setLevel(logging.INFO)
    for handler in handlers:
        handler.setFormatter(_Formatter())
        logging.root.addHandler(handler)
    try:
        yield
    except Exception as error:
        if not to_stderr:  # where nobody else would see it
            logger.error("stopped: %s", error, exc_info=not isinstance(error, MeshnodeError))
        raise
    finally:
        for handler in handlers:
            logging.root.removeHandler(handler)
            with suppress(OSError):
                handler.close()
