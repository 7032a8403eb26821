"""What a note is about: a file, a symbol or a line in one, a folder, a glob or a concept.

`resolve` reads what a writer typed. `covers` and `keys_for` lead from a file back to stored
subjects, also to those that the first release stored just as they were typed.
"""

import os
import posixpath
import re
from typing import TYPE_CHECKING, Literal, NamedTuple

from meshnode.base.text import one_line
from meshnode.code.tree import MAX_PATH_LENGTH, WorkTree, is_inside
from meshnode.errors import InputError

if TYPE_CHECKING:
    from meshnode.code.symbols import Symbol

SOURCE_EXTENSIONS = (
    *(".py", ".js", ".jsx", ".mjs", ".cjs", ".ts", ".tsx", ".go", ".rs", ".java", ".cs", ".rb"),
    *(".c", ".h", ".cc", ".cpp", ".cxx", ".hpp"),
)

_PACKAGE_FILES = ("__init__.py", "mod.rs", "index.js", "index.ts")
_MAX_SEARCHED_FILES = 300
_MAX_LISTED = 8
_MAX_GLOB_LENGTH = 256
_PLACE = r"(.+?)(?:::(.+)|(?::|#L)(\d{1,9})(?:[-:]L?\d+)?)"
_NAME = r"[\w$]+(?:(?:\.|::|#)[\w$]+)*[?!]?(?:\(\))?"
_SIDE_CODE = r"(?i)(\b|_)(conf)?tests?(\b|_)|(^|/)(docs?|examples?|scripts?)/"
# Words that name a topic far more often than the one function that has them as its name.
_TOPICS = "setup install build deploy release test lint format run main init config upgrade migrate"
_DEFINITION = rb"\b(?:def|class|fn|func|function|struct|enum|trait|interface|type) +(\w+)"


class Subject(NamedTuple):
    """A subject as it was understood."""

    scope: Literal["file", "folder", "glob", "concept"]
    name: str  # what to store; a folder has no slash at its end
    symbol: str | None = None  # qualified with dots
    line: int | None = None
    warning: str = ""  # a sentence for the writer


def resolve(tree: WorkTree | None, given: str) -> Subject:
    """Understands a subject. Raises InputError, with the candidates, if it is ambiguous."""
    given = given.strip()
    if not given or len(given) > MAX_PATH_LENGTH or "://" in given:
        return Subject("concept", given)
    path = tidy(tree, given)
    if tree and tree.has(path):
        return Subject("file", path)
    if tree and tree.has_folder(path):
        warning = f"{path} was taken as the folder {path}/" if given.isalpha() else ""
        return Subject("folder", path, warning=warning)
    if (place := re.fullmatch(_PLACE, given)) and (found := _place(tree, *place.groups())):
        return found
    if is_glob(path):
        is_idle = tree and not any(matches(path, file) for file in tree.files())
        return Subject("glob", path, warning=f"no file matches {one_line(path)}" if is_idle else "")
    if tree and (found := _by_name(tree, given, path)):
        return found
    if given.endswith("/") or _looks_like_path(given):
        scope: Literal["file", "folder"] = "folder" if given.endswith("/") else "file"
        return Subject(scope, path, warning=missing(tree, path) if tree else "")
    return Subject("concept", given)


def covers(tree: WorkTree | None, stored_subject: str, file: str) -> Subject | None:
    """How a stored subject applies to `file`, or None if it does not, or is ambiguous."""
    stored = stored_subject.removeprefix("./").rstrip("/")
    if stored == file:
        return Subject("file", file)
    if not stored or len(stored) > MAX_PATH_LENGTH:
        return None
    if file.startswith(f"{stored}/") or (stored == "." and is_inside(file)):
        return Subject("folder", stored)
    if is_glob(stored):
        return Subject("glob", stored) if matches(stored, file) else None
    place = re.fullmatch(_PLACE, stored)
    if place and (place[1] == file or _is_only_name_of(tree, place[1], file)):
        symbol = _dotted(place[2]) if place[2] else None
        return Subject("file", file, symbol, int(place[3]) if place[3] else None)
    if _is_only_name_of(tree, stored, file):
        return Subject("file", file)
    if entry := _packages(tree, file).get(stored):
        is_only = _is_only_name_of(tree, stored, entry)
        return Subject("folder", posixpath.dirname(entry)) if is_only else None
    if tree and stored.removesuffix("()") in _defined_names(tree, file):
        return _only_definition(tree, stored.removesuffix("()"), file)
    return None


