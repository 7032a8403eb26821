"""A second process that builds the memory's projections while `join` stores the log.

It reads only what this node has checked and stored, and keeps a draft: see `log/drafts.py`. One
byte on its stdin tells it to finish, and it ends the moment that stdin is closed, as it is when its
parent dies. If it fails, the projections are merely behind, and are caught up as after any write.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from meshnode.errors import StorageError
from meshnode.log import projections
from meshnode.log.database import Database
from meshnode.log.drafts import Draft
from meshnode.log.schema import last_event
from meshnode.log.store import Log
from meshnode.memory import note_tables, projection
from meshnode.memory.timeline import Timeline
from meshnode.node.core import MIGRATIONS, Core

# The log and the search index are about as much work as these, and stay with the first process.
DRAFTED = (projection.PROJECTION, note_tables.PROJECTION)
MIN_EVENTS = 1024  # fewer are projected sooner than a draft is put in place

_POLL_SECONDS = 0.005


@contextmanager
def projecting_aside(core: Core, mesh: bytes) -> Iterator[None]:
    """Makes the block, a catch-up with `mesh`, store only the log, and then has all projected.

    So the second process never waits for events, and this one has work while that one finishes.
    """
    log = core.log
    with log.reading() as db:
        before = last_event(db)
    with _started(core, mesh) as child:
        with log.leaving_behind([each for each in log.projections if each != log.gate.projection]):
            yield
        with log.reading() as db:
            arrived = last_event(db) - before
        if child and child.stdin and arrived >= max(MIN_EVENTS, before):
            with suppress(BrokenPipeError):
                child.stdin.write(b".")
            # The log is stored, so whatever fails here is left to the next read.
            with suppress(StorageError), log.database.in_bulk():
                _finish_beside(child, log)
    log.finish_projecting()


def _finish_beside(child: subprocess.Popen[bytes], log: Log) -> None:
    """Builds the other projections, and judges the times as the first read otherwise would.

    That needs no lock, so its turn comes when the second process wants to install its draft.
    """
    rest = [each for each in log.projections if each not in DRAFTED]
    with log.database.writing() as db:
        while not projections.advance(db, *rest) and not log.database.is_awaited:
            pass
    with log.reading() as db:
        timeline = Timeline(db, log.clock())
    child.wait()
    with log.database.writing() as db:
        timeline.save(db)
    log.refresh()


@contextmanager
def _started(core: Core, mesh: bytes) -> Iterator[subprocess.Popen[bytes] | None]:
    """Yields the process, or None if it cannot be started, and ends it afterwards."""
    folder = core.folder.path.absolute()
    # -P keeps the current folder, which may be anyone's repository, off the import path.
    program = [sys.executable, "-P", "-m", __name__]
    child = None
    with suppress(OSError):
        child = subprocess.Popen(
            [*program, core.folder.database.absolute(), mesh.hex()],
            bufsize=0,
            cwd=folder,
            env=os.environ | {"SQLITE_TMPDIR": str(folder)},  # the draft has private notes too
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    if child is None:
        yield None
        return
    with child:
        try:
            yield child
        finally:
            child.kill()


def _listen(is_complete: threading.Event) -> None:
    while os.read(0, 1):
        is_complete.set()
    os._exit(1)


def main(path: str, mesh: str) -> None:
    """Follows the log until it is told that all has arrived, and then installs its draft."""
    is_complete = threading.Event()
    threading.Thread(target=_listen, args=[is_complete], daemon=True).start()
    database = Database(Path(path), MIGRATIONS)
    draft = Draft(database, bytes.fromhex(mesh), DRAFTED)
    while not is_complete.wait(0 if draft.advance() else _POLL_SECONDS):
        pass
    while draft.advance():
        pass
    with database.in_bulk():
        draft.install()
    os._exit(0)  # the parent has the database open, and is waiting


if __name__ == "__main__":
    import gc

    gc.disable()  # projecting makes many objects and no cycles
    main(*sys.argv[1:])
