"""Adds and removes a table or a setting of a TOML file, and leaves the rest as it was written."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import tomlkit

from meshnode.errors import InputError


def add(text: str, parent: str, name: str, values: Mapping[str, object]) -> str:
    """Returns the text with the table `[parent.name]` added. One that is there stays as it is."""
    if name in _children(text, parent):
        return text
    line_end = _line_end(text)
    block = f"[{parent}.{name}]\n{tomlkit.dumps(values)}".replace("\n", line_end)
    appended = text + line_end + block if text else block
    with suppress(InputError):
        _parse(appended)
        return appended
    # The parent is an inline table, which no header can extend.
    document: Any = tomlkit.parse(text)
    document[parent][name] = tomlkit.inline_table()
    document[parent][name].update(values)
    return _checked(tomlkit.dumps(document))


def table(text: str, parent: str, name: str) -> Mapping[str, Any]:
    """Returns the values of the table `[parent.name]`."""
    found = _children(text, parent)[name]
    if not isinstance(found, dict):
        raise InputError(f"its {parent}.{name} is not a table")
    return found


def extend(text: str, parent: str, name: str, key: str, values: Sequence[str]) -> str:
    """Returns the text with these values in the array `key` of the table `[parent.name]`."""
    present = table(text, parent, name)
    if not isinstance(present.get(key, []), list):
        raise InputError(f"its {parent}.{name}.{key} is not an array")
    # Only a server that is started by a command may have variables passed to it.
    missing = [each for each in values if each not in present.get(key, [])]
    if not missing or "command" not in present:
        return text
    document: Any = tomlkit.parse(text)
    if key in present:
        document[parent][name][key].extend(missing)
    else:
        document[parent][name][key] = missing
    edited = tomlkit.dumps(document)
    return _checked(re.sub(r"(?<!\r)\n", _line_end(text), edited))


def add_setting(text: str, line: str) -> str:
    """Returns the text with `line`, which sets one key, at its top. A key that is set stays."""
    if _parse(line).keys() <= _parse(text).keys():
        return text
    return line + 2 * _line_end(text) + text


def take_out_setting(text: str, line: str) -> str:
    """Returns the text without the line that `add_setting` added, unless it was changed since."""
    return re.sub(rf"^{re.escape(line)}(\r?\n){{1,2}}", "", text, count=1, flags=re.MULTILINE)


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


def _line_end(text: str) -> str:
    return "\r\n" if "\r\n" in text else "\n"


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
