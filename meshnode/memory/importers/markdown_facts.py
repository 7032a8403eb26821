"""Reads Markdown as *facts*, each of which becomes one note.

A fact is a paragraph or a list's item, with the code or the table that follows it. A file of Claude
Code's memory, which has a `name` and a `description` in its front matter, is one fact.
"""

import os
import re
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from meshnode.base import markdown, secrets
from meshnode.base.text import clip, escape_undecoded
from meshnode.code.tree import WorkTree
from meshnode.errors import InputError

MAX_FACTS = 2000  # of one file
MAX_LENGTH = 1 << 20  # of one file
MAX_FACT_LENGTH = 8000

_MAX_TOPIC_LENGTH = 100
_LINK = r"\[[^\]]*\]\([^)]*\)"
_INDEX_ENTRY = r"\W*\[[^\]]*\]\([^):]*\.md\)"
_TASK = r"\[[ xX]\] "  # an item of a to-do list, which is no fact
_PATH = r"[\w.@/-]{1,300}\w"


class Fact(NamedTuple):
    """One thing that a file says, with its secrets masked."""

    line: int
    topic: str  # its heading, or else its file's name
    text: str
    masked: int  # the number of those secrets


class Sheet(NamedTuple):
    """The facts of one file."""

    name: str  # for messages
    origin: str  # what its later versions have in common with it; empty if none can be told
    facts: list[Fact]


def origin_of(path: Path, top: Path | None) -> str:
    """A file's path in the work tree. Outside it, a name that does not give its folder away."""
    path = Path(os.path.realpath(path))
    if top and path.is_relative_to(top := top.resolve()):
        return escape_undecoded(path.relative_to(top).as_posix())
    return f"{sha256(os.fsencode(path.parent)).hexdigest()[:12]}:{escape_undecoded(path.name)}"


def read(text: str, name: str, origin: str) -> Sheet:
    """The facts of the file `name`, whose lines end in `\\n`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"Markdown takes at most {MAX_LENGTH:,} characters; split it")
    page = markdown.parse(text)
    title = page.fields.get("name") or page.fields.get("title") or Path(name).stem.strip("-")
    if "name" in page.fields and "description" in page.fields:
        found = [(1, title, _whole(page))]
    else:
        is_index = Path(name).name == "MEMORY.md"
        found = [
            (line, section.headings[-1] if section.headings else title, said)
            for section in page.sections
            for line, said in _statements(section)
            if re.search(r"[^\W_]", re.sub(_LINK, "", said))
            and not re.match(_TASK, said)
            and not (is_index and re.match(_INDEX_ENTRY, said))
        ]
    if len(found) > MAX_FACTS:
        raise InputError(f"{len(found):,} facts are past the {MAX_FACTS:,} allowed; split it")
    facts = []
    for line, topic, said in found:
        said, masked = secrets.mask(said)
        topic = clip(secrets.mask(topic)[0].strip("`*_: ") or "notes", _MAX_TOPIC_LENGTH)
        if said:
            facts.append(Fact(line, topic, clip(said, MAX_FACT_LENGTH), masked))
    return Sheet(name, secrets.mask(origin)[0], facts)


def _whole(page: markdown.Page) -> str:
    parts = [part for each in page.sections for part in (*each.headings[-1:], each.text) if part]
    body, description = "\n".join(parts), page.fields["description"]
    is_repeated = description.casefold().rstrip(".") in " ".join(body.casefold().split())
    return body if is_repeated else f"{description}\n{body}".strip()


def _statements(section: markdown.Section) -> Iterator[tuple[int, str]]:
    """A section's facts. A list that a line ending in a colon leads into goes with that line."""
    groups: list[list[markdown.Block]] = []
    for block in section.blocks:
        is_led = groups and groups[-1][0].kind == "paragraph" and groups[-1][0].text.endswith(":")
        if groups and (block.kind == "other" or (is_led and block.kind == "item")):
            groups[-1].append(block)
        else:
            groups.append([block])
    for first, *rest in groups:
        yield first.line, f"{first.text}\n{section._replace(blocks=rest).text}".strip()


def file_named(tree: WorkTree | None, fact: Fact) -> str | None:
    """The one file of the work tree that a fact names, or else that its heading names."""
    for text in (fact.text, fact.topic) if tree else ():
        names = {each.removeprefix("./") for each in re.findall(_PATH, text)}
        files: set[str] = set()
        for name in names:
            if tree and ("." in name or "/" in name):
                files.update([name] if tree.has(name) else tree.ending_with(name))
        if len(files) == 1:
            return files.pop()
    return None
