"""Splits a user's text into JSON values: one object, an array of them, or JSON Lines."""

import json
import re
from collections.abc import Iterator
from itertools import islice

from meshnode.errors import InputError
from meshnode.log.events import MAX_NESTING

_BLANK = re.compile(r"[\s\x1e]*")  # a JSON text sequence puts 0x1e before each value
_DECODER = json.JSONDecoder(strict=False)  # a tab or a line end may stand in a string as it is

_STRING = r'"(?:[^"\\]|\\.)*+"?'
_COMMENT = rf"(?s){_STRING}|((?://|#|```)[^\n]*|/\*(?:(?!\*/).)*+\*/)|/\*.*"
_LAST_COMMA = rf"(?s){_STRING}|(,)(?=\s*[}}\]])"


def split_values(text: str) -> Iterator[tuple[str, object]]:
    """Yields each value with the place where it starts, for error messages.

    Comments, a Markdown fence and trailing commas are looked for only once plain JSON has failed.
    """
    done = 0
    try:
        for placed in _values(text):
            yield placed
            done += 1
    except InputError:
        for pattern in (_COMMENT, _LAST_COMMA):
            text = re.sub(pattern, _blanked, text)
        yield from islice(_values(text), done, None)


def _blanked(match: re.Match[str]) -> str:
    """Replaces a comment or comma with spaces, so that what follows keeps its line and column."""
    return re.sub(".", " ", match[0]) if match[1] else match[0]


def _values(text: str) -> Iterator[tuple[str, object]]:
    scanner = _Scanner(text)
    while not scanner.is_at_end:
        if scanner.take("["):
            yield from _items(scanner)
        else:
            yield f"line {scanner.line}", scanner.read_value()
        scanner.take(",")


def _items(scanner: "_Scanner") -> Iterator[tuple[str, object]]:
    index = 0
    is_separated = True
    while not scanner.take("]"):
        if scanner.is_at_end:
            raise InputError(f"line {scanner.line}: the array has no closing ]; is it cut short?")
        if not is_separated:
            raise InputError(f"line {scanner.line}: not valid JSON: a comma or ] is missing")
        yield f"line {scanner.line}, index {index}", scanner.read_value()
        is_separated = scanner.take(",")
        index += 1


class _Scanner:
    """A place in the text, always past any blank space."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._offset = 0
        self.line = 1
        self._move_to(0)

    @property
    def is_at_end(self) -> bool:
        return self._offset == len(self._text)

    def take(self, symbol: str) -> bool:
        """Moves past `symbol` if that comes next, and returns whether it did."""
        is_there = self._text.startswith(symbol, self._offset)
        if is_there:
            self._move_to(self._offset + 1)
        return is_there

    def read_value(self) -> object:
        """Reads the next JSON value. Raises InputError with the place of any mistake."""
        try:
            value, end = _DECODER.raw_decode(self._text, self._offset)
        except json.JSONDecodeError as error:
            line = "" if error.lineno == self.line else f"line {error.lineno}, "
            problem = (
                f"not valid JSON: {error.msg.removesuffix(' at')} at {line}column {error.colno}"
            )
        except RecursionError:
            problem = f"the value is nested more than {MAX_NESTING} levels deep"
        except ValueError:
            problem = "a number has too many digits"
        else:
            self._move_to(end)
            return value
        raise InputError(f"line {self.line}: {problem}")

    def _move_to(self, offset: int) -> None:
        blank = _BLANK.match(self._text, offset)
        end = blank.end() if blank else offset
        self.line += self._text.count("\n", self._offset, end)
        self._offset = end
