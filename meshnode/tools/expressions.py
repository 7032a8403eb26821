"""Expressions over JSON values, and templates that have them between `{{` and `}}`.

An expression is written in a small part of Python's syntax, and all the rest is refused. Nothing
but JSON is in reach: a dot reads a key, and only the functions listed here can be called. There is
no loop, and each value that is combined or returned is charged by its size to one allowance, which
thus bounds both time and memory.
"""

import ast
import json
import keyword
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from simpleeval import SimpleEval

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.tools.failures import Cause, ToolError

MAX_CHARACTERS = 16 << 20  # of JSON, over all the expressions of one template
MAX_LENGTH = 2000
MAX_DEPTH = 50
CONSTANTS = {"true": True, "false": False, "null": None}

Escape = Callable[[str], str]

_MAX_INTEGER_BITS = 256
_STRING = r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'"""
_BRACE = re.compile(rf"{_STRING}|[{{}}]", re.DOTALL)
_RESPELLED = re.compile(rf"{_STRING}|\.(?P<key>{'|'.join(keyword.kwlist)})\b|#", re.DOTALL)
_ALLOWED = (
    *(ast.Name, ast.Load, ast.Attribute, ast.Subscript, ast.List, ast.IfExp),
    *(ast.BoolOp, ast.And, ast.Or, ast.UnaryOp, ast.Not, ast.USub, ast.UAdd),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
)


@dataclass(frozen=True, slots=True)
class Function:
    run: Callable[..., Any]
    fewest_arguments: int
    most_arguments: int


def evaluate(text: str, names: Mapping[str, Any]) -> Any:
    """Returns the value of one expression. Raises ToolError if it has none."""
    with _as_failure():
        return _Evaluator(names).value_of(text)


def fill(template: Any, names: Mapping[str, Any], escape: Escape | None = None) -> Any:
    """Fills the strings of a JSON value, but not its keys. A lone expression keeps its type."""
    with _as_failure():
        return _Evaluator(names).filled(template, escape or str)


def as_text(value: Any) -> str:
    """Returns text as it is, and any other value as JSON."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=dict)


def roots(template: Any, *, is_expression: bool = False) -> set[tuple[str, str | None]]:
    """Returns each name that a template reads, with the key read from it if that is a constant."""
    texts = [template] if is_expression else _expressions_in(template)
    return {root for text in texts for root in _roots(_parse(text))}


@contextmanager
def _as_failure() -> Iterator[None]:
    try:
        yield
    except (InputError, RecursionError) as error:
        reason = str(error) if isinstance(error, InputError) else "a value is nested too deeply"
        advice = "correct the expression, or the values that it reads"
        raise ToolError(Cause.INVALID_EXPRESSION, reason, advice) from None


def _kind(value: Any) -> str:
    """Names a value's type for an error, which never quotes a value: it may be long or private."""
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


