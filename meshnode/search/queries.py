"""Reads a query. Nothing in it is syntax but a `*` after a word. FTS5 only sees quoted words."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from meshnode.base.text import describe, escape_undecoded
from meshnode.errors import InputError
from meshnode.search import words

MAX_QUERY_LENGTH = 10_000
MAX_TERMS = 64

_STARRED = r"(?<![\w*])(\w{2,})\*(?![\w*])"
# With no star, a word may be the start of another if it is this long, in a query of so few terms.
_MIN_START, _MAX_TERMS_WITH_STARTS = 3, 3
_MIN_STEM, _MAX_ENDING = 4, 6  # letters

_FILLER_WORDS = """
    a about an and any anything are as at be been by can could did do does for from had has have
    how i if in is it its me my of on or our s should so t than that the their there these this to
    us was we were what when where which who why will with would you your
"""
FILLERS = frozenset(_FILLER_WORDS.split())

# The spellings of one word, any of which a document may have.
Term = tuple[str, ...]


class ParsedQuery(NamedTuple):
    """What to look for."""

    text: str  # as it was given, on one line
    terms: tuple[Term, ...]  # none if it is all punctuation
    literals: tuple[str, ...]  # a document that has these as they are ranks higher
    starts: frozenset[Term] = frozenset()  # the terms that also match the start of a word


def parse(text: str) -> ParsedQuery:
    """Splits a query into terms. Filler words are dropped, unless it has no others."""
    if not isinstance(text, str):
        raise InputError(f"a query is text, not {describe(text)}")
    if len(text) > MAX_QUERY_LENGTH:
        raise InputError(f"a query takes at most {MAX_QUERY_LENGTH:,} characters; shorten it")
    text = " ".join(escape_undecoded(text).split())
    if not text:
        raise InputError("the query is empty; give some words to look for")
    found = words.split(words.plain(text))
    telling = [word for word in found if word.lower() not in FILLERS]
    terms = _terms(telling) or _terms(found)
    compounds = [each.rstrip("?,.") for each in text.split() if not each.isalnum()]
    literals = dict.fromkeys(map(comparable, [text, *compounds[:MAX_TERMS]]))
    starts = set(_terms(re.findall(_STARRED, words.plain(text)))).intersection(terms)
    if len(terms) <= _MAX_TERMS_WITH_STARTS:
        starts.update(term for term in terms if len(term[0]) >= _MIN_START)
    return ParsedQuery(text, terms, tuple(filter(None, literals)), frozenset(starts))


def comparable(text: str) -> str:
    """The form in which a literal is looked for."""
    return " ".join(words.plain(text).lower().split())


def expression(term: Term) -> str:
    """The FTS5 expression that matches any spelling of a term."""
    return "(" + " OR ".join(f'"{spelling}"' for spelling in term) + ")"


def start_expression(term: Term) -> str:
    """The FTS5 expression that matches each word that starts with a term, and a few others.

    The index has stems, which may be shorter than what was typed: "authent" for "authenticat".
    FTS5 stems a query too, and with an "e" after it a stem stays as it is.
    """
    word = term[0]
    starts = dict.fromkeys(each for one in term for each in (one, one.removesuffix("y")) if each)
    cuts = [word[:end] for end in range(max(_MIN_STEM, len(word) - _MAX_ENDING), len(word))]
    whole = [f'"{cut}{ending}"' for cut in cuts for ending in ("", "e")]
    return "(" + " OR ".join([*(f'"{each}"*' for each in starts), *whole]) + ")"


def _terms(found: list[str]) -> tuple[Term, ...]:
    return tuple(dict.fromkeys(term for word in found for term in _terms_of(word)))[:MAX_TERMS]


def _terms_of(word: str) -> Iterator[Term]:
    """A word's terms. An identifier has one for each part, and the whole stands in for any."""
    if words.is_unspaced(word):
        yield from zip(words.pairs(word) or [word])
        return
    whole = word.replace("_", "").lower()
    for part in words.parts(word):
        yield tuple(dict.fromkeys((part.lower(), whole)))
