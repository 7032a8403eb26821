"""Matches the log's commits with the reader's git history: which it lacks, and their hashes.

A commit's event has no commit id, so that it outlives a rebase. It is known by its author date,
and among the newest commits, where a script may have made several in a second, by its subject too.
"""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from meshnode.base.text import escape_undecoded
from meshnode.base.times import DAY, SECOND
from meshnode.code.tree import WorkTree
from meshnode.log import entries
from meshnode.memory.vocabulary import Pace
from meshnode.memory.weights import Observation

_MAX_COMMITS = 2000  # older ones are taken on trust
_MAX_HASHED = 50_000
_WITH_SUBJECTS = 64
_SUBJECT_LENGTH = 200


class History:
    """The history of a work tree, for one question. It asks git once for each HEAD."""

    def __init__(self, db: sqlite3.Connection, tree: WorkTree | None) -> None:
        self._db = db
        self._tree = tree
        self._lacked: dict[int, bool] = {}  # by position

    def lacks(self, seen: Observation) -> bool:
        """Whether an observation is of a commit that is known not to be in this history."""
        if seen.pace != Pace.COMMITS:
            return False
        if seen.position not in self._lacked:
            self._lacked[seen.position] = self._lacks(seen)
        return self._lacked[seen.position]

    def _lacks(self, seen: Observation) -> bool:
        second, fraction = divmod(seen.at, SECOND)
        if fraction or not self._commits:  # git's dates are whole seconds
            return False
        horizon, seconds, subjects = self._commits
        if second not in seconds:
            return second > horizon
        if str(second) not in subjects:
            return False
        entry = entries.at_positions(self._db, [seen.position])[seen.position]
        subject = _gist(json.loads(entry.payload or b"{}").get("message") or "")
        return subject not in subjects[str(second)] and "[masked" not in subject

    @cached_property
    def _commits(self) -> tuple[int, set[int], dict[str, list[str]]] | None:
        """The time before which nothing is known, the author dates, and the subjects by date."""
        tree = self._tree
        if tree is None or not tree.head:
            return None
        kept = tree.remembered(lambda: _read(tree), "history", tree.head, tree.is_shallow)
        return (kept[0], set(kept[1]), kept[2]) if kept else None


def git_hashes(
    tree: WorkTree | None, commits: Iterable[tuple[int, str]]
) -> dict[tuple[int, str], str]:
    """Git's hash for each commit, given by its time and message, that this clone has.

    HEAD's history goes before the other branches, which may have a copy from before a rebase.
    Where two commits fit alike, there is no hash.
    """
    from meshnode.base.secrets import mask

    hashes: dict[tuple[int, str], str] = {}
    missing = {(at, message) for at, message in commits if not at % SECOND}
    for tips in (["HEAD"], ["--branches", "--remotes", "--tags"]):
        if tree is None or not missing:
            break
        dates = {at for at, _ in missing}
        since = max(min(dates) - DAY, 0) // SECOND  # a committer's clock may be behind
        found = defaultdict(list)
        for id_, second, subject in tree.commits_since(since, _MAX_HASHED, *tips):
            if second * SECOND in dates:
                found[second * SECOND, _gist(mask(escape_undecoded(subject))[0])].append(id_)
        fitting = {(at, message): found[at, _gist(message)] for at, message in missing}
        hashes |= {commit: ids[0] for commit, ids in fitting.items() if len(ids) == 1}
        missing = {commit for commit, ids in fitting.items() if not ids}
    return hashes


def _read(tree: WorkTree) -> list[Any] | None:
    if not (commits := tree.newest_commits(_MAX_COMMITS)):
        return None
    is_whole = len(commits) < _MAX_COMMITS and not tree.is_shallow
    horizon = -1 if is_whole else min(committed for _, committed, _ in commits)
    subjects: dict[str, list[str]] = {str(at): [] for at, _, _ in commits[:_WITH_SUBJECTS]}
    for at, _, subject in commits:
        if str(at) in subjects:
            subjects[str(at)].append(_gist(escape_undecoded(subject)))
    return [horizon, [at for at, _, _ in commits], subjects]


def _gist(subject: str) -> str:
    return " ".join(subject.split())[:_SUBJECT_LENGTH]
