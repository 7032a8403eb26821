"""Finds the named definitions in a syntax tree, and qualifies their names."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tree_sitter import Node

from meshnode.code.tokens import Tokens

_C_TYPES = "struct_specifier union_specifier enum_specifier class_specifier"
_C = f"""{_C_TYPES} function_definition declaration field_declaration type_definition
    alias_declaration concept_definition preproc_def preproc_function_def"""
_JVM = """class_declaration interface_declaration enum_declaration record_declaration
    method_declaration constructor_declaration"""
# The types of node that may define a name, in each language.
_DEFINING = {
    "python": "function_definition class_definition assignment type_alias_statement",
    "javascript": """function_declaration generator_function_declaration function_signature
        class_declaration abstract_class_declaration method_definition method_signature
        abstract_method_signature interface_declaration type_alias_declaration enum_declaration
        internal_module variable_declarator field_definition public_field_definition
        assignment_expression pair function_expression""",
    "go": "function_declaration method_declaration type_spec type_alias const_spec var_spec",
    "rust": """function_item function_signature_item struct_item enum_item union_item trait_item
        type_item const_item static_item mod_item macro_definition impl_item""",
    "java": f"""{_JVM} annotation_type_declaration compact_constructor_declaration
        variable_declarator""",
    "c": _C,
    "cpp": _C,
    "c_sharp": f"""{_JVM} struct_declaration delegate_declaration property_declaration
        destructor_declaration operator_declaration event_declaration local_function_statement
        variable_declarator""",
    "ruby": "method singleton_method class module assignment",
}
# Those that count only outside functions, unless their value is a function.
_VARIABLE = re.compile(
    r"assignment|variable_declarator|(const|var|type)_spec|(field_)?declaration|.*field_definition"
)
_FUNCTION = re.compile(r"function|method|constructor|lambda|func_literal|accessor|static_block")
# Nodes around a definition that belong to it, if it is the only one in them.
_WRAPPER = re.compile(
    r"decorated_definition|(export|expression)_statement"
    r"|(template|lexical|variable|field|constant|ambient)_declaration"
)
_ATTRIBUTES = ("attribute_item", "decorator")  # siblings that belong to the definition after them
_NAME_FIELDS = ("name", "left", "property", "key", "declarator", "operator")


class Definition(NamedTuple):
    name: str  # qualified
    node: Node
    name_node: Node
    first: Node  # where it starts, with its attributes and wrappers
    last: Node
    context: str  # the head of the Rust `impl` that it is in
    is_prototype: bool  # a signature without a body


class _Scope(NamedTuple):
    end_byte: int
    prefix: str
    context: str = ""


def definitions(language: str, tokens: Tokens) -> list[Definition]:
    """The definitions in the file's order, less the prototypes of functions that it defines."""
    found = list(_all_definitions(language, tokens))
    defined = {each.name for each in found if not each.is_prototype}
    return [
        each
        for each in found
        if not each.is_prototype or each.name not in defined or each.node.type.startswith("field")
    ]


def _all_definitions(language: str, tokens: Tokens) -> Iterator[Definition]:
    defining = set(_DEFINING[language].split())
    scopes = [_Scope(len(tokens.source) + 1, "")]
    function_end = 0  # of the outermost function so far
    for node in tokens.branches:
        is_local = node.start_byte < function_end
        if not is_local and _is_function(node):
            function_end = node.end_byte
        if node.type not in defining:
            continue
        while node.start_byte >= scopes[-1].end_byte:
            scopes.pop()
        _, prefix, context = scopes[-1]
        if node.type == "impl_item":
            trait, target = (tokens.text(node.child_by_field_name(f)) for f in ("trait", "type"))
            head = "".join(f"{trait} for {target}".replace(",", "").split())
            owner = _type_name(node.child_by_field_name("type"), tokens)
            scopes.append(_Scope(node.end_byte, f"{prefix}{owner}.", head))
            continue
        name_nodes = _name_nodes(node) if _counts(language, node, is_local, tokens) else []
        for name_node in name_nodes:
            name = prefix + _name(node, name_node, tokens)
            first, last = _extent(node, tokens)
            is_prototype = _is_prototype(node, first, tokens)
            yield Definition(name, node, _last_part(name_node), first, last, context, is_prototype)
        if name_nodes and node.type not in ("type_definition", "assignment"):
            scopes.append(_Scope(node.end_byte, f"{name}.", context))


def _is_function(node: Node) -> bool:
    return bool(_FUNCTION.search(node.type)) and node.child_by_field_name("body") is not None


