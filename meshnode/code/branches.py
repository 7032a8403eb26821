"""Tells whether the work of a note's branch has reached the reader's tree.

A *side branch* is any but the main line. Its work is known by its tip, if this clone has or once
had that, and otherwise by what the note's anchor recorded of it.
"""

from collections.abc import Callable
from typing import Literal

from meshnode.code import changes, subjects
from meshnode.code.stored_anchor import MAX_CHANGES, Anchor
from meshnode.code.tree import WorkTree

_MAX_VERSIONS = 24  # of one file, searched for what a note describes

Arrival = Literal["here", "apart", "unknown"]


def last_tip(tree: WorkTree, anchor: Anchor) -> str | None:
    """The tip of the note's branch, or once that is deleted, the last one that was seen here."""
    key = ("last tip", anchor.branch, anchor.base)
    tip = tree.head if tree.branch == anchor.branch else tree.tip(anchor.branch)
    kept: str | None = tree.recall(*key)
    if tip and tip != kept:
        tree.keep(tip, *key)
    return tip or kept


def describe(tree: WorkTree, anchor: Anchor) -> str:
    """Where a note was written, and whether that branch is gone."""
    if not anchor.branch:
        return f"commit {anchor.commit[:7]}"
    if not anchor.side or not tree.head or tree.tip(anchor.branch):
        return f"branch {anchor.branch}"
    was_here = anchor.tree == tree.key or last_tip(tree, anchor)
    return f"branch {anchor.branch} ({'since deleted' if was_here else 'deleted, or not fetched'})"


def arrival(tree: WorkTree, anchor: Anchor) -> Arrival:
    """Whether the work of a side branch is here, is apart from this tree, or cannot be found."""
    if tree.branch == anchor.branch or not tree.head:
        return "here"
    branch = (anchor.branch, anchor.base, anchor.commit)
    if tree.contains(tree.recall("arrived", *branch)):  # the name may be in use again by now
        return "here"
    tip = last_tip(tree, anchor)
    found: Arrival = tree.remembered(
        lambda: _arrival(tree, anchor, tip), "arrival", tree.head, tip, *branch
    )
    if found == "here":
        tree.keep(tree.head, "arrived", *branch)
    return found


def _arrival(tree: WorkTree, anchor: Anchor, tip: str | None) -> Arrival:
    if tip and _has_own_commits(tree, anchor, tip):
        if tree.contains(tip):
            return "here"
        fork = tree.fork_of(tip)
        work = changes_of(tree, fork, tip, tree.changed_since(fork, tip) or [])
    elif anchor.commit != anchor.base and tree.contains(anchor.commit):
        return "here"
    elif not (work := anchor.work):
        return "here" if tree.has_merged(anchor.branch, anchor.base) else "unknown"
    arrived = sum(ever(tree, anchor, each.file, each.is_in, "work", *each.added) for each in work)
    return "here" if work and 2 * arrived >= len(work) else "apart"


def _has_own_commits(tree: WorkTree, anchor: Anchor, tip: str) -> bool:
    """Whether a tip is past the start of the note's branch, and so no older branch's."""
    return tip != anchor.base and tree.descends(tip, anchor.base)


def changes_of(
    tree: WorkTree, start: str | None, end: str | None, files: list[str], limit: int = MAX_CHANGES
) -> tuple[changes.Change, ...]:
    """How the first of these files differ between two commits."""
    found = (
        changes.between(file, tree.read_at(start, file), tree.read_at(end, file))
        for file in files[:limit]
    )
    return tuple(filter(None, found))


def unarrived_files(tree: WorkTree, anchor: Anchor, subject: str) -> list[str]:
    """The files of a note's subject that its branch has changed, if none of that is here."""
    tip = last_tip(tree, anchor)

    def search() -> list[str]:
        if not tip or not _has_own_commits(tree, anchor, tip):
            return []
        fork = tree.fork_of(tip)
        files = [
            f for f in tree.changed_since(fork, tip) or () if subjects.covers(None, subject, f)
        ]
        work = changes_of(tree, fork, tip, files)
        is_here = any(ever(tree, anchor, e.file, e.is_in, "work", *e.added) for e in work)
        return files if work and not is_here else []

    files: list[str] = tree.remembered(search, "unarrived", tree.head, tip, anchor.base, subject)
    return files


def ever(
    tree: WorkTree, anchor: Anchor, file: str, holds: Callable[[bytes | None], bool], *key: str
) -> bool:
    """Whether `holds` for a committed version of a file, since the writer's branch began."""

    def search() -> bool:
        commits = tree.commits_of(file, anchor.base or anchor.commit)
        if len(commits) > _MAX_VERSIONS:  # a branch is mostly merged soon, or was just now
            commits = commits[: _MAX_VERSIONS // 3] + commits[-2 * _MAX_VERSIONS // 3 :]
        if tree.contains(anchor.base):
            commits = [*commits, anchor.base]
        return any(map(holds, tree.versions(commits, file)))

    return bool(tree.remembered(search, "ever", tree.head, file, anchor, *key))
