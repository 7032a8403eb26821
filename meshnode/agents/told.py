"""What an agent has been told in one conversation, so that it is not told again.

It is a small file beside the log. Losing it costs one repeated hint.
"""

import os
import time
from collections.abc import Collection
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path

_KEPT_SECONDS = 24 * 3600
_UNNAMED_SECONDS = 3600  # for an agent that does not say which conversation this is


class Told:
    def __init__(self, folder: Path, conversation: str, subagent: str) -> None:
        name = f"{conversation}\0{subagent}".encode(errors="replace")
        self._path = folder / "told" / blake2b(name, digest_size=8).hexdigest()
        self._seconds = _KEPT_SECONDS if conversation else _UNNAMED_SECONDS

    def ids(self) -> set[str]:
        with suppress(OSError):
            if time.time() - self._path.stat().st_mtime < self._seconds:
                return set(self._path.read_text("latin-1").split())
            self._path.unlink()
        return set()

    def add(self, ids: Collection[str]) -> None:
        if ids:
            with suppress(OSError):
                self._path.parent.mkdir(mode=0o700, exist_ok=True)
                with self._path.open("a") as file:
                    file.write("".join(f"{each}\n" for each in ids))

    def clear(self) -> None:
        """Also sweeps away the files of conversations that have ended."""
        with suppress(OSError):
            self._path.unlink(missing_ok=True)
            for entry in os.scandir(self._path.parent):
                if time.time() - entry.stat().st_mtime > _KEPT_SECONDS:
                    os.unlink(entry)
