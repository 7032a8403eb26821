"""Repairs a node's folder: builds a sound database beside the damaged one, and puts it in place.

The new content is copied into the old file, under SQLite's own lock. Renaming would leave a process
that waits for that lock with the old file and the new one's WAL. While the copy is under way the
file starts with a mark, so nothing opens it, and a repair that was killed goes on from there.
"""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

from meshnode.base import system, times
from meshnode.base.files import scratch_folder, write_atomically
from meshnode.doctor.mending import Repair, mend, missing_payloads
from meshnode.errors import ConflictError, MeshnodeError, NotFoundError, StorageError
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.log import audit, history
from meshnode.log.database import Database
from meshnode.log.pages import HEADER_BYTES, Image
from meshnode.mesh import one_shot, peers, routes
from meshnode.node import soundness
from meshnode.node.api import StrPath
from meshnode.node.core import MIGRATIONS, Core
from meshnode.team.keys import Keys
from meshnode.team.membership import Team

_UNDER_WAY = b"meshnode is replacing this file with log.db.repaired".ljust(HEADER_BYTES, b"\0")
_LATER_FORMATS = 16  # a format number further ahead than this is damage


def repair(
    path: StrPath | None = None,
    *,
    accept_loss: bool = False,
    clock: times.Clock = times.system_clock,
) -> Repair:
    """Mends the node that `Node.open` would open, from what is readable and from its peers.

    A damaged node must be closed everywhere, or this raises ConflictError. If commits are missing
    that an absent member may hold, it raises PeerError and changes nothing, unless `accept_loss`.
    """
    folder = Folder.find(path)
    if not folder.has_node:
        raise NotFoundError(f"there is no node in {folder.path}; give --dir, or restore a backup")
    folder.require_content()
    folder.read_secret()  # nothing can stand in for the key
    if _is_sound(folder):
        with closing(Core.open(folder, clock)) as core:
            return _fetch_payloads(core)
    try:
        with _alone_with(folder) as file:
            if file.read(HEADER_BYTES) == _UNDER_WAY and _repaired(folder).exists():
                _install(folder, file)
                return Repair(rebuilt=True, kept=next(reversed(kept_files(folder)), None))
            return _rebuild(folder, file, clock, accept_loss)
    except OSError as error:
        raise StorageError(
            f"cannot repair {folder.database}: {error.strerror}; it needs a writable folder with"
            " room for two more copies, so see to that and repeat this"
        ) from error


def kept_files(folder: Folder) -> list[Path]:
    """Returns the damaged files that repairs have kept, oldest first."""
    return sorted(folder.path.glob(f"{folder.database.name}.damaged-*"))


def _is_sound(folder: Folder) -> bool:
    try:
        return not soundness.problems(folder, is_copy=False)
    except MeshnodeError:
        return False


def _fetch_payloads(core: Core) -> Repair:
    def count_missing() -> int:
        with core.log.reading() as db:
            return len(history.unexplained_erasures(db))

    if before := count_missing():
        _fetch(core.folder, core.team)
    return Repair(False, max(before - count_missing(), 0), tuple(missing_payloads(core.team)))


def _fetch(folder: Folder, team: Team) -> set[bytes]:
    settings = config.load(folder.config)
    with team.log.reading() as db:
        addresses = list(dict.fromkeys([*settings.peers, *peers.addresses(db)]))
        listen = settings.listen or peers.own_address(db)
    leads = routes.stored_leads(team, listen, addresses) if listen and settings.routes else []
    reach = one_shot.Reach(listen if settings.mdns else None, settings.proxy, leads=leads)
    return one_shot.fetch(team, addresses, reach)


def _rebuild(folder: Folder, file: BinaryIO, clock: times.Clock, accept_loss: bool) -> Repair:
    file.seek(0)
    data, wal = file.read(), folder.wal.read_bytes() if folder.wal.exists() else b""
    image = Image(data, wal)
    if 0 < int.from_bytes(image.page(1)[60:64]) - len(MIGRATIONS) <= _LATER_FORMATS:
        raise StorageError(f"{folder.database} is in a newer format; upgrade meshnode")
    with scratch_folder(folder.path) as scratch:
        draft = Folder(scratch).database
        with closing(Database(draft, MIGRATIONS)) as database:
            core = Core(folder, database, Keys(folder.read_secret), clock)
            with database.in_bulk():
                result = mend(core, image, partial(_fetch, folder), accept_loss=accept_loss)
            if problems := audit.verify(core.log).problems:
                raise StorageError(
                    f"the repaired copy does not verify ({problems[0]}), so nothing was changed;"
                    " move the folder away, and `meshnode restore FILE` or `meshnode join TOKEN`"
                )
            if not database.scrub():
                raise StorageError("the repaired copy cannot be written; free some disk space")
        if result.lost or result.doubts:
            result = replace(result, kept=_keep(folder, data, wal, clock()))
        draft.replace(_repaired(folder))
    system.flush_folder(folder.path)
    _install(folder, file)
    return result


def _keep(folder: Folder, data: bytes, wal: bytes, now: int) -> Path:
    kept = Path(f"{folder.database}.damaged-{times.to_datetime(now):%Y%m%d-%H%M%S-%f}")
    for path, content in ((kept, data), (Path(f"{kept}-wal"), wal)):
        if content:
            with write_atomically(path, overwrite=False) as file:
                file.write(content)
    return kept


def _install(folder: Folder, file: BinaryIO) -> None:
    """Copies the repaired database into the open, locked file. Its header goes last."""

    def write_header(header: bytes) -> None:
        file.flush()
        os.fsync(file.fileno())
        file.seek(0)
        file.write(header)
        file.flush()
        os.fsync(file.fileno())

    with _repaired(folder).open("rb") as repaired:
        header = repaired.read(HEADER_BYTES)
        write_header(_UNDER_WAY)
        for suffix in ("-wal", "-shm"):
            Path(f"{folder.database}{suffix}").unlink(missing_ok=True)
        system.flush_folder(folder.path)
        file.seek(HEADER_BYTES)
        shutil.copyfileobj(repaired, file)
        file.truncate()
        write_header(header)
    _repaired(folder).unlink()


def _repaired(folder: Folder) -> Path:
    return Path(f"{folder.database}.repaired")


@contextmanager
def _alone_with(folder: Folder) -> Iterator[BinaryIO]:
    """Yields the database's file, locked. Raises ConflictError if anyone has it open."""
    if folder.daemon_pid() is not None:
        raise ConflictError(
            "the node is damaged and its daemon runs; `meshnode down`, and repeat this"
        )
    in_use = ConflictError(
        f"{folder.database} is damaged, and something has it open; close the agents and programs"
        " that use this node, and repeat this"
    )
    if _is_open(folder.database):
        raise in_use
    with folder.database.open("r+b") as file:
        if not system.try_lock_bytes(file.fileno()):
            raise in_use
        yield file


def _is_open(database: Path) -> bool:
    """Asks SQLite, since no lock of ours would notice a connection in this same process."""
    with closing(sqlite3.connect(database, timeout=1)) as db, suppress(UnicodeDecodeError):
        try:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            db.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            return error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
    return False
