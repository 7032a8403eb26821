"""Ties a note to its code when it is written, and judges it against the tree of each reader.

An *anchor* records what the code was like, and what the writer's branch had changed of it.
"""

import re
from typing import TYPE_CHECKING, Any

from meshnode.code import branches, changes, citations, stored_anchor, subjects, verdicts
from meshnode.code.stored_anchor import MAX_CHANGES, MAX_NAMES, Anchor
from meshnode.code.subjects import Subject
from meshnode.code.tree import WorkTree
from meshnode.code.verdicts import Claim as Claim
from meshnode.code.verdicts import Verdict as Verdict

if TYPE_CHECKING:
    from meshnode.code.symbols import Outline, Symbol

_MAX_TEXT_LENGTH = 10_000
_MAX_BRANCH_FILES = 200
_MAX_COINED = 4
_MAX_WORK_FILES = 3
_IMPORT = (
    rb"(?m)(?:^[ \t]*(?:import|from|use|using|#include) +[<\"']?"
    rb"|\b(?:from|require)[ (]+[\"'])(\w+)"
)
# Modules whose names a note uses as plain English far more often.
_EVERYDAY_MODULES = (
    "test tests testing time type types string strings errors path context log logging config "
    "copy random email select signal platform code app utils static super self the a an it"
)
_STOCK_WORDS = (
    "def fn func function pub public private static async void const let var end int bool str "
    "return pass self Self this raise throw new None null nil True False true false class struct "
    "NotImplementedError NotImplemented todo unimplemented Ok err error"
)


def make(tree: WorkTree | None, subject: Subject, text: str) -> dict[str, Any] | None:
    """The anchor of a new note, as JSON, or None if there is nothing to tie it to."""
    if tree is None:
        return None
    try:
        anchor = _make(tree, subject, text[:_MAX_TEXT_LENGTH])
    except Exception:  # no state of the tree may cost the writer a note
        return None
    return anchor.to_json() if anchor else None


def judge(
    tree: WorkTree | None, file: str, anchor: object, text: str = "", claim: Claim = "fact"
) -> Verdict:
    """Whether a note on the stored subject `file` holds. One that cannot be judged is current."""
    if tree is None:
        return Verdict("current", file)
    try:
        stored = stored_anchor.from_json(anchor)
        if stored is None:
            return verdicts.of_subject(tree, file)
        return verdicts.of_anchor(tree, file, stored, claim)
    except Exception:  # no anchor and no state of the tree may fail a hook
        return Verdict("current", file)


def _make(tree: WorkTree, subject: Subject, text: str) -> Anchor | None:
    from meshnode.base.secrets import mask

    text = mask(text)[0]
    if (anchor := _on_subject(tree, subject, text)) is None:
        return None
    if tree.is_on_side_branch:
        anchor = anchor._replace(side=True, work=_committed_work(tree))
    return citations.recorded(tree, anchor, text)


def _committed_work(tree: WorkTree) -> tuple[changes.Change, ...]:
    """Some of what this side branch has committed, which is the same for each of its notes."""

    def compare() -> tuple[changes.Change, ...]:
        files = tree.changed_since(tree.base) or []
        return branches.changes_of(tree, tree.base, tree.head, files, _MAX_WORK_FILES)

    kept = tree.remembered(compare, "work", tree.base, tree.head)
    return tuple(changes.Change(file, added, removed) for file, added, removed, _ in kept)


