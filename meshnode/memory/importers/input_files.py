"""Reads a user's files, and tells what each holds.

A file is a test report, Markdown, or JSON: one object, an array of them, or JSON Lines. Each object
is an occurrence, or an item of an MCP server's memory. Of a folder, only the test reports are read,
or else, if it has none, the Markdown.
"""

import json
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from meshnode.base import encodings
from meshnode.base.text import count, one_line
from meshnode.errors import InputError
from meshnode.log.events import MAX_NESTING
from meshnode.memory.importers import mcp_memory
from meshnode.memory.importers.reports import formats
from meshnode.memory.importers.reports.cases import UnknownFormatError
from meshnode.memory.importers.run_results import Results
from meshnode.memory.names import Root
from meshnode.memory.vocabulary import OccurrenceType

if TYPE_CHECKING:
    from meshnode.memory.importers.markdown_facts import Sheet

_MAX_FOLDER_ENTRIES = 100_000
_MAX_NOTICES = 10
_REPORT_NAME = re.compile(r"(?i)\.(?:xml|trx|tap|jsonl?|ndjson)(?:\.gz)?$")
_MARKDOWN_NAME = re.compile(r"(?i)\.(?:md|markdown|mdc|mdx)(?:\.gz)?$")
_MARKDOWN_START = re.compile(r"\s*+(?:---[ \t]*\n[\w-]+:|#{1,6} )")
# JSON may stand behind comments, and in a fence.
_JSON_START = re.compile(r'(?:\s|(?:#|//|```).*+)*+(?:\[\s*+)?(?:\{\s*+"|\]\s*+\Z)')
_MAX_MARKDOWN_FILES = 1000
_BLANK = re.compile(r"[\s\x1e]*")  # a JSON text sequence puts 0x1e before each value
_DECODER = json.JSONDecoder(strict=False)  # a tab or a line end may stand in a string as it is

_PLAIN_TEXT = re.compile(r"\s*+(?:[^\W\d]|[>=.-])")
_STRING = r'"(?:[^"\\]|\\.)*+"?'
_COMMENT = rf"(?s){_STRING}|((?://|#|```)[^\n]*|/\*(?:(?!\*/).)*+\*/)|/\*.*"
_LAST_COMMA = rf"(?s){_STRING}|(,)(?=\s*[}}\]])"


@dataclass(frozen=True, slots=True)
class _File:
    """The content of one file or stream."""

    content: bytes
    path: Path | None = None  # None for a stream
    modified: int | None = None  # in microseconds since 1970


