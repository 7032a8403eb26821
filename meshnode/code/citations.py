"""The names that a note's text cites from anywhere in the tree, and whether they are still there.

A *cited* name was in the code when the note was written. It is stored with one file that had it,
its *home*, so that the tree is searched only once it has left there. A *planned* name was in no
code yet, as when a decision comes before its code.
"""

import re

from meshnode.code.changes import has_any
from meshnode.code.stored_anchor import Anchor
from meshnode.code.subjects import SOURCE_EXTENSIONS, is_code_like
from meshnode.code.tree import WorkTree

_MAX_SEARCHED_NAMES = 8  # of one note
_MAX_READ_FILES = 20  # for one name
_DOCUMENTS = (".md", ".rst", ".txt", ".adoc")
_PATH = r"\S*/\S*|[\w-]+\.(?:md|rst|txt|json|ya?ml|toml|lock|{})\b".format(
    "|".join(each[1:] for each in SOURCE_EXTENSIONS)
)
# How a program's own names are spelled, and products such as PostgreSQL, GitHub or macOS are not.
# Names in capitals and names of errors are left out: they are mostly other programs'.
_OWN_NAME = (
    r"_*[a-z][a-z\d]*(?:_[a-z\d]+)+|[a-z]{2,}(?:[A-Z][a-z\d]+)+|(?:[A-Z]+[a-z\d]+){3,}"
    r"|[A-Z]\w+(?:Adapter|Backend|Builder|Cache|Client|Config|Controller|Factory|Handler|Interface"
    r"|Manager|Middleware|Mixin|Model|Parser|Pool|Provider|Queue|Registry|Repository|Service"
    r"|Session|Store|View|Worker)"
)


def words(text: str) -> dict[str, bool]:
    """The words of a note, each with whether its spelling or its punctuation marks it as code."""
    spans = re.findall(r"`[^`\n]+`|\b\w+\(|\b\w\w+(?:(?:\.|::)\w\w+)+", text)
    marked = {word for span in spans for word in re.findall(r"\w+", span)}
    return {
        word: word in marked or is_code_like(word)
        for word in re.findall(r"\b[^\W\d]\w{1,79}\b", text)
    }


def recorded(tree: WorkTree, anchor: Anchor, text: str) -> Anchor:
    """The anchor, with the cited and the planned names that it does not yet watch."""
    text = " ".join(re.sub(_PATH, "", each) for each in text.split() if len(each) < 200)
    watched = [*anchor.symbol.split("."), *(anchor.identifiers if anchor.scope == "file" else ())]
    names = [word for word, is_marked in words(text).items() if is_marked and word not in watched]
    cited, planned = [], []
    for name in names[:_MAX_SEARCHED_NAMES]:
        files = tree.mentioning(name)
        if home := _first_home(tree, name, files):
            cited.append((name, home))
        elif anchor.side and _is_own_name(name, text) and _is_new(tree, anchor, name):
            planned.append(name)
    return anchor._replace(cited=tuple(cited), planned=tuple(planned))


def _is_own_name(name: str, text: str) -> bool:
    if name.endswith(("Error", "Exception", "Warning")):
        return False
    is_quoted_class = f"`{name}`" in text and re.fullmatch(r"(?:[A-Z][a-z\d]+){2}", name)
    return bool(f"{name}()" in text or is_quoted_class or re.fullmatch(_OWN_NAME, name))


def _is_new(tree: WorkTree, anchor: Anchor, name: str) -> bool:
    """Whether the main line had a name nowhere, not even in a document or in a path."""
    is_in_path = has_any("\n".join(tree.files()).encode(errors="replace"), (name,))
    return not is_in_path and not tree.mentioning_at(anchor.base, name)


def is_in_code(tree: WorkTree, anchor: Anchor, name: str, home: str) -> bool:
    """Whether any code in the tree has a cited name."""
    if _has(tree, home, name) or _has(tree, tree.recall("home", name) or "", name):
        return True
    committed = [f for f in tree.mentioning_at(tree.head, name) or () if _is_source(f)]
    found = _first_home(tree, name, committed)
    if not found and (committed or not tree.head or (anchor.dirty and anchor.tree == tree.key)):
        found = _first_home(tree, name, tree.mentioning(name))  # an edit may have moved it
    if found:
        tree.keep(found, "home", name)
    return bool(found) or len(committed) > _MAX_READ_FILES


def is_built(tree: WorkTree, name: str, subject: str) -> bool:
    """Whether a planned name is now in the note's own file, or committed outside documents."""
    for file in (subject, tree.recall("built", name) or ""):
        if not file.endswith(_DOCUMENTS) and has_any(tree.read(file), (name,)):
            return True
    files = [f for f in tree.mentioning_at(tree.head, name) or () if not f.endswith(_DOCUMENTS)]
    if files:
        tree.keep(files[0], "built", name)
    return bool(files)


def was_built(tree: WorkTree, anchor: Anchor, name: str) -> bool:
    """Whether a commit of this tree has had a planned name. Each commit is searched once."""
    key = ("was built", name, anchor.base)
    since = anchor.base
    match tree.recall(*key):
        case [str(searched), bool(was_found)] if tree.contains(searched):
            if was_found or searched == tree.head:
                return was_found
            since = searched
    is_found = any(not file.endswith(_DOCUMENTS) for file in tree.gained_or_lost(name, since))
    tree.keep([tree.head, is_found], *key)
    return is_found


def _first_home(tree: WorkTree, name: str, files: list[str]) -> str | None:
    sources = list(filter(_is_source, files))[:_MAX_READ_FILES]
    return next((file for file in sources if _has(tree, file, name)), None)


def _is_source(file: str) -> bool:
    return file.endswith(SOURCE_EXTENSIONS)


def _has(tree: WorkTree, file: str, name: str) -> bool:
    """Whether a file has a name in its code. Where it does not parse, a comment counts too."""
    if not has_any(tree.read(file), (name,)):
        return False
    outline = tree.outline(file)
    return outline is None or not outline.is_complete or name in outline.identifiers
