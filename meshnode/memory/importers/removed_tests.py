"""Tells whether a failed test has since been renamed or deleted.

A report does not tell a removed test from one that was filtered out, so the work tree decides.
A failure stores its test's *definition*: the file, then the parts of the test's name that it held.
A test whose definition was never found, such as a generated one, is never taken for removed.
"""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from meshnode.code.tree import WorkTree
from meshnode.memory.importers.blame import among, is_test_file

_MAX_FILES = 200  # that are searched for one test
_MAX_TITLE_WORDS = 40
_COMMENT = re.compile(r"(?m)^[ \t]*(?:#(?!\[)|//).*")


def definition(tree: WorkTree, test: str, trace: Sequence[str]) -> list[str]:
    """The file that defines a test, and the parts of its name there. Empty if that is unclear."""
    parts = _parts(test)
    if not parts:
        return []
    modules = _modules(tree, parts)
    likely = modules or among(tree.files(), trace[:1])
    files = likely or [file for file in tree.files() if is_test_file(file)]
    names = _spellings(parts[-1])
    for name in names:
        found = [file for file in files[:_MAX_FILES] if _holds(tree, file, name)]
        if len(found) == 1:
            inner = _within(found[0], parts[:-1]) or []
            return [found[0], *(part for part in inner if _holds(tree, found[0], part)), name]
    return modules if len(modules) == 1 else []


def is_removed(tree: WorkTree, test: str, definition: Sequence[str]) -> bool:
    """Whether the tree no longer has the test that had this definition."""
    file, *names = definition
    if tree.has(file):
        if tree.read(file) is None or all(_holds(tree, file, name) for name in names):
            return False
    elif tree.is_committed(file) and file not in tree.edited:  # left out of a sparse checkout
        return False
    if not names or _within(file, _parts(test)) is not None:
        return True
    # Its name does not say in which file it is, so it may have moved and kept the name.
    others = (each for each in tree.mentioning(names[-1]) if _suffix(each) == _suffix(file))
    return not any(_holds(tree, other, names[-1]) for other in others)


def _parts(test: str) -> list[str]:
    """A test's packages, classes and own name, without its parameters or its subtest."""
    *groups, name = re.sub(r"(?s)(?<=\w)[\[(].*", "", test).split("::")
    if " " in name:
        return [name]
    path = ".".join([*groups, name.partition("/")[0] if groups else name])
    return re.findall(r"[^./$+]+", path)


def _modules(tree: WorkTree, parts: Sequence[str]) -> list[str]:
    """The files whose paths agree with the longest start of a name, such as `tests.test_cart`."""
    stems = {file: f"/{file.removesuffix(_suffix(file))}" for file in tree.files()}
    for end in range(len(parts), 0, -1):
        ending = "/" + "/".join(parts[:end])
        if files := [f for f, stem in stems.items() if stem.endswith(ending) and is_test_file(f)]:
            return files
    return []


def _within(file: str, parts: Sequence[str]) -> Sequence[str] | None:
    """The parts of a name that follow the file's own. None if it does not name the file."""
    stem = PurePosixPath(file).stem
    return parts[parts.index(stem) + 1 :] if stem in parts else None


def _spellings(name: str) -> list[str]:
    """How a name may be written. A title may follow those of its suites, as `cart adds up` does."""
    words = name.split(" ")[-_MAX_TITLE_WORDS:]
    return [name, *(" ".join(words[start:]) for start in range(1, len(words) - 1))]


def _holds(tree: WorkTree, file: str, name: str) -> bool:
    """Whether a file has a name outside its comment lines. A title must be a whole string."""
    text = (tree.read(file) or b"").decode(errors="replace")
    edge = "[\"'`]" if " " in name else r"\b"
    pattern = f"{edge}{re.escape(name)}{edge}"
    return name in text and re.search(pattern, _COMMENT.sub("", text)) is not None


def _suffix(file: str) -> str:
    return PurePosixPath(file).suffix
