"""Judges a note against the reader's tree. Content decides; history only explains a difference."""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from meshnode.code import branches, citations, moves, subjects
from meshnode.code.changes import has_any
from meshnode.code.stored_anchor import Anchor
from meshnode.code.tree import WorkTree

State = Literal["current", "changed", "gone", "unmerged"]
# What a note is. A reversal replaces a decision that was made on another branch.
Claim = Literal["fact", "decision", "reversal"]


class Verdict(NamedTuple):
    """Whether a note still holds in a tree."""

    state: State
    file: str  # where its subject is now
    symbol: str | None = None  # what its symbol is called now
    detail: str = ""  # the fact behind the state, in a few words
    is_doubted: bool = False  # whether it rests on a branch that is not known to have arrived
    touched: tuple[str, ...] = ()  # if it is unmerged, the files known to have the missing code


def of_anchor(tree: WorkTree, subject: str, anchor: Anchor, claim: Claim) -> Verdict:
    """Judges a note by its subject, then by the names that it cites, then by its branch."""
    if anchor.side:
        branches.last_tip(tree, anchor)  # to know the branch after it is deleted
    verdict = _of_code(tree, subject, anchor)
    if verdict.state == "current":
        verdict = _of_cited_names(tree, anchor, verdict)
    if anchor.side and verdict.state in ("current", "changed"):
        verdict = _of_branch(tree, subject, anchor, claim, verdict)
    return verdict


def _of_cited_names(tree: WorkTree, anchor: Anchor, verdict: Verdict) -> Verdict:
    """Keeps `verdict` if each name that the note cites from elsewhere is still in some code."""

    def was_here(name: str, home: str) -> bool:
        if tree.contains(anchor.base) is None:
            return True
        return branches.ever(tree, anchor, home, lambda text: has_any(text, (name,)), "had", name)

    missing = [each for each in anchor.cited if not citations.is_in_code(tree, anchor, *each)]
    if left := [name for name, home in missing if was_here(name, home)]:
        return verdict._replace(state="changed", detail=_absent(left, "the code"))
    if missing and not anchor.changes:
        return _unmerged(tree, verdict.file, verdict.symbol, anchor)
    return verdict


def _of_branch(
    tree: WorkTree, subject: str, anchor: Anchor, claim: Claim, verdict: Verdict
) -> Verdict:
    """Judges a note from a side branch, which may have come before the code that it is about."""
    is_on_file = anchor.scope == "file" and not anchor.symbol and not anchor.passage
    is_on_files = is_on_file or (anchor.scope in ("folder", "glob") and subject != ".")
    if tree.branch == anchor.branch or not tree.head:
        return verdict
    if anchor.planned:
        if any(citations.is_built(tree, name, verdict.file) for name in anchor.planned):
            return verdict
        if left := [name for name in anchor.planned if citations.was_built(tree, anchor, name)]:
            return verdict._replace(state="changed", detail=_absent(left, "the code"))
    elif anchor.changes or (claim == "fact" and not is_on_files):
        return verdict
    if (arrival := branches.arrival(tree, anchor)) == "here":
        return verdict
    if anchor.planned or (
        arrival == "apart" and is_on_files and branches.unarrived_files(tree, anchor, subject)
    ):
        return _unmerged(tree, verdict.file, verdict.symbol, anchor)
    if claim == "fact":
        return verdict
    where = f"written on {branches.describe(tree, anchor)}"
    if arrival == "apart" and (claim == "reversal" or _was_redone(tree, subject, anchor)):
        return verdict._replace(state="unmerged", detail=f"{where}, whose work is not in this tree")
    doubt = f"{where}, not known to be merged"
    return verdict._replace(
        detail="; ".join(filter(None, (verdict.detail, doubt))), is_doubted=True
    )


def _was_redone(tree: WorkTree, file: str, anchor: Anchor) -> bool:
    """Whether the note's branch went on to change its symbol."""
    if not anchor.symbol or not branches.unarrived_files(tree, anchor, file):
        return False
    tip = branches.last_tip(tree, anchor)

    def differs() -> bool:
        outline = tree.parse(file, tree.read_at(tip, file))
        return not outline or all(s.fingerprint != anchor.fingerprint for s in outline.symbols)

    return bool(tree.remembered(differs, "redone", tip, file, anchor.fingerprint))


def _of_code(tree: WorkTree, subject: str, anchor: Anchor) -> Verdict:
    if anchor.scope == "concept":
        return _of_concept(tree, subject, anchor)
    if anchor.scope in ("folder", "glob"):
        return _of_folder(tree, subject, anchor)
    if tree.has_other(subject):
        return Verdict("current", subject, anchor.symbol or None)
    home = moves.find_file(tree, subject)
    if home and not _can_judge(tree, home, anchor):
        return Verdict("current", home, anchor.symbol or None)
    if home is None and _is_left_out(tree, subject, anchor):
        return Verdict("current", subject, anchor.symbol or None)
    if anchor.symbol and anchor.fingerprint:
        return _of_symbol(tree, subject, anchor, home)
    if home is None:
        is_known = bool(tree.commits_of(subject)) or _has_arrived(tree, anchor, subject, bool)
        return _gone(subject, None, subject) if is_known else _unmerged(tree, subject, None, anchor)
    if anchor.passage:
        return _of_passage(tree, subject, anchor, home)
    if anchor.changes and not _has_change(tree, anchor, {subject: home}):
        return _unmerged(tree, home, None, anchor)
    return _of_citations(tree, subject, anchor, Verdict("current", home), [home])


