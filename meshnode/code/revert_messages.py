"""Tells from commit messages which changes were reverted, why, and which came back."""

import re
from pathlib import Path
from typing import NamedTuple

from meshnode.base import git, secrets, times
from meshnode.base.text import clip, escape_undecoded
from meshnode.code.tree import GIT_OPTIONS

MAX_COMMITS = 2000
MAX_REVERTS = 200
MAX_FILES = 20  # a revert of more is a sweep, and says little about any one of them

_MAX_LENGTH = 1000  # of a subject or a reason
_MAX_BODY_LENGTH = 10_000
_MAX_NESTING = 8

_GIT = ("--no-replace-objects", *GIT_OPTIONS)
_PULL_NUMBERS = r"(?:\s\([#!]\d+\))+$"
_REVERT = (
    r"(?i)(?:\[[\w. -]+\] |\w+(?:\([^)]*\))?: )?revert:? [\"“'](.+)[\"”'](?:\W.*)?$"
    r"|revert(?:\([^)]*\))?!?: (.+)|revert \"(.+)"
)
_REAPPLY = r"(?i)(?:re-?(?:appl(?:y|ies)|land|add|introduce|do)|add back)\b:? *(?:\"(.+)\".*|(.*))"
_OF_COMMIT = r"(?im)^This reverts commit\s+([0-9a-f]{7,64})\b"
_OF_PULL = r"(?im)^Reverts (?:[\w.-]+/[\w./-]+)?[#!](\d+)\b"
_SQUASHED = r"(?m)^\* Revert\b"
_BOILERPLATE = (
    r"(?im)^This reverts (?:commit\s+[0-9a-f]{7,64}|merge request !\d+)"
    r"(?:,\s+reversing\s+changes\s+made\s+to\s+[0-9a-f]+)?(?:,? and .*|[.,])?"
    r"|^Reverts (?:[\w.-]+/[\w./-]+)?[#!]\d+[.,:]?|^(?:\* )?Revert \".*|^\(cherry picked .*"
    r"|^(?:[\w-]+-(?:by|id|on|to)|refs?|bug):.*|^(?:fix(?:es)?|closes):? #\d+\.?$|^#.*|^-{3,}$"
    r"|^(?:Original change's description|Original commit message|Conflicts):(?s:.*)"
    r"|<!--(?s:.*?)(?:-->|\Z)|^>.*|^[-*] \[[ x]\].*|^Reason(?: for revert)?:"
)


class _Commit(NamedTuple):
    id: str
    parents: list[str]
    at: int
    subject: str
    body: str


class _Change(NamedTuple):
    """A change, and how a commit leaves it."""

    subject: str
    is_undone: bool

    @property
    def key(self) -> str:
        return self.subject.casefold().rstrip(".")


def read(top: Path) -> list[tuple[object, ...]]:
    """The fields of each `Revert` that stands at HEAD, newest first. Raises GitError."""
    commits = _log(top)
    standing = _standing(commits)[:MAX_REVERTS]
    files = _files(top, [commit.id for commit, _ in standing])
    # A pull request's description is in the commit that merges it, if anywhere.
    merges = {each.parents[1]: each.body for each in commits if len(each.parents) == 2}
    found: list[tuple[object, ...]] = []
    for commit, change in standing:
        if 0 < len(files.get(commit.id, ())) <= MAX_FILES:
            masks = (secrets.mask, secrets.mask_as_released)
            subjects = [mask(commit.subject)[0][:_MAX_LENGTH].strip() for mask in masks]
            reason = _reason(commit.body) or _reason(merges.get(commit.id, ""))
            said = (_masked(change.subject), _masked(reason or _own_words(commit, change)))
            found.append((commit.id, commit.at, subjects, *said, files[commit.id]))
    return found


def _log(top: Path) -> list[_Commit]:
    """HEAD's latest commits, newest first."""
    options = (f"--max-count={MAX_COMMITS}", "--format=%x00%H %at %P%x00%s%x00%b")
    output = git.run(top, *_GIT, "rev-list", *options, "--encoding=UTF-8", "HEAD", "--")
    fields = escape_undecoded(output).split("\0")[1:]
    commits: list[_Commit] = []
    for head, subject, rest in zip(fields[::3], fields[1::3], fields[2::3], strict=False):
        id_, seconds, *parents = head.split(" ")
        at = int(seconds) * times.SECOND if seconds.isdecimal() else 0
        body = rest.rpartition("\ncommit ")[0] if len(commits) < len(fields) // 3 - 1 else rest
        body = body[:_MAX_BODY_LENGTH].replace("\r", "")
        commits.append(_Commit(id_, parents, at, subject[:_MAX_BODY_LENGTH], body))
    return commits


