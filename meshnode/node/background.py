"""Sets off an exchange with the remote in a detached process, for a node that has no daemon.

At most one such process exchanges, and at most one more waits for its turn. The one that waits
serves every request that comes meanwhile, so none is dropped. `daemon/one_exchange.py` is the
process. Hooks call this, so it imports little.
"""

import os
import sys
import time
from contextlib import suppress
from enum import Enum, auto

from meshnode.base import system
from meshnode.errors import MeshnodeError
from meshnode.local.folder import Folder
from meshnode.log import entries
from meshnode.node.core import Core
from meshnode.remote import setting, state, waiting

WAITING = "background-waiting.lock"  # locked by the process whose exchange has not begun
RUNNING = "background-running.lock"  # locked during an exchange, and dated when it began

GATHER_SECONDS = 5  # after a write, so that those that follow it share its push
IDLE_SECONDS = 45  # after an exchange, in which a stop with nothing to send sets off none


class Occasion(Enum):
    """What sets an exchange off."""

    START = auto()  # of an agent's conversation
    STOP = auto()  # of an agent's turn
    WRITE = auto()  # by a command or a tool
    DOWN = auto()  # the daemon has stopped


def request(core: Core, occasion: Occasion) -> bool:
    """Sees to it that an exchange begins soon, if one is called for. Returns whether one will.

    It never waits or raises.
    """
    with suppress(MeshnodeError, OSError):
        if _is_called_for(core, occasion):
            _spawn(core.folder, GATHER_SECONDS if occasion is Occasion.WRITE else 0)
            return True
    return False


def seconds_since_last(folder: Folder) -> float:
    """Returns how long ago the last exchange in the background began."""
    try:
        return abs(time.time() - (folder.path / RUNNING).stat().st_mtime)
    except FileNotFoundError:
        return float("inf")


def _is_called_for(core: Core, occasion: Occasion) -> bool:
    if core.folder.daemon_pid() is not None or not setting.shared(core.log):
        return False
    is_due = occasion is Occasion.START or (
        occasion is Occasion.STOP and seconds_since_last(core.folder) >= IDLE_SECONDS
    )
    asked = waiting.request(core.log)
    with core.log.reading() as db:
        # A newcomer's writes are no commits yet, and only an exchange can bring its admission.
        has_held_writes = asked and not asked.refusal and entries.count_pending(db)
        if not (is_due or has_held_writes or state.unsent(db) or state.read(db).owes_key):
            return False
    from meshnode.local import config

    return config.load(core.folder.config).background


def _spawn(folder: Folder, delay_seconds: float) -> None:
    """Starts the process, and hands it the lock, unless another is waiting."""
    lock = os.open(folder.path / WAITING, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        if not system.try_lock(lock):
            return
        import subprocess
        import threading

        # -P keeps the current folder, which may be anyone's repository, off the import path.
        program = [sys.executable, "-P", "-m", "meshnode.daemon.one_exchange"]
        child = subprocess.Popen(
            [*program, folder.path.absolute(), str(lock), str(delay_seconds)],
            cwd=folder.path,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            **system.inheriting(lock),
            **system.detached(),
        )
        threading.Thread(target=child.wait, daemon=True).start()  # a server must leave no zombie
    finally:
        os.close(lock)
