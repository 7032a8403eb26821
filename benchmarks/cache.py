"""Keeps what takes minutes to prepare in `~/.cache/meshnode-bench`, which is safe to delete."""

import os
import sys
import tempfile
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from shutil import rmtree


def digest(*parts: object) -> str:
    return sha256(repr(parts).encode()).hexdigest()[:16]


def cached(name: str, key: str, build: Callable[[Path], None]) -> Path:
    """The folder that `build` filled. It replaces those of the same name with another key."""
    top = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "meshnode-bench"
    folder = top / f"{name}-{key}"
    if not folder.exists():
        print(f"Preparing {folder}", file=sys.stderr)
        top.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=top) as drafts:
            (draft := Path(drafts, name)).mkdir()
            build(draft)
            for stale in top.glob(f"{name}-*"):
                rmtree(stale)
            draft.rename(folder)
    return folder
