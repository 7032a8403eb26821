"""Reads a repository's commits as events that come out the same on every teammate's machine.

Only plumbing commands are used, with each option that a configuration could change spelled out.
An event has the author date, the subject line and the paths. A rebase or a cherry-pick keeps those.

A commit is *pushed* if a remote-tracking branch, such as `origin/main`, reaches it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

from meshnode.base import git, times
from meshnode.base.secrets import mask, mask_as_released
from meshnode.base.text import escape_undecoded
from meshnode.errors import InputError
from meshnode.log.events import MAX_PAYLOAD_BYTES, Event, encode_payload, new_event
from meshnode.memory.importers import partial_clone
from meshnode.memory.names import canonical
from meshnode.memory.occurrences import MAX_FILES, canonical_data
from meshnode.memory.vocabulary import Kind, OccurrenceType

KEPT_BACK_FACT = "git.kept back"  # set once an import has left out unpushed commits

_STEP_COMMITS = 2000
_MAX_SUBJECT_LENGTH = 1000

_Mask = Callable[[str], tuple[str, int]]

_GIT = ("--no-replace-objects", "-c", "core.attributesFile=/dev/null")
_DIFF_TREE = (
    *("diff-tree", "--stdin", "--always", "--root", "-r", "-z", "--name-status"),
    *("--find-renames=50%", "-l1000", "--ignore-submodules=none", "--no-ext-diff", "--no-textconv"),
    *("--format=@%at %s", "--encoding=UTF-8", "--no-notes", "--no-show-signature", "--no-color"),
)


@dataclass(frozen=True, slots=True)
class Repository:
    """A git repository, as far as an import needs to know it."""

    top: Path
    head: str  # the id of HEAD's commit; empty before the first one
    boundary: frozenset[str]  # a shallow clone's oldest commits, which seem to add every file

    @property
    def tips_fact(self) -> str:
        """The name of the fact that holds the commits imported up to.

        It depends on the boundary, since deepening a clone puts new commits behind those.
        """
        return "git.tips." + sha256(" ".join(sorted(self.boundary)).encode()).hexdigest()[:16]


@dataclass(frozen=True, slots=True)
class _GitCommit:
    at: int
    subject: str
    files: list[str] = field(default_factory=list)
    deleted: set[str] = field(default_factory=set)
    renamed_from: dict[str, str] = field(default_factory=dict)


def locate(folder: Path) -> Repository:
    """Finds the repository that has `folder`. Raises GitError if there is none."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give a folder in a git repository")
    try:
        shallow = git.run(folder, "rev-parse", "--git-path", "shallow")
    except git.GitError as error:
        raise git.GitError(f"{error}; give a folder in a git repository") from None
    # Outside a work tree the first option prints nothing, or the work tree's whole path.
    found = git.run(folder, "rev-parse", "--show-cdup").strip("\n")
    head = git.run(folder, "rev-list", "--ignore-missing", "--max-count=1", "HEAD", "--")
    boundary: list[str] = []
    with suppress(FileNotFoundError):
        boundary = (folder / shallow).read_text().split()
    return Repository(folder / found, head, frozenset(boundary))


def has_remote(repository: Repository) -> bool:
    """Whether the repository has anywhere to push to."""
    return bool(git.run(repository.top, "remote"))


def pushed_tips(repository: Repository) -> list[str]:
    """The newest pushed commits of HEAD and of each local branch."""
    local = ("--ignore-missing", "HEAD", "--branches")
    tips = _rev_list(repository, "--no-walk", *local)
    listed = _rev_list(repository, "--boundary", *local, "--not", "--remotes")
    pushed_parents = {commit[1:] for commit in listed if commit.startswith("-")}
    return sorted(set(tips) - set(listed) | pushed_parents)


def count_unpushed(repository: Repository, imported: Sequence[str]) -> int:
    """The number of HEAD's non-merge commits that are neither pushed nor imported."""
    options = ("--no-merges", "--ignore-missing", "HEAD", "--not", "--remotes")
    return len(_rev_list(repository, *options, *imported))


def _rev_list(repository: Repository, *options: str) -> list[str]:
    return git.run(repository.top, *_GIT, "rev-list", *options, "--").split()


def read_events(
    repository: Repository, tips: Sequence[str], imported: Sequence[str]
) -> Iterator[tuple[str, list[tuple[Event, Event]]]]:
    """Yields, in steps and oldest first, the non-merge commits of `tips` that are not `imported`.

    A step is the id of its last commit, whose ancestors have all come by then, and its commits.
    Each comes as our event and as the first release's, which differs if it leaves a secret in.
    """
    revisions = "".join([*(f"{tip}\n" for tip in tips), *(f"^{tip}\n" for tip in imported)])
    listing = (
        "rev-list",
        "--no-merges",
        "--date-order",
        "--reverse",
        "--ignore-missing",
        "--stdin",
    )
    found = git.run(repository.top, *_GIT, *listing, stdin=revisions).split()
    commits = [commit for commit in found if commit not in repository.boundary]
    remotes = partial_clone.promisor_remotes(repository.top) if commits else []
    for start in range(0, len(commits), _STEP_COMMITS):
        step = commits[start : start + _STEP_COMMITS]
        if remotes:
            partial_clone.complete(repository.top, remotes, step)
        output = git.run(repository.top, *_GIT, *_DIFF_TREE, stdin="\n".join([*step, ""]))
        pairs = zip(_changes(output, mask), _changes(output, mask_as_released), strict=True)
        yield step[-1], [(event := _event(a), event if a == b else _event(b)) for a, b in pairs]


def _changes(output: str, mask: _Mask) -> list[_GitCommit]:
    """Parses `@TIME SUBJECT`, then `STATUS PATH` or `R OLD NEW` for each file, all NUL-ended."""
    changes: list[_GitCommit] = []
    tokens = iter(output.split("\0"))
    for token in tokens:
        status = token.lstrip("\n")
        if status.startswith("@"):
            seconds, _, subject = status[1:].partition(" ")
            at = int(seconds) * times.SECOND if seconds.isdecimal() else 0
            subject = mask(escape_undecoded(subject))[0][:_MAX_SUBJECT_LENGTH]
            changes.append(_GitCommit(at if at <= times.LATEST else 0, subject))
        elif status:
            old = file_name(next(tokens), mask) if status.startswith("R") else ""
            if path := file_name(next(tokens), mask):
                changes[-1].files.append(path)
                if old:
                    changes[-1].renamed_from[path] = old
                if status == "D":
                    changes[-1].deleted.add(path)
    return changes


@lru_cache(4096)
def file_name(path: str, mask: _Mask = mask) -> str:
    """A git path as an entity's name. Empty if it cannot be one: blank, or past the limit."""
    try:
        return canonical(Kind.FILE, mask(escape_undecoded(path))[0])
    except InputError:
        return ""


def _event(change: _GitCommit) -> Event:
    """A commit's event. One that is past a limit keeps as many of its files as fit."""
    files = sorted(change.files)[:MAX_FILES]
    while True:
        data = {
            "message": change.subject,
            "files": files,
            "deleted": [file for file in files if file in change.deleted],
            "renames": [(change.renamed_from[f], f) for f in files if f in change.renamed_from],
            "omitted_files": len(change.files) - len(files) or None,
        }
        payload = encode_payload(canonical_data(OccurrenceType.COMMIT, data))
        if len(payload) <= MAX_PAYLOAD_BYTES:
            return new_event(OccurrenceType.COMMIT.value, change.at, payload)
        files = files[: len(files) // 2]
