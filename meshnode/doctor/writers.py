"""Checks that the node can be written, and names the process or the disk that prevents it."""

from collections.abc import Iterator
from pathlib import Path

from meshnode.base import system
from meshnode.base.secrets import mask
from meshnode.base.text import clip, one_line
from meshnode.doctor.findings import Finding, from_error, ok, problem, warning
from meshnode.errors import StorageError
from meshnode.local.folder import Folder
from meshnode.log.database import Database, LockedError

PATIENCE_SECONDS = 2


def writing(folder: Folder, database: Database) -> Iterator[Finding]:
    try:
        with database.writing(PATIENCE_SECONDS):
            pass
    except LockedError:
        yield from _holders(folder)
    except StorageError as error:
        yield from_error("writing", error)
    else:
        yield ok("writing", "no other process holds the database")


def _holders(folder: Folder) -> Iterator[Finding]:
    holders = system.lock_holders(Path(f"{folder.database}-shm"), folder.path)
    for pid, command, is_stopped in holders:
        who = f"process {pid} ({clip(one_line(mask(command)[0]), 100)})"
        if is_stopped:
            cure = f"resume it with `kill -CONT {pid}`, or end it; its unfinished write is undone"
            yield problem("writing", f"{who} is stopped in the middle of a write", cure)
        else:
            yield warning("writing", f"{who} is in a long write", "wait for it, or end it")
    if not holders:
        summary = f"another process has been writing for over {PATIENCE_SECONDS} s"
        yield warning("writing", summary, f"if that lasts, find it with `lsof {folder.database}`")