_FUNCTIONS: dict[str, Function] = {
    "abs": Function(_numeric(abs), 1, 1),
    "endswith": Function(str.endswith, 2, 2),
    "float": Function(float, 1, 1),
    "get": Function(_get, 2, 3),
    "int": Function(int, 1, 1),
    "join": Function(_join, 1, 2),
    "len": Function(len, 1, 1),
    "lower": Function(str.lower, 1, 1),
    "max": Function(max, 1, 100),
    "min": Function(min, 1, 100),
    "round": Function(_round, 1, 2),
    "startswith": Function(str.startswith, 2, 2),
    "str": Function(as_text, 1, 1),
    "strip": Function(str.strip, 1, 1),
    "sum": Function(sum, 1, 1),
    "upper": Function(str.upper, 1, 1),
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
            names={**names, **CONSTANTS},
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
        tree = _parse(text)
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
        parts = split(template)
        if parts[::2] == ["", ""]:
            return self.value_of(parts[1])
        parts[1::2] = [escape(as_text(self.value_of(each))) for each in parts[1::2]]
        return "".join(parts)

    def _paid(self, value: Any) -> Any:
        """Charges a value's size to the allowance, and returns the value."""
        self._characters_left -= len(as_text(value))
        if self._characters_left < 0:
            raise InputError(f"the values add up to more than {MAX_CHARACTERS >> 20} MiB")
        return value

    def _metered(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wraps a function, to charge its arguments and explain its errors."""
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


def split(template: str) -> list[str]:
    """Splits a template into plain text, at the even places, and expressions, at the odd ones."""
    parts, position = [], 0
    while (start := template.find("{{", position)) >= 0:
        end = _closing(template, start + 2)
        parts += [template[position:start], template[start + 2 : end]]
        position = end + 2
    return [*parts, template[position:]]


def _closing(template: str, start: int) -> int:
    depth = 0
    for token in _BRACE.finditer(template, start, start + MAX_LENGTH + 2):
        if depth == 0 and template.startswith("}}", token.start()):
            return token.start()
        depth += (token[0] == "{") - (token[0] == "}")
    raise InputError(
        f"{describe(template[start - 2 :])} is not closed by }}}} within {MAX_LENGTH:,} characters;"
        ' for the braces themselves, write {{ "{{" }}'
    )


def _expressions_in(template: Any, depth: int = 0) -> Iterator[str]:
    if depth > MAX_DEPTH:
        raise InputError(f"a template is nested more than {MAX_DEPTH} deep")
    if isinstance(template, str):
        yield from split(template)[1::2]
    elif isinstance(template, Mapping | list):
        for each in template.values() if isinstance(template, Mapping) else template:
            yield from _expressions_in(each, depth + 1)


def _parse(text: str) -> ast.expr:
    try:
        if not isinstance(text, str) or not 0 < len(text.strip()) <= MAX_LENGTH:
            raise InputError(f"it must be text of 1 to {MAX_LENGTH:,} characters")
        # The brackets let it span lines.
        tree = ast.parse(f"({_RESPELLED.sub(_respelled, text)}\n)", mode="eval").body
        _check_syntax(tree, depth=0)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        problem = error.msg if isinstance(error, SyntaxError) else str(error) or "it is too complex"
        raise InputError(f"{describe(text)} is not a valid expression: {problem}") from None
    return tree


def _respelled(match: re.Match[str]) -> str:
    """Rewrites `.from` as `["from"]`, since a key may be a word that Python reserves."""
    if match[0] == "#":
        raise InputError("# is not supported")
    return f'["{match["key"]}"]' if match["key"] else match[0]


def _check_syntax(node: ast.AST, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested more than {MAX_DEPTH} deep")
    match node:
        case ast.Call(func=ast.Name(name)) if name in _FUNCTIONS:
            function = _FUNCTIONS[name]
            if not function.fewest_arguments <= len(node.args) <= function.most_arguments:
                raise InputError(f"{name} has the wrong number of arguments")
        case ast.Call():
            raise InputError(f"the only functions are {', '.join(_FUNCTIONS)}")
        case ast.Dict(keys):
            if not all(isinstance(_constant(key), str) for key in keys):
                raise InputError("an object's keys must be text in quotes")
        case ast.Constant(int() | float() as number):
            if not abs(number) < math.inf:
                raise InputError("a number is out of range")
        case ast.Constant(str() | None) | ast.Slice(step=None):
            pass
        case ast.Is() | ast.IsNot():
            raise InputError("compare with == or !=")
        case _ if not isinstance(node, _ALLOWED):
            raise InputError(f"{describe(ast.unparse(node) or _symbol(node))} is not supported")
    for child in ast.iter_child_nodes(node):
        _check_syntax(child, depth + 1)


def _symbol(node: ast.AST) -> str:
    if not isinstance(node, ast.operator):
        return "~"
    return ast.unparse(ast.BinOp(ast.Name(""), node, ast.Name(""))).strip()


def _constant(node: ast.AST | None) -> object:
    return node.value if isinstance(node, ast.Constant) else None


def _roots(node: ast.AST) -> Iterator[tuple[str, str | None]]:
    children: list[ast.AST] | list[ast.expr] = []
    match node:
        case ast.Name(name):
            found: tuple[str, str | None] | None = name, None
        case ast.Attribute(ast.Name(name), key) | ast.Subscript(
            ast.Name(name), ast.Constant(str(key))
        ):
            found = name, key
        case ast.Call(ast.Name("get"), [ast.Name(name), ast.Constant(str(key)), *default]):
            found, children = (name, key), default
        case ast.Call(args=arguments):
            found, children = None, arguments
        case _:
            found, children = None, list(ast.iter_child_nodes(node))
    if found and found[0] not in CONSTANTS:
        yield found
    for child in children:
        yield from _roots(child)
