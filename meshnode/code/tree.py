"""A work tree: its files, and what git knows of their past.

Names and commit ids may come from a peer, so every method checks them. None reads outside the
tree, and none raises when git is missing or refuses. What git says of a commit is kept in the
cache folder, since that never changes.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import accumulate, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from meshnode.base import git
from meshnode.code.answer_cache import AnswerCache

if TYPE_CHECKING:
    from meshnode.code.symbols import Outline

MAX_FILE_BYTES = 1 << 20
MAX_PATH_LENGTH = 1024

_MAX_WALKED_FILES = 20_000  # outside git
_MAINLINES = ("main", "master", "trunk", "develop")
# A name is never a pattern, and a partial clone never fetches what a peer names.
GIT_OPTIONS = ("--literal-pathspecs", "-c", "protocol.allow=never")


def is_inside(name: str) -> bool:
    """Whether `name` is spelled as a path below the top of a tree, and outside `.git`."""
    if len(name) > MAX_PATH_LENGTH or "\0" in name:
        return False
    return {"", ".", "..", ".git"}.isdisjoint(name.lower().split("/"))


def is_commit(value: object) -> bool:
    """Whether `value` is spelled as a commit's full id."""
    return isinstance(value, str) and len(value) in (40, 64) and not value.strip("0123456789abcdef")


