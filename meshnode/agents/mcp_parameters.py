"""The parameters of MCP tools, and the reading of a call's arguments.

Models guess the names and types of parameters, so whatever has one reading is taken.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from meshnode.base.text import describe
from meshnode.errors import InputError

_SWITCHES = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)
_EXPECTED = {
    "string": "text",
    "integer": "a whole number",
    "boolean": "true or false",
    "array": "a list of texts",
}


@dataclass(frozen=True, slots=True)
class Parameter:
    """One parameter of an MCP tool. `aliases` are other names that a model may guess for it."""

    name: str
    type: Literal["string", "integer", "boolean", "array"]
    description: str
    is_required: bool = False
    aliases: Sequence[str] = ()
    choices: Sequence[str] = ()

    def schema(self) -> dict[str, object]:
        """Returns its JSON Schema, which leaves the aliases out."""
        schema: dict[str, object] = {"type": self.type, "description": self.description}
        if self.type == "array":
            schema["items"] = {"type": "string"}
        return schema | {"enum": list(self.choices)} if self.choices else schema

    def convert(self, value: object) -> object:
        """Returns `value` as this parameter's type, or raises InputError."""
        match self.type, value:
            case "array", str():
                with suppress(ValueError, RecursionError):
                    if isinstance(items := json.loads(value), list):
                        return self.convert(items)
                return [value]
            case "array", list() if all(isinstance(item, str) for item in value):
                return value
            case "string", str() | int() | float() if not isinstance(value, bool):
                return str(value)
            case "string", [str(only)]:
                return only
            case "boolean", _ if str(value).strip().lower() in _SWITCHES:
                return _SWITCHES[str(value).strip().lower()]
            case "integer", _:
                with suppress(ValueError):
                    return int(str(value).removesuffix(".0"))
        raise InputError(f"{self.name} must be {_EXPECTED[self.type]}, not {describe(value)}")


def parse(parameters: Sequence[Parameter], given: Mapping[str, object]) -> dict[str, Any]:
    """Returns a call's arguments under their proper names, converted, or raises InputError.

    An unknown name is refused: a misspelt `private` must not publish a note.
    """
    names = {_fold(name): each for each in parameters for name in (each.name, *each.aliases)}
    values: dict[str, Any] = {}
    for name, value in given.items():
        if value is None or value == "":
            continue
        if (parameter := names.get(_fold(name))) is None:
            known = ", ".join(each.name for each in parameters)
            raise InputError(f"there is no argument {describe(name)}; this tool takes {known}")
        converted = parameter.convert(value)
        if values.setdefault(parameter.name, converted) != converted:
            raise InputError(f"{parameter.name} is given twice, also as {describe(name)}")
    for parameter in parameters:
        if parameter.is_required and parameter.name not in values:
            raise InputError(f"{parameter.name} is missing: {parameter.description}")
    return values


def _fold(name: str) -> str:
    return "".join(filter(str.isalnum, name)).lower()
