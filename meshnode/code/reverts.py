"""The reverts in a work tree's history that still stand. They are read from git, and cached.

An imported commit has only its subject, and its event's id covers that. So the reason for a revert,
which is in the message's body, is read here and not from the log.
"""

from contextlib import suppress
from typing import NamedTuple

from meshnode.base import git
from meshnode.code.tree import GIT_OPTIONS, WorkTree, is_inside

_CACHE_VERSION = 1
_SHARE_BACK = 0.8  # of the lines that a revert undid; with these, the change has landed again
_MIN_LINE_LENGTH = 4


class Revert(NamedTuple):
    """A commit that undid another. Its texts have their secrets masked."""

    commit: str
    at: int  # its author date, in microseconds since 1970
    subjects: list[str]  # its subject line, as each release imports it
    undone: str  # the subject of what it undid
    reason: str  # empty if it gives none
    files: list[str]


def standing(tree: WorkTree) -> list[Revert]:
    """The reverts among HEAD's latest commits that no later message cancels, newest first."""

    def read() -> list[tuple[object, ...]] | None:
        from meshnode.code import revert_messages

        with suppress(git.GitError):
            return revert_messages.read(tree.top)
        return None

    if not tree.head:
        return []
    found = tree.remembered(read, "reverts", _CACHE_VERSION, tree.head, tree.is_shallow)
    return [Revert(*each) for each in found or ()]


def has_landed_again(tree: WorkTree, revert: Revert, file: str) -> bool:
    """Whether later commits have put back, under any message, what a revert undid in a file."""

    def compare() -> bool | None:
        with suppress(git.GitError):
            taken, given = _changed_lines(tree, file, f"{revert.commit}^", revert.commit)
            lost, gained = _changed_lines(tree, file, revert.commit, "HEAD")
            if not taken and not tree.is_committed(file):
                return False
            undone, redone = (taken, gained) if taken else (given, lost)
            return bool(undone) and len(undone & redone) >= _SHARE_BACK * len(undone)
        return None

    key = ("landed again", tree.head, revert.commit, file)
    return is_inside(file) and revert.commit != tree.head and bool(tree.remembered(compare, *key))


def _changed_lines(tree: WorkTree, file: str, old: str, new: str) -> tuple[set[str], set[str]]:
    """The lines that a file lost and those that it gained, without their indentation."""
    options = ("-p", "-U0", "--no-color", "--no-ext-diff", "--no-textconv")
    patch = git.run(tree.top, *GIT_OPTIONS, "diff-tree", *options, old, new, "--", file)
    lines = patch.partition("\n@@")[2].split("\n")
    lost, gained = (
        {text for e in lines if e[:1] == sign and len(text := e[1:].strip()) >= _MIN_LINE_LENGTH}
        for sign in "-+"
    )
    return lost - gained, gained - lost
