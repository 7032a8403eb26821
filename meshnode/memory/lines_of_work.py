"""Lines of work: where a test ran, and what that means for the reader's own work tree.

A *line of work* is a branch, or the changes that exist only in one work tree: uncommitted ones, and
commits that were never pushed. A failure or a pass stores its line as `data.work`.
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from meshnode.base import git
from meshnode.base.hashes import blake2b
from meshnode.base.text import escape_undecoded
from meshnode.base.times import SECOND
from meshnode.code.tree import GIT_OPTIONS, WorkTree, is_inside

TRUNKS = frozenset({"main", "master", "trunk", "develop"})

_MAX_COMMITS = 8  # in which uncommitted work is looked for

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


def _branch_of(ref: str) -> str:
    return escape_undecoded(re.sub(r"^refs/(?:heads|remotes/[^/]+)/", "", ref))


def _digest(content: bytes | None) -> str:
    if content is None:
        return ""
    return blake2b(content.replace(b"\r\n", b"\n"), digest_size=6).hexdigest()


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
        unshared = ("rev-list", "-n1", "HEAD", "--not", "--remotes", "--")
        unpushed = self._has_remote and self._git(*unshared)
        return self.place._replace(dirty=dirty, unpushed=bool(unpushed))

    def descends(self, commit: str, ancestor: str) -> bool:
        """Whether `commit` is `ancestor` or comes after it. False if git lacks either."""
        if not commit or not ancestor:
            return False
        if commit == self._tree.head:
            return bool(self._tree.contains(ancestor))
        arguments = ("merge-base", "--is-ancestor", ancestor, commit)
        return commit == ancestor or self._git(*arguments) is not None

    def contains(self, work: Work) -> bool:
        """Whether this tree's history has a run's commit, or a rebased copy of it.

        A shallow clone may be unable to tell, and then goes by the branch.
        """
        if (is_ancestor := self._tree.contains(work.commit)) is None:
            return bool(self.place and work.is_on_branch_of(self.place) and not work.unpushed)

        def is_copied() -> bool | None:
            marked = self._git("cherry", "HEAD", work.commit, f"{work.commit}^")
            return None if marked is None else marked.startswith("-")

        key = ("copied", self._tree.head, work.commit)
        return is_ancestor or bool(self._tree.remembered(is_copied, *key))

    def holds(self, contents: Mapping[str, object]) -> bool:
        """Whether the files have these digests now. False if there are none."""
        return bool(contents) and all(self.digest(file) == each for file, each in contents.items())

    def has(self, work: Work, contents: Mapping[str, object]) -> bool:
        """Whether this tree has the code of a run, as it was or with later edits."""
        if not work.dirty:
            return self.contains(work) or self.holds(contents)
        # Files that the uncommitted work had left alone are no sign of it.
        is_changed = any(self._digest_at(work.commit, f) != each for f, each in contents.items())
        return (is_changed and self.holds(contents)) or self._is_editing(work, contents)

    def committed(self, work: Work, contents: Mapping[str, object]) -> Work:
        """A run's line, moved to the commit that has since taken its uncommitted files, if any."""
        files = [file for file in contents if is_inside(file)]
        if not (work.dirty and work.commit and files):
            return work
        after = ("rev-list", "--reverse", "--ancestry-path", f"^{work.commit}", "HEAD")
        commits = (self._git(*after, "--branches", "--remotes", "--", *files) or "").split()
        for commit in commits[:_MAX_COMMITS]:
            if all(self._digest_at(commit, file) == contents[file] for file in files):
                return work._replace(commit=commit, dirty=False, unpushed=True)
        if commits and self._is_own(work) and not self._is_editing(work, contents):
            # They were edited again first, or thrown away: then no commit of them is this user's.
            author = f"--author=<{self._git('config', 'user.email') or ''}>"
            if own := (self._git(*after, "--fixed-strings", author, "--", *files) or "").split():
                return work._replace(commit=own[0], dirty=False, unpushed=True)
        return work

    def published(self, work: Work) -> Work:
        """A line with the branch that has its commit by now, and whether that has been pushed."""
        if work.dirty or not (refs := self._refs_with(work.commit)):
            return work
        names = sorted(map(_branch_of, refs), key=lambda n: (n != work.branch, n not in TRUNKS))
        is_pushed = any(ref.startswith("refs/remotes/") for ref in refs) or not self._has_remote
        return work._replace(branch=names[0], unpushed=work.unpushed and not is_pushed)

    def can_reach(self, work: Work, at: int) -> bool:
        """Whether the code that ran at time `at` may still be had, as far as this clone knows."""
        if work.dirty:
            return not self._is_own(work) and bool(self._tips(work.branch, "heads", "remotes"))
        if (refs := self._refs_with(work.commit)) is not None:
            return bool(refs)
        if work.unpushed:
            return bool(self._tips(work.branch, "heads", "remotes"))
        # The commit is not fetched. A branch that has moved on without it is another of that name.
        tips = self._tips(work.branch, "remotes" if self._has_remote else "heads")
        return any(committed_at <= at for committed_at in tips)

    def digest(self, file: str) -> str:
        """A short hash of a text file, whatever its line ends. Empty if it cannot be read."""
        return _digest(self._tree.read(file))

    def _digest_at(self, commit: str, file: str) -> object:
        tree = self._tree
        return tree.remembered(lambda: _digest(tree.read_at(commit, file)), "digest", commit, file)

    def _is_own(self, work: Work) -> bool:
        return self.place is not None and work.is_in_place_of(self.place)

    def _is_editing(self, work: Work, contents: Mapping[str, object]) -> bool:
        """Whether a run was made here, and its files have uncommitted changes."""
        if not self._is_own(work) or not self.contains(work):
            return False
        edited = self._tree.edited
        return any(file in edited for file in contents) if contents else bool(edited)

    @property
    def _has_remote(self) -> bool:
        return bool(self._git("for-each-ref", "--count=1", "refs/remotes"))

    def _refs_with(self, commit: str) -> list[str] | None:
        """The local and fetched branches that have a commit. None if this clone lacks it."""
        options = ("--format=%(refname)", f"--contains={commit}", "refs/heads", "refs/remotes")
        if not commit or (refs := self._git("for-each-ref", *options)) is None:
            return None
        return [ref for ref in refs.splitlines() if _branch_of(ref) != "HEAD"]

    def _tips(self, branch: str, *folders: str) -> list[int]:
        """When each branch of this name, in these folders of references, was last committed to."""
        options = ("--format=%(committerdate:unix) %(refname)", *(f"refs/{f}" for f in folders))
        tips = re.findall(r"(?m)^(\d+) (.*)", self._git("for-each-ref", *options) or "")
        return [int(seconds) * SECOND for seconds, ref in tips if _branch_of(ref) == branch]

    def _git(self, *arguments: str) -> str | None:
        if arguments not in self._answers:
            self._answers[arguments] = None
            with suppress(git.GitError):
                self._answers[arguments] = git.run(self._tree.top, *GIT_OPTIONS, *arguments)
        return self._answers[arguments]
