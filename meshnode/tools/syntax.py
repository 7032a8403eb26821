"""Finds the expressions in a template, and refuses all but a small part of Python's syntax."""

import ast
import keyword
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from meshnode.errors import InputError
from meshnode.text import describe

MAX_LENGTH = 2000
MAX_DEPTH = 50
CONSTANTS = {"true": True, "false": False, "null": None}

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


def split(template: str) -> list[str]:
    """Plain text at the even places, and expressions at the odd ones."""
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


def expressions_in(template: Any, depth: int = 0) -> Iterator[str]:
    if depth > MAX_DEPTH:
        raise InputError(f"a template is nested more than {MAX_DEPTH} deep")
    if isinstance(template, str):
        yield from split(template)[1::2]
    elif isinstance(template, Mapping | list):
        for each in template.values() if isinstance(template, Mapping) else template:
            yield from expressions_in(each, depth + 1)


def parse(text: str, functions: Mapping[str, Function]) -> ast.expr:
    try:
        if not isinstance(text, str) or not 0 < len(text.strip()) <= MAX_LENGTH:
            raise InputError(f"it must be text of 1 to {MAX_LENGTH:,} characters")
        # The brackets let it span lines.
        tree = ast.parse(f"({_RESPELLED.sub(_respelled, text)}\n)", mode="eval").body
        _check(tree, functions, depth=0)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        problem = error.msg if isinstance(error, SyntaxError) else str(error) or "it is too complex"
        raise InputError(f"{describe(text)} is not a valid expression: {problem}") from None
    return tree


def _respelled(match: re.Match[str]) -> str:
    """A key may be a word that Python reserves, as in `input.from`."""
    if match[0] == "#":
        raise InputError("# is not supported")
    return f'["{match["key"]}"]' if match["key"] else match[0]


def _check(node: ast.AST, functions: Mapping[str, Function], depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested more than {MAX_DEPTH} deep")
    match node:
        case ast.Call(func=ast.Name(name)) if name in functions:
            function = functions[name]
            if not function.fewest_arguments <= len(node.args) <= function.most_arguments:
                raise InputError(f"{name} has the wrong number of arguments")
        case ast.Call():
            raise InputError(f"the only functions are {', '.join(functions)}")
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
        _check(child, functions, depth + 1)


def _symbol(node: ast.AST) -> str:
    if not isinstance(node, ast.operator):
        return "~"
    return ast.unparse(ast.BinOp(ast.Name(""), node, ast.Name(""))).strip()


def _constant(node: ast.AST | None) -> object:
    return node.value if isinstance(node, ast.Constant) else None


def roots(node: ast.AST) -> Iterator[tuple[str, str | None]]:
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
        yield from roots(child)
