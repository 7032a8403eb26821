"""Parses a file with tree-sitter, and makes its outline."""

import time
from collections import Counter
from functools import cache
from importlib import import_module

from tree_sitter import Language, Node, Parser

from meshnode.code.definitions import Definition, definitions
from meshnode.code.outlines import Outline, Symbol, digest
from meshnode.code.tokens import Tokens

_PARSE_CPU_SECONDS = 1.0  # recovering from errors can take quadratic time
_CHUNK_BYTES = 1024
_MAX_INDENTS = 200  # the scanner of the Python grammar has room for no more than 500


def parse(language: str, source: bytes) -> Outline | None:
    """The outline of UTF-8 source, or None if that is too slow to parse or too deeply nested."""
    root = _syntax_tree(language, source)
    if root is None:
        return None
    family = "javascript" if language in ("typescript", "tsx") else language
    try:
        tokens = Tokens(family, source, root)
    except RecursionError:
        return None
    seen: Counter[tuple[str, str]] = Counter()
    symbols = []
    for definition in definitions(family, tokens):
        header = _header(definition, tokens)
        seen[definition.name, header] += 1
        if not tokens.holds_error(definition.first, definition.last):
            variant = digest(f"{header} {seen[definition.name, header]}")
            symbols.append(_symbol(definition, tokens, variant))
    is_complete = not root.has_error and not tokens.errors
    return Outline(tuple(symbols), frozenset(tokens.identifiers), True, is_complete)


@cache
def _grammar(language: str) -> Language:
    if language in ("typescript", "tsx"):
        return Language(getattr(import_module("tree_sitter_typescript"), f"language_{language}")())
    return Language(import_module(f"tree_sitter_{language}").language())


def _syntax_tree(language: str, source: bytes) -> Node | None:
    if len({len(line) - len(line.lstrip()) for line in source.split(b"\n")}) > _MAX_INDENTS:
        return None
    parser = Parser(_grammar(language))
    text = source + b"\n"  # some grammars need a last line end
    deadline = time.thread_time() + _PARSE_CPU_SECONDS

    def read(offset: int, _point: object) -> bytes:
        return text[offset : offset + _CHUNK_BYTES] if time.thread_time() < deadline else b""

    root = parser.parse(read).root_node
    return root if time.thread_time() < deadline else None


def _symbol(definition: Definition, tokens: Tokens, variant: str) -> Symbol:
    start, end = tokens.span(definition.first)[0], tokens.span(definition.last)[1]
    own = tokens.items[start:end]
    name_start, name_end = tokens.span(definition.name_node)
    before, after = tokens.items[start:name_start], tokens.items[name_end:end]
    nameless = before + _without_recursion(after, definition.name.rpartition(".")[2])
    first_line, last_line = tokens.lines(definition.first, definition.last)
    return Symbol(definition.name, first_line, last_line, _digest(own), _digest(nameless), variant)


def _without_recursion(items: list[str], name: str) -> list[str]:
    """Masks the calls of `name` on nothing or on `self`, since a rename changes them too."""
    if name not in items:
        return items
    words = [(index, item) for index, item in enumerate(items) if item.strip("\1\2")]
    padded = ["", "", *(word for _, word in words), ""]
    masked = list(items)
    for position, (index, word) in enumerate(words):
        if word == name and padded[position + 3] == "(":
            owner, dot = padded[position : position + 2]
            if dot not in (".", "::", "->", "?.") or owner in ("self", "Self", "this", "cls"):
                masked[index] = "\3"
    return masked


def _header(definition: Definition, tokens: Tokens) -> str:
    """A fingerprint of what precedes the body but for the name, with the head of a Rust `impl`."""
    name_start, name_end = tokens.span(definition.name_node)
    body = definition.node.child_by_field_name("body")
    end = tokens.span(body)[0] if body else name_end
    if definition.is_prototype:
        end = tokens.span(definition.node)[1]
    start = tokens.span(definition.first)[0]
    items = [definition.context, *tokens.items[start:name_start], *tokens.items[name_end:end]]
    return _digest([item.strip("\1\2") for item in items])


def _digest(items: list[str]) -> str:
    return digest("\0".join(filter(None, items)))