def _counts(language: str, node: Node, is_local: bool, tokens: Tokens) -> bool:
    """Tells whether a node of a defining type is a symbol, rather than a use or a variable."""
    field = node.child_by_field_name
    value = field("value") or field("right")
    while value is not None and value.type == "parenthesized_expression":
        value = value.named_child(0)
    holds_function = value is not None and (_is_function(value) or value.type == "class")
    parent = node.parent.type if node.parent else ""
    if node.type in _C_TYPES or node.type == "mod_item":
        return field("body") is not None
    if node.type == "function_expression":
        return parent in ("arguments", "return_statement")
    if node.type in ("pair", "assignment_expression"):
        return holds_function and not (is_local and node.type == "pair")
    if language == "javascript" and holds_function:
        return True
    if not _VARIABLE.fullmatch(node.type):
        return True
    if language == "javascript" and re.match(r"require\b", tokens.text(value)):
        return False
    if language in ("python", "ruby"):
        left = field("left")
        named = "identifier" if language == "python" else "constant"
        return not is_local and left is not None and _declared(left).type == named
    if node.type == "field_declaration":
        return _declares_function(node)
    return not is_local


def _name_nodes(node: Node) -> list[Node]:
    """The nodes that hold the names that `node` defines: several in `var a, b int`."""
    named = next(filter(None, map(node.children_by_field_name, _NAME_FIELDS)), [])
    names = [_declared(each) for each in named if each.type != ","]
    return [
        each
        for each in names
        if each.end_byte > each.start_byte and not re.search("pattern|computed|subscr", each.type)
    ]


def _declarators(node: Node) -> Iterator[Node]:
    """The layers of a C declarator, as in `*(*name)(int)`, from the outside to the name."""
    inner: Node | None = node
    while inner is not None:
        yield inner
        if inner.type in ("reference_declarator", "parenthesized_declarator"):
            inner = inner.named_children[-1] if inner.named_children else None
        elif inner.type in ("attributed_declarator", "type", "generic_type"):
            inner = inner.named_child(0)
        elif inner.type == "tuple_pattern" and inner.child_count == 3:  # Python's `(name) = 1`
            inner = inner.children[1]
        elif inner.type.endswith("_declarator"):
            inner = inner.child_by_field_name("declarator")
        else:
            inner = None


def _declared(node: Node) -> Node:
    return list(_declarators(node))[-1]


def _declares_function(node: Node) -> bool:
    declarator = node.child_by_field_name("declarator")
    layers = _declarators(declarator) if declarator else ()
    return "function_declarator" in [each.type for each in layers][-2:]


def _last_part(name: Node) -> Node:
    """The `c` of `a::b::c` or `a.b.c`."""
    while inner := name.child_by_field_name("name") or name.child_by_field_name("property"):
        name = inner
    return name


def _name(node: Node, name_node: Node, tokens: Tokens) -> str:
    name = " ".join(tokens.text(name_node).strip("'\"").split())
    if node.type == "operator_declaration":
        return f"operator{name}"
    if node.type == "destructor_declaration":
        return f"~{name}"
    name = re.sub(r" (?!\w)|(?<!\w) ", "", name)
    name = re.sub(r"(?<!operator)(?<!operator<)<[^:]*(::[^<>]*)*>(?=::|$)", "", name)
    name = name.replace("::", ".").replace(".prototype.", ".")
    name = re.sub(r"^(\.|this\.|(module\.)?exports\.)", "", name)
    if receiver := node.child_by_field_name("receiver"):
        return f"{_type_name(receiver, tokens)}.{name}"
    return name


def _type_name(node: Node | None, tokens: Tokens) -> str:
    """The `Tree` of `(t *Tree[K])` in Go, or of `&'a mut a::Tree<K>` in Rust."""
    while node is not None:
        inner = node.child_by_field_name("type") or node.child_by_field_name("name")
        if inner is None and node.type in ("parameter_list", "pointer_type"):
            inner = next((each for each in node.named_children if not each.is_extra), None)
        if inner is None:
            break
        node = inner
    return "".join(tokens.text(node).split())


def _extent(node: Node, tokens: Tokens) -> tuple[Node, Node]:
    """The first and the last node of a definition."""
    last = node
    while (parent := last.parent) is not None and _WRAPPER.fullmatch(parent.type):
        if sum(each.type == last.type for each in parent.children) > 1:
            break
        last = parent
    first = before = last
    while (sibling := before.prev_sibling) and (sibling.type in _ATTRIBUTES or sibling.is_extra):
        before = sibling
        if sibling.type in _ATTRIBUTES and not tokens.is_comment(sibling):
            first = sibling
    return first, last


def _is_prototype(node: Node, first: Node, tokens: Tokens) -> bool:
    if first.type == "decorated_definition":
        decorators = [tokens.text(each) for each in first.children if each.type == "decorator"]
        return any(re.match(r"@(\w+\.)?overload\b", each) for each in decorators)
    if node.type in ("declaration", "field_declaration"):
        return _declares_function(node)
    return node.type.endswith("_signature")
