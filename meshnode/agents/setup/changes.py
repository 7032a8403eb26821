"""Changes to users' files, and the receipts that let `--remove` undo them to the byte.

*Our part* of a file is what setup adds to it, such as one MCP server among the user's own. A
*receipt* notes what taking that part out again would not restore.
"""

import difflib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Protocol

from meshnode.base.files import write_atomically
from meshnode.errors import InputError
from meshnode.local.folder import Folder

_MAX_FILE_BYTES = 64 << 20


@dataclass(frozen=True, slots=True)
class Write:
    """A change that creates, edits or deletes a file."""

    path: Path
    before: bytes | None  # None if there is no file
    after: bytes | None  # None deletes it
    is_program: bool = False  # whether a new file is executable
    original: bytes | None = None  # the content before any setup, if `after` would not give it back

    @property
    def action(self) -> str:
        """What it does to the file: `created`, `changed` or `deleted`."""
        return "created" if self.before is None else "deleted" if self.after is None else "changed"

    @property
    def detail(self) -> str:
        """A diff of only the changed lines, since their neighbours may hold servers' keys."""
        old, new = (_lines(content or b"") for content in (self.before, self.after))
        lines = list(difflib.unified_diff(old, new, n=0, lineterm=""))[2:]
        return "\n".join(line for line in lines if not line.startswith("@@"))

    def apply(self) -> None:
        """Writes the file atomically, through a symbolic link if it is one, or deletes it."""
        if self.after is None:
            self.path.unlink()
        else:
            _replace(self.path.resolve(), self.after, 0o777 if self.is_program else 0o666)


@dataclass(frozen=True, slots=True)
class Move:
    """A change that moves the file at `source` to `path`."""

    source: Path
    path: Path
    action = "moved"

    @property
    def detail(self) -> str:
        """Where the file came from, for the report."""
        return f"from {os.path.relpath(self.source)}"

    def apply(self) -> None:
        """Moves the file, over whatever is at `path`."""
        self.source.replace(self.path)


@dataclass(frozen=True, slots=True)
class Link:
    """A change that creates or deletes a symbolic link."""

    path: Path
    target: str | None  # None deletes the link
    detail = ""

    @property
    def action(self) -> str:
        """What it does to the link: `linked` or `deleted`."""
        return "linked" if self.target else "deleted"

    def apply(self) -> None:
        """Creates or deletes the link."""
        if self.target:
            self.path.symlink_to(self.target)
        else:
            self.path.unlink()


Change = Write | Move | Link


class Merge(Protocol):
    """How our part goes into one file and comes out of it. `None` stands for no file."""

    def add(self, content: bytes | None) -> bytes:
        """Returns the content with our part in it."""

    def take_out(self, content: bytes) -> bytes:
        """Returns the content without our part."""

    def is_blank(self, content: bytes) -> bool:
        """Returns whether the content is so empty that the file may be deleted."""


def read(path: Path) -> bytes | None:
    """Returns a file's content, or None if it is missing. Refuses a folder or a huge file."""
    if not os.path.lexists(path):
        return None
    if not path.is_file():
        raise InputError("it is not a file, nor a link to one")
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise InputError(f"it is larger than {_MAX_FILE_BYTES:,} bytes")
    return path.read_bytes()


class Receipts:
    """Plans and applies changes, and notes in the node's folder what is needed to undo them.

    That is the folders that setup made, and the content that taking our part out would not give
    back. Without a receipt, as on a teammate's machine, our part still comes out of each file.
    """

    def __init__(self, node_folder: Path) -> None:
        self._path = node_folder / "setup.json"
        self._folders: set[str] = set()
        self._originals: dict[str, list[str]] = {}  # path -> digest after, and content before
        with suppress(FileNotFoundError, ValueError, LookupError, TypeError):
            stored = json.loads(self._path.read_bytes())
            self._folders, self._originals = set(stored["folders"]), dict(stored["originals"])

    def plan(self, path: Path, merge: Merge, *, remove: bool) -> Write | None:
        """Returns the write that adds our part to a file or removes it, or None if that is done."""
        before = read(path)
        if remove:
            rest = None if before is None else self._without_ours(path, merge, before)
            write = Write(path, before, rest)
        else:
            after = merge.add(before)
            had_ours = before is not None and merge.take_out(before) != before
            original = self._original(path, before or b"") if had_ours else before
            is_exact = _taken_out(path, merge, after) == original
            write = Write(path, before, after, original=None if is_exact else original)
        if write.after == before:
            return None
        if before is not None and not os.access(path, os.W_OK):
            raise InputError("it is read-only")
        return write

    def _without_ours(self, path: Path, merge: Merge, content: bytes) -> bytes | None:
        original = self._original(path, content)
        return _taken_out(path, merge, content) if original is None else original

    def _original(self, path: Path, content: bytes) -> bytes | None:
        """Returns what a receipt says the file held before setup, if it has not changed since."""
        match self._originals.get(str(path)):
            case [digest, original] if digest == sha256(content).hexdigest():
                return bytes.fromhex(original)
        return None

    def apply(self, changes: Sequence[Change]) -> None:
        """Makes the changes, deletes our folders that are now empty, and saves the receipts."""
        try:
            for change in changes:
                self._folders |= {str(each) for each in change.path.parents if not each.exists()}
                change.path.parent.mkdir(parents=True, exist_ok=True)
                change.apply()
                self._originals.pop(str(change.path), None)
                if isinstance(change, Write) and change.original is not None:
                    digest = sha256(change.after or b"").hexdigest()
                    self._originals[str(change.path)] = [digest, change.original.hex()]
            for folder in sorted(self._folders, reverse=True):
                with suppress(OSError):  # it is not empty
                    os.rmdir(folder)
                    self._folders.remove(folder)
        finally:
            self._save()

    def _save(self) -> None:
        if self._folders or self._originals:
            stored = {"folders": sorted(self._folders), "originals": self._originals}
            Folder(self._path.parent).prepare()  # a clone has no node until it joins
            _replace(self._path, json.dumps(stored).encode(), 0o600)
        else:
            self._path.unlink(missing_ok=True)


def _taken_out(path: Path, merge: Merge, content: bytes) -> bytes | None:
    rest = merge.take_out(content)
    return None if rest != content and merge.is_blank(rest) and not path.is_symlink() else rest


def _replace(path: Path, content: bytes, new_mode: int) -> None:
    """Writes a file, which keeps its permissions if it exists."""
    with write_atomically(path, path.stat() if path.exists() else new_mode) as file:
        file.write(content)


def _lines(content: bytes) -> list[str]:
    encoding = json.detect_encoding(content)
    return content.decode(encoding, errors="replace").splitlines()
