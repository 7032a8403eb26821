"""Turns a syntax tree into a list of tokens that is the same however the code is formatted.

Every node of two or more parts is put between two marks, so the list keeps precedence and nesting
without the parentheses and indentation that gave them. The names of node types stay out of it, as
they change between versions of a grammar.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator

from tree_sitter import Node

from meshnode.code import literals

_OPEN, _CLOSE = "\1", "\2"
_MAX_DEPTH = 400
_MAX_ERROR_PARTS = 5000  # in an error, finding a node's neighbour takes linear time

_COMMENTS = {"comment", "line_comment", "block_comment", "html_comment", "line_continuation"}
_REGIONS = {"#", "preproc_region", "preproc_endregion"}
_MAYBE_COMMENTS = {
    "expression_statement",
    "attribute_item",
    "jsx_expression",
    *_REGIONS,
    *_COMMENTS,
}
_IDENTIFIER = re.compile(r".*identifier.*|constant|.*_variable|.*_symbol")
_PARENTHESIZED = re.compile(r"parenthesized_(expression|type|statements|pattern)")
_DEFINITION = re.compile(r"@|(async|def|class)\b")
_PLAIN_STRING = re.compile(r'"(?!"").*"')
_PYTHON_TUPLES = {"tuple", "expression_list", "tuple_pattern", "pattern_list"}
_PYTHON_BARE = {"import_from_statement", "with_clause", *_PYTHON_TUPLES}  # parentheses optional
_RUST_TUPLES = {"tuple_expression", "tuple_type", "tuple_pattern"}
_RUST_JUMPS = {"return_expression", "break_expression", "continue_expression"}
_SEMICOLONS_OPTIONAL = {"python", "javascript", "go", "ruby"}
_LOOPS = {"for_clause", "for_statement"}
_CLOSERS = {")", "]", "}", ">", "|", ";"}
_C_TOKEN = re.compile(r"""//.*|/\*(?s:.*?)\*/|("(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|\w+|\S)""")


