"""Entities and edges: their canonical names, and the 64-bit keys that derive from those.

An *entity* is a name of some kind, such as the file `src/auth.py`. An *edge* joins two entities by
a relation. Each has a *key*, a hash of what it is, so all nodes agree on keys with no registry. A
name has one *canonical* spelling: for a file, its path from the top of the work tree.
"""

import os
import posixpath
import re
import struct
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from meshnode.base.hashes import blake2b
from meshnode.base.text import escape_undecoded
from meshnode.errors import InputError
from meshnode.memory.vocabulary import RELATION_CODES, SYMMETRIC, Kind, Relation, parse_word

MAX_NAME_LENGTH = 1024

# Returns the work tree's top folder, if there is one.
Root = Callable[[], Path | None]

_CACHED_NAMES = 4096  # the same few files come up again and again
_FOLDED = frozenset({Kind.PATTERN, Kind.ERROR})
_EDGE = struct.Struct(">qBq")
_EXTENSION = r"\.[A-Za-z][\w-]{0,15}\Z"
_WORD = r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+"
_STOCK_WORDS = frozenset({"test", "tests", "spec", "init", "index", "main", "mod"})
_BARE_FILE = "(?:Container|Docker|Gem|Jenkins|[Jj]ust|Make|Proc|Rake)file|LICENSE|README"


# These two are tuples because a projection makes millions of them.
class Entity(NamedTuple):
    """A thing that the graph knows by name."""

    key: int
    kind: Kind
    name: str


class Edge(NamedTuple):
    """A relation from one entity to another, which are given by their keys."""

    key: int
    source: int
    relation: Relation
    target: int

    def other_end(self, end: int) -> int:
        """The key of the end that is not `end`."""
        return self.target if end == self.source else self.source


@lru_cache(_CACHED_NAMES)
def new_entity(kind: Kind, name: str) -> Entity:
    """Makes the entity of a canonical name. The keys of patterns and errors ignore letter case."""
    identity = name.casefold() if kind in _FOLDED else name
    return Entity(_key(f"{kind}\0{identity}".encode()), kind, name)


def new_edge(source: int, relation: Relation, target: int) -> Edge:
    """Makes an edge. A symmetric one is the same in whichever order its ends are given."""
    if target < source and relation in SYMMETRIC:
        source, target = target, source
    return Edge(
        _key(_EDGE.pack(source, RELATION_CODES[relation], target)), source, relation, target
    )


def _key(content: bytes) -> int:
    return int.from_bytes(blake2b(content, digest_size=8).digest(), signed=True)


def format_key(key: int) -> str:
    """A key as 16 hex digits."""
    return key.to_bytes(8, signed=True).hex()


def no_root() -> None:
    """The `Root` of a node that has no work tree."""


def canonical(kind: Kind, name: str, root: Root = no_root) -> str:
    """The one spelling of a name. Applied to its own result, it changes nothing."""
    if len(name) > MAX_NAME_LENGTH:
        raise InputError(f"a name takes at most {MAX_NAME_LENGTH:,} characters")
    name = _path(name, root) if kind is Kind.FILE else _phrase(name)
    if not name:
        raise InputError("a name cannot be empty")
    if len(name) > MAX_NAME_LENGTH:  # a few characters are longer in NFC
        return canonical(kind, name)
    return name


def name_from_text(text: str) -> str:
    """The name of what a note says. A long one is cut, and a digest keeps it distinct."""
    name = _phrase(text)
    if len(name) <= MAX_NAME_LENGTH:
        return name
    return f"{name[: MAX_NAME_LENGTH - 20]}… {format_key(_key(name.encode()))}"


def _phrase(text: str) -> str:
    if "  " in text or not text.isprintable():  # no blank but the space is printable
        text = " ".join(text.split())
    return unicodedata.normalize("NFC", text.strip())


def _path(name: str, root: Root) -> str:
    path = _tidy_path(name)
    if path.startswith("/") and (top := root()) is not None:
        return _tidy_path(_relative(path, top))
    return path


@lru_cache(_CACHED_NAMES)
def _tidy_path(name: str) -> str:
    path = name.replace("\\", "/")
    # Each of these two steps can uncover work for the other, as in "./ a /".
    while path != (tidied := posixpath.normpath(path).strip() if path else path):
        path = tidied
    return unicodedata.normalize("NFC", path)


def _relative(path: str, top: Path) -> str:
    if "\0" not in path:
        folder, file = posixpath.split(path)
        # Either side may be spelled through a symbolic link, as /tmp is on macOS.
        for inner, outer in (
            (Path(path), top),
            (Path(os.path.realpath(folder), file), top.resolve()),
        ):
            if inner.is_relative_to(outer):
                return inner.relative_to(outer).as_posix()
    return path


@lru_cache(_CACHED_NAMES)
def name_words(path: str) -> frozenset[str]:
    """The telling words in a file's name: `auth` for both `auth.py` and `AuthTest.java`."""
    name = posixpath.basename(path).lstrip(".").partition(".")[0]
    return frozenset(word.lower() for word in re.findall(_WORD, name)) - _STOCK_WORDS


def stem(path: str) -> str:
    """The telling words in a file's name, sorted and joined. A test shares it with its source."""
    return " ".join(sorted(name_words(path)))


@lru_cache(_CACHED_NAMES)
def infer_kind(name: str, otherwise: Kind = Kind.CONCEPT) -> Kind:
    """Guesses a name's kind: a file if it looks like a path. It never looks at the disk."""
    name = name.strip()
    if "://" in name or "::" in name:
        return otherwise
    has_folder = "/" in name or "\\" in name
    has_extension = re.search(_EXTENSION, name) is not None
    if " " in name:
        is_path = (has_folder and has_extension) or name.startswith(("/", "./"))
    else:
        is_path = has_folder or has_extension or re.fullmatch(_BARE_FILE, name) is not None
    return Kind.FILE if is_path else otherwise


def readings(name: str, kind: str | None, root: Root = no_root) -> list[Entity]:
    """The entities that someone may mean by `name`, the likeliest first."""
    name = escape_undecoded(name)
    if not name.strip():
        raise InputError("the name is empty; give a file, a module or a concept")
    likeliest = infer_kind(name) if kind is None else parse_word(Kind, kind)
    others = [] if kind else [each for each in Kind if each is not likeliest]
    entities = []
    for each in (likeliest, *others):
        is_path = each is Kind.FILE and len(name) <= MAX_NAME_LENGTH
        spelling = _path(name, root) if is_path else name_from_text(name)
        entities.append(new_entity(each, spelling))
    return entities
