"""Adds and removes one table of a TOML file, and leaves the rest as it was written."""

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import tomlkit

from meshnode.errors import InputError


def add(text: str, parent: str, name: str, table: Mapping[str, object]) -> str:
    """Returns the text with the table `[parent.name]` added. One that is there stays as it is."""
    if name in _children(text, parent):
        return text
    line_end = "\r\n" if "\r\n" in text else "\n"
    block = f"[{parent}.{name}]\n{tomlkit.dumps(table)}".replace("\n", line_end)
    appended = text + line_end + block if text else block
    with suppress(InputError):
        _parse(appended)
        return appended
    # The parent is an inline table, which no header can extend.
    document: Any = tomlkit.parse(text)
    document[parent][name] = tomlkit.inline_table()
    document[parent][name].update(table)
    return _checked(tomlkit.dumps(document))


def take_out(text: str, parent: str, name: str) -> str:
    """Returns the text without the table `[parent.name]`."""
    if name not in _children(text, parent):
        return text
    # The table and its subtables, each up to its last value: later comments are the next table's.
    header = rf"^[ \t]*\[{parent}\.{name}[].].*\n?"
    values = r"(?:(?:[ \t]*(?:#.*)?\r?\n)*+[ \t]*[^\s#[].*\n?)*"
    cut = re.sub(rf"(?:^\r?\n)?{header}{values}", "", text, flags=re.MULTILINE)
    with suppress(InputError):
        expected = _parse(text)
        del expected[parent][name]
        if {parent: {}} | _parse(cut) == expected:
            return cut
    document: Any = tomlkit.parse(text)
    del document[parent][name]
    return _checked(tomlkit.dumps(document))


def _children(text: str, parent: str) -> Mapping[str, object]:
    children = _parse(text).get(parent, {})
    if not isinstance(children, dict):
        raise InputError(f"its {parent} is not a table")
    return children


def _checked(text: str) -> str:
    try:
        _parse(text)
    except InputError:
        raise InputError("its inline table cannot be edited; give each server a header") from None
    return text


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid TOML: {error}") from None
