"""Fetches, in two batches at most, what a partial clone lacks to say what some commits changed.

A clone made with `--filter` gets its trees and files from a remote when they are first read, which
git does commit by commit. An import needs every tree. It needs a file only to detect a rename, and
cannot do without, since a commit must give the same event in every clone.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from meshnode.base import git

_SUBMODULE_MODE = "160000"
# The command with which git itself fetches a missing object.
_FETCH = (
    *("-c", "fetch.negotiationAlgorithm=noop", "fetch", "--no-tags", "--no-write-fetch-head"),
    *("--no-auto-gc", "--recurse-submodules=no", "--filter=blob:none", "--stdin", "--"),
)


def promisor_remotes(top: Path) -> list[str]:
    """The remotes that have what this clone lacks. A full clone has none."""

    def setting(*arguments: str) -> list[str]:
        return git.run(top, "config", *arguments, statuses=(0, 1)).splitlines()

    flags = setting("--type=bool", "--get-regexp", r"^remote\..*\.promisor$")
    names = [each[7:-14] for each in flags if each.endswith(" true")]  # remote.NAME.promisor true
    return list(dict.fromkeys(names or setting("--get", "extensions.partialClone")))


def complete(top: Path, remotes: Sequence[str], commits: Sequence[str]) -> None:
    """Fetches the trees of these commits and their parents, and the files that may be renamed."""
    _fetch(top, remotes, _missing(top, commits, "--filter=blob:none"))
    if candidates := dict(_rename_candidates(top, commits)):
        _fetch(top, remotes, _missing(top, candidates) & set[str]().union(*candidates.values()))


def _missing(top: Path, commits: Collection[str], *options: str) -> set[str]:
    """The objects that the clone lacks, in the trees of these commits and of their parents."""
    listing = ("--objects", "--no-object-names", "--no-walk", "--missing=print", "--stdin")
    revisions = "".join(f"{commit}\n{commit}^@\n" for commit in commits)
    found = git.run(top, "--no-replace-objects", "rev-list", *options, *listing, stdin=revisions)
    return {line[1:] for line in found.split() if line.startswith("?")}


def _rename_candidates(top: Path, commits: Sequence[str]) -> Iterator[tuple[str, set[str]]]:
    """Yields each commit that may rename a file and change it, with the files it adds or deletes.

    A file that has only moved is recognised by its id.
    """
    options = ("--stdin", "-r", "--raw", "--no-abbrev", "--no-renames", "--diff-filter=AD")
    revisions = "".join(f"{commit}\n" for commit in commits)
    output = git.run(top, "--no-replace-objects", "diff-tree", *options, stdin=revisions)
    changes: dict[str, Counter[tuple[str, str]]] = {}  # added less deleted, by mode and id
    balance = Counter[tuple[str, str]]()
    for line in output.split("\n"):
        match line.partition("\t")[0].lstrip(":").split():
            case [commit]:
                balance = changes[commit] = Counter()
            case [_, mode, _, blob, "A"] if mode != _SUBMODULE_MODE:
                balance[mode, blob] += 1
            case [mode, _, blob, _, "D"] if mode != _SUBMODULE_MODE:
                balance[mode, blob] -= 1
    for commit, balance in changes.items():
        if +balance and -balance:
            yield commit, {blob for _, blob in balance}


def _fetch(top: Path, remotes: Sequence[str], objects: Collection[str]) -> None:
    """Fetches objects from the first remote that has them, or raises GitError."""
    for remote in remotes if objects else ():
        try:
            git.run(top, *_FETCH, remote, stdin="".join(f"{each}\n" for each in objects))
            return
        except git.GitError as error:
            if remote == remotes[-1]:
                raise git.GitError(
                    f"this partial clone cannot fetch its history ({error});"
                    " run `meshnode import-git` when its remote can be reached"
                ) from None
