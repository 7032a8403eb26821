"""Expressions over JSON values, and templates that have them between `{{` and `}}`.

Nothing but JSON is in reach: a dot reads a key, and only the functions listed here can be called.
There is no loop, and each value that is combined or returned is paid for by its size, so one
allowance bounds both time and memory.
"""

import ast
import json
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from simpleeval import SimpleEval

from meshnode.errors import InputError
from meshnode.text import describe
from meshnode.tools import syntax
from meshnode.tools.failures import Cause, ToolError

MAX_CHARACTERS = 16 << 20  # of JSON, over all the expressions of one template

_MAX_INTEGER_BITS = 256

Escape = Callable[[str], str]


def evaluate(text: str, names: Mapping[str, Any]) -> Any:
    with _as_failure():
        return _Evaluator(names).value_of(text)


def fill(template: Any, names: Mapping[str, Any], escape: Escape | None = None) -> Any:
    """Fills the strings of a JSON value, but not its keys. A lone expression keeps its type."""
    with _as_failure():
        return _Evaluator(names).filled(template, escape or str)


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=dict)


def roots(template: Any, *, is_expression: bool = False) -> set[tuple[str, str | None]]:
    """Each name that is used, with the key that is read from it if that is a constant."""
    texts = [template] if is_expression else syntax.expressions_in(template)
    return {root for text in texts for root in syntax.roots(syntax.parse(text, _FUNCTIONS))}


@contextmanager
def _as_failure() -> Iterator[None]:
    try:
        yield
    except (InputError, RecursionError) as error:
        reason = str(error) if isinstance(error, InputError) else "a value is nested too deeply"
        advice = "correct the expression, or the values that it reads"
        raise ToolError(Cause.INVALID_EXPRESSION, reason, advice) from None


