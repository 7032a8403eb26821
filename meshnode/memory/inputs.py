"""Tells what a user's file holds: occurrences, a JUnit report, or an MCP server's memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from meshnode import reading
from meshnode.errors import InputError
from meshnode.memory import mcp_memory
from meshnode.memory.documents import split_values
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.text import one_line

if TYPE_CHECKING:
    from meshnode.memory.results import Results


@dataclass(frozen=True, slots=True)
class _File:
    """The content of one file or stream."""

    content: bytes
    path: Path | None = None  # None for a stream
    modified: int | None = None  # in microseconds since 1970


class Contents:
    """Reads files, and sorts what they hold into occurrences, test reports and imported notes.

    `reports` and `notes` fill up as `occurrences` is read, which holds one value at a time.
    """

    def __init__(self, files: Sequence[Path | str | BinaryIO]) -> None:
        self._inputs = [_load(file) for file in files]
        self.paths = [each.path for each in self._inputs if each.path]
        self.reports: list[Results] = []
        self.notes: list[tuple[str, object]] = []

    def occurrences(self) -> Iterator[tuple[str, object]]:
        """Yields each occurrence with its place in the input, for error messages."""
        for each in self._inputs:
            file = f"{one_line(str(each.path or '-'))}: " if len(self._inputs) > 1 else ""
            try:
                yield from self._read(each, file)
            except InputError as error:
                raise InputError(f"{file}{error}") from None

    def _read(self, given: _File, file: str) -> Iterator[tuple[str, object]]:
        text = reading.decode_text(given.content)
        if text.lstrip().startswith("<"):
            from meshnode.memory import junit

            self.reports.append(junit.read(text, given.modified))
            return
        for place, value in split_values(text):
            if mcp_memory.is_item(value):
                self._add_notes(value, file, place)
            else:
                yield file + place, value

    def _add_notes(self, item: Any, file: str, place: str) -> None:
        try:
            for data in mcp_memory.notes(item):
                self.notes.append((file + place, {"type": OccurrenceType.LEARNING, "data": data}))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None


def _load(file: Path | str | BinaryIO) -> _File:
    """Reads a file or stream, up to one byte past the limit, which is enough to refuse it."""
    size = reading.MAX_INPUT_BYTES + 1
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
