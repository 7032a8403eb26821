"""A backup is a tar file of a node's key, its settings and one consistent copy of its database."""

import filecmp
import os
import shutil
import sqlite3
import tarfile
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path

from meshnode.base import git, system
from meshnode.base.files import scratch_folder, write_atomically
from meshnode.errors import InputError, StorageError
from meshnode.local.folder import Folder
from meshnode.log import entries
from meshnode.log.database import Database
from meshnode.log.sqlite_errors import is_damage

_DAMAGE = (tarfile.TarError, EOFError, zlib.error)
_MAX_KEY_BYTES = 4096

# Returns what is wrong with the node in a folder.
Check = Callable[[Folder], Sequence[str]]


def write(folder: Folder, database: Database, file: Path, check: Check) -> Path | None:
    """Writes a backup, which appears whole and verified or not at all.

    It replaces no file but a backup of the same node, and writes nothing into the node's folder.
    An earlier backup that has events which the node lacks gets a new name, which it returns.
    """
    _check_target(folder, file)
    folder.read_secret()  # raises if the key is damaged
    with _drafting(file.parent, f"cannot write {file}") as draft:
        for part in (folder.key, folder.config):
            if part.exists():
                with write_atomically(draft.path / part.name, durable=False) as copy:
                    copy.write(part.read_bytes())
        try:
            database.copy_to(draft.database)
            problems = check(draft)
        except StorageError as error:
            if not is_damage(error):
                cause = error.__cause__ or str(error).replace(f"{draft.path}{os.sep}", "")
                raise StorageError(
                    f"cannot write {file}: {cause}; nothing was replaced, so correct that and try"
                    " again"
                ) from error
            problems = [str(error.__cause__)]
        if problems:
            raise StorageError(
                f"the node is damaged ({' '.join(problems[0].split())}), so {file} was left as it"
                " was; run `meshnode doctor --repair`, and back up again"
            )
        if _key_in(file) not in (None, draft.key.read_bytes()):
            raise InputError(f"{file} is the backup of another node; choose another name")
        _pack(draft, draft.path / "archive", is_gzip=file.suffix.lower() in (".gz", ".tgz"))
        kept = _set_aside(file) if file.exists() and _has_more(file, draft) else None
        (draft.path / "archive").replace(file)
        system.flush_folder(file.parent)
        return kept


def _has_more(file: Path, node: Folder) -> bool:
    """Returns whether a backup has a payload that a node neither has nor has purged."""
    with (
        scratch_folder(node.path) as path,
        suppress(InputError, sqlite3.DatabaseError),  # a damaged backup is of no use
    ):
        _unpack(file, Folder(path))
        with (
            closing(sqlite3.connect(Folder(path).database)) as earlier,
            closing(sqlite3.connect(node.database)) as ours,
        ):
            return entries.has_more(earlier, ours)
    return False


def _set_aside(file: Path) -> Path:
    """Renames a backup after the time when it was made, to a name that is free."""
    made = time.strftime("%Y%m%d-%H%M%S", time.gmtime(file.stat().st_mtime))
    names = (file.with_name(f"kept-{made}-{number}-{file.name}") for number in count(1))
    return file.rename(next(name for name in names if not os.path.lexists(name)))


