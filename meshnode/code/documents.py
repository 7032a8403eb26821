"""A work tree's *documents*: its decision records, and its instructions for coding agents.

They are read from the files at each question, and never enter the log. A *passage* is one section
of one. What a file's content parses to is cached, so that a hook seldom loads the parser.
"""

import os
import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from meshnode.base.hashes import blake2b
from meshnode.base.text import escape_undecoded
from meshnode.base.times import LATEST
from meshnode.code.tree import WorkTree

DECISION_RECORD = "decision record"
INSTRUCTIONS = "instructions"

MAX_DOCUMENTS = 300  # of each kind
MAX_DOCUMENT_BYTES = 128 << 10
MAX_TOTAL_BYTES = 2 << 20  # of each kind
MAX_PASSAGES = 200  # of one document

_CACHE_VERSION = 1
_MAX_FOLDER_ENTRIES = 5000
_RECORD_FOLDERS = ("adr", "adrs", "decisions", "decision-records", "architecture-decisions")
_USUAL_PARENTS = ("", "doc/", "docs/", "doc/architecture/", "docs/architecture/")
_IN_RECORD_FOLDER = r"(?i)(?:^|/)(?:\.?adrs?|(?:[\w]+[-_])?decision(?:s|[-_]records?|[-_]log))/"
_NO_RECORD = r"(?i)(?:readme|_?index|toc|(?:adr|\d+)?[-_]?(?:adr[-_])?template(?:-\w+)?)\.\w+"
_TEXT_FILE = r"(?i)\.(?:md|markdown|mdx|mdc|rst|adoc|txt)$"
_FOREIGN = r"(?:^|/)(?:node_modules|vendor|third_party|site-packages|testdata|fixtures)/"
_INSTRUCTIONS = (
    r"(?:^|/)(?:(?:CLAUDE(?:\.local)?|AGENTS(?:\.override)?|GEMINI)\.md|\.cursorrules"
    r"|\.(?:cursor|claude)/rules/.+\.mdc?"
    r"|\.github/(?:copilot-instructions|instructions/.+\.instructions)\.md)$"
)
# These are read even if git ignores them.
_AT_THE_TOP = ("CLAUDE.md", "CLAUDE.local.md", ".claude/CLAUDE.md", "AGENTS.md", "GEMINI.md")


class Passage(NamedTuple):
    """One section of a document."""

    line: int  # from 1
    heading: str  # empty before the first heading
    text: str


class Document(NamedTuple):
    """One file, with its secrets masked."""

    kind: str  # DECISION_RECORD or INSTRUCTIONS
    file: str
    modified: int  # in microseconds since 1970
    title: str
    status: str  # of a record: accepted, proposed, superseded and so on; empty if it states none
    supersedes: list[int]  # the numbers of the records that it says it replaces
    passages: list[Passage]

    @property
    def is_in_force(self) -> bool:
        """Whether it is a decision that holds: an accepted one, or one with no status."""
        return self.kind == DECISION_RECORD and self.status in ("accepted", "")

    @property
    def decision(self) -> Passage:
        """The passage that says what was decided, or else the first after the title and status."""
        for pattern in (r"(?i)\W*(?:the )?decisions?(?: outcome)?\W*$", r"(?i)decision(?! driver)"):
            if found := [each for each in self.passages if re.match(pattern, each.heading)]:
                return found[0]
        rest = (each for each in self.passages if each.heading not in (self.title, "Status"))
        return next(rest, self.passages[0])


def kind_of(tree: WorkTree, file: str) -> str | None:
    """The kind of document that a file's name makes it, or None."""
    if re.search(_FOREIGN, file):
        return None
    if re.search(_INSTRUCTIONS, file):
        return INSTRUCTIONS
    if not re.search(_TEXT_FILE, file) or re.fullmatch(_NO_RECORD, posixpath.basename(file)):
        return None
    is_record = re.search(_IN_RECORD_FOLDER, file) or file.startswith(f"{_chosen_folder(tree)}/")
    return DECISION_RECORD if is_record else None


def every(tree: WorkTree) -> list[Document]:
    """All the documents."""
    named = {each for each in (*_AT_THE_TOP, *tree.files()) if re.search(_INSTRUCTIONS, each)}
    files = [each for each in named if kind_of(tree, each)]
    files.sort(key=lambda file: (file.count("/"), os.path.islink(tree.top / file), file))
    return [*_records(tree, _record_folders(tree)), *_read_all(tree, INSTRUCTIONS, files)]