def keys_for(tree: WorkTree | None, file: str) -> list[str]:
    """The stored subjects that could cover `file`, but for those of which `is_pattern` holds."""
    parts = file.split("/")
    folders = ["/".join(parts[:end]) for end in range(len(parts) - 1, 0, -1)]
    symbols = _defined_names(tree, file) if tree else []
    names = [*_short_names(file), *_packages(tree, file)]
    return list(dict.fromkeys([file, *folders, ".", *names, *symbols]))


def is_pattern(stored_subject: str) -> bool:
    """Whether `keys_for` cannot list a subject: a glob, `FILE::SYMBOL` or `FILE:LINE`."""
    return is_glob(stored_subject) or re.fullmatch(_PLACE, stored_subject) is not None


def is_code_like(word: str) -> bool:
    """Whether a word is spelled as prose would not: `max_age`, `maxAge`, `Cart.add`, `run()`."""
    return re.search(r"[_$(]|\w[.:#]+\w|[a-z\d][A-Z]|[A-Z]{2}[a-z]{2}", word) is not None


def is_glob(name: str) -> bool:
    """Whether a subject is a pattern of paths."""
    if " " in name or "::" in name or len(name) > _MAX_GLOB_LENGTH:
        return False
    return "*" in name or (any(sign in name for sign in "?[{") and ("/" in name or "." in name))


def matches(glob: str, file: str) -> bool:
    """Whether a glob covers a file. `**` spans folders; a glob with no slash applies in any."""
    from fnmatch import fnmatchcase

    if len(glob) > _MAX_GLOB_LENGTH:
        return False
    globs = [glob]
    if braces := re.search(r"\{([^{}]*)\}", glob):
        globs = [glob.replace(braces[0], choice, 1) for choice in braces[1].split(",")[:16]]
    parts = file.split("/")
    for each in globs:
        reached = {0}  # how many parts of the path the pattern so far can have used
        for pattern in each.split("/") if "/" in each else ("**", each):
            if pattern == "**" and reached:
                reached = set(range(min(reached), len(parts) + 1))
            else:
                unused = reached - {len(parts)}
                reached = {used + 1 for used in unused if fnmatchcase(parts[used], pattern)}
        if len(parts) in reached:
            return True
    return False


def named(symbols: "tuple[Symbol, ...]", name: str) -> "list[Symbol]":
    """The symbols with this qualified name, or else those whose name ends with it."""
    exact = [symbol for symbol in symbols if symbol.name == name]
    return exact or [symbol for symbol in symbols if symbol.name.endswith(f".{name}")]


def tidy(tree: WorkTree | None, given: str) -> str:
    """A path in its plain spelling: from the top of the tree, if it is inside."""
    path = posixpath.normpath(given.replace("\\", "/"))
    if tree and path.startswith("/") and "\0" not in path:
        folder, name = posixpath.split(path)
        real = posixpath.join(os.path.realpath(folder), name)
        if f"{real}/".startswith(f"{tree.top}/"):
            return posixpath.relpath(real, tree.top)
    return path


def _dotted(symbol: str) -> str:
    return re.sub("::|#", ".", symbol.strip().removesuffix("()"))


def _looks_like_path(name: str) -> bool:
    has_folder = "/" in name or "\\" in name
    has_extension = re.search(r"\.[A-Za-z][\w-]{0,15}\Z", name) is not None
    if " " in name:
        return (has_folder and has_extension) or name.startswith(("/", "./"))
    return "::" not in name and (has_folder or has_extension)


