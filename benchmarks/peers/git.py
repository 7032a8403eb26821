"""git, with a file and a commit for each note, and a bare repository on the same disk.

The bare repository is fully packed, with a bitmap, as a well-kept server's is. Clones, pushes and
pulls speak the pack protocol over pipes (`file://`), with no hard links, network or encryption.
Nothing is signed, automatic housekeeping is off, and the rest is git's default, which does not
flush a new commit to disk. The reader pulls the moment that the push ends, which no poll could do.
"""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shutil import copytree

from benchmarks.cache import cached, digest
from benchmarks.notes import Note, Share, notes
from benchmarks.timing import scratch, seconds

_CONFIG = """
[user]
    name = Benchmark
    email = benchmark@example.invalid
[init]
    defaultBranch = main
[gc]
    auto = 0
[maintenance]
    auto = false
[receive]
    autogc = false
"""


def _git(top: Path, *arguments: object, stdin: str = "") -> None:
    """`top` holds the settings, which so reach the far end of a push too."""
    if not (config := top / "gitconfig").exists():
        config.write_text(_CONFIG)
    environment = os.environ | {"GIT_CONFIG_GLOBAL": str(config), "GIT_CONFIG_NOSYSTEM": "1"}
    command = ["git", *map(str, arguments)]
    subprocess.run(command, cwd=top, env=environment, input=stdin.encode(), check=True)


def origin(count: int) -> Path:
    """A bare repository of `count` notes. It is cached, so it must not be changed."""
    stream = "".join(
        f"commit refs/heads/main\ncommitter Benchmark <benchmark@example.invalid> {at} +0000\n"
        f"data 4\nNote\nM 100644 inline {note.path}\ndata {len(str(note))}\n{note}\n"
        for at, note in enumerate(notes(count), 1_750_000_000)
    )

    def build(top: Path) -> None:
        _git(top, "init", "--quiet", "--bare", "origin")
        _git(top, "-C", "origin", "fast-import", "--quiet", stdin=stream)
        _git(top, "-C", "origin", "repack", "-adfq", "--write-bitmap-index")

    return cached(f"git-{count}", digest(stream, Path(__file__).read_text()), build) / "origin"


def clone(source: Path, last: Note) -> float:
    with scratch() as top:
        elapsed = seconds(lambda: _git(top, "clone", "--quiet", source.as_uri(), "clone"))
        assert (top / "clone" / last.path).read_text() == str(last)
        return elapsed


@contextmanager
def sharing(count: int) -> Iterator[Share]:
    def share(note: Note) -> float:
        started = time.monotonic()
        note.write(top / "a")
        _git(top, "-C", "a", "add", note.path)
        _git(top, "-C", "a", "commit", "--quiet", "--message", "Note")
        _git(top, "-C", "a", "push", "--quiet")
        _git(top, "-C", "b", "pull", "--quiet", "--ff-only")
        assert (top / "b" / note.path).read_text() == str(note)
        return time.monotonic() - started

    with scratch() as top:
        bare = copytree(origin(count), top / "origin")
        for name in "ab":
            _git(top, "clone", "--quiet", bare.as_uri(), name)
        yield share