class WorkTree(AnswerCache):
    """The tree at `top`. It remembers what it has read, so make a new one for each question."""

    def __init__(self, top: Path, cache: Path | None = None) -> None:
        super().__init__(Path(os.path.realpath(top)), cache)
        self._contents: dict[str, bytes | None] = {}
        self._outlines: dict[tuple[str, bytes], Outline | None] = {}
        self._answers: dict[tuple[str, ...], str | None] = {}

    # The files as they are now.

    def has(self, file: str) -> bool:
        """Whether `file` is a regular file in this tree."""
        if not (is_inside(file) and os.path.isfile(f"{self.top}/{file}")):
            return False
        return not self._has_link(file) or self._path(file) is not None

    def has_folder(self, folder: str) -> bool:
        """Whether `folder` is a folder in this tree. The top is `.`."""
        path = self.top if folder == "." else self._path(folder)
        return path is not None and os.path.isdir(path)

    def has_other(self, name: str) -> bool:
        """Whether `name` is taken by what is no regular file of this tree, such as a link out."""
        folder = name.rpartition("/")[0] or "."
        is_taken = is_inside(name) and self.has_folder(folder) and os.path.lexists(self.top / name)
        return is_taken and not self.has(name) and not self.has_folder(name)

    def read(self, file: str) -> bytes | None:
        """The content of a text file, or None if it is missing, huge or binary."""
        if file not in self._contents:
            self._contents[file] = None
            if self.has(file):
                with suppress(OSError), (self.top / file).open("rb") as stream:
                    self._contents[file] = _if_text(stream.read(MAX_FILE_BYTES + 1))
        return self._contents[file]

    def outline(self, file: str) -> "Outline | None":
        """The symbols and identifiers of a file, or None if it cannot be read or parsed."""
        return self.parse(file, self.read(file))

    def parse(self, file: str, content: bytes | None) -> "Outline | None":
        """The outline of some version of a file."""
        if content is None:
            return None
        if (file, content) not in self._outlines:
            from meshnode.code.symbols import outline

            self._outlines[file, content] = outline(file, content, self.cache)
        return self._outlines[file, content]

    def files(self) -> list[str]:
        """Every file that git does not ignore, tracked or not."""
        return self._files

    def is_tracked(self, file: str) -> bool:
        """Whether git's index has a file. Git is asked once for each state of the index."""
        if not (self._index_stamp and is_inside(file)):
            return False

        def look() -> bool:
            return file in _split(self._git("ls-files", "-z", "--", file))

        return bool(self.remembered(look, "tracked", self._index_stamp, file))

    def ending_with(self, ending: str) -> list[str]:
        """The tracked files whose path ends with these whole parts. A warm cache spares git."""
        listing, wanted = self._tracked, f"/{ending}\0"
        found: list[str] = []
        end = listing.find(wanted)
        while end >= 0 and len(found) < 100:
            found.append(listing[listing.rfind("\0", 0, end) + 2 : end + len(wanted) - 1])
            end = listing.find(wanted, end + 1)
        return found

    def mentioning(self, word: str) -> list[str]:
        """The files that hold `word`, as a whole word."""
        committed = self.mentioning_at(self.head, word) or []
        unsure = self.edited if self.head else self.files()
        pattern = re.compile(rb"(?<!\w)%b(?!\w)" % re.escape(os.fsencode(word)))
        edited = [file for file in unsure[:2000] if pattern.search(self.read(file) or b"")]
        return sorted({*committed}.difference(unsure).union(edited))

    def _has_link(self, name: str) -> bool:
        """Whether any part of a path is a symbolic link. Following links takes much longer."""
        steps = accumulate(name.split("/"), lambda folder, part: f"{folder}/{part}")
        return any(os.path.islink(f"{self.top}/{each}") for each in steps)

    def _path(self, name: str) -> Path | None:
        if is_inside(name):
            with suppress(OSError, ValueError):
                path = Path(os.path.realpath(self.top / name))
                if is_inside(path.relative_to(self.top).as_posix()):
                    return path
        return None

    @cached_property
    def _files(self) -> list[str]:
        listed = self._git("ls-files", "-z", "--cached", "--others", "--exclude-standard")
        if listed is None:
            return sorted(islice(self._walk(), _MAX_WALKED_FILES))
        return sorted(set(_split(listed)))

    def _walk(self) -> Iterator[str]:
        for folder, folders, files in islice(os.walk(self.top), _MAX_WALKED_FILES):
            folders[:] = [name for name in folders if name[0] != "." and name != "node_modules"]
            yield from (Path(folder, name).relative_to(self.top).as_posix() for name in files)

    @cached_property
    def _index_stamp(self) -> list[int] | None:
        """A value that changes with git's index, or None if there is none."""
        if self._git_folder:
            with suppress(OSError):
                index = (self._git_folder / "index").stat()
                return [index.st_mtime_ns, index.st_size, index.st_ino]
        return None

    @cached_property
    def _tracked(self) -> str:
        """The tracked files as one text, each between a slash and a NUL."""
        stamp = self._index_stamp
        match self.recall("files"):
            case [kept_stamp, str(listing)] if stamp and kept_stamp == stamp:
                return listing
        files = _split(self._git("ls-files", "-z")) or self.files()
        listing = "\0" + "".join(f"/{file}\0" for file in dict.fromkeys(files))
        self.keep([stamp, listing], "files")
        return listing

    # Where the tree stands.

    @cached_property
    def branch(self) -> str | None:
        """The branch that is checked out, or None."""
        name = self._head_file.removeprefix("ref: refs/heads/")
        if name == ".invalid":  # the references are in a reftable
            return self._git("branch", "--show-current") or None
        return name if name != self._head_file else None

    @cached_property
    def head(self) -> str | None:
        """The commit that is checked out, or None."""
        if is_commit(self._head_file):
            return self._head_file
        reference = self._head_file.removeprefix("ref: ")
        if self._common_folder and is_inside(reference):
            if is_commit(loose := _text(self._common_folder / reference)):
                return loose
            packed = _text(self._common_folder / "packed-refs") + "\n"
            before, is_packed, _ = packed.partition(f" {reference}\n")
            if is_packed and is_commit(commit := before.rpartition("\n")[2]):
                return commit
            if not loose and not (self._common_folder / "reftable").exists():
                return None  # the branch has no commit yet
        return self._git("rev-parse", "--quiet", "--verify", "HEAD")

    @cached_property
    def edited(self) -> list[str]:
        """The files that differ from the last commit, the deleted and the untracked among them."""
        options = ("--porcelain", "-z", "--no-renames", "-uall", "--ignore-submodules")
        return [entry[3:] for entry in _split(self._git("status", *options))]

    @property
    def changed_on_branch(self) -> list[str]:
        """The files that this tree's own commits have changed since it left the main line."""

        def compare() -> list[str]:
            options = ("-r", "-z", "--name-only", "--no-renames")
            return _split(self._git("diff-tree", *options, self.base or "HEAD", "HEAD", "--"))

        files: list[str] = self.remembered(compare, "changed", self.head, self.branch)
        return files

    @property
    def is_shallow(self) -> bool:
        """Whether the clone lacks its older history."""
        return self._common_folder is not None and (self._common_folder / "shallow").exists()

    @property
    def key(self) -> str:
        """A short hash that tells this work tree from those of teammates."""
        return self._digest(self.top.stat().st_ino)[:8]

    def standing(self) -> dict[str, Any]:
        """The branch, the commit, and whether anything is uncommitted."""
        return {"branch": self.branch, "commit": self.head, "dirty": bool(self.edited)}

    @cached_property
    def base(self) -> str | None:
        """The newest commit of this tree that the team's main line has too."""
        tips = self._mainline_tips
        if not tips or self.head in tips:
            return self.head
        if self.branch in _MAINLINES and not self.tip(self.branch, remote=True):
            return self.head

        def meet() -> str | None:
            return self._git("merge-base", "HEAD", *tips)

        base: str | None = self.remembered(meet, "base", self.head, tips, self.is_shallow)
        return base or self.head

    @property
    def is_on_side_branch(self) -> bool:
        """Whether there is a main line, and another branch is checked out."""
        if not self.branch or self.branch in _MAINLINES:
            return False
        defaults = [default for _, default in self._mainline_references]
        return bool(defaults) and self.branch not in defaults

    @property
    def _mainline_tips(self) -> list[str]:
        return [tip for tip, _ in self._mainline_references]

    @property
    def _mainline_references(self) -> list[tuple[str, str]]:
        """The commit of each, and for a remote's `HEAD`, the name of its default branch."""
        patterns = [f"refs/remotes/*/{name}" for name in ("HEAD", *_MAINLINES)]
        patterns += [f"refs/heads/{name}" for name in _MAINLINES if name != self.branch]
        listed = self._git("for-each-ref", "--format=%(objectname) %(symref:lstrip=3)", *patterns)
        return re.findall(r"(?m)^(\w+) (.*)$", listed or "")

    def tip(self, branch: str, *, remote: bool = False) -> str | None:
        """The newest commit of a branch that this clone knows, or with `remote`, of a remote's."""
        if not re.fullmatch(r"[\w./+@#-]{1,200}", branch) or not is_inside(branch):
            return None
        patterns = [f"refs/remotes/*/{branch}"] + ([] if remote else [f"refs/heads/{branch}"])
        options = ("--count=1", "--sort=-committerdate", "--format=%(objectname)")
        if (folder := self._common_folder) is None:
            return None
        stamp: list[object] = [_text(path) for each in patterns for path in folder.glob(each)]
        for name in ("packed-refs", "reftable/tables.list"):
            with suppress(OSError):
                status = (folder / name).stat()
                stamp += [status.st_mtime_ns, status.st_size, status.st_ino]

        def look() -> str | None:
            return self._git("for-each-ref", *options, *patterns)

        return self.remembered(look, "tip", patterns, stamp) or None

    @cached_property
    def _git_folder(self) -> Path | None:
        marker = self.top / ".git"
        if os.path.isfile(marker):  # a linked worktree, or a submodule
            return self.top / _text(marker).removeprefix("gitdir: ")
        return marker if os.path.isdir(marker) else None

    @cached_property
    def _common_folder(self) -> Path | None:
        return self._git_folder and self._git_folder / _text(self._git_folder / "commondir")

    @cached_property
    def _head_file(self) -> str:
        return _text(self._git_folder / "HEAD") if self._git_folder else ""

    # The past.

    def contains(self, commit: str | None) -> bool | None:
        """Whether `commit` is in this tree's history. None if that cannot be told.

        A commit that a full clone has never seen is not in its history.
        """
        if commit is None or not is_commit(commit) or not self.head:
            return None
        if commit == self.head:
            return True

        def is_ancestor() -> bool | None:
            if self._git("merge-base", "--is-ancestor", commit, "HEAD") is not None:
                return True
            return False if self._git("cat-file", "-t", "HEAD") and not self.is_shallow else None

        answer: bool | None = self.remembered(is_ancestor, "contains", self.head, commit)
        return answer

    def newest_commits(self, limit: int) -> list[tuple[int, int, str]]:
        """The newest commits: the author date and commit date in seconds, and the subject."""
        options = ("-z", "--format=%at %ct %s", "--encoding=UTF-8", "--no-show-signature")
        found = (e.split(" ", 2) for e in _split(self._git("log", *options, f"-{limit}", "--")))
        return [(int(a), int(c), s) for a, c, s in found if a.isdecimal() and c.isdecimal()]

    def commits_since(self, second: int, limit: int, *tips: str) -> list[tuple[str, int, str]]:
        """The id, author date and subject of the commits made since then, but for merges."""
        options = ("-z", "--format=%H %at %s", "--encoding=UTF-8", "--no-show-signature")
        bounds = ("--no-merges", f"--max-age={second}", f"-{limit}")
        found = (e.split(" ", 2) for e in _split(self._git("log", *options, *bounds, *tips, "--")))
        return [(id_, int(at), subject) for id_, at, subject in found if at.isdecimal()]

    def descends(self, commit: str, ancestor: str) -> bool:
        """Whether `commit` is `ancestor` or comes after it."""
        is_sound = is_commit(commit) and is_commit(ancestor)
        return is_sound and self._git("merge-base", "--is-ancestor", ancestor, commit) is not None

    def fork_of(self, commit: str) -> str | None:
        """The newest ancestor of a commit that this tree or the main line has."""
        others = ("HEAD", *self._mainline_tips)
        return self._git("merge-base", commit, *others) if is_commit(commit) else None

    def has_merged(self, branch: str, since: str) -> bool:
        """Whether a merge commit after `since` names a branch, as git and the forges word it."""
        span = f"{since}..HEAD" if is_commit(since) else "HEAD..HEAD"
        titles = self._git("log", "--merges", "--format=%s", "-500", span, "--") or ""
        name = re.escape(branch)
        return bool(re.search(rf"branch '(?:origin/)?{name}'|from [^/ ]+/{name}$", titles, re.M))

    def gained_or_lost(self, word: str, since: str) -> list[str]:
        """The files in which a commit after `since` added or removed a whole word."""
        if not is_commit(since) or not re.fullmatch(r"\w+", word):
            return []
        search = ("--pickaxe-regex", f"-S(^|[^[:alnum:]_]){word}([^[:alnum:]_]|$)", "--no-textconv")
        options = ("-z", "--format=", "--name-only", "--no-renames", "-20")
        return _split(self._git("log", *options, *search, f"{since}..HEAD", "--"))

    def is_committed(self, path: str, commit: str | None = None) -> bool:
        """Whether a commit, by default the last, has a file or folder."""
        commit = commit or self.head
        if not is_commit(commit) or not is_inside(path):
            return False

        def look() -> bool:
            return self._git("rev-parse", "--quiet", "--verify", f"{commit}:{path}") is not None

        return bool(self.remembered(look, "has", commit, path))

    def read_at(self, commit: str | None, file: str) -> bytes | None:
        """The content of a text file in a commit, or None."""
        return next(iter(self.versions([commit or ""], file)), None)

    def versions(self, commits: list[str], file: str) -> list[bytes]:
        """The distinct contents that a text file has in these commits."""
        if not is_inside(file) or "\n" in file:
            return []
        wanted = "".join(f"{commit}:{file}\n" for commit in commits if is_commit(commit))
        listed = self._git("cat-file", "--batch-check", stdin=wanted) or ""
        blobs = re.findall(r"(?m)^(\w+) blob (\d+)$", listed)
        sizes = {blob: int(size) for blob, size in blobs if int(size) <= MAX_FILE_BYTES}
        if not sizes:
            return []
        batch = self._git("cat-file", "--batch", stdin="".join(f"{blob}\n" for blob in sizes))
        rest = (batch or "").encode(errors="surrogateescape")
        contents = []
        for size in sizes.values():
            rest = rest.partition(b"\n")[2]
            contents.append(rest[:size])
            rest = rest[size + 1 :]
        return [content for content in contents if _if_text(content) is not None]

    def mentioning_at(self, commit: str | None, word: str) -> list[str] | None:
        """The files of a commit that hold `word`, as a whole word."""
        if commit is None or not is_commit(commit):
            return None

        def search() -> list[str]:
            found = self._git("grep", "-lzIwF", "--no-color", "-e", word, commit, "--")
            return [name.partition(":")[2] for name in _split(found)]

        files: list[str] = self.remembered(search, "grep", commit, word)
        return files

    def changed_since(self, commit: str | None, until: str | None = None) -> list[str] | None:
        """The files that differ between a commit and `until`, by default the last one.

        None if either is unknown here.
        """
        end = until or self.head or ""
        if commit is None or not is_commit(commit) or not is_commit(end):
            return None

        def compare() -> list[str] | None:
            names = self._git("diff", "--name-only", "-z", "--no-renames", commit, end, "--")
            return None if names is None else _split(names)

        files: list[str] | None = self.remembered(compare, "diff", end, commit)
        return files

    def commits_of(self, path: str, since: str | None = None) -> list[str]:
        """The commits of this tree that changed a file or folder, newest first, at most 500."""
        if not self.head or not is_inside(path):
            return []
        span = f"{since}..HEAD" if self.contains(since) else "HEAD"

        def log() -> list[str]:
            return (self._git("rev-list", "-500", span, "--", path) or "").split()

        commits: list[str] = self.remembered(log, "log", self.head, span, path)
        return commits

    def renames_in(self, commit: str) -> dict[str, str]:
        """For each file that a commit of this tree renamed, its new name."""

        def compare() -> dict[str, str]:
            options = ("-r", "-z", "-M", "--name-status", "--diff-filter=R")
            fields = _split(self._git("diff-tree", *options, f"{commit}^", commit, "--"))
            return dict(zip(fields[1::3], fields[2::3], strict=False))

        return self.remembered(compare, "renames", commit) if is_commit(commit) else {}

    def _git(self, *arguments: str, stdin: str = "") -> str | None:
        key = (*arguments, stdin)
        if key not in self._answers:
            self._answers[key] = None
            if self._git_folder:
                with suppress(git.GitError, ValueError):
                    self._answers[key] = git.run(self.top, *GIT_OPTIONS, *arguments, stdin=stdin)
        return self._answers[key]


def _if_text(content: bytes) -> bytes | None:
    return None if len(content) > MAX_FILE_BYTES or b"\0" in content else content


def _split(listing: str | None) -> list[str]:
    return [name for name in (listing or "").split("\0") if name]


def _text(path: Path) -> str:
    with suppress(OSError, ValueError):
        return os.fsdecode(path.read_bytes()).rstrip("\n")
    return ""
