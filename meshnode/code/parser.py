"""Parses a file, and makes its outline."""

import ast

from meshnode.code.outlines import Outline, Symbol, digest


def parse(dialects: tuple[str, ...], source: bytes) -> Outline | None:
    """The outline of UTF-8 source, or None if it cannot be read."""
    if dialects != ("python",):
        return None
    try:
        module = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    symbols = []
    pending: list[tuple[str, ast.AST]] = [("", module)]
    names: set[str] = set()
    while pending:
        scope, node = pending.pop()
        names.update(getattr(node, field, None) or "" for field in ("id", "attr", "arg"))
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.add(node.name)
            text = ast.dump(node)
            first = min([node.lineno, *(each.lineno for each in node.decorator_list)])
            prints = digest(text), digest(text.replace(repr(node.name), "", 1))
            symbols.append(Symbol(scope + node.name, first, node.end_lineno or first, *prints))
            scope += f"{node.name}."
        pending += [(scope, child) for child in ast.iter_child_nodes(node)]
    symbols.sort(key=lambda symbol: symbol.first_line)
    return Outline(tuple(symbols), frozenset(names - {""}), True)
