"""What is known of one source file: its symbols and its identifiers."""

from typing import NamedTuple

from meshnode.base.hashes import blake2b


class Symbol(NamedTuple):
    name: str  # qualified with dots, as in Class.method; overloads share it
    first_line: int  # from 1, with its decorators and attributes
    last_line: int
    fingerprint: str  # ignores layout and comments
    body: str  # the same, without the symbol's own name
    variant: str = ""  # tells apart those of one name, and outlasts edits of the body


class Outline(NamedTuple):
    symbols: tuple[Symbol, ...]  # in the file's order; none that holds a syntax error
    identifiers: frozenset[str]  # of the code, not of comments
    is_parsed: bool  # False for the fallback by lines
    is_complete: bool = True  # False after a syntax error: what seems missing may still be there


def digest(text: str) -> str:
    """A short fingerprint of a text."""
    return blake2b(text.encode(), digest_size=8).hexdigest()
