"""The paths that claims are on: reading one as it was typed, and whether two overlap."""

import re
from contextlib import suppress

from meshnode.base import git
from meshnode.base.text import describe, escape_undecoded, one_line
from meshnode.code import subjects
from meshnode.code.tree import MAX_PATH_LENGTH, WorkTree, is_inside
from meshnode.errors import InputError
from meshnode.presence.claims import WHOLE_TREE, covers


def read(tree: WorkTree | None, given: object) -> str:
    """Returns a file, `folder/` or glob from the top of the tree, or raises InputError.

    `FILE::SYMBOL` and `FILE:LINE` stand for their file.
    """
    if not isinstance(given, str) or not given.strip():
        raise InputError(f"{describe(given)} is not a file, a folder/ or a glob")
    if len(given := escape_undecoded(given)) > (longest := MAX_PATH_LENGTH - len("/**")):
        raise InputError(f"a path has at most {longest:,} characters")
    path = subjects.tidy(tree, given)
    if not (tree and tree.has(path)):
        path = re.sub(r"(?<=.)(::.+|:\d+)\Z", "", path)
    if path == ".":
        return WHOLE_TREE
    if not is_inside(path):
        raise InputError(f"{describe(given)} is outside this work tree; name a path in it")
    if tree and tree.has_folder(path):
        path += "/"
    elif given.endswith("/") and not (tree and tree.has(path)):
        path += "/**" if subjects.is_glob(path) else "/"
    return path


def refuse_ignored(tree: WorkTree, path: str) -> None:
    """Raises InputError if git ignores `path`, since the names of such files are never shared."""
    if path == WHOLE_TREE:
        return
    with suppress(git.GitError):  # as outside a repository
        if git.ignored(tree.top, [f"./{path}"]):
            raise InputError(f"git ignores {one_line(path)}, and ignored files cannot be claimed")


def absence(tree: WorkTree, path: str) -> str:
    """Returns a warning if `path` names nothing yet."""
    name = path.removesuffix("/")
    if tree.has(name) or tree.has_folder(name):
        return ""
    if not subjects.is_glob(path):
        return subjects.missing(tree, name)
    is_idle = not any(covers(path, file) for file in tree.files())
    return f"no file matches {one_line(path)}" if is_idle else ""


def contains(outer: str, inner: str) -> bool:
    """Whether one path takes in all of another, going by how they are spelled."""
    return outer == inner or covers(outer, inner.removesuffix("/"))


def overlap(tree: WorkTree | None, first: str, second: str) -> bool:
    """Whether two paths have a file in common. Where spelling cannot tell, the tree's files do."""
    if contains(first, second) or contains(second, first):
        return True
    if tree is None or not (subjects.is_glob(first) or subjects.is_glob(second)):
        return False
    if not all(each.endswith("/") or subjects.is_glob(each) for each in (first, second)):
        return False
    return any(covers(first, file) and covers(second, file) for file in tree.files())
