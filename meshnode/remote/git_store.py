"""The private bare repository that holds a node's copy of the chain.

It is only a cache: whatever is wrong with it, it can be emptied and fetched again.
"""

import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from meshnode.remote.chain import Link
from meshnode.remote.git_runner import GitRunner

TIP = "refs/tip"  # where the host's ref was when we last saw it
DRAFT = "refs/draft"  # what is being pushed

_FILE = "bundle"
_AUTHOR = "meshnode <meshnode@invalid>"
_HEAD = b"ref: refs/heads/none\n"
_SHA1_CONFIG = b"[core]\nrepositoryformatversion = 0\nbare = true\n"
_SHA256_CONFIG = _SHA1_CONFIG.replace(b"0", b"1") + b"[extensions]\nobjectformat = sha256\n"
_MAX_LOOSE_OBJECTS = 300
_MAX_PACKS = 10


class DamagedError(Exception):
    """The repository lacks something, or git cannot read it."""


class GitStore:
    """Reads and writes links in `folder`. A link is a commit whose tree has one file."""

    def __init__(self, folder: Path, git: GitRunner) -> None:
        self._folder, self._git = folder, git

    def prepare(self) -> None:
        """Makes the repository if it is missing, and removes the locks of a git that was killed."""
        is_whole = (
            self._text("HEAD") == _HEAD
            and self._text("config") in (_SHA1_CONFIG, _SHA256_CONFIG)
            and all((self._folder / name).is_dir() for name in ("objects", "refs"))
        )
        if not is_whole:
            self.empty()
        for name in (f"{TIP}.lock", f"{DRAFT}.lock", DRAFT):
            (self._folder / name).unlink(missing_ok=True)
        for partial in self._folder.glob("objects/pack/tmp_*"):
            partial.unlink()

    def empty(self, *, other_hash: bool = False) -> None:
        """Starts anew. With `other_hash`, it changes from SHA-1 to SHA-256, or back."""
        is_sha256 = (self._text("config") == _SHA256_CONFIG) != other_hash
        for path in self._folder.iterdir():
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
        for name in ("objects", "refs"):
            (self._folder / name).mkdir()
        (self._folder / "config").write_bytes(_SHA256_CONFIG if is_sha256 else _SHA1_CONFIG)
        (self._folder / "HEAD").write_bytes(_HEAD)
        self._git.read_configuration()

    def is_sound(self) -> bool:
        """Checks every object, which is slow."""
        return self._git.run("fsck", "--no-dangling", "--no-progress").ok

    def tip(self, ref: str = TIP) -> str:
        """Returns the id that `ref` holds, or ""."""
        text = self._text(ref).decode(errors="replace").strip()
        return text if is_id(text) else ""

    def drop_tip(self) -> None:
        """Forgets the chain. `tidy` then frees its space."""
        (self._folder / TIP).unlink(missing_ok=True)

    def keep_draft(self) -> None:
        """Makes the draft the tip, once the host has taken it."""
        (self._folder / DRAFT).replace(self._folder / TIP)

    def links(self, tip: str, after: str) -> list[Link]:
        """Follows first parents from `tip` back to `after`, or to the start if it is not met."""
        if self._kind(tip) != "commit":
            return [Link(tip, 0)]
        walk = ("rev-list", "--first-parent", "--parents", "--reverse", "--ignore-missing", tip)
        rows = self._rows(*walk, f"^{after}") if is_id(after) else []
        if not rows or rows[0][1:2] != [after]:
            rows = self._rows(*walk)
        names = "".join(f"{row[0]}:{_FILE}\n" for row in rows).encode()
        files = self._rows("cat-file", "--batch-check", stdin=names)
        # Git says "missing" both of a commit without the file and of a file that it has lost.
        if any(file[1] == "missing" for file in files):
            self._output("rev-list", "--objects", "--quiet", tip)
        return [
            Link(row[0], int(file[2]) if file[1] == "blob" else 0)
            for row, file in zip(rows, files, strict=True)
        ]

    def bundles(self, links: Sequence[Link]) -> dict[str, bytes]:
        """Reads the bundles of links that each hold one."""
        names = "".join(f"{link.id}:{_FILE}\n" for link in links).encode()
        output, start, found = self._output("cat-file", "--batch", stdin=names), 0, {}
        for link in links:
            header = re.compile(rb"\w+ blob (\d+)\n").match(output, start)
            if not header:
                raise DamagedError
            start = header.end() + int(header[1]) + 1
            found[link.id] = output[header.end() : start - 1]
        return found

    def write_draft(self, bundles: Sequence[bytes], parent: str) -> str:
        """Writes a link for each bundle, and returns the last one's id.

        Only a commit can be a parent, so after anything else a new chain starts.
        """
        script = [f"reset {DRAFT}\n".encode()]
        if parent and self._kind(parent) == "commit":
            script.append(f"from {parent}\n".encode())
        for bundle in bundles:
            header = f"commit {DRAFT}\ncommitter {_AUTHOR} now\ndata 0\n"
            header += f"deleteall\nM 100644 inline {_FILE}\ndata {len(bundle)}\n"
            script += [header.encode(), bundle, b"\n"]
        options = ("--quiet", "--force", "--date-format=now", "--depth=0")
        self._output("fast-import", *options, stdin=b"".join(script))
        return self.tip(DRAFT)

    def tidy(self, *, was_replaced: bool) -> None:
        """Packs the chain and deletes the rest, if it `was_replaced` or has grown untidy."""
        objects = self._folder / "objects"
        if not was_replaced:
            loose = sum(len(os.listdir(each)) for each in objects.glob("[0-3]?")) * 4  # a sample
            if loose <= _MAX_LOOSE_OBJECTS and len([*objects.glob("pack/*.pack")]) <= _MAX_PACKS:
                return
        if not self.tip() or not (
            self._git.run("repack", "-a", "-d", "-q", "-n").ok
            and self._git.run("prune", "--expire=now").ok
        ):
            self.empty()

    def _kind(self, name: str) -> str:
        kind = self._rows("cat-file", "--batch-check", stdin=f"{name}\n".encode())[0][1]
        if kind == "missing":
            raise DamagedError
        return kind

    def _rows(self, *arguments: str, stdin: bytes = b"") -> list[list[str]]:
        return [row.split() for row in self._output(*arguments, stdin=stdin).decode().splitlines()]

    def _output(self, *arguments: str, stdin: bytes = b"") -> bytes:
        outcome = self._git.run(*arguments, stdin=stdin)
        if not outcome.ok:
            raise DamagedError
        return outcome.output

    def _text(self, name: str) -> bytes:
        with suppress(OSError):
            return (self._folder / name).read_bytes()
        return b""


def is_id(text: str) -> bool:
    """Returns whether `text` is the full id of a git object."""
    return bool(re.fullmatch(r"[0-9a-f]{40}|[0-9a-f]{64}", text))
