"""Users' text, made safe to show. A teammate's note must not be able to drive a terminal."""

import re

# C0 and C1 controls, line and paragraph separators, bidirectional overrides and lone surrogates.
# Hooks seldom need these patterns, so they are compiled on first use.
_UNPRINTABLE = "[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
_UNDECODED_BYTE = "[\ud800-\udfff]"
_QUOTATION = r'"(?:\\.|[^"\\\n])*"|"[^"\n]*"|“[^”\n]*”'  # as `quoted` and JSON write one


def one_line(text: str) -> str:
    """Returns `text` on one line, with each control character spelled as its escape."""
    return printable(" ".join(text.split()))


def printable(text: str) -> str:
    """Returns `text` with each control character but line ends and tabs spelled as its escape."""
    if text.isprintable():
        return text
    return re.sub(_UNPRINTABLE, lambda match: ascii(match[0])[1:-1], text)


def escape_undecoded(text: str) -> str:
    """Spells each byte of a file name that is not UTF-8 as `%E9`, so that it can be stored."""
    if text.isascii():
        return text
    return re.sub(_UNDECODED_BYTE, lambda match: f"%{ord(match[0]) & 0xFF:02X}", text)


def quoted(text: str) -> str:
    """Returns `text` on one line, in quotation marks that it cannot close to pose as our words."""
    line = one_line(text)
    if '"' not in line:
        return f'"{line}"'
    if "”" not in line:
        return f"“{line}”"
    return '"' + line.replace("\\", "\\\\").replace('"', '\\"') + '"'


def for_personal_node(text: str) -> str:
    """Adds `--personal` to each command that `text` advises. Quoted text stays as it is."""
    pattern = f"({_QUOTATION})|`meshnode (?!--)"
    return re.sub(pattern, lambda match: match[1] or "`meshnode --personal ", text)


def clip(text: str, length: int, *, at_line_end: bool = False) -> str:
    """Cuts `text` to `length` characters, ending in `...` or, if asked, after a whole line."""
    if len(text) <= length:
        return text
    return text[:length].rpartition("\n")[0] if at_line_end else text[: length - 3] + "..."


def count(number: int, noun: str, plural: str = "") -> str:
    """Returns `1 commit` or `1,200 commits`."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def describe(value: object) -> str:
    """Names a wrong value in an error message, briefly, in JSON's terms."""
    match value:
        case str():
            return f"'{one_line(value[:60])}{'…' if len(value) > 60 else ''}'"
        case None:
            return "null"
        case bool():
            return str(value).lower()
        case int() | float():
            return "a very long number" if abs(value) > 1e30 else str(value)
        case list() | tuple():
            return "a list"
        case dict():
            return "an object"
    name = type(value).__name__
    article = "an" if name[0] in "AEIOaeio" else "a"
    return "a bare object" if name == "object" else f"{article} {name}"