def _on_subject(tree: WorkTree, subject: Subject, text: str) -> Anchor | None:
    if subject.scope == "file" and not tree.has(subject.name):
        return None
    if subject.scope == "folder" and not tree.has_folder(subject.name):
        return None
    anchor = Anchor(
        subject.scope,
        branch=tree.branch or "",
        commit=tree.head or "",
        tree=tree.key,
        dirty=bool(tree.edited),
        base=tree.base or "",
    )
    touched = sorted({*(tree.changed_since(tree.base) or ()), *tree.edited}) if tree.head else []
    if subject.scope == "concept":
        return _on_concept(tree, anchor, f"{subject.name} {text}", touched)
    if subject.scope == "file":
        return _on_file(tree, anchor, subject, text, touched)
    if subject.name == ".":  # the whole project, which every branch changes
        return anchor
    inside = [file for file in touched if subjects.covers(None, subject.name, file)]
    inside.sort(key=lambda file: file in tree.edited)
    return _with_changes(tree, anchor, inside[:_MAX_BRANCH_FILES])


def _with_changes(tree: WorkTree, anchor: Anchor, files: list[str]) -> Anchor:
    found: list[changes.Change] = []
    is_committed = False
    for file in files:
        if len(found) == MAX_CHANGES:
            break
        before = tree.read_at(tree.base, file)
        if change := changes.between(file, before, tree.read(file)):
            names = _coined(tree, file, before, tree.read(file) or b"") if len(found) < 2 else ()
            found.append(change._replace(names=names))
            is_committed = is_committed or change.is_in(tree.read_at(tree.head, file))
    return anchor._replace(changes=tuple(found), uncommitted=bool(found) and not is_committed)


def _on_file(
    tree: WorkTree, anchor: Anchor, subject: Subject, text: str, touched: list[str]
) -> Anchor:
    from meshnode.code.symbols import has_passage, passage

    file = subject.name
    content, outline = tree.read(file), tree.outline(file)
    if content is None or outline is None:
        return _with_changes(tree, anchor, [file] if file in touched else [])
    own = (subject.symbol or "").split(".")
    cited = [word for word in _cited(citations.words(text), outline) if word not in own]
    anchor = anchor._replace(identifiers=tuple(cited[:MAX_NAMES]), partial=not outline.is_complete)
    if namesakes := [each for each in outline.symbols if each.name == subject.symbol]:
        around = [s for s in namesakes if s.first_line <= (subject.line or 0) <= s.last_line]
        symbol = max(around or namesakes, key=lambda each: each.last_line - each.first_line)
        twins = [s.name for s in outline.symbols if s.body == symbol.body and s not in namesakes]
        anchor = anchor._replace(
            symbol=symbol.name,
            fingerprint=symbol.fingerprint,
            body="" if _is_trivial(symbol, content) else symbol.body,
            variant=symbol.variant if len(namesakes) > 1 else "",
            twins=tuple(twins[:MAX_NAMES]),
        )
        return (
            _with_symbol_change(tree, anchor, file, symbol, touched) if file in touched else anchor
        )
    if subject.line:
        anchor = anchor._replace(passage=passage(content, subject.line))
        if has_passage(tree.read_at(tree.base, file) or b"", anchor.passage):
            return anchor
    return _with_changes(tree, anchor, [file] if file in touched else [])


def _with_symbol_change(
    tree: WorkTree, anchor: Anchor, file: str, symbol: "Symbol", touched: list[str]
) -> Anchor:
    def fingerprints(place: str, content: bytes | None) -> set[str]:
        outline = tree.parse(place, content)
        symbols = outline.symbols if outline else ()
        return {each.fingerprint for each in symbols if each.name == symbol.name}

    before = tree.read_at(tree.base, file)
    at_base = fingerprints(file, before)
    if symbol.fingerprint in at_base:
        return anchor
    mentioning = [] if at_base else tree.mentioning_at(tree.base, symbol.name.rpartition(".")[2])
    for other in sorted(set(touched).intersection(mentioning or ()))[:MAX_NAMES]:
        then = tree.read_at(tree.base, other)
        if fingerprints(other, then) and not fingerprints(other, tree.read(other)):
            anchor, before, at_base = anchor._replace(former=other), then, fingerprints(other, then)
            break
    at_head = fingerprints(file, tree.read_at(tree.head, file))
    source = _source(symbol, tree.read(file))
    change = changes.between(file, before, source)
    names = _coined(tree, file, before, source)
    return anchor._replace(
        changes=(changes.Change(file, change.added if change else [], [], names),),
        before=tuple(sorted((at_base | at_head) - {symbol.fingerprint})) if at_base else (),
        uncommitted=symbol.fingerprint not in at_head,
    )


