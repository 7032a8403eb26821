"""Outlines on disk, one file for each content, so that a hook seldom has to parse.

An entry holds names, line numbers and fingerprints, and no other source text. Any entry may be
deleted at any time, and a folder that cannot be written only costs time.
"""

import json
import os
from contextlib import suppress
from pathlib import Path

from meshnode.code.outlines import Outline, Symbol

_VERSION = 4  # raise it when the same file would give another outline
_SHARD_ENTRIES = 256  # in each of 16 folders
_SHARD_BYTES = 2 * 1024 * 1024


def load(cache: Path, key: str) -> Outline | None:
    """The stored outline, or None for a refused file. Raises KeyError if it is not stored whole."""
    try:
        stored = json.loads(_path(cache, key).read_bytes())
        if stored is None:
            return None
        rows, identifiers, is_complete = stored
        symbols = tuple(Symbol(*row) for row in rows)
        return Outline(symbols, frozenset(identifiers), True, is_complete)
    except (OSError, ValueError, TypeError) as error:
        raise KeyError(key) from error


def store(cache: Path, key: str, outline: Outline | None) -> None:
    """Keeps an outline if the folder allows it, and drops the oldest entries beyond the bounds."""
    from meshnode.base.files import write_atomically

    path = _path(cache, key)
    stored = outline and (outline.symbols, sorted(outline.identifiers), outline.is_complete)
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with write_atomically(path, durable=False) as file:
            file.write(json.dumps(stored, separators=(",", ":")).encode())
        _trim(path.parent)


def _path(cache: Path, key: str) -> Path:
    return cache / key[0] / f"{key}.{_VERSION}.json"


def _trim(shard: Path) -> None:
    entries = []
    for name in os.listdir(shard):
        with suppress(FileNotFoundError):  # another process has dropped it
            status = (shard / name).stat()
            entries.append((status.st_mtime_ns, status.st_size, name))
    total_bytes = 0
    for count, (_, size, name) in enumerate(sorted(entries, reverse=True)):
        total_bytes += size
        if count >= _SHARD_ENTRIES or total_bytes > _SHARD_BYTES:
            (shard / name).unlink(missing_ok=True)