def restore(file: Path, folder: Folder, check: Check) -> None:
    """Unpacks a backup into a folder that has no node, if `check` accepts the unpacked copy.

    It overwrites nothing. The database goes in last, since a folder that has one counts as a node.
    """
    elsewhere = "move that folder away, or name another with --dir"
    # SQLite would play a WAL that is left from another database into the restored one.
    if os.path.lexists(folder.database) or folder.wal.exists() or folder.daemon_pid() is not None:
        raise InputError(f"there is a node in {folder.path} already; {elsewhere}")
    if _key_in(file) is None:
        why = "is not a meshnode backup, or is damaged" if file.exists() else "does not exist"
        raise InputError(f"{file} {why}; give a file that `meshnode backup` wrote")
    folder.prepare()
    with _drafting(folder.path, f"cannot restore {file}") as draft:
        _unpack(file, draft)
        try:
            problems = check(draft)
        except StorageError as error:
            if error.__cause__ and not is_damage(error) and draft.key.exists():
                raise  # this disk's fault, and not the backup's
            problems = [str(error).replace(f"{draft.path}{os.sep}", "").partition(";")[0]]
        if problems:
            raise InputError(f"{file} cannot be restored: {problems[0]}; use another backup")
        moves = {part: folder.path / part.name for part in _parts(draft) if part.exists()}
        for part, target in moves.items():
            if target.exists() and not filecmp.cmp(part, target, shallow=False):
                raise InputError(f"{target} differs from the one in the backup; {elsewhere}")
        for part, target in moves.items():
            part.replace(target)
        system.flush_folder(folder.path)


def _check_target(folder: Folder, file: Path) -> None:
    """Raises InputError unless a backup may be written to `file`."""
    # Opening the database under another name would drop this process's locks on it.
    is_database = file.exists() and file.samefile(folder.database)
    if os.path.lexists(file) and (is_database or _key_in(file) is None):
        raise InputError(f"{file} exists and is not a backup; choose another name")
    if file.parent.resolve().is_relative_to(folder.path.resolve()):
        raise InputError(
            f"{file} is in the node's folder, and would be lost with it; choose another place"
        )
    _keep_out_of_git(folder, file)


def _pack(folder: Folder, file: Path, *, is_gzip: bool) -> None:
    with (
        write_atomically(file) as out,
        tarfile.open(fileobj=out, mode="w:gz" if is_gzip else "w") as archive,
    ):
        for part in _parts(folder):
            if part.exists():
                archive.add(part, part.name)


def _parts(folder: Folder) -> tuple[Path, ...]:
    return folder.key, folder.config, folder.database


def _unpack(file: Path, folder: Folder) -> None:
    """Extracts the three known files, and takes no path, link or permission from the archive."""
    wanted = {part.name: part for part in _parts(folder)}
    try:
        with tarfile.open(file) as archive:
            for member in archive:
                source = archive.extractfile(member) if member.isfile() else None
                if source and (part := wanted.pop(member.name, None)):
                    with write_atomically(part) as target:
                        shutil.copyfileobj(source, target)
    except _DAMAGE:
        raise InputError(f"{file} is cut short or damaged; use another backup") from None
    if not folder.has_node:
        raise InputError(f"{file} is cut short: it has no database; use another backup")


def _key_in(file: Path) -> bytes | None:
    """Returns the key file that a backup starts with, or None if `file` is no backup."""
    with suppress(*_DAMAGE):
        if file.is_file():
            with tarfile.open(file) as archive:
                first = archive.next()
                if first and first.isfile() and first.name == Folder(file).key.name:
                    key = archive.extractfile(first)
                    return key.read(_MAX_KEY_BYTES) if key else None
    return None


def _keep_out_of_git(folder: Folder, file: Path) -> None:
    """Raises InputError if `file` is in the node's work tree and git does not ignore it."""
    try:
        is_in_work_tree = git.run(file.parent, "rev-parse", "--is-inside-work-tree") == "true"
    except git.GitError:
        return
    top = folder.repository() and folder.work_tree()
    if is_in_work_tree and top and file.parent.resolve().is_relative_to(top):
        try:
            git.run(file.parent, "check-ignore", "--", f"./{file.name}")
        except git.GitError:
            raise InputError(
                f"a backup holds the node's key, and git could commit {file}; put it outside the"
                " repository"
            ) from None


@contextmanager
def _drafting(parent: Path, failure: str) -> Iterator[Folder]:
    """Yields a temporary node folder in `parent`, and reports an OSError as `failure`."""
    try:
        with scratch_folder(parent) as path:
            yield Folder(path)
    except OSError as error:
        raise StorageError(f"{failure}: {error.strerror or error}") from error