def _coined(tree: WorkTree, file: str, before: bytes | None, source: bytes) -> tuple[str, ...]:
    """Some identifiers in `source` that no code had before the branch began."""
    from meshnode.base.secrets import mask

    outline = tree.outline(file)
    if outline is None or not outline.is_parsed:
        return ()
    old, now = (set(re.findall(rb"\w{4,80}", each)) for each in (before or b"", source))
    words = outline.identifiers.intersection(word.decode() for word in now - old)
    new = [word for word in sorted(words) if subjects.is_code_like(word) and not mask(word)[1]]
    return tuple(word for word in new[:_MAX_COINED] if not _in_code(tree, tree.base, word))


def _on_concept(tree: WorkTree, anchor: Anchor, text: str, touched: list[str]) -> Anchor:
    """Ties a concept to the paths and names that its text cites and that only this branch has.

    A name counts if it is spelled as code, or is a module that the branch imports. Comments and
    documents count for nothing, so that "the tests need PostgreSQL" holds on every branch.
    """
    words = citations.words(text)
    folded = {word.lower() for word in words}.difference(_EVERYDAY_MODULES.split())
    paths = {path.rstrip(".") for path in re.findall(r"[\w./-]+", text)}
    homes: dict[str, str] = {}
    for file in filter(tree.has, touched[:_MAX_BRANCH_FILES]):
        is_cited = file in paths or ("." in file and file.rpartition("/")[2] in paths)
        if is_cited and not tree.is_committed(file, tree.base):
            homes[file] = file
        outline = tree.outline(file) if file.endswith(subjects.SOURCE_EXTENSIONS) else None
        if outline is None:
            continue
        imported = {name.decode() for name in re.findall(_IMPORT, tree.read(file) or b"")}
        names = set(_cited(words, outline))
        for name in sorted(names | {name for name in imported if name.lower() in folded}):
            if len(homes) < MAX_NAMES and not _in_code(tree, tree.base, name):
                homes.setdefault(name, file)
    files = list(dict.fromkeys(homes.values()))[:MAX_CHANGES]
    is_committed = any(
        tree.is_committed(name) if name == file else _in_code(tree, tree.head, name)
        for name, file in homes.items()
    )
    return anchor._replace(
        identifiers=tuple(homes)[:MAX_NAMES],
        changes=tuple(changes.Change(file, [], []) for file in files),
        uncommitted=bool(homes) and not is_committed,
    )


def _in_code(tree: WorkTree, commit: str | None, name: str) -> bool:
    files = tree.mentioning_at(commit, name) or []
    return any(file.endswith(subjects.SOURCE_EXTENSIONS) for file in files)


def _cited(words: dict[str, bool], outline: "Outline") -> list[str]:
    """The identifiers of a file that a note cites: marked as code, or a capitalised symbol."""
    defined = {symbol.name.rpartition(".")[2] for symbol in outline.symbols}
    return [
        word
        for word, is_marked in words.items()
        if word in outline.identifiers and (is_marked or (word in defined and not word.islower()))
    ]


def _source(symbol: "Symbol", content: bytes | None) -> bytes:
    return b"\n".join((content or b"").split(b"\n")[symbol.first_line - 1 : symbol.last_line])


def _is_trivial(symbol: "Symbol", content: bytes) -> bool:
    """Whether a body, such as `return None`, says too little to know the symbol by."""
    source = _source(symbol, content).decode(errors="replace")
    words = re.findall(r"\w+", re.sub(r'(?s)""".*?"""|(?:#|//)[^\n]*', "", source))
    return len(set(words) - {*_STOCK_WORDS.split(), *symbol.name.split(".")}) < 2
