"""Finds where a file or a symbol has gone."""

import posixpath
from typing import TYPE_CHECKING

from meshnode.code.changes import marks
from meshnode.code.stored_anchor import Anchor
from meshnode.code.subjects import SOURCE_EXTENSIONS
from meshnode.code.tree import WorkTree

if TYPE_CHECKING:
    from meshnode.code.symbols import Symbol

_MAX_RENAMES = 8
_MAX_CANDIDATES = 40


def find_file(tree: WorkTree, file: str) -> str | None:
    """The name that a file has in this tree, after any renames, committed or not."""
    if tree.has(file):
        return file
    if (known := tree.recall("file", tree.head, file)) and tree.has(known):
        return str(known)
    name = file
    for _ in range(_MAX_RENAMES):
        commits = tree.commits_of(name)
        renamed = tree.renames_in(commits[0]).get(name) if commits else None
        renamed = renamed or (_uncommitted_name(tree, name) if commits else None)
        if renamed is None:
            break
        if tree.has(name := renamed):
            tree.keep(name, "file", tree.head, file)
            return name
    return None


def find_folder(tree: WorkTree, folder: str) -> str | None:
    """The one folder that the files of a deleted one were moved to, in its last commit."""
    commits = tree.commits_of(folder)
    renames = tree.renames_in(commits[0]) if commits else {}
    homes = {
        new.removesuffix(old.removeprefix(folder))
        for old, new in renames.items()
        if old.startswith(f"{folder}/") and new.endswith(old.removeprefix(folder))
    }
    return homes.pop() if len(homes) == 1 and all(map(tree.has_folder, homes)) else None


def _uncommitted_name(tree: WorkTree, file: str) -> str | None:
    """The new file that has most of the lines of a deleted one."""
    if not (lines := marks(tree.read_at(tree.head, file))):
        return None
    likeness = {}
    for other in _nearest_first(tree.edited, file):
        theirs = marks(tree.read(other))
        share = len(lines & theirs) / max(len(lines), len(theirs))
        if share > 0.5 and tree.read_at(tree.head, other) is None:
            likeness[other] = share
    return max(likeness, key=likeness.__getitem__, default=None)


def find_symbol(
    tree: WorkTree, anchor: Anchor, file: str, home: str | None
) -> "tuple[str, Symbol] | None":
    """The file and the symbol that an anchor on `file` now means. `home` is that file's name."""
    for place in filter(None, (home, anchor.former)):
        if namesakes := [each for each in _symbols(tree, place) if each.name == anchor.symbol]:
            own = [each for each in namesakes if each.variant == anchor.variant] or namesakes
            return place, max(own, key=lambda each: each.fingerprint == anchor.fingerprint)
    key = ("symbol", tree.head, file, anchor.symbol, anchor.fingerprint, anchor.commit)
    match tree.recall(*key):
        case [str(known), str(name), str(fingerprint)]:
            for symbol in _symbols(tree, known):
                if (symbol.name, symbol.fingerprint) == (name, fingerprint):
                    return known, symbol
    found = _successor(tree, anchor, file, [home] if home else [], home)
    if found is None or found[1].body != anchor.body:
        found = _successor(tree, anchor, file, _candidates(tree, anchor, file, home), home)
    if found:
        tree.keep([found[0], found[1].name, found[1].fingerprint], *key)
    return found


def _candidates(tree: WorkTree, anchor: Anchor, file: str, home: str | None) -> list[str]:
    """The files that a symbol may have moved to: those with its name, then others that changed."""
    mentioning = tree.mentioning(anchor.symbol.rpartition(".")[2])
    changed = tree.changed_since(_known_commit(tree, anchor))
    touched = {*(changed or ()), *tree.edited}
    likely = mentioning if changed is None else [each for each in mentioning if each in touched]
    ordered = _nearest_first(likely, file) + _nearest_first(list(touched), file)
    sources = [each for each in ordered if each.endswith(SOURCE_EXTENSIONS)]
    return list(dict.fromkeys([home, *sources] if home else sources))[:_MAX_CANDIDATES]


def _successor(
    tree: WorkTree, anchor: Anchor, file: str, files: list[str], home: str | None
) -> "tuple[str, Symbol] | None":
    """The one symbol in `files` that is most like the anchor's, and was not there before."""
    ranked: dict[int, list[tuple[str, Symbol]]] = {}
    owner = anchor.symbol.rpartition(".")[0]
    has_owner = any(each.name == owner for each in _symbols(tree, home))
    for other in files:
        for symbol in _symbols(tree, other):
            is_namesake = symbol.name == anchor.symbol
            is_same = symbol.fingerprint == anchor.fingerprint
            is_intact = bool(anchor.body) and symbol.body == anchor.body
            is_adopted = is_same and other == home and bool(owner) and not has_owner
            if not (is_namesake or is_intact or is_adopted):
                continue
            if other == home and symbol.name in anchor.twins:
                continue
            is_new = _is_new(tree, anchor, file if other == home else other, symbol.name)
            if is_new or (is_new is None and (is_intact or is_adopted)):
                rank = 4 * (is_intact or is_same) + 2 * is_namesake + is_same
                ranked.setdefault(rank, []).append((other, symbol))
    best = ranked[max(ranked)] if ranked else []
    return best[0] if len({(other, symbol.name) for other, symbol in best}) == 1 else None


def _is_new(tree: WorkTree, anchor: Anchor, file: str, name: str) -> bool | None:
    """Whether a file lacked a symbol when the note was written. None if that cannot be told."""
    if (commit := _known_commit(tree, anchor)) is None:
        return None

    def was_missing() -> bool:
        then = tree.parse(file, tree.read_at(commit, file))
        return then is None or all(each.name != name for each in then.symbols)

    return bool(tree.remembered(was_missing, "new", commit, file, name))


def _known_commit(tree: WorkTree, anchor: Anchor) -> str | None:
    commits = (anchor.commit, anchor.base)
    return next((each for each in commits if tree.changed_since(each) is not None), None)


def _symbols(tree: WorkTree, file: str | None) -> "tuple[Symbol, ...]":
    outline = tree.outline(file) if file else None
    return outline.symbols if outline else ()


def _nearest_first(files: list[str], file: str) -> list[str]:
    def distance(other: str) -> tuple[bool, int, str]:
        is_foreign = posixpath.splitext(other)[1] != posixpath.splitext(file)[1]
        return is_foreign, -len(posixpath.commonprefix([other, file])), other

    return sorted(files, key=distance)[:_MAX_CANDIDATES]
