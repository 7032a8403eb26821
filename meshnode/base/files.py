"""Writes a file so that a reader, a crash or a full disk never meets half of it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from meshnode.base import system

_SCRATCH = ".meshnode-scratch-"


@contextmanager
def write_atomically(
    path: Path, mode: int | os.stat_result = 0o600, *, overwrite: bool = True, durable: bool = True
) -> Iterator[BinaryIO]:
    """Yields a draft beside `path`, which takes its place when the block ends without an error.

    `mode` is the permissions, less the umask, or the `stat` of a file whose permissions and owner
    to copy. A symbolic link at `path` is replaced, never followed. Without `overwrite`, it raises
    FileExistsError if `path` is taken. A `durable` draft is flushed to the disk first.
    """
    draft = path.parent / f".meshnode-draft-{os.urandom(6).hex()}"
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    try:
        with open(os.open(draft, flags, mode if isinstance(mode, int) else 0o600), "wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if not isinstance(mode, int):
            system.copy_permissions(mode, draft)
        if overwrite:
            draft.replace(path)
        else:
            os.link(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yields a private, empty folder under `parent`, and removes it afterwards.

    It is locked while in use, so that the next call can remove one that a killed process has left.
    """
    import shutil
    import tempfile

    for left in parent.glob(f"{_SCRATCH}*"):
        with suppress(OSError), _locking(left) as is_free:
            if is_free and (left / "work").exists():
                shutil.rmtree(left)
    with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=parent) as path, _locking(Path(path)):
        (work := Path(path, "work")).mkdir()
        yield work


@contextmanager
def _locking(folder: Path) -> Iterator[bool]:
    descriptor = system.open_folder(folder)
    try:
        yield system.try_lock(descriptor, waits=not (folder / "work").exists())
    finally:
        os.close(descriptor)