class Contents:
    """Reads files, and sorts what they hold into occurrences, test reports, notes and Markdown.

    Its lists fill up as `occurrences` is read, which holds one value at a time.
    """

    def __init__(self, files: Sequence[Path | str | BinaryIO], now: int, root: Root) -> None:
        self._files = files
        self._root = root
        self._now = now
        self._notices: list[str] = []
        self.paths: list[Path] = []
        self.reports: list[Results] = []
        self.notes: list[tuple[str, object]] = []
        self.sheets: list[Sheet] = []

    @property
    def notices(self) -> list[str]:
        """What the user should be told about the input."""
        more = len(self._notices) - _MAX_NOTICES
        rest = [f"And {count(more, 'more notice')} about the input."] if more > 0 else []
        return self._notices[:_MAX_NOTICES] + rest

    def occurrences(self) -> Iterator[tuple[str, object]]:
        """Yields each occurrence with its place in the input, for error messages."""
        for each in self._files:
            if isinstance(each, Path | str) and os.path.isdir(each):
                self._read_folder(Path(each))
                continue
            given = _load(each)
            self.paths += [given.path] if given.path else []
            file = f"{one_line(str(given.path or '-'))}: " if len(self._files) > 1 else ""
            try:
                yield from self._read(given, file)
            except InputError as error:
                raise InputError(f"{file}{error}") from None

    def _read(self, given: _File, file: str) -> Iterator[tuple[str, object]]:
        text = encodings.decode_text(given.content, formats.could_be_report)
        is_named = given.path and _MARKDOWN_NAME.search(given.path.name) and text.strip()
        is_json = _JSON_START.match(text) and re.search(r'(?i)"(?:type|entities)"', text)
        if (not is_named or is_json) and self._add_report(text, given, file):
            return
        is_unnamed = not (given.path and _REPORT_NAME.search(given.path.name))
        looks_so = is_unnamed and _MARKDOWN_START.match(text) and not _JSON_START.match(text)
        if (is_named and not is_json) or looks_so:
            self._add_markdown(text, given.path)
            return
        if _PLAIN_TEXT.match(text):
            raise UnknownFormatError("line 1: not valid JSON, but plain text")
        for place, value in _split_values(text):
            if mcp_memory.is_item(value):
                self._add_notes(value, file, place)
            else:
                yield file + place, value

    def _read_folder(self, folder: Path) -> None:
        before, others = len(self.reports), []
        for path in _files_in(folder, _REPORT_NAME):
            given, file = _load(path), f"{one_line(str(path))}: "
            self.paths.append(path)
            try:
                text = encodings.decode_text(given.content, formats.could_be_report)
                if not self._add_report(text, given, file):
                    others.append(f"{file}it is no test report")
            except UnknownFormatError as error:
                others.append(f"{file}{error}")
            except InputError as error:
                raise InputError(f"{file}{error}") from None
        if len(self.reports) == before:
            if self._read_markdown_in(folder):
                return
            why = others[0] if others else "check that the runner wrote one there"
            raise InputError(f"{one_line(str(folder))} holds no test report; {why}")
        self._notices += [f"Skipped {other}." for other in others]

    def _read_markdown_in(self, folder: Path) -> bool:
        """Adds a folder's Markdown, but for links that lead out of it. Returns False if none."""
        inside = folder.resolve()
        paths = [e for e in _files_in(folder, _MARKDOWN_NAME) if e.resolve().is_relative_to(inside)]
        if len(paths) > _MAX_MARKDOWN_FILES:
            problem = f"holds over {_MAX_MARKDOWN_FILES:,} Markdown files; give a smaller folder"
            raise InputError(f"{one_line(str(folder))} {problem}")
        for path in paths:
            try:
                self._add_markdown(encodings.decode_text(_load(path).content), path)
            except InputError as error:
                raise InputError(f"{one_line(str(path))}: {error}") from None
        return bool(paths)

    def _add_markdown(self, text: str, path: Path | None) -> None:
        from meshnode.memory.importers import markdown_facts

        origin = markdown_facts.origin_of(path, self._root()) if path else ""
        self.sheets.append(markdown_facts.read(text, one_line(str(path or "-")), origin))

    def _add_report(self, text: str, given: _File, file: str) -> bool:
        """Adds the report that the text is. Returns False if the text holds something else."""
        if not text or text.isspace():
            self._notices.append(f"{file}The input is empty. Check the command that wrote it.")
            return True
        results = formats.read(text, given.modified, self._now)
        if results is not None:
            self._notices += [file + notice for notice in results.notices]
            self.reports.append(replace(results, notices=()))
        return results is not None

    def _add_notes(self, item: Any, file: str, place: str) -> None:
        skipped: list[str] = []
        for data in mcp_memory.notes(item, skipped):
            self.notes.append((file + place, {"type": OccurrenceType.LEARNING, "data": data}))
        self._notices += [f"Skipped an item at {file}{place}: {why}." for why in skipped]


