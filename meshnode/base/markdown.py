"""Cuts Markdown into its front matter and its sections, each with the line where it starts."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Literal, NamedTuple

from markdown_it import MarkdownIt

_FRONT_MATTER = re.compile(r"\s*(---|\+\+\+)\n((?:[\w#].*\n)(?:.*\n){0,200}?)(?:\1|\.\.\.)\n")
_FIELD = re.compile(r"(?m)^[ \t]*([\w-]+)[ \t]*[:=](.*(?:\n[ \t]+(?![ \t]|[\w-]+:).*)*)")
_COMMENT = re.compile(r"(?ms)^[ \t]*<!--.*?(?:-->|\Z)")
_KINDS: dict[str, Literal["paragraph", "item", "other"]] = {
    "paragraph_open": "paragraph",
    "blockquote_open": "paragraph",
    "list_item_open": "item",
    **dict.fromkeys(("fence", "code_block", "table_open", "html_block"), "other"),
}


class Block(NamedTuple):
    """A paragraph, a list's item with all that is nested in it, or else code, a table or HTML."""

    kind: Literal["paragraph", "item", "other"]
    line: int  # from 1
    text: str  # as it is written, without an item's marker


class Section(NamedTuple):
    """A heading and the blocks up to the next one."""

    headings: tuple[str, ...]  # those above it, and then its own; none before the first heading
    line: int
    blocks: list[Block]

    @property
    def text(self) -> str:
        """Its blocks, as one text."""
        return "\n".join("- " * (each.kind == "item") + each.text for each in self.blocks)


class Page(NamedTuple):
    """A Markdown file."""

    fields: dict[str, str]  # of its front matter, by their names in lower case
    sections: list[Section]


def parse(text: str) -> Page:
    """Reads a text whose lines end in `\\n`. Comments are left out."""
    text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
    text = "".join(f"{line.rstrip()}\n" for line in text.split("\n"))
    fields: dict[str, str] = {}
    # Not read as YAML, which the rules of Cursor and the memory of Claude Code often are not.
    if (front := _FRONT_MATTER.match(text)) and (found := _FIELD.findall(front[2])):
        for name, value in found:
            fields.setdefault(name.lower(), _unquoted(" ".join(value.split())))
        text = "\n" * front[0].count("\n") + text[front.end() :]
    return Page(fields, list(_sections(text)))


def _unquoted(value: str) -> str:
    value = re.sub(r"^[>|][+-]? ", "", value)
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
    return value[1:-1].replace('\\"', '"') if is_quoted else value


def _sections(text: str) -> Iterator[Section]:
    lines = text.split("\n")
    tokens = MarkdownIt("commonmark").enable("table").disable("inline").parse(text)
    headings: dict[str, str] = {}  # by tag, from h1 down
    section = Section((), 1, [])
    for index, token in enumerate(tokens):
        if token.map is None or token.level != (token.type == "list_item_open"):
            continue
        start, end = token.map
        if token.type == "heading_open":
            yield section
            headings = {tag: each for tag, each in headings.items() if tag < token.tag}
            headings[token.tag] = " ".join(tokens[index + 1].content.split())
            section = Section(tuple(headings.values()), start + 1, [])
        elif kind := _KINDS.get(token.type):
            written = "\n".join(lines[start:end])
            if kind == "item":
                written = written.partition(token.markup)[2]
            if token.type != "fence":
                written = _COMMENT.sub("", written)
            if written := written.strip():
                section.blocks.append(Block(kind, start + 1, written))
    yield section
