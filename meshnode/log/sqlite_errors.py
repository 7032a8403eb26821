"""Turns the errors of SQLite into errors for people, with the cause and the next step."""

import errno
import re
import sqlite3
from pathlib import Path

from meshnode.errors import StorageError


class Explained:
    """Turns the failures of the disk into errors for people. Bugs in our SQL pass through.

    It is all that a nested transaction needs, and one call may nest dozens, so it is no generator.
    """

    def __init__(self, db: sqlite3.Connection, path: Path | None) -> None:
        self._db, self._path = db, path

    def __enter__(self) -> sqlite3.Connection:
        return self._db

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, sqlite3.Error):
            explain(error, self._path)


def explain(error: sqlite3.Error, path: Path | None) -> None:
    """Raises a StorageError for a fault of the disk or the file, and returns for any other."""
    if "closed database" in str(error):
        raise StorageError("this node is closed; open it again") from None
    if re.match("no such (module: fts5|function: json|table: json_)", str(error)):
        raise StorageError(
            f"this Python's SQLite {sqlite3.sqlite_version} was built without FTS5 or JSON"
            f" ({error}); use a Python whose SQLite has both"
        ) from None
    if path and primary_code(error) in REFUSALS and (barrier := write_barrier(path.parent)):
        raise StorageError(f"cannot write to {path.parent}: {barrier}") from error
    if advice := _ADVICE.get(primary_code(error)):
        raise StorageError(f"{path}: {error}; {advice}") from error


_REPAIR = "it is damaged, so run `meshnode doctor --repair`"
_ADVICE = {
    sqlite3.SQLITE_FULL: "nothing was written; free some disk space and try again",
    sqlite3.SQLITE_IOERR: "nothing was written; check that the disk has space and try again",
    sqlite3.SQLITE_READONLY: "check the folder's owner and permissions",
    sqlite3.SQLITE_CANTOPEN: "check the folder's permissions and that the disk has space",
    sqlite3.SQLITE_BUSY: "try again",
    sqlite3.SQLITE_CORRUPT: _REPAIR,
    sqlite3.SQLITE_NOTADB: _REPAIR,
}


REFUSALS = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_CANTOPEN,
)


def write_barrier(folder: Path) -> str:
    """Returns why this process may not write in a folder, and the way out; else nothing."""
    from tempfile import TemporaryFile

    try:
        TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno in (errno.EROFS, errno.EPERM, errno.EACCES):
            return (
                f"it is read-only here ({error.strerror}), so nothing was written. In an agent's"
                " sandbox, use meshnode's MCP tools, or run the command outside the sandbox;"
                " otherwise check the folder's owner and permissions"
            )
    return ""


def is_damage(error: StorageError) -> bool:
    """Returns whether an error says that the file is damaged."""
    cause = error.__cause__
    return isinstance(cause, sqlite3.Error) and _ADVICE.get(primary_code(cause)) == _REPAIR


def is_refused_by_disk(error: StorageError) -> bool:
    """Returns whether an error says that the disk is full or read-only."""
    return isinstance(error.__cause__, sqlite3.Error) and primary_code(error.__cause__) in REFUSALS


def primary_code(error: sqlite3.Error) -> int:
    """Returns an error's result code, without the detail in its higher bits."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
