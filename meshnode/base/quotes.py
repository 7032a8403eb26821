"""Finds where some texts are quoted in other text, and blanks them.

A quotation is a line of a text, from its first word to its last. It begins at the start of a word.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import takewhile
from operator import eq

BLANK = "[purged]"
MIN_LENGTH = 6  # a shorter text would match much that has nothing to do with it

_START_LENGTH = 24  # the least that a quotation which was cut short must have
_FEW = 32
_WORD_START = re.compile(r"(?<!\w)\w")
_TRIMMED = re.compile(r"\w.*\w", re.DOTALL)


def strings_in(value: object) -> Iterator[str]:
    """Yields each string among the values of some JSON."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from strings_in(each)


def quotable(texts: Iterable[str]) -> set[str]:
    """Returns the lines of some texts, each from its first word to its last, if long enough."""
    found = (_TRIMMED.search(line) for text in texts for line in text.splitlines())
    return {each[0] for each in found if each and len(each[0]) >= MIN_LENGTH}


class Quotes:
    """Some lines, as `quotable` gives them, indexed by their starts."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._by_start: defaultdict[str, list[str]] = defaultdict(list)
        for line in lines:
            self._by_start[line[:_START_LENGTH]].append(line)
        self._heads = {start[:MIN_LENGTH] for start in self._by_start}

    def find(self, text: str, *, cut: bool = False) -> Iterator[tuple[int, int]]:
        """Yields the start and end of each quotation. With `cut`, a long start of a line is one."""
        if len(self._heads) <= _FEW and not any(head in text for head in self._heads):
            return
        for word in _WORD_START.finditer(text):
            at = word.start()
            if text[at : at + MIN_LENGTH] not in self._heads:
                continue
            starts = {text[at : at + n] for n in range(MIN_LENGTH, _START_LENGTH + 1)}
            for line in (line for start in starts for line in self._by_start.get(start, ())):
                if text.startswith(line, at):
                    yield at, at + len(line)
                elif cut:
                    yield at, at + sum(takewhile(bool, map(eq, line, text[at : at + len(line)])))

    def blanked(self, text: str, *, in_place: bool = False) -> str:
        """Returns `text` without its quotations. With `in_place`, it has as many bytes of UTF-8."""
        parts, done = [], 0
        for start, end in sorted(self.find(text), key=lambda span: (span[0], -span[1])):
            if end > done:
                size = len(text[max(start, done) : end].encode(errors="surrogateescape"))
                parts += [text[done:start], "*" * size if in_place else BLANK]
                done = end
        return "".join([*parts, text[done:]])
