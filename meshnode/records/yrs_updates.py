"""Reads and writes a text's updates without Yrs, and checks each before Yrs sees it.

Yrs trusts its input, and panics on some. Of Yjs's update format, version 1, only what `yrs_text`
writes is let through: strings from one new writer, and deleted ranges.

A character is named by its writer and its clock, which counts that writer's UTF-16 units from 0.
"""

import base64
import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

from meshnode.errors import InputError

ROOT = "t"  # the name of the text in its document
CLIENT_ID_BITS = 53
FILLER = "_"  # stands, deleted, for each character of a purged edit

_MAX_CLOCK = 1 << 30
_NUMBER = re.compile(rb"[\x80-\xff]*[\x00-\x7f]")
_STRING, _HAS_RIGHT, _HAS_LEFT = 0x04, 0x40, 0x80


class _Insertion(NamedTuple):
    """One inserted string, without its characters."""

    place: bytes  # its flags and its neighbours, as encoded
    length: int
    neighbours: list[tuple[int, int]]  # the writer and clock of each


class Outline(NamedTuple):
    """All of an update but its characters."""

    writer: int  # 0 if it inserts nothing
    insertions: list[_Insertion]
    deletions: dict[int, list[tuple[int, int]]]  # each range's start and length, by writer
    needs: dict[int, int]  # how many characters of each other writer it builds on

    @property
    def length(self) -> int:
        """How many characters it inserts."""
        return sum(each.length for each in self.insertions)


def checked(update: str) -> str:
    """Returns an update, in base64, as it is. Raises InputError if it is not safe to apply."""
    outline(update)
    return update


def outline(update: str) -> Outline:
    """Reads an update, in base64. Raises InputError if it is not safe to apply."""
    try:
        return _Reader(base64.b64decode(update, validate=True)).update()
    except ValueError:
        raise InputError("an edit of a text is garbled") from None


def inserted(update: str) -> list[str]:
    """Returns the strings that a checked update inserts."""
    reader = _Reader(base64.b64decode(update))
    reader.update()
    return reader.strings


def blanked(update: str) -> str:
    """Returns an update that inserts filler where this one inserts text, and deletes that too.

    Later updates find their neighbours in it, and what the original deleted stays deleted.
    """
    writer, insertions, deletions, _ = found = outline(update)
    parts = [_header(found)]
    parts += [place + _numbers(n) + FILLER.encode() * n for place, n, _ in insertions]
    if insertions:
        deletions = deletions | {writer: [(0, found.length)]}
    return _joined(parts, deletions)


def renamed(update: str, writers: Sequence[tuple[int, int]]) -> str:
    """Returns a further update of one Yrs client as the first update of a new writer.

    `writers` has each of the client's edits, this one last, as the clock that it began at and the
    writer that it goes by. The client is the first of those writers.
    """
    client = writers[0][1]

    def name(owner: int, clock: int) -> tuple[int, int]:
        if owner != client:
            return owner, clock
        start, writer = writers[bisect_right(writers, clock, key=itemgetter(0)) - 1]
        return writer, clock - start

    reader = _Reader(base64.b64decode(update))
    found = reader.update(first_clock=writers[-1][0])
    parts = [_header(found._replace(writer=writers[-1][1]))]
    for insertion, string in zip(found.insertions, map(str.encode, reader.strings), strict=True):
        neighbours = [number for each in insertion.neighbours for number in name(*each)]
        place = insertion.place[:1] + _numbers(*neighbours) if neighbours else insertion.place
        parts.append(place + _numbers(len(string)) + string)
    deletions = {each: ranges for each, ranges in found.deletions.items() if each != client}
    for start, length in found.deletions.get(client, ()):
        cuts = {start, start + length, *(at for at, _ in writers if start < at < start + length)}
        for first, end in pairwise(sorted(cuts)):
            writer, clock = name(client, first)
            deletions.setdefault(writer, []).append((clock, end - first))
    return _joined(parts, deletions)


