"""Opens an SQLite file: privately, or without locks where nothing may be written."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from meshnode.base import system
from meshnode.errors import StorageError
from meshnode.log.sqlite_errors import explain

OLDEST_SQLITE = (3, 32)  # the first that has iif

_COPY_ATTEMPTS = 20


def connect(path: Path | None) -> sqlite3.Connection:
    """Opens a database, which it creates if need be. With no `path`, it is in memory."""
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise StorageError(
            f"this Python has SQLite {sqlite3.sqlite_version}, and meshnode needs"
            f" {'.'.join(map(str, OLDEST_SQLITE))} or later; use a Python with a newer SQLite"
        )
    if path is not None:
        create_private(path)
    try:
        return sqlite3.connect(path or ":memory:", isolation_level=None, check_same_thread=False)
    except sqlite3.Error as error:
        explain(error, path)
        raise


def connect_without_locks(path: Path, refusal: StorageError) -> sqlite3.Connection:
    """Opens a database to read it, creating no file. Raises `refusal` if even that fails.

    SQLite's readers and writers meet in a shared-memory file. With none, this one indexes the WAL
    in its own memory. That is safe for as long as no one can write, as on such a disk.
    """
    wal = Path(f"{path}-wal")
    options = "vfs=unix-none" if wal.exists() and wal.stat().st_size else "immutable=1"
    uri = f"{path.absolute().as_uri()}?mode=ro&{options}"
    try:
        db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        db.execute("SELECT count(*) FROM sqlite_master")
    except sqlite3.Error:
        raise refusal from refusal.__cause__
    return db


def copy_without_locks(path: Path, refusal: StorageError) -> tuple[sqlite3.Connection, object]:
    """Copies a database into memory, and returns the copy with the file's `file_stamp`.

    This is for a sandbox, where we can take no lock while processes outside it may write. A copy
    counts only if nothing changed while it was made.
    """
    for _ in range(_COPY_ATTEMPTS):
        stamp, copy = file_stamp(path), connect(None)
        with (
            suppress(sqlite3.Error, StorageError, FileNotFoundError),
            closing(connect_without_locks(path, refusal)) as db,
        ):
            db.backup(copy)
            if stamp == file_stamp(path):
                return copy, stamp
        copy.close()
        if stamp == file_stamp(path):
            raise refusal from refusal.__cause__
    raise StorageError(f"{path} kept changing while it was read from a sandbox; try again")


def file_stamp(path: Path) -> list[tuple[int, int, int]]:
    """Returns a value that changes with each write to a database or to its WAL."""
    stamp = []
    for file in (path, f"{path}-wal"):
        with suppress(FileNotFoundError):
            status = os.stat(file)
            stamp.append((status.st_ino, status.st_size, status.st_mtime_ns))
    return stamp


def create_private(path: Path) -> None:
    """Creates a file that only its owner can read. SQLite gives the WAL the same permissions.

    An existing file is never opened here: closing it would drop this process's locks on it.
    """
    if os.path.lexists(path):  # a sandbox may refuse even the attempt
        return
    try:
        with suppress(FileExistsError):
            os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
    except OSError as error:
        raise StorageError(f"cannot create {path}: {error.strerror}") from error


def open_folder(path: Path) -> int:
    """Returns a descriptor of a folder, which can be locked."""
    try:
        return system.open_folder(path)
    except OSError as error:
        raise StorageError(f"cannot open {path}: {error.strerror}") from error