def of_subject(tree: WorkTree, subject: str) -> Verdict:
    """Judges a note with no anchor: it follows its file, and is gone if that was deleted."""
    file, _, symbol = subject.partition("::")
    if (
        tree.has_folder(file)
        or tree.has_other(file)
        or not re.search(r"[./]", file)
        or subjects.is_glob(file)
    ):
        return Verdict("current", subject)
    if home := moves.find_file(tree, file):
        return Verdict("current", home, symbol.replace("::", ".") or None)
    if _was_deleted(tree, file):
        return _gone(file, None, file)
    return Verdict("current", subject)


def _can_judge(tree: WorkTree, file: str, anchor: Anchor) -> bool:
    """Whether a file is legible enough. A syntax error can hide a symbol that is still there."""
    if (outline := tree.outline(file)) is None:
        return False
    if outline.is_complete or any(each.name == anchor.symbol for each in outline.symbols):
        return True
    # Some sound files never parse whole, such as C with macros. There, the text decides.
    name = anchor.symbol.rpartition(".")[2]
    return anchor.partial and not (name and has_any(tree.read(file), (name,)))


def _of_symbol(tree: WorkTree, file: str, anchor: Anchor, home: str | None) -> Verdict:
    def holds(content: bytes | None) -> bool:
        outline = tree.parse(file, content)
        return bool(outline and any(s.fingerprint == anchor.fingerprint for s in outline.symbols))

    found = moves.find_symbol(tree, anchor, file, home)
    if found is None:
        if _has_arrived(tree, anchor, file, holds) or _had_symbol(tree, anchor, file):
            return _gone(home or file, anchor.symbol, anchor.symbol)
        return _unmerged(tree, home or file, anchor.symbol, anchor)
    place, symbol = found
    if symbol.fingerprint == anchor.fingerprint or symbol.body == anchor.body:
        detail = "" if symbol.name == anchor.symbol else f"{anchor.symbol} is now {symbol.name}"
        verdict = Verdict("current", place, symbol.name, detail)
        return _of_citations(tree, file, anchor, verdict, [place, home or place])
    is_untouched = symbol.fingerprint in anchor.before
    if _has_arrived(tree, anchor, file, holds) or (
        not is_untouched and anchor.changes and _has_change(tree, anchor, {file: place})
    ):
        return Verdict("changed", place, symbol.name, f"{symbol.name} has changed since")
    return _unmerged(tree, place, symbol.name, anchor)


def _had_symbol(tree: WorkTree, anchor: Anchor, file: str) -> bool:
    """Whether this tree has ever had any version of a symbol that it now lacks."""

    def has_name(content: bytes | None) -> bool:
        outline = tree.parse(file, content)
        return bool(outline and any(each.name == anchor.symbol for each in outline.symbols))

    return bool(anchor.before) or branches.ever(tree, anchor, file, has_name, "name")


def _of_passage(tree: WorkTree, file: str, anchor: Anchor, home: str) -> Verdict:
    from meshnode.code.symbols import has_passage

    def holds(content: bytes | None) -> bool:
        return content is not None and has_passage(content, anchor.passage)

    if holds(tree.read(home)):
        return _of_citations(tree, file, anchor, Verdict("current", home), [home])
    if _has_arrived(tree, anchor, file, holds) or (
        anchor.changes and _has_change(tree, anchor, {file: home})
    ):
        return Verdict("changed", home, None, "the lines that it is about have changed since")
    return _unmerged(tree, home, None, anchor)


def _of_citations(
    tree: WorkTree, file: str, anchor: Anchor, verdict: Verdict, places: list[str]
) -> Verdict:
    """Keeps `verdict` if each identifier that the note cites is still in one of `places`."""
    outlines = [outline for place in places if (outline := tree.outline(place))]
    missing = [n for n in anchor.identifiers if all(n not in o.identifiers for o in outlines)]
    if not all(outline.is_complete for outline in outlines):
        missing = [n for n in missing if not any(has_any(tree.read(p), (n,)) for p in places)]
    if not missing:
        return verdict

    def holds(content: bytes | None) -> bool:
        outline = tree.parse(file, content)
        return outline is not None and not outline.identifiers.isdisjoint(missing)

    if _has_arrived(tree, anchor, file, holds, *missing):
        return verdict._replace(state="changed", detail=_absent(missing, verdict.file))
    return _unmerged(tree, verdict.file, verdict.symbol, anchor)