def _place(
    tree: WorkTree | None, file: str, symbol: str | None, line: str | None
) -> Subject | None:
    """The subject `FILE::SYMBOL` or `FILE:LINE`, or None if `file` names no file."""
    path = tidy(tree, file)
    if tree and not tree.has(path) and _looks_like_path(file):
        path = _one(file, _files_called(tree, path)) or path
    if not tree or not tree.has(path):
        if not _looks_like_path(file) or (line and "/" not in path and not _is_source(path)):
            return None  # such as `std::vector` or `example.com:8080`
        return Subject("file", path, warning=missing(tree, path) if tree else "")
    whole = "so the note is on the whole file"
    if (outline := tree.outline(path)) is None:
        return Subject("file", path, warning=f"{one_line(path)} cannot be parsed, {whole}")
    if symbol is None:
        number = int(line or 0)
        if not 0 < number <= len((tree.read(path) or b"").splitlines()):
            return Subject("file", path, warning=f"{one_line(path)} has no line {number}, {whole}")
        around = [each for each in outline.symbols if each.first_line <= number <= each.last_line]
        inner = min(around, key=lambda each: each.last_line - each.first_line, default=None)
        return Subject("file", path, inner.name if inner else None, number)
    found = [f"{path}::{each.name}" for each in named(outline.symbols, _dotted(symbol))]
    if only := _one(symbol, found):
        return Subject("file", path, only.removeprefix(f"{path}::"))
    nearest = _nearest(_dotted(symbol), [each.name for each in outline.symbols], ".")
    return Subject("file", path, warning=one_line(f"{path} defines no {symbol}, {whole}{nearest}"))


def _by_name(tree: WorkTree, given: str, path: str) -> Subject | None:
    """The file, module or symbol that a short name stands for."""
    if given.endswith("/"):
        folder = _one(given, _folders_called(tree, path))
        return Subject("folder", folder) if folder else None
    is_name = re.fullmatch(_NAME, given) is not None
    if is_name and not is_code_like(given):
        return _by_word(tree, given)
    if file := _one(given, _files_called(tree, path)):
        folder, last = posixpath.split(file)
        is_package = last in _PACKAGE_FILES and not path.endswith(last)
        return Subject("folder", folder) if is_package else Subject("file", file)
    if not is_name:
        return None
    if place := _one(given, _definitions(tree, _dotted(given))):
        file, _, symbol = place.partition("::")
        return Subject("file", file, symbol)
    folders = _folders_called(tree, _dotted(given).removeprefix("crate.").replace(".", "/"))
    return Subject("folder", folders[0]) if len(folders) == 1 else None


def _by_word(tree: WorkTree, word: str) -> Subject | None:
    """An ordinary word is code only if it is one file's whole name, or one top-level symbol's."""
    files = _files_called(tree, word)
    if len(files) == 1 and files[0].endswith(f"/{word}"):
        return Subject("file", files[0])
    if len(files) == 1:
        warning = f"{word} was kept as a concept, and is also told on {one_line(files[0])}"
        return Subject("concept", word, warning=warning)
    places = _definitions(tree, word)
    in_product = [place for place in places if not re.search(_SIDE_CODE, place)]
    if len(in_product) == 1 and not files and word not in _TOPICS.split():
        place = in_product[0]
        file, _, symbol = place.partition("::")
        warning = f"{word} was taken as {place}; for a concept, use two words or more"
        return Subject("file", file, symbol, warning=one_line(warning))
    if files or places:
        warning = f"{word} was kept as a concept; for the code, name {_listed(files + places)}"
        return Subject("concept", word, warning=warning)
    return None


def _files_called(tree: WorkTree, name: str) -> list[str]:
    last = re.split(r"[./:]", name)[-1]
    likely = [file for file in tree.files() if last in file]
    return [file for file in likely if name in _short_names(file) and tree.has(file)]


def _folders_called(tree: WorkTree, name: str) -> list[str]:
    cuts = (f"/{file}".partition(f"/{name}/") for file in tree.files())
    return sorted({f"{above}/{name}"[1:] for above, is_in, _ in cuts if is_in})


def _short_names(file: str) -> list[str]:
    """The endings of a path and the names of its module, as in `app.py` and `flask.app`."""
    parts = file.split("/")[-12:]
    names = ["/".join(parts[start:]) for start in range(len(parts))]
    if _is_source(file):
        is_package = parts[-1] in _PACKAGE_FILES
        module = parts[:-1] if is_package else [*parts[:-1], posixpath.splitext(parts[-1])[0]]
        for separator in (".", "::", "/"):
            names += [separator.join(module[start:]) for start in range(len(module))]
        if file.endswith(".rs") and "src" in module:
            start = module.index("src")
            crates = ["crate", *(name.replace("-", "_") for name in module[:start][-1:])]
            names += ["::".join([crate, *module[start + 1 :]]) for crate in crates]
    return names