def _files_in(folder: Path, named: re.Pattern[str]) -> list[Path]:
    """The files below a folder whose names match. Hidden folders are left out."""

    def refuse(error: OSError) -> None:
        name = one_line(str(error.filename))
        raise InputError(f"cannot read {name}: {error.strerror}; check the path")

    found, seen = [], 0
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [each for each in folders if each[0] != "." and each != "node_modules"]
        if (seen := seen + len(folders) + len(names)) > _MAX_FOLDER_ENTRIES:
            raise InputError(
                f"{one_line(str(folder))} holds over {_MAX_FOLDER_ENTRIES:,} files;"
                " give the folder of the reports"
            )
        found += [Path(parent, name) for name in names if named.search(name)]
    return sorted(path for path in found if path.is_file() and path.name[0] != ".")


def _load(file: Path | str | BinaryIO) -> _File:
    """Reads a file or stream, up to one byte past the limit, which is enough to refuse it."""
    size = encodings.MAX_INPUT_BYTES + 1
    name = str(file) if isinstance(file, Path | str) else "-"
    try:
        if not isinstance(file, Path | str):
            return _File(file.read(size))
        with open(file, "rb") as stream:
            content = stream.read(size)
        if not (path := Path(file)).is_file():
            return _File(content)
        return _File(content, path, modified=path.stat().st_mtime_ns // 1000)
    except OSError as error:
        problem = f"cannot read {one_line(name)}: {error.strerror}; check the path"
        raise InputError(problem) from None


def _split_values(text: str) -> Iterator[tuple[str, object]]:
    """Yields each value with the place where it starts, for error messages.

    Comments, a Markdown fence and trailing commas are looked for only once plain JSON has failed.
    """
    done = 0
    try:
        for placed in _values(text):
            yield placed
            done += 1
    except InputError:
        for pattern in (_COMMENT, _LAST_COMMA):
            text = re.sub(pattern, _blanked, text)
        yield from islice(_values(text), done, None)


def _blanked(match: re.Match[str]) -> str:
    """Replaces a comment or comma with spaces, so that what follows keeps its line and column."""
    return re.sub(".", " ", match[0]) if match[1] else match[0]


def _values(text: str) -> Iterator[tuple[str, object]]:
    scanner = _Scanner(text)
    while not scanner.is_at_end:
        if scanner.take("["):
            yield from _items(scanner)
        else:
            yield f"line {scanner.line}", scanner.read_value()
        scanner.take(",")


def _items(scanner: "_Scanner") -> Iterator[tuple[str, object]]:
    index = 0
    is_separated = True
    while not scanner.take("]"):
        if scanner.is_at_end:
            raise InputError(f"line {scanner.line}: the array has no closing ]; is it cut short?")
        if not is_separated:
            raise InputError(f"line {scanner.line}: not valid JSON: a comma or ] is missing")
        yield f"line {scanner.line}, index {index}", scanner.read_value()
        is_separated = scanner.take(",")
        index += 1


class _Scanner:
    """A place in the text, always past any blank space."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._offset = 0
        self.line = 1
        self._move_to(0)

    @property
    def is_at_end(self) -> bool:
        return self._offset == len(self._text)

    def take(self, symbol: str) -> bool:
        """Moves past `symbol` if that comes next, and returns whether it did."""
        is_there = self._text.startswith(symbol, self._offset)
        if is_there:
            self._move_to(self._offset + 1)
        return is_there

    def read_value(self) -> object:
        """Reads the next JSON value. Raises InputError with the place of any mistake."""
        try:
            value, end = _DECODER.raw_decode(self._text, self._offset)
        except json.JSONDecodeError as error:
            line = "" if error.lineno == self.line else f"line {error.lineno}, "
            problem = (
                f"not valid JSON: {error.msg.removesuffix(' at')} at {line}column {error.colno}"
            )
        except RecursionError:
            problem = f"the value is nested more than {MAX_NESTING} levels deep"
        except ValueError:
            problem = "a number has too many digits"
        else:
            self._move_to(end)
            return value
        raise InputError(f"line {self.line}: {problem}")

    def _move_to(self, offset: int) -> None:
        blank = _BLANK.match(self._text, offset)
        end = blank.end() if blank else offset
        self.line += self._text.count("\n", self._offset, end)
        self._offset = end