def _header(found: Outline) -> bytes:
    return _numbers(1, len(found.insertions), found.writer, 0) if found.insertions else _numbers(0)


def _joined(insertions: list[bytes], deletions: dict[int, list[tuple[int, int]]]) -> str:
    """Returns the update that has these encoded insertions, with their header, and deletions."""
    parts = [*insertions, _numbers(len(deletions))]
    for client, ranges in deletions.items():
        parts.append(_numbers(client, len(ranges), *(n for each in ranges for n in each)))
    return base64.b64encode(b"".join(parts)).decode()


class Lengths:
    """How many characters a document has had from each writer, deleted ones included.

    Each edit is a writer, so only the numbers that are asked for are decoded.
    """

    def __init__(self, state_vector: bytes) -> None:
        numbers = _NUMBER.findall(state_vector)  # a count, and then each writer and its length
        self._encoded = dict(zip(numbers[1::2], numbers[2::2], strict=True))

    def __getitem__(self, writer: int) -> int:
        encoded = self._encoded.get(_numbers(writer), b"")
        return sum((byte & 0x7F) << 7 * place for place, byte in enumerate(encoded))

    def __setitem__(self, writer: int, length: int) -> None:
        self._encoded[_numbers(writer)] = _numbers(length)


def _numbers(*numbers: int) -> bytes:
    encoded = bytearray()
    for number in numbers:
        while number >= 0x80:
            encoded.append(number & 0x7F | 0x80)
            number >>= 7
        encoded.append(number)
    return bytes(encoded)


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0
        self.strings: list[str] = []  # those that are inserted, as far as it has read
        self._needs: dict[int, int] = {}

    def update(self, first_clock: int = 0) -> Outline:
        writer, insertions = 0, []
        for _ in range(self._number(below=2)):
            strings, writer = self._number(least=1), self._client()
            clock = self._number(least=first_clock, below=first_clock + 1)
            for _ in range(strings):
                insertions.append(self._insertion(writer, clock))
                clock += insertions[-1].length
        deletions: dict[int, list[tuple[int, int]]] = {}
        for _ in range(self._number()):
            client = self._client()
            for _ in range(self._number()):
                start, length = self._number(), self._number(least=1)
                deletions.setdefault(client, []).append((start, length))
                self._need(client, start + length)
        _require(self._offset == len(self._data))
        if insertions:
            self._needs.pop(writer, None)
        return Outline(writer, insertions, deletions, self._needs)

    def _insertion(self, writer: int, clock: int) -> _Insertion:
        start = self._offset
        (flags,) = self._take(1)
        _require(flags & ~(_HAS_LEFT | _HAS_RIGHT) == _STRING)
        neighbours = []
        for _ in range(flags.bit_count() - 1):
            client, neighbour = self._client(), self._number()
            _require(client != writer or neighbour < clock)
            self._need(client, neighbour + 1)
            neighbours.append((client, neighbour))
        if flags == _STRING:
            _require(self._take(1) == b"\1" and self._text() == ROOT)
        place = self._data[start : self._offset]
        self.strings.append(self._text())
        return _Insertion(place, len(self.strings[-1].encode("utf-16-le")) // 2, neighbours)

    def _need(self, client: int, length: int) -> None:
        self._needs[client] = max(length, self._needs.get(client, 0))

    def _text(self) -> str:
        return self._take(self._number(least=1)).decode()

    def _client(self) -> int:
        return self._number(below=1 << CLIENT_ID_BITS)

    def _number(self, least: int = 0, below: int = _MAX_CLOCK) -> int:
        number = 0
        for shift in range(0, below.bit_length(), 7):
            (byte,) = self._take(1)
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                _require(least <= number < below)
                return number
        raise ValueError("a number is too long")

    def _take(self, size: int) -> bytes:
        start, self._offset = self._offset, self._offset + size
        _require(self._offset <= len(self._data))
        return self._data[start : self._offset]


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("not an update that meshnode writes")
