"""Finds and compares functions without meshnode or tree-sitter, as an oracle for `anchors`.

Python is read with `ast`, less docstrings. Go, Rust and Java are read with a lexer, less comments
and trailing commas. Decorators, attributes and annotations are part of a function.
"""

import ast
import copy
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?\*/
    |( \bb?r(\#*)".*?"\2 | `[^`]*` | "{3}.*?"{3} | "(?:\\.|[^"\\])*"
     | '(?:\\.[^']*|[^'\\])' | \w+ | \S )""",
    re.VERBOSE | re.DOTALL,
)
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_JAVA_STATEMENTS = {"if", "for", "while", "switch", "catch", "try", "synchronized"}


class Function(NamedTuple):
    file: str
    owner: str  # the class, receiver or `impl`
    name: str
    line: int  # of its name
    code: str  # without its name


def functions_in(top: Path, file: str) -> list[Function]:
    """The functions of a file, but for those within others. Empty for another language."""
    path = top / file
    if path.suffix not in (".py", ".go", ".rs", ".java") or not path.is_file():
        return []
    text = path.read_text(errors="replace")
    if path.suffix != ".py":
        return list(_Lexed(file, text).functions())
    try:
        return list(_python(file, ast.parse(text), ""))
    except SyntaxError:
        return []


def _python(file: str, parent: ast.AST, owner: str) -> Iterator[Function]:
    for node in ast.iter_child_nodes(parent):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield Function(file, owner, node.name, node.lineno, _dump(node))
        else:
            inner = f"{owner}{node.name}." if isinstance(node, ast.ClassDef) else owner
            yield from _python(file, node, inner)


def _dump(function: ast.FunctionDef | ast.AsyncFunctionDef) -> str:
    function = copy.deepcopy(function)
    function.name = ""
    for node in ast.walk(function):
        if isinstance(node, ast.Constant):
            node.kind = None  # the u of u"text"
        is_definition = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef)
        if is_definition and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.dump(function)


class _Lexed:
    def __init__(self, file: str, text: str) -> None:
        self.file, self.text = file, text
        matches = [match for match in _TOKEN.finditer(text) if match[1]]
        self.offsets = [match.start() for match in matches]
        self.words = [match[1] for match in matches]
        self.closers = {}
        opened = []
        for index, word in enumerate(self.words):
            if word in _BRACKETS:
                opened.append(index)
            elif word in _BRACKETS.values() and opened:
                self.closers[opened.pop()] = index

    def functions(
        self, start: int = 0, end: int | None = None, owner: str = ""
    ) -> Iterator[Function]:
        """Splits a range into items, each ending at a `;` or a block, and looks at their heads."""
        head: list[int] = []  # the item's tokens outside brackets
        index = start
        while index < (len(self.words) if end is None else end):
            word, last = self.words[index], self.closers.get(index, index)
            if self._starts_go_function(index):
                head = []
            head.append(index)
            if word == "{" and self.words[index - 1] not in ("interface", "struct"):
                yield from self._item(head, last, owner)
                head = []
            elif word == ";" or (word == "[" and self.words[index - 2 : index] == ["#", "!"]):
                head = []
            index = last + 1

    def _starts_go_function(self, index: int) -> bool:
        return self.file.endswith(".go") and self.text.startswith(
            "\nfunc ", self.offsets[index] - 1
        )

    def _item(self, head: list[int], last: int, owner: str) -> Iterator[Function]:
        words = [self.words[index] for index in head]
        name = None
        if self._starts_go_function(head[0]):
            name = head[2] if words[1] == "(" else head[1]
            receiver = [word for word in self.words[head[1] : name] if word.isidentifier()]
            owner = "".join(receiver[:2][-1:])
        elif self.file.endswith(".rs") and "fn" in words and words[words.index("fn") + 1] != "(":
            name = head[words.index("fn") + 1]
        elif scope := {"impl", "mod", "trait", "class", "interface", "enum"}.intersection(words):
            keyword = min(map(words.index, scope))
            title = words[keyword:-1] if "impl" in scope else words[keyword + 1 : keyword + 2]
            inner = re.sub(r"<[^<>]*>| where .*", "", " ".join(title)).split()
            yield from self.functions(head[-1] + 1, last, f"{owner}{' '.join(inner)}.")
        elif self.file.endswith(".java") and "(" in words and "=" not in words:
            before = len(words) - words[::-1].index("(") - 2
            if before > 0 and words[before - 1] != "," and words[before] not in _JAVA_STATEMENTS:
                name = head[before]
        if name is not None:
            kept = [
                self.words[index]
                for index in range(head[0], last + 1)
                if index != name
                if self.words[index] != "," or self.words[index + 1] not in _BRACKETS.values()
            ]
            line = self.text.count("\n", 0, self.offsets[name]) + 1
            yield Function(self.file, owner, self.words[name], line, " ".join(kept))