def _of_folder(tree: WorkTree, subject: str, anchor: Anchor) -> Verdict:
    if anchor.changes and not _has_change(tree, anchor, {}):
        return _unmerged(tree, subject, None, anchor)
    if anchor.scope == "folder" and not tree.has_folder(subject):
        if _was_deleted(tree, subject):
            home = moves.find_folder(tree, subject)
            return Verdict("current", home) if home else _gone(subject, None, f"{subject}/")
        if tree.contains(anchor.base or anchor.commit) is False:
            return _unmerged(tree, subject, None, anchor)
    return Verdict("current", subject)


def _of_concept(tree: WorkTree, subject: str, anchor: Anchor) -> Verdict:
    """A concept's anchor lists the names that its text cites and that only its branch had."""
    names = anchor.identifiers
    if not names:
        return Verdict("current", subject)

    def holds(content: bytes | None) -> bool:
        return has_any(content, names)

    files = [change.file for change in anchor.changes]
    if any(map(tree.has, names)) or any(holds(tree.read(file)) for file in files):
        return Verdict("current", subject)
    for name in names:
        found = tree.mentioning_at(tree.head, name) or []
        if any(each.endswith(subjects.SOURCE_EXTENSIONS) for each in found):
            return Verdict("current", subject)
    if any(map(tree.commits_of, set(names) & set(files))) or any(
        _has_arrived(tree, anchor, file, holds) for file in files
    ):
        return Verdict("changed", subject, None, _absent(list(names), "the code"))
    return _unmerged(tree, subject, None, anchor)


def _has_arrived(
    tree: WorkTree, anchor: Anchor, file: str, holds: Callable[[bytes | None], bool], *key: str
) -> bool:
    """Whether this tree once had what the note describes. `holds` tests a version of the file."""
    if not anchor.commit:
        return True
    if not anchor.uncommitted and tree.contains(anchor.commit):
        return True
    if not anchor.changes:
        has_base = tree.contains(anchor.base or anchor.commit)
        if has_base is None or (has_base and not key):
            return True
    return branches.ever(tree, anchor, file, holds, "holds", *key)


def _has_change(tree: WorkTree, anchor: Anchor, homes: dict[str, str]) -> bool:
    """Whether this tree has, or once had, any of what the writer's branch had changed.

    `homes` gives the present names of files.
    """
    if any(each.is_in(tree.read(homes.get(each.file, each.file))) for each in anchor.changes):
        return True
    if not tree.head or (not anchor.uncommitted and tree.contains(anchor.commit)):
        return True
    if any(branches.ever(tree, anchor, each.file, each.is_in, "change") for each in anchor.changes):
        return True
    key = ("rewritten", tree.head, anchor, [tree.read(each.file) for each in anchor.changes])
    if not tree.recall(*key):
        if not tree.contains(anchor.commit) or not _was_rewritten(tree, anchor):
            return False
        tree.keep(True, *key)
    return True


def _was_rewritten(tree: WorkTree, anchor: Anchor) -> bool:
    """Whether the writer's line of work went on to change those files, and that is here.

    Uncommitted lines are often rewritten before they are committed, and then leave no mark.
    """
    is_same_branch = anchor.branch == (tree.branch or "")
    if is_same_branch and anchor.tree == tree.key:
        touched = [*(tree.changed_since(anchor.commit) or ()), *tree.edited]
    else:
        tip = tree.tip(anchor.branch, remote=is_same_branch)
        touched = (tree.changed_since(anchor.commit, tip) or []) if tree.contains(tip) else []
    return any(each.file in touched for each in anchor.changes)


def _was_deleted(tree: WorkTree, path: str) -> bool:
    """Whether a missing file or folder was deleted, and not just left out of a sparse checkout."""
    if not tree.commits_of(path):
        return False
    return not tree.is_committed(path) or any(
        f"{file}/".startswith(f"{path}/") for file in tree.edited
    )


def _is_left_out(tree: WorkTree, file: str, anchor: Anchor) -> bool:
    """Whether a file is missing for no fault of the note: ignored, or in an absent submodule."""
    if not tree.head or anchor.changes or _was_deleted(tree, file):
        return False
    return tree.is_committed(file) or bool(tree.contains(anchor.base or anchor.commit))


def _absent(names: list[str], place: str) -> str:
    return f"{', '.join(names[:3])} {'is' if len(names) == 1 else 'are'} no longer in {place}"


def _gone(file: str, symbol: str | None, name: str) -> Verdict:
    return Verdict("gone", file, symbol, f"{name} is no longer in this tree")


def _unmerged(tree: WorkTree, file: str, symbol: str | None, anchor: Anchor) -> Verdict:
    detail = f"written on {branches.describe(tree, anchor)}, about code not in this tree"
    touched = [each.file for each in anchor.changes]
    if anchor.side and anchor.scope in ("folder", "glob"):
        touched += branches.unarrived_files(tree, anchor, file)
    return Verdict("unmerged", file, symbol, detail, touched=tuple(touched))