def _packages(tree: WorkTree | None, file: str) -> dict[str, str]:
    """The qualified names of the package that a file is in, each with the package's own file."""
    folder = posixpath.dirname(file)
    entries = [f"{folder}/{each}" for each in _PACKAGE_FILES] if tree and folder else []
    return {
        name: entry
        for entry in entries
        if tree and tree.has(entry)
        for name in _short_names(entry)
        if is_code_like(name) and not name.endswith(_PACKAGE_FILES)
    }


def _is_source(file: str) -> bool:
    return file.endswith(SOURCE_EXTENSIONS)


def _is_only_name_of(tree: WorkTree | None, name: str, file: str) -> bool:
    if tree is None or name not in _short_names(file) or tree.has(name) or tree.has_folder(name):
        return False
    last = re.split(r"[./:]", name)[-1]
    endings = [name, *(last + each for each in SOURCE_EXTENSIONS)]
    endings += [f"{last}/{each}" for each in _PACKAGE_FILES]
    rivals = {other for ending in endings for other in tree.ending_with(ending)} - {file}
    return not any(name in _short_names(other) and tree.has(other) for other in rivals)


def _definitions(tree: WorkTree, name: str) -> list[str]:
    """Each `FILE::SYMBOL` that a name may mean. It may start with its module's."""
    parts = name.split(".")
    files = list(filter(_is_source, tree.mentioning(parts[-1])))
    if len(files) > _MAX_SEARCHED_FILES:
        files.sort(key=lambda file: parts[-1] not in _declared(tree, file))
    found = []
    for file in files[:_MAX_SEARCHED_FILES]:
        modules = {_dotted(each) for each in _short_names(file)}
        starts = [0, *(end for end in range(1, len(parts)) if ".".join(parts[:end]) in modules)]
        if outline := tree.outline(file):
            symbols = named(outline.symbols, ".".join(parts[starts[-1] :]))
            found += [f"{file}::{each.name}" for each in symbols or named(outline.symbols, name)]
    return sorted(set(found))


def _declared(tree: WorkTree, file: str) -> list[str]:
    """The names that a file seems to define, without the cost of parsing it."""
    content = tree.read(file) if _is_source(file) else None
    return [name.decode() for name in re.findall(_DEFINITION, content or b"")]


def _defined_names(tree: WorkTree, file: str) -> list[str]:
    return [name for name in _declared(tree, file)[:500] if is_code_like(name)]


def _only_definition(tree: WorkTree, name: str, file: str) -> Subject | None:
    places = tree.remembered(lambda: _definitions(tree, name), "definitions", tree.head, name)
    if len(places) == 1 and places[0].startswith(f"{file}::"):
        return Subject("file", file, places[0].removeprefix(f"{file}::"))
    return None


def _one(given: str, candidates: list[str]) -> str | None:
    distinct = sorted(set(candidates))
    if len(distinct) > 1:
        raise InputError(f"{one_line(given)} is ambiguous; name {_listed(distinct)}")
    return distinct[0] if distinct else None


def _listed(candidates: list[str]) -> str:
    shown = candidates[:_MAX_LISTED]
    if len(candidates) > len(shown):
        shown.append(f"one of {len(candidates) - len(shown)} more")
    return one_line(" or ".join(filter(None, [", ".join(shown[:-1]), shown[-1]])))


def missing(tree: WorkTree, path: str) -> str:
    """The warning for a path that names no file or folder."""
    if not is_inside(path):
        return f"{one_line(path)} is outside this work tree"
    if tree.has_other(path):
        return f"{one_line(path)} is not a regular file of this work tree"
    files = [file for file in tree.files() if file != path]
    folders = sorted({posixpath.dirname(file) for file in files} - {"", path})
    return one_line(
        f"{path} does not exist in this work tree{_nearest(path, files + folders, '/')}"
    )


def _nearest(name: str, names: list[str], separator: str) -> str:
    """The end of a warning that suggests the most similar name, if there is one."""
    from difflib import get_close_matches

    by_last: dict[str, list[str]] = {}
    for each in names:
        by_last.setdefault(each.rpartition(separator)[2], []).append(each)
    lasts = get_close_matches(name.rpartition(separator)[2], list(by_last)[:20_000], 3, 0.75)
    close = get_close_matches(name, [each for last in lasts for each in by_last[last][:200]], 1, 0)
    return f"; did you mean {close[0]}?" if close else ""
