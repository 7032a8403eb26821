"""Prepares text for FTS5, whose tokenizer then cuts at ASCII punctuation, lowers and stems.

Every node must index a text alike, so this uses the one Unicode table that all Pythons have.
"""

import re
import sqlite3
import string
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from unicodedata import ucd_3_2_0 as unicode

# Scripts with no spaces between words: Thai and Lao, Myanmar, Khmer, kana, Han and Hangul.
# These two patterns are slow to compile, so that waits for their first use.
_UNSPACED = (
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uac00-\ud7a3"
    "\U00020000-\U0002ffff]+"
)
# Accents, Hebrew and Arabic vowel points, and what is invisible inside a word.
_IGNORED = "[\u00ad\u0300-\u036f\u0591-\u05bd\u05c1\u05c2\u064b-\u0655\u200c\u200d\ufe00-\ufe0f]"
_LOOKALIKES = {"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "œ": "oe", "\u0131": "i"}

_PART = re.compile(r"[A-Z]{2,}s(?![a-z])|[A-Z]+[0-9]*(?![a-z])|[A-Z]?[^A-Z_]+")
_WORD = re.compile(r"[^\0-/:-@\[-^`{-\x7f]+")  # with its underscores

# A text's shape shows where its identifiers are, much faster than a pattern can.
_SHAPES = bytes(
    ord("A" if c in string.ascii_uppercase else "_" if c == "_" else "a" if _WORD.match(c) else " ")
    for c in map(chr, range(256))
)
_JOINTS = (b"_", b"aA", b"AAa")


def indexed(text: str) -> str:
    """`text`, followed by its identifiers whole and in parts."""
    if not text.isascii():
        text = re.sub(
            _UNSPACED, lambda run: f" {' '.join([*run[0], *pairs(run[0])])} ", plain(text)
        )
    content = text.encode()
    shape = content.translate(_SHAPES)
    more = {}
    for joint in _JOINTS:
        end = 0
        while (found := shape.find(joint, end)) >= 0:
            start, end = shape.rfind(b" ", 0, found) + 1, shape.find(b" ", found)
            if end < 0:
                end = len(shape)
            more[start] = _other_forms(content[start:end].decode())
    return " ".join([text, *more.values()]) if more else text


@lru_cache(4096)
def _other_forms(identifier: str) -> str:
    known = identifier.split("_")
    forms = ("".join(known), *parts(identifier))
    return " ".join(form for form in forms if form not in known)


def parts(word: str) -> list[str]:
    """The parts of a word in snake_case or camelCase."""
    return _PART.findall(word)


def pairs(run: str) -> list[str]:
    """Each two neighbouring characters, which stand in for words in a script with no spaces."""
    return [one + other for one, other in pairwise(run)]


def split(text: str) -> list[str]:
    """The words of plain text. A run of an unspaced script is one."""
    return _WORD.findall(text if text.isascii() else re.sub(_UNSPACED, r" \g<0> ", text))


def is_unspaced(word: str) -> bool:
    """Whether a word is in a script that has no spaces between words."""
    return not word.isascii() and re.match(_UNSPACED, word) is not None


def plain(text: str) -> str:
    """Drops accents, and the case of all letters but ASCII's, which marks camelCase."""
    if text.isascii():
        return text
    bare = re.sub(_IGNORED, "", unicode.normalize("NFKD", text))
    return unicode.normalize("NFC", bare).translate(_PLAIN)


class _Plain(dict[int, str]):
    """A table for `str.translate`, which works out each character's spelling on first use."""

    def __missing__(self, code: int) -> str:
        character = chr(code)
        category = unicode.category(character)
        if character.isascii():
            spelling = character
        elif category[0] in "LMN":
            spelling = _LOOKALIKES.get(character.casefold(), character.casefold())
        elif re.match(_UNSPACED, character) and category == "Cn":
            spelling = character
        elif category[0] == "S" or category == "Cn":  # a symbol or an emoji is a word
            spelling = f" {character} "
        else:
            spelling = " "
        self[code] = spelling
        return spelling


_PLAIN = _Plain()


def unindex(db: sqlite3.Connection, projection: str, texts: Iterable[tuple[int, str]]) -> None:
    """Takes texts, each with its number, out of a projection's index."""
    table = f"{projection}_words"
    db.executemany(
        f"INSERT INTO {table} ({table}, rowid, words) VALUES ('delete', ?, ?)",
        [(number, indexed(text)) for number, text in sorted(texts)],
    )


def erase_unindexed(db: sqlite3.Connection, projection: str) -> None:
    """Merges the whole index. Until then FTS5 has only noted each deletion, words and all."""
    table = f"{projection}_words"
    db.execute(f"INSERT INTO {table} ({table}) VALUES ('optimize')")
