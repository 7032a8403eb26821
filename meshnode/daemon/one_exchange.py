"""The process that `node/background.py` starts: it waits for its turn, exchanges once, and ends.

It prints nothing. How the exchange went is in the node's state, which `meshnode remote` shows.
"""

import os
import sys
import threading
from contextlib import closing, suppress
from pathlib import Path
from time import sleep

from meshnode.base import system
from meshnode.errors import MeshnodeError
from meshnode.local.folder import Folder
from meshnode.node import background, remote
from meshnode.node.core import Core
from meshnode.remote import state

GAP_SECONDS = 10  # between the starts of two exchanges
GAP_AFTER_ERROR_SECONDS = 60
LIMIT_SECONDS = 300  # for the whole exchange


def run(folder: Folder, waiting_lock: int, delay_seconds: float) -> None:
    """Exchanges once the one before has ended and the gap has passed. It closes `waiting_lock`."""
    path = folder.path / background.RUNNING
    is_first = not path.exists()
    with closing(Core.open(folder)) as core, open(path, "ab") as running:
        system.try_lock(running.fileno(), waits=True)
        with core.log.reading() as db:
            gap = GAP_AFTER_ERROR_SECONDS if state.read(db).error else GAP_SECONDS
        rest = 0 if is_first else gap - background.seconds_since_last(folder)
        sleep(max(delay_seconds, rest))
        path.touch()
        os.close(waiting_lock)  # what is written from now on may miss this exchange
        if folder.daemon_pid() is None:
            _exchange(core)


def _exchange(core: Core) -> None:
    chain = remote.open_chain(core, remote.UNATTENDED_SECONDS)
    (limit := threading.Timer(LIMIT_SECONDS, chain.cancel)).start()
    heads = core.log.heads()
    try:
        remote.exchange_through(core, chain)
    finally:
        limit.cancel()
        if core.log.heads() != heads:  # a member who may not push has still read
            core.folder.received.touch(0o600)


if __name__ == "__main__":
    with suppress(MeshnodeError, OSError):
        run(Folder(Path(sys.argv[1])), int(sys.argv[2]), float(sys.argv[3]))