def _kind(value: Any) -> str:
    """Errors name kinds, since a value may be long or private."""
    if isinstance(value, str):
        return "text"
    return "a number" if _is_number(value) else describe(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _read(container: Any, key: Any) -> Any:
    match container, key:
        case None, _:
            return None
        case Mapping(), str():
            if key not in container:
                raise InputError(f"there is no key {describe(key)}")
            return container[key]
        case list() | str(), int():
            if not -len(container) <= key < len(container):
                raise InputError(f"there is no item {describe(key)} among {len(container):,}")
            return container[key]
    raise InputError(f"{describe(key)} cannot be read from {_kind(container)}")


def _get(container: Any, key: Any, default: Any = None) -> Any:
    try:
        return default if container is None else _read(container, key)
    except InputError:
        return default


def _join(items: Any, separator: Any = ", ") -> str:
    if not isinstance(items, list) or not isinstance(separator, str):
        raise TypeError
    if len(items) * len(separator) > MAX_CHARACTERS:
        raise InputError("the result is too large")
    return separator.join(map(as_text, items))


def _round(number: Any, digits: Any = None) -> Any:
    return round(number, None if digits is None else max(-100, min(digits, 100)))


def _contains(item: Any, container: Any) -> bool:
    return container is not None and item in container


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        if not all(map(_is_number, values)):
            raise TypeError
        return function(*values)

    return apply


_FUNCTIONS: dict[str, syntax.Function] = {
    "abs": syntax.Function(_numeric(abs), 1, 1),
    "endswith": syntax.Function(str.endswith, 2, 2),
    "float": syntax.Function(float, 1, 1),
    "get": syntax.Function(_get, 2, 3),
    "int": syntax.Function(int, 1, 1),
    "join": syntax.Function(_join, 1, 2),
    "len": syntax.Function(len, 1, 1),
    "lower": syntax.Function(str.lower, 1, 1),
    "max": syntax.Function(max, 1, 100),
    "min": syntax.Function(min, 1, 100),
    "round": syntax.Function(_round, 1, 2),
    "startswith": syntax.Function(str.startswith, 2, 2),
    "str": syntax.Function(as_text, 1, 1),
    "strip": syntax.Function(str.strip, 1, 1),
    "sum": syntax.Function(sum, 1, 1),
    "upper": syntax.Function(str.upper, 1, 1),
}
_OPERATORS: dict[type[ast.AST], tuple[str, Callable[..., Any]]] = {
    ast.Add: ("+", operator.add),
    ast.Sub: ("-", _numeric(operator.sub)),
    ast.Mult: ("*", _numeric(operator.mul)),
    ast.Div: ("/", _numeric(operator.truediv)),
    ast.FloorDiv: ("//", _numeric(operator.floordiv)),
    ast.Mod: ("%", _numeric(operator.mod)),
    ast.USub: ("-", _numeric(operator.neg)),
    ast.UAdd: ("+", _numeric(operator.pos)),
    ast.Not: ("not", operator.not_),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.In: ("in", _contains),
    ast.NotIn: ("not in", lambda item, container: not _contains(item, container)),
}


class _Evaluator(SimpleEval):  # type: ignore[misc]
    def __init__(self, names: Mapping[str, Any]) -> None:
        super().__init__(
            operators={node: self._metered(*each) for node, each in _OPERATORS.items()},
            functions={name: self._metered(name, each.run) for name, each in _FUNCTIONS.items()},
            names={**names, **syntax.CONSTANTS},
        )
        self.nodes |= {
            ast.Name: self._name,
            ast.Attribute: self._attribute,
            ast.Subscript: self._subscript,
            ast.List: self._list,
            ast.Dict: self._dict,
        }
        self._characters_left = MAX_CHARACTERS

    def value_of(self, text: str) -> Any:
        tree = syntax.parse(text, _FUNCTIONS)
        try:
            return self._paid(self.eval(text, tree))
        except InputError as error:
            raise InputError(f"in {describe(text.strip())}, {error}") from None

    def filled(self, template: Any, escape: Escape) -> Any:
        if isinstance(template, Mapping):
            return {key: self.filled(each, escape) for key, each in template.items()}
        if isinstance(template, list):
            return [self.filled(each, escape) for each in template]
        if not isinstance(template, str):
            return template
        parts = syntax.split(template)
        if parts[::2] == ["", ""]:
            return self.value_of(parts[1])
        parts[1::2] = [escape(as_text(self.value_of(each))) for each in parts[1::2]]
        return "".join(parts)

    def _paid(self, value: Any) -> Any:
        self._characters_left -= len(as_text(value))
        if self._characters_left < 0:
            raise InputError(f"the values add up to more than {MAX_CHARACTERS >> 20} MiB")
        return value

    def _metered(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        is_free = function in (_get, len, operator.not_)

        def apply(*values: Any) -> Any:
            try:
                result = function(*(values if is_free else map(self._paid, values)))
            except InputError:
                raise
            except ZeroDivisionError:
                raise InputError("there is a division by zero") from None
            except (TypeError, ValueError, OverflowError):
                kinds = " and ".join(map(_kind, values[:3]))
                raise InputError(f"{name} has no result for {kinds}") from None
            is_huge = isinstance(result, int) and result.bit_length() > _MAX_INTEGER_BITS
            if is_huge or (isinstance(result, float) and not math.isfinite(result)):
                raise InputError(f"the result of {name} is out of range")
            return result

        return apply

    def _check_disallowed_items(self, item: Any) -> None:
        """Turns off the library's search of every value for modules, which JSON cannot hold.

        That search would take time that the allowance does not count. It has no public switch, so
        this overrides a private method, and `pyproject.toml` bounds the library's version.
        """

    def _value(self, node: ast.expr | None) -> Any:
        return self.eval(self.expr, node)

    def _name(self, node: ast.Name) -> Any:
        if node.id not in self.names:
            raise InputError(f"there is no name {describe(node.id)}")
        return self.names[node.id]

    def _attribute(self, node: ast.Attribute) -> Any:
        return _read(self._value(node.value), node.attr)

    def _subscript(self, node: ast.Subscript) -> Any:
        container, key = self._value(node.value), self._value(node.slice)
        if isinstance(key, slice) and container is not None:
            cut = self._metered("a slice", lambda whole, start, stop: whole[start:stop])
            if isinstance(container, list | str):
                return cut(container, key.start, key.stop)
            raise InputError(f"{_kind(container)} cannot be sliced")
        return _read(container, key)

    def _list(self, node: ast.List) -> list[Any]:
        return [self._paid(self._value(each)) for each in node.elts]

    def _dict(self, node: ast.Dict) -> dict[str, Any]:
        pairs = zip(node.keys, node.values, strict=True)
        return {self._value(key): self._paid(self._value(value)) for key, value in pairs}