def decisions(tree: WorkTree) -> list[Document]:
    """The records in force that no agent loads by itself. It runs git once for each HEAD."""
    folders: list[str] = []
    if tree.head:
        folders = tree.remembered(lambda: _record_folders(tree), "record folders", tree.head)
    records = [each for each in _records(tree, folders) if each.is_in_force]
    loaded = _imported(tree) if records else set()
    return [each for each in records if each.file not in loaded]


def _imported(tree: WorkTree) -> set[str]:
    """The files that the top instructions pull in, as `@docs/adr/0001-queue.md` does."""
    return {
        posixpath.normpath(posixpath.join(posixpath.dirname(file), os.fsdecode(name).rstrip(".")))
        for file in _AT_THE_TOP
        for name in re.findall(rb"(?<!\S)@([\w./-]+)", tree.read(file) or b"")
    }


def _chosen_folder(tree: WorkTree) -> str:
    """The folder that `.adr-dir` names, as adr-tools writes it."""
    return posixpath.normpath(os.fsdecode(tree.read(".adr-dir") or b"").strip() or "doc/adr")


def _record_folders(tree: WorkTree) -> list[str]:
    texts = filter(re.compile(_TEXT_FILE).search, tree.files())
    records = (each for each in texts if kind_of(tree, each) == DECISION_RECORD)
    return sorted(set(map(posixpath.dirname, records)))[:MAX_DOCUMENTS]


def _records(tree: WorkTree, folders: Iterable[str]) -> list[Document]:
    """The decision records in these folders and in the usual ones, the highest numbers first."""
    usual = (parent + name for parent in _USUAL_PARENTS for name in _RECORD_FOLDERS)
    files = []
    for folder in {*folders, *usual, _chosen_folder(tree)}:
        if os.path.isdir(tree.top / folder) and tree.has_folder(folder):
            with suppress(OSError), os.scandir(tree.top / folder) as listed:
                files += [f"{folder}/{each.name}" for each in islice(listed, _MAX_FOLDER_ENTRIES)]
    files = [each for each in files if kind_of(tree, each) == DECISION_RECORD]
    files.sort(key=lambda file: (_place(file)[1], file), reverse=True)
    records = list(_read_all(tree, DECISION_RECORD, files))
    # Often only the newer record says that it supersedes an older one.
    replaced = {
        (posixpath.dirname(each.file), number)
        for each in records
        if each.is_in_force or each.status == "superseded"
        for number in each.supersedes
        if number != _place(each.file)[1]
    }
    return [e._replace(status="superseded") if _place(e.file) in replaced else e for e in records]


def _place(file: str) -> tuple[str, int]:
    """A record's folder, and its number or else -1."""
    folder, name = posixpath.split(file)
    number = re.match(r"(?i)(?:adr[-_]?)?(\d{1,9})", name)
    return folder, int(number[1]) if number else -1


def _read_all(tree: WorkTree, kind: str, files: Iterable[str]) -> Iterator[Document]:
    """Reads files up to the limits. Of several links to one file, only the first counts."""
    seen: set[tuple[int, int]] = set()
    total = 0
    for file in islice(filter(tree.has, files), MAX_DOCUMENTS):
        path = tree.top / file
        if path.is_symlink() and not re.search(_TEXT_FILE, os.path.realpath(path)):
            continue
        try:
            with path.open("rb") as stream:
                content, status = stream.read(MAX_DOCUMENT_BYTES), os.fstat(stream.fileno())
        except OSError:
            continue
        if (identity := (status.st_dev, status.st_ino)) in seen:
            continue
        seen.add(identity)
        if (total := total + len(content)) > MAX_TOTAL_BYTES:
            return
        title, stated, supersedes, passages = _parsed(tree, kind, file, content)
        if passages:
            modified = min(max(status.st_mtime_ns // 1000, 0), LATEST)
            parts = [Passage(*each) for each in passages[:MAX_PASSAGES]]
            yield Document(kind, escape_undecoded(file), modified, title, stated, supersedes, parts)


def _parsed(
    tree: WorkTree, kind: str, file: str, content: bytes
) -> tuple[str, str, list[int], list[tuple[int, str, str]]]:
    stamp = [_CACHE_VERSION, blake2b(content, digest_size=16).hexdigest()]
    match tree.recall("document", file):
        case [kept_stamp, [title, status, supersedes, passages]] if kept_stamp == stamp:
            return title, status, supersedes, passages
    from meshnode.code import document_text

    parsed = document_text.parse(escape_undecoded(file), content, kind == DECISION_RECORD)
    tree.keep([stamp, parsed], "document", file)
    return parsed
