"""The symbols of a source file, each with a fingerprint that reformatting does not change.

A *symbol* is a named definition: a function, method, class, type or top-level constant. Text in
other languages has no symbols, and is known by *passages*: single lines, less their layout.
"""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from meshnode.base.hashes import blake2b
from meshnode.code import outline_cache
from meshnode.code.languages import language_of
from meshnode.code.outlines import Outline, Symbol, digest

__all__ = ["MAX_FILE_BYTES", "Outline", "Symbol", "has_passage", "outline", "passage"]

MAX_FILE_BYTES = 512 * 1024

_MINIFIED_LINE_CHARS = 500  # the mean length of a line, above which no person wrote the file
_MINIFIED_FILE_CHARS = 5000
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def outline(name: str, content: bytes, cache: Path | None) -> Outline | None:
    """The outline of the file called `name`, kept in the folder `cache` for the next time.

    Returns None for a file that cannot be judged: binary, huge, minified or too deeply nested.
    """
    text = _decode(content)
    if text is None:
        return None
    language = language_of(name)
    if language is None:
        return Outline((), frozenset(re.findall(r"[^\W\d]\w*", text)), is_parsed=False)
    if len(text) > max(_MINIFIED_FILE_CHARS, _MINIFIED_LINE_CHARS * (text.count("\n") + 1)):
        return None
    source = text.encode()
    key = blake2b(f"{language} ".encode() + source, digest_size=16).hexdigest()
    if cache is not None:
        with suppress(KeyError):
            return outline_cache.load(cache, key)
    try:
        from meshnode.code.parser import parse

        found = parse(language, source)
    except ImportError:  # a grammar is missing, which is no fact about the file
        return None
    if cache is not None:
        outline_cache.store(cache, key, found)
    return found


def passage(content: bytes, line: int) -> str:
    """The fingerprint of a line, counted from 1. It is "" if that is blank or does not exist."""
    lines = _lines(content)
    return digest(lines[line - 1]) if 0 < line <= len(lines) and lines[line - 1] else ""


def has_passage(content: bytes, fingerprint: str) -> bool:
    """Tells whether any line of the file has that fingerprint."""
    return any(digest(line) == fingerprint for line in set(_lines(content)) if line)


def _lines(content: bytes) -> list[str]:
    """The file's lines, without their spaces, style of quotes and closing punctuation."""
    lines = (_decode(content) or "").replace("'", '"').split("\n")
    return ["".join(line.split()).rstrip(",;") for line in lines]


def _decode(content: bytes) -> str | None:
    """The file's text with Unix line ends, or None if it is binary or huge."""
    if len(content) > MAX_FILE_BYTES:
        return None
    encoding = next((name for bom, name in _BOMS if content.startswith(bom)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_legacy(content)
    return None if "\0" in text else text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_legacy(content: bytes) -> str:
    """Decodes as a `coding:` comment says, or else as Western European text."""
    declared = re.search(rb"coding[:=][ \t]*([-\w.]+)", content[:200])
    for encoding in (declared[1].decode() if declared else "cp1252", "cp1252"):
        with suppress(LookupError, ValueError):
            return content.decode(encoding).encode().decode()  # which refuses lone surrogates
    return content.decode("latin-1")
