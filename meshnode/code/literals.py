"""One spelling for the strings, numbers and JSX text that formatters spell in several ways."""

import re

from tree_sitter import Node

# The strings that are compared by value.
STRINGS = {
    "python": ("string", "concatenated_string"),
    "javascript": ("string",),
    "ruby": ("string", "chained_string"),
    "c": ("string_literal", "concatenated_string"),
    "cpp": ("string_literal", "concatenated_string"),
}
# The nodes that are one token, whatever parts the grammar gives them.
ATOMS = {
    "string_literal",
    "raw_string_literal",
    "interpreted_string_literal",
    "char_literal",
    "character_literal",
}
# The JavaScript nodes whose key may be quoted or not.
KEYED = {"pair", "pair_pattern", "property_signature", "method_definition"}

_NUMBER = re.compile(r"integer|float|number|(int|float|imaginary|number|integer|real)_literal")
_ESCAPE = re.compile(r"\\(x\w\w|u\w{4}|U\w{8}|.)", re.DOTALL)
_PLAIN = {"'": "'", '"': '"', "\n": "", "n": "\n", "t": "\t"}


def atom(language: str, kind: str, text: str) -> str:
    """The token of a leaf that is no identifier."""
    if _NUMBER.fullmatch(kind):
        return _number(text.lower(), is_always_float=language == "javascript")
    if kind == "string_literal" and language == "rust":
        return re.sub(r"(?s)\\\n\s*|(\\.)", lambda match: match[1] or "", text)
    if language in ("java", "c_sharp") and text.startswith('"""'):
        return _dedent(text)
    if kind == "heredoc_content":
        return _dedent(text)
    return text


def string(language: str, parent: str, node: Node, source: bytes) -> tuple[str, list[Node | str]]:
    """The prefix of a string that bears on its type, and its texts and interpolations in order."""
    first, *inner, last = node.children
    opening = source[first.start_byte : first.end_byte].decode()
    prefix = opening.rstrip("'\"")
    is_raw = parent == "jsx_attribute"
    has_braces = False
    if language == "python":
        is_raw, has_braces = "r" in prefix.lower(), "f" in prefix.lower()
        prefix = re.sub("[rfu]", "", prefix.lower())
    is_single = language == "ruby" and opening.startswith(("'", "%q"))

    def value(start: int, end: int) -> str:
        text = source[start:end].decode(errors="replace")
        if has_braces:
            text = text.replace("{{", "{").replace("}}", "}")
        if is_single:
            text = re.sub(r"\\([\\'])", r"\1", text)
        return text.replace("\\", "\\\\") if is_raw or is_single else _ESCAPE.sub(_unescape, text)

    parts: list[Node | str] = []
    start = first.end_byte
    for child in inner:
        if child.type == "interpolation":
            parts += [value(start, child.start_byte), child]
            start = child.end_byte
    # A raw Python string's last backslashes are in its closing token.
    end = last.end_byte - len(opening.lstrip("rRbBfFuUtT")) if is_raw else last.start_byte
    return "" if language == "ruby" else prefix, [*parts, value(start, end)]


def jsx_children(element: Node, source: bytes) -> list[Node | str]:
    """The tags, expressions and texts of an element, with the spaces that JSX would render."""
    parts: list[Node | str] = []
    text, start = "", element.start_byte
    for child in element.children:
        if child.type in ("jsx_text", "html_character_reference"):
            continue
        written = source[start : child.start_byte].decode(errors="replace")
        text += re.sub(
            r"\A\s*\n\s*|\n\s*\Z", "", re.sub(r"[ \t]+", " ", written).replace(" \n", "\n")
        )
        start = child.end_byte
        is_expression = child.type == "jsx_expression"
        if is_expression and source[child.start_byte : start] in (b'{" "}', b"{' '}"):
            text += " "
        elif not is_expression or any(each.type != "comment" for each in child.named_children):
            parts += [re.sub(r"\s+", " ", text), child] if text else [child]
            text = ""
    return parts


def _unescape(match: re.Match[str]) -> str:
    escaped = match[1]
    return _PLAIN.get(escaped, f"\\{escaped[0]}{escaped[1:].lower()}")


def _number(text: str, is_always_float: bool) -> str:
    if text.startswith("0x"):
        return text
    text = re.sub(r"^\.", "0.", text).replace("e+", "e")
    whole, point, rest = text.partition(".")
    suffix = rest.lstrip("0123456789")
    fraction = rest.removesuffix(suffix).rstrip("0")
    return whole + (point if fraction or not is_always_float else "") + fraction + suffix


def _dedent(text: str) -> str:
    """Removes the indentation that the lines after the first have in common."""
    margin = min(map(len, re.findall(r"\n([ \t]*)(?=\S)", text)), default=0)
    return re.sub(rf"\n[ \t]{{0,{margin}}}", "\n", text).rstrip(" \t")
