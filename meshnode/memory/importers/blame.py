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
from meshnode.memory.outcomes import is_document, is_spared

# What test runs leave behind. An untracked file of these types is not taken for a change.
_OUTPUTS = frozenset({"", ".gz", ".html", ".json", ".jsonl", ".log", ".out", ".txt", ".xml"})
_TEST_FILE = re.compile(r"(?:^|/)(?:test_[^/]*|[^/]*(?:_test|_spec|\.test|\.spec|Tests?)\.\w+)$")
_NAMES = ("--name-only", "-z", "--find-renames", "--no-relative", "--ignore-submodules=dirty")


class NoChangesError(Exception):
    """No file can be blamed. The message says why."""


def is_dirty(top: Path, reports: Collection[Path]) -> bool:
    """Whether code in the work tree has uncommitted changes. Documents and reports are no code."""
    with suppress(git.GitError):
        return not all(map(is_document, _changes(top.resolve(), "HEAD", reports)))
    return False


def changed_files(top: Path | None, since: str | None, reports: Collection[Path]) -> list[str]:
    """The files that differ from the commit `since`, in the work tree `top`.

    Without `since`, those with uncommitted changes, and if none is code, those of the last commit.
    The test reports themselves are left out.
    """
    repository = None
    with suppress(git.GitError):
        repository = git_history.locate(top) if top else None
    if repository is None:
        raise NoChangesError("git finds no repository here")
    top, head = repository.top.resolve(), repository.head
    base = _fork_point(top, since, head) if since else head or _empty_tree(top)
    paths = _changes(top, base, reports)
    if not paths and since:
        raise NoChangesError(f"nothing has changed since {describe(since)}")
    if not paths and head in repository.boundary:
        raise NoChangesError("this shallow clone lacks the commit before HEAD; fetch a depth of 2")
    if head and not since and head not in repository.boundary and all(map(is_document, paths)):
        parent = _commit(top, f"{head}^") or _empty_tree(top)
        paths += _paths(top, "diff", *_NAMES, parent, head, "--")
    if names := sorted(set(filter(None, map(git_history.file_name, paths)))):
        return names
    raise NoChangesError("neither the work tree nor the last commit changes a file")


def _changes(top: Path, base: str, reports: Collection[Path]) -> list[str]:
    ignored = {report.resolve() for report in reports}
    paths = _paths(top, "diff", *_NAMES, base, "--") + _new_sources(top)
    return [path for path in paths if top / path not in ignored]


def named(
    changed: Sequence[str], test: str, error: str, traces: Sequence[Sequence[str]]
) -> list[str]:
    """The changed files that a failure points to: by its error, its stack trace or its name.

    A test's own file is in every trace, so it is singled out only if it does not parse.
    """
    code = [file for file in changed if not is_spared(file, f"{test} {error}")]
    in_error = among(code, re.findall(r"[\w./\\-]+", error))
    if in_error and re.search("SyntaxError|IndentationError|TabError", error):
        return among(code, re.findall(r'File "(.*?)"', error)) or in_error
    in_trace = among(code, [path for trace in traces for path in trace])
    if re.search("NameError|UnboundLocalError", error):  # the fault is where it is raised
        in_trace = among(code, [trace[-1] for trace in traces if trace]) or in_trace
    words = f" {_words(f'{test} {error}')} "
    by_name = [file for file in code if f" {_words(PurePosixPath(file).stem)} " in words]
    if len(code) > MAX_PAIRED_FILES:
        return list(dict.fromkeys(in_error + in_trace + by_name))[:MAX_PAIRED_FILES]
    for files in (in_error, in_trace, by_name):
        if not all(map(is_test_file, files)):
            return files
    return []


def unnamed(changed: Sequence[str]) -> list[str]:
    """The files to blame when a failure points to none: all the code, unless that is very much."""
    code = [file for file in changed if not is_document(file)]
    return code if len(code) <= MAX_PAIRED_FILES else []


def is_test_file(file: str) -> bool:
    """Whether a file is named as files of tests usually are."""
    return _TEST_FILE.search(file) is not None


def among(files: Sequence[str], paths: Sequence[str]) -> list[str]:
    """The files that these paths may mean. A path may be absolute, or lack its first folders."""
    ends = {"/" + path.replace("\\", "/").removeprefix("./").strip("/.") for path in paths}
    return [f for f in files if any(e.endswith(f"/{f}") or f"/{f}".endswith(e) for e in ends)]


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
    """The paths that git lists. For one `diff`, a partial clone fetches in batches."""
    return git.run(top, *arguments, may_fetch=True).split("\0")[:-1]
