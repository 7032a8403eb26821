"""Edits JSON, with or without comments, as text: what an edit does not touch keeps its bytes."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from meshnode.errors import InputError

Keys = Sequence[str | int]

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_COMMENT = r"//[^\r\n]*|/\*.*?\*/"
_STRING_OR_COMMENT = re.compile(f"{_STRING}|({_COMMENT})", re.DOTALL)
_STRING_OR_LAST_COMMA = re.compile(_STRING + r"|(?<![\s,\[{])(\s*+,)(?=\s*+[]}])")
_GAP = re.compile(r"[\s,:]*")
_DECODER = json.JSONDecoder()


@dataclass(frozen=True, slots=True)
class _Item:
    """An array's element, an object's member, or the whole document."""

    key: str | int
    start: int
    value_start: int
    end: int


@dataclass(frozen=True, slots=True)
class Dialect:
    """What a program allows in its JSON beyond the standard: comments, and trailing commas."""

    comments: bool = False
    last_commas: bool = False


class JsonDocument:
    """JSON text that can be edited in place. `keys` is a path of names and indexes into it."""

    def __init__(self, text: str, dialect: Dialect) -> None:
        self._dialect = dialect
        self._set(text)

    def _set(self, text: str) -> None:
        self.text = text
        # With spaces for its comments, the text keeps its offsets and is plain JSON.
        self._bare = _blank(_STRING_OR_COMMENT, text) if self._dialect.comments else text
        lenient = self._dialect.last_commas
        self._strict = _blank(_STRING_OR_LAST_COMMA, self._bare) if lenient else self._bare
        try:
            self.value = json.loads(self._strict)
        except json.JSONDecodeError as error:
            where = f"line {error.lineno}, column {error.colno}"
            raise InputError(f"it is not valid JSON at {where}: {error.msg}") from None
        except (ValueError, RecursionError):
            raise InputError("it is nested too deeply, or has too long a number") from None

    def get(self, keys: Keys) -> Any:
        """Returns the value at `keys`, or None if there is none."""
        value = self.value
        for key in keys:
            try:
                value = value[key]
            except (LookupError, TypeError):
                return None
        return value

    def is_bare(self, keys: Keys) -> bool:
        """Whether this is an empty container, without even a comment."""
        item = self._find(keys)
        return "".join(self.text[item.value_start : item.end].split()) in ("{}", "[]")

    def append(self, keys: Keys, key: str | None, value: object) -> None:
        """Adds a last member, or with no `key` a last element, laid out as its neighbours are."""
        text, holder = self.text, self._find(keys)
        items, close = self._items(holder), holder.end - 1
        at = len(text[:close].rstrip())
        line_end = "\r\n" if "\r\n" in text else "\n"
        outer = line_end + self._indent_at(holder.start)
        name = "" if key is None else f"{json.dumps(key)}: "
        model = holder if items else self._find([])
        inside = text[model.value_start + 1 : model.end - 1]
        if inside.strip() and "\n" not in inside:
            added = (" " if items else "") + name + json.dumps(value)
        else:
            inner = outer + self._step()
            if items and "\n" in text[holder.value_start : items[-1].start]:
                inner = line_end + self._indent_at(items[-1].start)
            added = inner + name + json.dumps(value, indent=self._step()).replace("\n", inner)
            if not items and "\n" not in text[at:close]:
                added += outer
        if not items:
            self._set(text[:at] + added + text[at:])
        elif "," in self._bare[items[-1].end : close]:
            self._set(f"{text[:at]}{added},{text[at:]}")
        else:
            last = items[-1].end
            self._set(f"{text[:last]},{text[last:at]}{added}{text[at:]}")

    def replace(self, keys: Keys, value: str) -> None:
        """Puts a text in the place of the value at `keys`."""
        item = self._find(keys)
        self._set(self.text[: item.value_start] + json.dumps(value) + self.text[item.end :])

    def delete(self, keys: Keys) -> None:
        """Removes a member or an element, as if it was never appended. Comments around it stay."""
        text, bare, item = self.text, self._bare, self._find(keys)
        start, rest = len(text[: item.start].rstrip()), text[item.end :]
        following = len(bare) - len(bare[item.end :].lstrip())
        previous = len(bare[: item.start].rstrip()) - 1
        if bare[following] == ",":
            rest = text[item.end : following] + text[following + 1 :]
        if start > previous + 1 and not rest.lstrip(" \t").startswith(("\n", "\r")):
            start = item.start  # a comment before the item still needs its line end
        kept = text[:start]
        if bare[following] != "," and bare[previous] == ",":
            kept = kept[:previous] + kept[previous + 1 :]
        self._set(kept + rest)

    def _find(self, keys: Keys) -> _Item:
        start = self._skip(0)
        item = _Item("", start, start, len(self._strict.rstrip()))
        for key in keys:  # of two members with one name, the last counts
            item = [each for each in self._items(item) if each.key == key][-1]
        return item

    def _items(self, holder: _Item) -> list[_Item]:
        items: list[_Item] = []
        start = self._skip(holder.value_start + 1)
        while start < holder.end - 1:
            key, value_start = len(items), start
            if self._strict[holder.value_start] == "{":
                key, key_end = _DECODER.raw_decode(self._strict, start)
                value_start = self._skip(key_end)
            _, end = _DECODER.raw_decode(self._strict, value_start)
            items.append(_Item(key, start, value_start, end))
            start = self._skip(end)
        return items

    def _skip(self, at: int) -> int:
        gap = _GAP.match(self._strict, at)
        return gap.end() if gap else at

    def _indent_at(self, at: int) -> str:
        line = self.text[self.text.rfind("\n", 0, at) + 1 : at]
        return line[: len(line) - len(line.lstrip(" \t"))]

    def _step(self) -> str:
        """Returns one level of the document's indentation."""
        members = self._items(self._find([]))
        return (self._indent_at(members[0].start) if members else "") or "  "


def is_only_comments(text: str, dialect: Dialect) -> bool:
    """Returns whether the text has nothing but white space and comments."""
    return not (_blank(_STRING_OR_COMMENT, text) if dialect.comments else text).strip()


def _blank(pattern: re.Pattern[str], text: str) -> str:
    """Replaces what the pattern's first group matches with spaces, which keeps all offsets."""
    return pattern.sub(lambda found: re.sub(r"\S", " ", found[0]) if found[1] else found[0], text)