def _standing(commits: list[_Commit]) -> list[tuple[_Commit, _Change]]:
    """The commits that are the last to undo a change, newest first."""
    earlier: dict[str, _Change] = {}  # by the start of a commit's id, and by `#` and a number
    undone: dict[str, tuple[_Commit, _Change]] = {}
    for commit in reversed(commits):
        change = _change(commit, earlier)
        numbers = re.findall(r"(?:^Merge pull request |\()(#\d+)(?: from |\)$)", commit.subject)
        earlier |= dict.fromkeys([commit.id[:7], *numbers], change)
        if len(commit.parents) > 1:
            continue
        undone.pop(change.key, None)
        if change.is_undone:
            undone[change.key] = (commit, change)
        elif re.match(_REAPPLY, commit.subject):
            for name in re.findall(r"#\d+|\b[0-9a-f]{7}", f"{commit.subject} {commit.body}"):
                undone.pop(earlier.get(name, change).key, None)
    return list(reversed(undone.values()))


def _change(commit: _Commit, earlier: dict[str, _Change]) -> _Change:
    """The change that a commit makes or undoes. A merged pull request goes by its title."""
    if commit.subject.startswith("Merge pull request ") and commit.body.strip():
        return _unwrapped(commit.body.strip().partition("\n")[0])
    own = _unwrapped(commit.subject)
    if "everts" not in commit.body:
        return own
    is_called_revert = re.match(_REVERT, commit.subject)
    # A squashed branch lists its own reverts, which the history never had.
    if not is_called_revert and re.search(_SQUASHED, commit.body):
        return own
    names = [each[:7] for each in re.findall(_OF_COMMIT, commit.body)]
    names += [f"#{number}" for number in re.findall(_OF_PULL, commit.body)]
    if target := next((earlier[name] for name in names if name in earlier), None):
        return _Change(target.subject, not target.is_undone)
    if names and not is_called_revert and (quote := re.search(r'(?m)^Revert ".*', commit.body)):
        return _unwrapped(quote[0])
    if names and not is_called_revert and not re.match(_REAPPLY, commit.subject):
        return _Change(names[0], True)
    return own


def _unwrapped(subject: str) -> _Change:
    """Reads a subject such as `Revert "Revert "Cache the tokens""`, from the outside in."""
    is_undone = False
    for _ in range(_MAX_NESTING):
        subject = re.sub(_PULL_NUMBERS, "", subject[:_MAX_LENGTH].strip())
        if found := re.match(_REVERT, subject):
            is_undone = not is_undone
        else:
            found = re.match(_REAPPLY, subject)
        if not found or not any(found.groups()):
            break
        subject = next(filter(None, found.groups()))
    return _Change(subject, is_undone)


def _reason(body: str) -> str:
    """The first paragraph of a body that is not what git or a forge put there."""
    paragraphs = re.split(r"\n\s*\n", re.sub(_BOILERPLATE, "", secrets.mask(body)[0]))
    said = (" ".join(each.split()).removeprefix("* ") for each in paragraphs)
    return next((each for each in said if re.search(r"\w", each)), "")


def _own_words(commit: _Commit, change: _Change) -> str:
    """What a revert's subject says, besides naming what it undid."""
    subject = re.sub(_PULL_NUMBERS, "", commit.subject)
    if change.subject not in subject:
        return "" if re.match(_REVERT, subject) else subject
    return re.sub(r"^(?: \(#\d+\))*\W*", "", subject.rpartition(change.subject)[2])


def _masked(text: str) -> str:
    return clip(secrets.mask(text)[0], _MAX_LENGTH)


def _files(top: Path, commits: list[str]) -> dict[str, list[str]]:
    """The files that each of these commits changed."""
    if not commits:
        return {}
    options = ("--stdin", "-r", "-z", "--name-status", "--no-renames")
    listed = git.run(top, *_GIT, "diff-tree", *options, stdin="\n".join([*commits, ""]))
    files: dict[str, list[str]] = {}
    tokens, changed = iter(listed.split("\0")), list[str]()
    for token in tokens:
        if len(token) == 1:  # a status, which its path follows
            changed.append(escape_undecoded(next(tokens)))
        else:
            changed = files.setdefault(token, [])
    return files
