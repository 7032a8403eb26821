"""Parses one document into its title, its status and its passages."""

import posixpath
import re
from collections.abc import Iterator

from meshnode.base import encodings, markdown, secrets
from meshnode.base.text import clip

_PASSAGE_LENGTH = 2000  # a longer section goes on in another passage
_MAX_PASSAGE_LENGTH = 8000
_MAX_HEADING_LENGTH = 200

# Where a status has several of these words, the first row decides.
_STATUSES = {
    "superseded": r"super[sc]eded|replaced by",
    "deprecated": r"deprecated|obsoleted?|retired|reverted",
    "rejected": r"rejected|declined|withdrawn|abandoned|not (?:accepted|approved)",
    "proposed": r"not yet \w+",
    "accepted": r"accepted|approved|adopted|active|implemented|decided|final|done|amended",
}
_STATUS_LINE = r"(?im)^[^\w\n]{0,8}status[*_ ]{0,4}[:|][*_ ]{0,4}(.+)"
_SUPERSEDED_LINE = r"(?im)^[^\w\n]{0,8}(?:this \w+ (?:is|was|has been) )?super[sc]eded[ _-]by\W*\w"
_SUPERSEDES = r"(?i)(?<!partially )(?<!partly )\bsuper[sc]edes\b([^\n;]*)"
_NUMBER = r"(?i)(?:^|,|\band\b)\W*(?:adr\W?)?(\d{1,9})\b"
_TITLE_MARK = r"(?i)[\[(](?:super[sc]eded|deprecated|rejected|withdrawn)\b"


def parse(
    file: str, content: bytes, is_record: bool
) -> tuple[str, str, list[int], list[tuple[int, str, str]]]:
    """The title, the status, the numbers that it supersedes, and the passages, as in `Document`."""
    text = encodings.decode_leniently(content)
    if file.endswith(".adoc"):
        text = re.sub(r"(?m)^={1,6}(?= )", lambda marks: "#" * len(marks[0]), text)
    page = markdown.parse(text)
    first = next((each.headings[0] for each in page.sections if each.headings), "")
    title = page.fields.get("title") or first or posixpath.basename(file)
    passages = [each for section in page.sections for each in _passages(section)]
    if not is_record:
        return _heading(title), "", [], passages
    return _heading(title), *_standing(page, f"{title} {file}"), passages


def _heading(text: str) -> str:
    return clip(secrets.mask(text)[0], _MAX_HEADING_LENGTH)


def _passages(section: markdown.Section) -> Iterator[tuple[int, str, str]]:
    heading = _heading(section.headings[-1]) if section.headings else ""
    parts = [section._replace(blocks=[])]
    size = 0
    for block in section.blocks:
        if size and size + len(block.text) > _PASSAGE_LENGTH:
            parts.append(section._replace(line=block.line, blocks=[]))
            size = 0
        parts[-1].blocks.append(block)
        size += len(block.text)
    for part in parts:
        if part.blocks:
            line = part.line if section.headings else part.blocks[0].line
            yield line, heading, clip(secrets.mask(part.text)[0], _MAX_PASSAGE_LENGTH)


def _standing(page: markdown.Page, name: str) -> tuple[str, list[int]]:
    """A record's status and what it supersedes, from its front matter, top or Status section."""
    stated = [page.fields.get("status", "").partition(" #")[0]]
    top = [f"{key}: {value}" for key, value in page.fields.items() if value not in ("null", "none")]
    for index, section in enumerate(page.sections):
        heading = section.headings[-1] if section.headings else ""
        if re.fullmatch(r"(?i)\W*status\W*", heading):
            stated.append(section.text)
        elif index > 2 and not re.match(_STATUS_LINE, heading):
            continue
        top.append(f"{heading}\n{section.text}")
    preamble = "\n".join(top)
    stated += re.findall(_STATUS_LINE, preamble)
    older = [n for rest in re.findall(_SUPERSEDES, preamble) for n in re.findall(_NUMBER, rest)]
    marks = re.findall(_TITLE_MARK, name) + re.findall(r"/(superseded|rejected|deprecated)/", name)
    if any(re.search(_SUPERSEDED_LINE, line) for line in preamble.split("\n")):
        marks.append("superseded")
    return _status(next(filter(None, [*marks, *stated]), "")), list(map(int, older))


def _status(stated: str) -> str:
    """The usual word for a status. One that says neither yes nor no counts as proposed."""
    # A remark after the status is about another record, or about an alternative.
    said = re.sub(
        r"(?im)(?:super[sc]edes|amends).*|(?<=[a-z*])(?:[,;.]| [-—]| ?\() ?.*", "", stated
    )
    later = re.findall(r"(?i)(?<!partially )(?<!partly )super[sc]eded (?:by|in|on)\b", stated)
    for status, words in _STATUSES.items():
        if re.search(rf"(?i)(?<![a-z])(?:{words})(?![a-z])", " ".join([said, *later])):
            return status
    return "proposed" if said.strip() else ""
