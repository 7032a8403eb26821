"""A backup is a tar file of a node's key, its settings and one consistent copy of its database."""

import os
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from meshnode.base import git
from meshnode.base.files import write_atomically
from meshnode.errors import InputError, StorageError
from meshnode.local.folder import Folder
from meshnode.log.database import Database

_DAMAGE = (tarfile.TarError, EOFError, zlib.error)


def write(folder: Folder, database: Database, file: Path) -> None:
    """Writes a backup, which appears whole or not at all. It replaces no file but a backup."""
    if os.path.lexists(file) and not _is_backup(file):
        raise InputError(f"{file} exists and is not a backup; choose another name")
    _keep_out_of_git(folder, file)
    is_gzip = file.suffix.lower() in (".gz", ".tgz")
    with _drafting(file.parent, f"cannot write {file}") as draft, write_atomically(file) as out:
        database.copy_to(draft.database)
        with tarfile.open(fileobj=out, mode="w:gz" if is_gzip else "w", dereference=True) as tar:
            for part in (folder.key, folder.config, draft.database):
                if part != folder.config or part.exists():
                    tar.add(part, part.name)


def restore(file: Path, folder: Folder, check: Callable[[Path], None]) -> None:
    """Unpacks a backup into a folder that has no node, if `check` accepts the unpacked copy.

    The database goes in last, since a folder that has one counts as a node.
    """
    if folder.has_node or folder.key.exists():
        raise InputError(
            f"there is a node in {folder.path} already; move that folder away, or name another"
            " with --dir"
        )
    if not _is_backup(file):
        why = "is not a meshnode backup, or is damaged" if file.exists() else "does not exist"
        raise InputError(f"{file} {why}; give a file that `meshnode backup` wrote")
    folder.prepare()
    with _drafting(folder.path, f"cannot restore {file}") as draft:
        _unpack(file, draft)
        check(draft.path)
        for part in _parts(draft):
            if part.exists():
                part.replace(folder.path / part.name)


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


def _is_backup(file: Path) -> bool:
    with suppress(*_DAMAGE):
        if file.is_file():
            with tarfile.open(file) as archive:
                first = archive.next()
                return first is not None and first.name == Folder(file).key.name
    return False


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
        with tempfile.TemporaryDirectory(prefix=".meshnode-draft-", dir=parent) as path:
            yield Folder(Path(path))
    except OSError as error:
        raise StorageError(f"{failure}: {error.strerror or error}") from error
