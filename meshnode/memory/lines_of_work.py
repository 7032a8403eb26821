"""Lines of work: where a test ran, and what that means for the reader's own work tree.

A *line of work* is a branch, or the changes that exist only in one work tree: uncommitted ones, and
commits that were never pushed. A failure or a pass stores its line as `data.work`.
"""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple

from meshnode.base import git
from meshnode.base.text import escape_undecoded
from meshnode.code.tree import WorkTree, is_inside

TRUNKS = frozenset({"main", "master", "trunk", "develop"})

# Where CI services name the branch. A pull request's own branch comes before the one it is for.
_CI_BRANCHES = (
    "GITHUB_HEAD_REF",
    "GITHUB_REF_NAME",
    "CI_MERGE_REQUEST_SOURCE_BRANCH_NAME",
    "CI_COMMIT_REF_NAME",
    "SYSTEM_PULLREQUEST_SOURCEBRANCH",
    "BUILD_SOURCEBRANCH",
    "TRAVIS_PULL_REQUEST_BRANCH",
    "TRAVIS_BRANCH",
    "BITBUCKET_BRANCH",
    "BUILDKITE_BRANCH",
    "CIRCLE_BRANCH",
    "DRONE_SOURCE_BRANCH",
    "CHANGE_BRANCH",
    "BRANCH_NAME",
    "GIT_BRANCH",
)


class Work(NamedTuple):
    """The line of work on which a test ran."""

    branch: str  # empty for a detached head
    commit: str
    dirty: bool  # whether code had uncommitted changes
    unpushed: bool  # whether the commit was on none of the repository's remotes
    tree: str  # tells work trees apart; empty for a CI job's, which does not last

    @property
    def is_private(self) -> bool:
        """Whether the code that ran existed in that work tree alone."""
        return self.dirty or self.unpushed

    def is_on_branch_of(self, other: "Work") -> bool:
        """Whether both are on one branch. Detached heads are so only in one tree."""
        return self.branch == other.branch and (bool(self.branch) or self.tree == other.tree)

    def is_in_place_of(self, other: "Work") -> bool:
        """Whether both are on one branch in one work tree."""
        return (self.branch, self.tree) == (other.branch, other.tree)


def parse_work(value: object) -> Work | None:
    """Reads `data.work`, which anyone may have written. None if it names no line."""
    match value:
        case {"branch": str(branch), "commit": str(commit)} if isinstance(value, dict):
            commit = commit if re.fullmatch(r"[0-9a-f]{7,64}", commit) else ""
            flags = (value.get("dirty") is True, value.get("unpushed") is True)
            return Work(branch[:200], commit, *flags, str(value.get("tree", "")))
    return None


class Checkout:
    """A work tree, asked where it stands. It runs git only when asked, and keeps the answers."""

    def __init__(self, tree: WorkTree) -> None:
        self._tree = tree
        self._answers: dict[tuple[str, ...], str | None] = {}

    @cached_property
    def place(self) -> Work | None:
        """Its branch, commit and identity, as if all were pushed. None if it has no commit."""
        if not (commit := self._tree.head):
            return None
        branch = escape_undecoded(self._tree.branch or "")
        given = next(filter(None, map(os.environ.get, _CI_BRANCHES)), "")
        given = escape_undecoded(given.removeprefix("refs/heads/").removeprefix("origin/"))
        if given and not branch:
            return Work(given, commit, False, False, "")
        top = self._tree.top
        identity = os.fsencode(f"{top}\0{top.stat().st_ino}")
        return Work(branch, commit, False, False, blake2b(identity, digest_size=6).hexdigest())

    def work(self, dirty: bool) -> Work | None:
        """The line of a run made now. What a CI job's build has changed is no one's own work."""
        if self.place is None or not self.place.tree:
            return self.place
        has_remote = self._git("for-each-ref", "--count=1", "refs/remotes")
        unpushed = has_remote and self._git("rev-list", "-n1", "HEAD", "--not", "--remotes", "--")
        return self.place._replace(dirty=dirty, unpushed=bool(unpushed))

    def descends(self, commit: str, ancestor: str) -> bool:
        """Whether `commit` is `ancestor` or comes after it. False if git lacks either."""
        if not commit or not ancestor:
            return False
        if commit == self._tree.head:
            return bool(self._tree.contains(ancestor))
        arguments = ("merge-base", "--is-ancestor", ancestor, commit)
        return commit == ancestor or self._git(*arguments) is not None

    def has_branch(self, branch: str) -> bool:
        """Whether a local or a fetched branch has this name."""
        refs = self._git("for-each-ref", "--format=%(refname)", "refs/heads", "refs/remotes") or ""
        return branch in re.findall(r"(?m)^refs/(?:heads|remotes/[^/]+)/(.*)", refs)

    def differs(self, commit: str, files: Sequence[str]) -> bool:
        """Whether any of these files is other than in that commit."""
        names = [name for name in files if is_inside(name)]
        untracked = ("--literal-pathspecs", "ls-files", "--others", "--", *names)
        changed = ("--literal-pathspecs", "diff", "--name-only", commit, "--", *names)
        return not (commit and names) or self._git(*changed) != "" or bool(self._git(*untracked))

    def digest(self, file: str) -> str:
        """A short hash of a text file, whatever its line ends. Empty if it cannot be read."""
        if (content := self._tree.read(file)) is None:
            return ""
        return blake2b(content.replace(b"\r\n", b"\n"), digest_size=6).hexdigest()

    def _git(self, *arguments: str) -> str | None:
        if arguments not in self._answers:
            self._answers[arguments] = None
            with suppress(git.GitError):
                self._answers[arguments] = git.run(self._tree.top, *arguments)
        return self._answers[arguments]