class Tokens:
    """The tokens of one file. Raises RecursionError if it is too deep or too broken."""

    def __init__(self, language: str, source: bytes, root: Node) -> None:
        self.source = source
        self.items: list[str] = []  # an empty one stands for nothing
        self.identifiers: set[str] = set()
        self.branches: list[Node] = []  # the nodes that have children, in the file's order
        self.errors: list[int] = []  # the offsets of errors that tree-sitter leaves outside a node
        self._language = language
        self._strings = literals.STRINGS.get(language, ())
        self._error_parts = 0
        self._spans: dict[int, tuple[int, int]] = {}
        self._line_ends = [match.start() for match in re.finditer(b"\n", source)]
        self._visit(root, "", 0)
        self.errors.sort()

    def text(self, node: Node | None) -> str:
        """The source of a node, as written."""
        return self._slice(node.start_byte, node.end_byte) if node else ""

    def span(self, node: Node) -> tuple[int, int]:
        """Where a node's tokens start and end in `items`."""
        while node.id not in self._spans and node.parent is not None:
            node = node.parent
        return self._spans[node.id]

    def lines(self, first: Node, last: Node) -> tuple[int, int]:
        """The lines, from 1, on which `first` starts and `last` ends."""
        ends = self._line_ends
        return bisect_left(ends, first.start_byte) + 1, bisect_left(ends, last.end_byte - 1) + 1

    def holds_error(self, first: Node, last: Node) -> bool:
        """Tells whether there is a syntax error from `first` to `last`."""
        later = bisect_left(self.errors, first.start_byte)
        is_within = later < len(self.errors) and self.errors[later] <= last.end_byte
        return is_within or first.has_error or last.has_error

    def is_comment(self, node: Node) -> bool:
        """Tells whether a node is a comment, a docstring or the like. See `_MAYBE_COMMENTS`."""
        kind = node.type
        if kind == "expression_statement" and self._language == "python":
            only = node.children[0]
            is_string = node.child_count == 1 and only.type in ("string", "concatenated_string")
            return is_string and not re.match(r"(?i)r?f", self.text(only))
        if kind == "attribute_item":
            return bool(re.match(r"#\s*\[\s*doc\s*=", self.text(node)))
        if kind == "jsx_expression":
            return all(each.type in _COMMENTS for each in node.named_children)
        if self._language == "c_sharp" and kind in _REGIONS:
            return True
        return kind in _COMMENTS

    def _slice(self, start: int, end: int) -> str:
        return self.source[start:end].decode(errors="replace")

    def _visit(self, node: Node, parent: str, depth: int) -> bool:
        """Adds a node's tokens. Returns False if it has none."""
        if depth > _MAX_DEPTH:
            raise RecursionError
        items, kind, start = self.items, node.type, len(self.items)
        if kind == "ERROR":
            self._error_parts += 1 + node.child_count
            if self._error_parts > _MAX_ERROR_PARTS:
                raise RecursionError
            self._note_cut(node)
        if kind in self._strings and node.is_named:
            self._add_string(node, parent, depth)
        elif kind in literals.ATOMS or not node.child_count:
            self._add_leaf(node, kind)
        else:
            if node.is_named:
                self.branches.append(node)
            items.append("")
            count = 0
            for part in self._parts(node, kind, parent):
                if isinstance(part, str):
                    items.append(part)
                    count += 1
                else:
                    count += self._visit(part, kind, depth + 1)
            if kind == "binary_expression" and self._join_strings(start):
                count = 1
            if count > 1:
                items[start] = _OPEN
                items.append(_CLOSE)
            elif not count:
                del items[start:]
        self._spans[node.id] = (start, len(items))
        return len(items) > start

    def _join_strings(self, start: int) -> bool:
        """Turns the `"a" + "b"` just added into `"ab"`, as clang-format splits long strings so."""
        items = self.items
        if self._language not in ("java", "c_sharp") or len(items) - start < 4:
            return False
        own = [index for index in range(start, len(items)) if items[index]]
        match [items[index] for index in own]:
            case [*_, "+", left, "\2", "+", right]:
                target = own[-4]
            case [left, "+", right]:
                target = own[-3]
            case _:
                return False
        if not all(_PLAIN_STRING.fullmatch(each) for each in (left, right)):
            return False
        items[target] = left[:-1] + right[1:]
        del items[own[-2] :]
        return True

    def _note_cut(self, error: Node) -> None:
        """Blames the node before an error too, if the error may have cut it short."""
        before = error.prev_sibling
        if before is None:
            return
        is_open = self._language == "python" and not _DEFINITION.match(self.text(error))
        if is_open or self._indent(error) > self._indent(before):
            self.errors.append(before.end_byte)

    def _indent(self, node: Node) -> int:
        return node.start_byte - self.source.rfind(b"\n", 0, node.start_byte)

    def _add_leaf(self, node: Node, kind: str) -> None:
        text = self._slice(node.start_byte, node.end_byte)
        if kind == "preproc_arg":
            words = [word for word in _C_TOKEN.findall(text.replace("\\\n", "")) if word]
            self.identifiers.update(filter(str.isidentifier, words))
            self.items += words
            return
        if kind == "block" and self._language == "python":  # the grammar allows an empty one
            self.errors.append(node.start_byte)
        if not node.is_named:
            text = "".join(text.split())
        elif _IDENTIFIER.fullmatch(kind):
            self.identifiers.update((text, text.strip("@$:#?!")))
        else:
            text = literals.atom(self._language, kind, text)
        if text:
            self.items.append(text)

    def _add_string(self, node: Node, parent: str, depth: int) -> None:
        """Adds a string by its value, with adjacent strings joined."""
        pieces = node.named_children if node.type.endswith("ed_string") else [node]
        prefix, value = "", ""
        for piece in pieces:
            if piece.type in _COMMENTS:
                continue
            parts: list[Node | str] = [piece]
            if piece.type in literals.STRINGS[self._language] and piece.child_count > 1:
                prefix, parts = literals.string(self._language, parent, piece, self.source)
            for part in parts:
                if isinstance(part, str):
                    value += part
                else:
                    self.items.append(f'"{value}')
                    value = ""
                    self._visit(part, "string", depth + 2)
        is_key = (
            self._language == "javascript"
            and parent in literals.KEYED
            and value.isidentifier()
            and bool(node.next_sibling)
        )
        self.items.append(value if is_key else f'{prefix}"{value}')

    def _parts(self, node: Node, kind: str, parent: str) -> list[Node | str]:
        """The children that bear on a node's meaning, and tokens that stand in for others."""
        children = node.children
        kinds = {child.type for child in children}
        if not kinds.isdisjoint(_MAYBE_COMMENTS):
            children = [child for child in children if not self.is_comment(child)]
        if _PARENTHESIZED.fullmatch(kind):
            return [*_without(children, "(", ")")]
        if ";" in kinds and self._language in _SEMICOLONS_OPTIONAL and kind not in _LOOPS:
            children = _without(children, ";")
        parts = None
        if self._language == "python":
            parts = self._python_parts(node, kind, children)
        elif self._language == "javascript":
            parts = self._javascript_parts(node, kind, parent, children)
        elif self._language == "rust":
            parts = self._rust_parts(node, kind, parent, children)
        if parts is None:
            return [*_without_trailing_comma(children)] if "," in kinds else [*children]
        return parts

    def _python_parts(self, node: Node, kind: str, children: list[Node]) -> list[Node | str] | None:
        if kind in _PYTHON_BARE:
            members = _without(children, "(", ")", ",")
            has_comma = any(child.type == "," for child in children)
            is_tuple = kind in _PYTHON_TUPLES and (has_comma or not members)
            return [",", *members] if is_tuple else [*members]
        if kind == "expression_statement" and len(children) > 1:
            return [",", *_without(children, ",")]
        if kind == "generic_type":  # in parentheses, the grammar reads it as a subscript
            inner = [each for each in children[-1].children if not self.is_comment(each)]
            return [*children[:-1], *_without_trailing_comma(inner)]
        if _is_union(node):
            return [*self._alternatives(node)]
        if kind == "class_definition":
            return [c for c in children if c.type != "argument_list" or c.named_child_count]
        if kind == "subscript" and len(node.children_by_field_name("subscript")) == 1:
            return [*children]  # x[a,] is not x[a]
        if kind == "format_specifier":
            return ["".join(self.text(node).split()) if node.named_children else self.text(node)]
        return None

    def _alternatives(self, union: Node) -> Iterator[Node]:
        """The parts of `a | b | c`, which the grammar groups in two ways."""
        pending = [union]
        while pending:
            node = pending.pop()
            if node.type == "type" or _is_union(node):
                pending += reversed(node.children)
            elif not self.is_comment(node):
                yield node

    def _javascript_parts(
        self, node: Node, kind: str, parent: str, children: list[Node]
    ) -> list[Node | str] | None:
        if kind == "formal_parameters" and parent == "arrow_function":
            return [*_without(children, "(", ")", ",")]
        if kind == "new_expression" and children[-1].type == "arguments":
            return [*children] if children[-1].named_child_count else [*children[:-1]]
        if kind in ("object_type", "interface_body", "class_body"):
            return [*_without(children, ",")]
        if kind in ("union_type", "intersection_type") and not children[0].is_named:
            return [*children[1:]]
        if kind == "jsx_element":
            return literals.jsx_children(node, self.source)
        if kind == "for_statement":  # its semicolons are in several nodes
            fields = map(node.child_by_field_name, ("initializer", "condition", "increment"))
            heads = [part for each in fields for part in (";", each) if part is not None]
            return ["for", *heads, *children[-1:]]
        return None

    def _rust_parts(
        self, node: Node, kind: str, parent: str, children: list[Node]
    ) -> list[Node | str] | None:
        if kind in _RUST_TUPLES and sum(child.is_named for child in children) == 1:
            return [*children]
        if kind == "token_tree" and _is_tuple_of_one(node, children):
            return [*children]
        if kind == "expression_statement" and children[0].type in _RUST_JUMPS:
            return [children[0]]
        if kind == "block" and parent in ("match_arm", "closure_expression") and len(children) == 3:
            only = children[1]  # rustfmt adds and removes the braces around one expression
            if not self.text(only).endswith(";") or only.children[0].type in _RUST_JUMPS:
                return [only]
        if kind == "or_pattern" and children[0].type == "|":
            return [*children[1:]]
        if kind == "use_list":
            members = _without(children, "{", "}", ",")
            return [*sorted(members, key=lambda each: "".join(self.text(each).split()))]
        if kind == "block":  # rustfmt sorts the imports
            imports = [child for child in children if child.type == "use_declaration"]
            if len(imports) > 1 and not node.has_error:
                ordered = iter(sorted(imports, key=lambda each: sorted(self.text(each).split())))
                return [next(ordered) if c.type == "use_declaration" else c for c in children]
        return None


def _is_union(node: Node) -> bool:
    is_binary = node.type in ("union_type", "binary_operator")
    return is_binary and any(child.type == "|" for child in node.children)


def _without(children: list[Node], *kinds: str) -> list[Node]:
    return [child for child in children if child.type not in kinds]


def _without_trailing_comma(children: list[Node]) -> list[Node]:
    """Drops a comma that ends a list, but not one that leaves a hole, as in `[a,,]`."""
    kinds = ["[", *(child.type for child in children), ")"]
    return [
        child
        for before, child, after in zip(kinds, children, kinds[2:], strict=False)
        if child.type != "," or after not in _CLOSERS or before in (",", "[")
    ]


def _is_tuple_of_one(node: Node, children: list[Node]) -> bool:
    """Tells `(a,)` from the `f(a,)` of a call, in the arguments of a Rust macro."""
    if children[0].type != "(" or sum(child.type == "," for child in children) != 1:
        return False
    before = node.prev_sibling
    is_call = before is not None and before.type in ("identifier", "!", ">")
    return children[-2].type == "," and not is_call
