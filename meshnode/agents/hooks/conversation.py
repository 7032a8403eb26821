"""The small files in which hooks remember a conversation. They hold hashes, counts and times.

Losing them costs one repeated hint. Hooks run side by side, so each file is used under a lock.
"""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import StrEnum
from pathlib import Path

from meshnode.agents.hooks.dialects import Event
from meshnode.base import system
from meshnode.base.hashes import blake2b

_KEPT_SECONDS = 24 * 3600
_UNNAMED_SECONDS = 3600  # for an agent that does not say which conversation this is
_REPEAT_SECONDS = 10
_KEPT_EVENTS = 64


class Page(StrEnum):
    """One of a conversation's files, by its suffix."""

    TOLD = ""
    FAILURES = ".failures"
    EVENTS = ".events"


class Conversation:
    """One conversation of an agent, or of one of its subagents."""

    def __init__(self, folder: Path, event: Event) -> None:
        self._folder, self._event = folder, event
        self._name = f"{event.conversation}\0{event.subagent}"
        self._stem = short_hash(self._name)
        self._seconds = _KEPT_SECONDS if event.conversation else _UNNAMED_SECONDS

    def digest(self, *words: str) -> str:
        """Returns a hash of the words and of the conversation's id, which is in no file."""
        return short_hash("\0".join([self._name, *words]))

    @property
    def has_failures(self) -> bool:
        """Whether a command has failed in it."""
        return os.path.exists(self._folder / f"{self._stem}{Page.FAILURES}")

    @contextmanager
    def editing(self, page: Page) -> Iterator[list[str]]:
        """Locks one of the files, yields its lines, and writes them back if they have changed."""
        lines: list[str] = []
        with ExitStack() as stack:
            try:
                self._folder.mkdir(mode=0o700, exist_ok=True)
                path = self._folder / f"{self._stem}{page}"
                file = stack.enter_context(open(path, "a+b", buffering=0))
                system.try_lock(file.fileno(), waits=True)
                if time.time() - os.fstat(file.fileno()).st_mtime < self._seconds:
                    file.seek(0)
                    lines = file.read().decode("latin-1").splitlines()
            except OSError:
                file = None
            before = lines.copy()
            yield lines
            if file and lines != before:
                with suppress(OSError):
                    file.truncate(0)
                    file.write("".join(f"{each}\n" for each in lines).encode("latin-1"))

    def is_repeat(self, *about: str) -> bool:
        """Whether another client's hook has just had this event, which `about` tells from others.

        Cursor and VS Code run Claude Code's hooks as well as their own.
        """
        event, now = self._event, int(time.time())
        key = self.digest(event.moment.name, *([event.call.id] if event.call.id else about))
        with self.editing(Page.EVENTS) as lines:
            for line in lines:
                match line.split():
                    case [its_key, client, at] if its_key == key and client != event.client:
                        if at.isdecimal() and 0 <= now - int(at) <= _REPEAT_SECONDS:
                            lines.remove(line)
                            return True
            lines[:] = [*lines[-_KEPT_EVENTS:], f"{key} {event.client} {now}"]
        return False

    def delete_ended(self) -> None:
        """Deletes the files of the conversations that have ended."""
        with suppress(OSError), os.scandir(self._folder) as entries:
            for entry in entries:
                if time.time() - entry.stat().st_mtime > _KEPT_SECONDS:
                    os.unlink(entry)


def short_hash(text: str) -> str:
    """Returns 16 hex digits that stand for a text."""
    return blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()
