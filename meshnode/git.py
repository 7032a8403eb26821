"""Runs git. Its output is text in which a byte that is not UTF-8 stands as a lone surrogate."""

import os
from pathlib import Path

from meshnode.errors import MeshnodeError
from meshnode.text import one_line

# Git sets these for its hooks. Inherited, they would win over the folder that the caller names.
_LOCATIONS = ("GIT_DIR", "GIT_WORK_TREE", "GIT_COMMON_DIR", "GIT_INDEX_FILE", "GIT_PREFIX")
_PINNED = {"LC_ALL": "C", "GIT_OPTIONAL_LOCKS": "0", "GIT_TERMINAL_PROMPT": "0"}


class GitError(MeshnodeError):
    """Git is missing, or refused the command."""


def run(folder: Path, *args: str, stdin: str = "") -> str:
    """Returns what `git *args` prints in `folder`, without its last line end."""
    import subprocess

    inherited = {name: value for name, value in os.environ.items() if name not in _LOCATIONS}
    try:
        result = subprocess.run(
            ["git", "-C", folder, *args],
            input=os.fsencode(stdin),
            capture_output=True,
            env=inherited | _PINNED,
        )
    except OSError as error:
        raise GitError(f"cannot run git: {error.strerror}; check that it is installed") from None
    if result.returncode != 0:
        raise GitError(f"git failed in {one_line(str(folder))}: {_reason(result.stderr)}")
    return result.stdout.decode(errors="surrogateescape").removesuffix("\n")


def _reason(stderr: bytes) -> str:
    lines = stderr.decode(errors="replace").splitlines()
    fatal = [line.removeprefix("fatal: ") for line in lines if line.startswith("fatal: ")]
    return one_line((fatal or lines or ["it gave no reason"])[0])
