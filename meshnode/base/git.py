"""Runs git, and finds repositories. In its output, a byte that is not UTF-8 is a lone surrogate."""

import os
from contextlib import suppress
from pathlib import Path

from meshnode.base import system
from meshnode.base.text import one_line
from meshnode.errors import MeshnodeError

NODE_FOLDER = "meshnode"  # in the common directory

# Git sets these for its hooks. Inherited, they would win over the folder that the caller names.
_LOCATIONS = ("GIT_DIR", "GIT_WORK_TREE", "GIT_COMMON_DIR", "GIT_INDEX_FILE", "GIT_PREFIX")
_PINNED = {"LC_ALL": "C", "GIT_OPTIONAL_LOCKS": "0", "GIT_TERMINAL_PROMPT": "0"}


class GitError(MeshnodeError):
    """Git is missing, or refused the command."""


def run(
    folder: Path,
    *args: str,
    stdin: str = "",
    statuses: tuple[int, ...] = (0,),
    may_fetch: bool = False,
) -> str:
    """Returns what `git *args` prints in `folder`, without its last line end.

    It raises GitError unless the exit status is one of `statuses`. In a partial clone, an object
    that is missing is an error too, unless it `may_fetch` that from the clone's remote.
    """
    import subprocess

    inherited = {name: value for name, value in os.environ.items() if name not in _LOCATIONS}
    try:
        result = subprocess.run(
            ["git", "-C", folder, *args],
            input=os.fsencode(stdin),
            capture_output=True,
            env=inherited | _PINNED | ({} if may_fetch else {"GIT_NO_LAZY_FETCH": "1"}),
        )
    except OSError as error:
        raise GitError(f"cannot run git: {error.strerror}; check that it is installed") from None
    if result.returncode not in statuses:
        raise GitError(f"git failed in {one_line(str(folder))}: {_reason(result.stderr)}")
    return result.stdout.decode(errors="surrogateescape").removesuffix("\n")


def _reason(stderr: bytes) -> str:
    lines = stderr.decode(errors="replace").splitlines()
    fatal = [line.removeprefix("fatal: ") for line in lines if line.startswith("fatal: ")]
    return one_line((fatal or lines or ["it gave no reason"])[0])


def ignored(top: Path, paths: list[str]) -> set[str]:
    """Returns those of these paths that git ignores. They need not exist."""
    listed = run(top, "check-ignore", "-z", "--stdin", stdin="\0".join(paths), statuses=(0, 1))
    return {*listed.split("\0")} - {""}


def common_directory(folder: Path) -> Path | None:
    """Returns the git directory that all worktrees share, or None outside a repository."""
    known = _known_repository(folder)
    return known[1] if known else _located(folder, "--git-common-dir")


def toplevel(folder: Path) -> Path | None:
    """Returns the top folder of the work tree, or None outside one."""
    known = _known_repository(folder)
    if known and not folder.resolve().is_relative_to(known[1]):
        return known[0]
    return _located(folder, "--show-toplevel")


def nearest_top(path: Path) -> Path | None:
    """Returns the nearest folder at or above `path` that has a `.git`. It does not run git."""
    return next((top for top in (path, *path.parents) if os.path.lexists(top / ".git")), None)


def named_common_directory(top: Path) -> Path:
    """Returns the common directory that a work tree's `.git` leads to. It does not run git."""
    common = top / ".git"
    with suppress(OSError, ValueError):  # it is a file in a linked worktree or a submodule
        common = top / common.read_text().removeprefix("gitdir: ").rstrip("\n")
        common /= (common / "commondir").read_text().rstrip("\n")
    return Path(os.path.realpath(common))


def superproject(top: Path) -> Path | None:
    """Returns the top of the work tree that has `top` as a submodule. It does not run git."""
    if top == top.parent or not (outer := nearest_top(top.parent)):
        return None
    with suppress(OSError, ValueError):
        for line in (outer / ".gitmodules").read_text().splitlines():
            key, _, value = line.partition("=")
            if key.strip() == "path" and outer / value.strip().strip('"') == top:
                return outer
    return None


def _located(folder: Path, option: str) -> Path | None:
    with suppress(GitError):
        if answer := run(folder, "rev-parse", option):
            return (folder / answer).resolve()
    return None


def _known_repository(folder: Path) -> tuple[Path, Path] | None:
    """The top and the common directory of a plain work tree, if we keep a node there.

    Git chose that place when the node was made. Asking again would double the time of a hook.
    """
    with suppress(OSError, ValueError):
        folder = folder.resolve()
        for top in (folder, *folder.parents):
            if os.path.lexists(top / ".git"):
                common = named_common_directory(top)
                return (top, common) if system.is_own(common / NODE_FOLDER / "log.db") else None
            if top.name != ".git" and os.path.lexists(top / "HEAD"):  # it may be a bare repository
                break
    return None
