"""Asks git which files have changed, and so may be the cause of a failure."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from meshnode.base import git
from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.memory.importers import git_history
from meshnode.memory.occurrences import MAX_PAIRED_FILES

# What test runs leave behind. An untracked file of these types is not taken for a change.
_OUTPUTS = frozenset({"", ".gz", ".html", ".json", ".jsonl", ".log", ".out", ".txt", ".xml"})
_NAMES = ("--name-only", "-z", "--find-renames", "--no-relative", "--ignore-submodules=dirty")


class NoChangesError(Exception):
    """No file can be blamed. The message says why."""


def changed_files(top: Path | None, since: str | None, reports: Collection[Path]) -> list[str]:
    """The files that differ from the commit `since`, in the work tree `top`.

    Without `since`, those with uncommitted changes, or else those of the last commit. The test
    reports themselves are left out.
    """
    repository = None
    with suppress(git.GitError):
        repository = git_history.locate(top) if top else None
    if repository is None:
        raise NoChangesError("git finds no repository here")
    top, head = repository.top.resolve(), repository.head
    base = _fork_point(top, since, head) if since else head or _empty_tree(top)
    paths = _paths(top, "diff", *_NAMES, base, "--") + _new_sources(top)
    ignored = {report.resolve() for report in reports}
    paths = [path for path in paths if top / path not in ignored]
    if not paths and since:
        raise NoChangesError(f"nothing has changed since {describe(since)}")
    if not paths and head in repository.boundary:
        raise NoChangesError("this shallow clone lacks the commit before HEAD; fetch a depth of 2")
    if not paths and head:
        parent = _commit(top, f"{head}^") or _empty_tree(top)
        paths = _paths(top, "diff", *_NAMES, parent, head, "--")
    if names := sorted(set(filter(None, map(git_history.file_name, paths)))):
        return names
    raise NoChangesError("neither the work tree nor the last commit changes a file")


def suspects(changed: Sequence[str], failure: str) -> list[str]:
    """The changed files to blame for a failure: all, or of very many those that it names."""
    if len(changed) <= MAX_PAIRED_FILES:
        return list(changed)
    words = f" {_words(failure)} "
    by_path = [file for file in changed if file in failure]
    by_name = [file for file in changed if f" {_words(PurePosixPath(file).stem)} " in words]
    return list(dict.fromkeys(by_path + by_name))[:MAX_PAIRED_FILES]


def _words(text: str) -> str:
    return " ".join(re.findall(r"[A-Z]?[^\W_A-Z]+|[A-Z]+(?![a-z])", text)).lower()


def _fork_point(top: Path, since: str, head: str) -> str:
    """Where HEAD left `since`, so that what that branch has gained is not taken for our change."""
    commit = _commit(top, since)
    if not commit:
        raise InputError(f"git knows no commit {describe(since)} here; check the name, or fetch it")
    with suppress(git.GitError):  # a shallow clone may not reach back to it
        return git.run(top, "merge-base", commit, head)
    return commit


def _commit(top: Path, name: str) -> str:
    with suppress(git.GitError):
        return git.run(top, "rev-parse", "--verify", "--end-of-options", f"{name}^{{commit}}")
    return ""


def _empty_tree(top: Path) -> str:
    return git.run(top, "hash-object", "-t", "tree", "--stdin")


def _new_sources(top: Path) -> list[str]:
    """The untracked files of a type that the repository already tracks."""
    untracked = _paths(top, "ls-files", "-z", "--others", "--exclude-standard")
    tracked = _paths(top, "ls-files", "-z") if untracked else []
    types = {PurePosixPath(path).suffix for path in tracked} - _OUTPUTS
    return [path for path in untracked if PurePosixPath(path).suffix in types]


def _paths(top: Path, *arguments: str) -> list[str]:
    return git.run(top, *arguments).split("\0")[:-1]
