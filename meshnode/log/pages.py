"""Reads rows straight from the bytes of a SQLite file that SQLite itself gives up on.

The file is a row of *pages*. Each table and index is a tree of pages, and a page holds *cells*, one
for each row. A long row goes on in a chain of overflow pages. The newest pages may be in the WAL.
https://www.sqlite.org/fileformat2.html describes all this.

SQLite stops at the first bad page. This reader goes around it, searches it for cells that are still
whole, and finds the pages that hung from it. Rows that were deleted do not come back, because our
databases overwrite them.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

PAGE_BYTES = 4096  # SQLite's default, which we never change
HEADER_BYTES = 100

_INDEX_BRANCH, _TABLE_BRANCH, _INDEX_LEAF, _TABLE_LEAF = _KINDS = (2, 5, 10, 13)
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8)
_WAL_MAGIC = {b"\x37\x7f\x06\x82": "<", b"\x37\x7f\x06\x83": ">"}
_GARBLED = (ValueError, IndexError, struct.error)

# A rowid, or None in an index or a table without them, and the values.
Row = tuple[int | None, list[Any]]
Fits = Callable[[Row], bool]


@dataclass(slots=True)
class Tree:
    """What could be read of one table or index."""

    rows: list[Row] = field(default_factory=list)
    is_broken: bool = False  # so rows may be missing


class Image:
    """The bytes of a database file and its WAL."""

    def __init__(self, data: bytes, wal: bytes = b"") -> None:
        self._data = data
        self._newer = _committed_pages(wal)
        self._last = max([-(-len(data) // PAGE_BYTES), *self._newer])
        self._claimed: set[int] = set()

    def page(self, number: int) -> bytes:
        """Returns a page, counted from 1. What the file lacks of it reads as zeros."""
        start = (number - 1) * PAGE_BYTES
        stored = self._data[start : start + PAGE_BYTES] if number > 0 else b""
        return self._newer.get(number) or stored.ljust(PAGE_BYTES, b"\0")

    def tree(self, root: int, fits: Fits) -> Tree:
        """Reads the tree under `root`. A row that `fits` refuses counts as damage."""
        tree, waiting, seen = Tree(), [root], set()
        while waiting:
            number = waiting.pop()
            if number in seen or not 0 < number <= self._last:
                tree.is_broken = True
                continue
            seen.add(number)
            rows, children, is_whole = self._read(number)
            if is_whole and all(map(fits, rows)):
                self._claimed.add(number)
            else:
                tree.is_broken = True
                rows = [*filter(fits, rows), *self._search(number, fits)]
            tree.rows += rows
            waiting += reversed(children)
        return tree

    def claim(self, root: int) -> None:
        """Notes that the pages under `root` belong to a tree that no one needs to read."""
        waiting = [root]
        while waiting:
            number = waiting.pop()
            if number not in self._claimed and 0 < number <= self._last:
                self._claimed.add(number)
                waiting += self._read(number, with_rows=False)[1]

    def strays(self) -> Iterator[list[Row]]:
        """Yields the rows of each page that belongs to none of the trees read or claimed."""
        for number in range(1, self._last + 1):
            if number not in self._claimed and (rows := self._read(number)[0]):
                yield rows

    def _read(self, number: int, with_rows: bool = True) -> tuple[list[Row], list[int], bool]:
        """Returns a page's rows, its child pages, and whether all of it made sense."""
        page, start = self.page(number), HEADER_BYTES if number == 1 else 0
        kind, _, count, content = struct.unpack_from(">BHHH", page, start)
        is_branch = kind in (_INDEX_BRANCH, _TABLE_BRANCH)
        pointers = start + (12 if is_branch else 8)
        if kind not in _KINDS or pointers + 2 * count > PAGE_BYTES:
            return [], [], False
        offsets = struct.unpack_from(f">{count}H", page, pointers)
        rows, children = [], []
        is_whole = len(set(offsets)) == count and (count > 0 or content == PAGE_BYTES)
        for offset in offsets:
            try:
                if offset < pointers + 2 * count:
                    raise ValueError("the cell lies in the page's header")
                if is_branch:
                    children.append(int.from_bytes(page[offset : offset + 4]))
                if with_rows and kind != _TABLE_BRANCH:
                    rows.append(self._cell(page, offset + 4 * is_branch, kind == _TABLE_LEAF))
            except _GARBLED:
                is_whole = False
        if is_branch:
            children.append(int.from_bytes(page[start + 8 : start + 12]))
        return rows, children, is_whole

    def _search(self, number: int, fits: Fits) -> Iterator[Row]:
        """Yields whatever reads as a fitting row, at any offset of a damaged page."""
        page = self.page(number)
        for offset in range(PAGE_BYTES):
            for has_rowid in (True, False) if page[offset] else ():
                with suppress(*_GARBLED):
                    if fits(row := self._cell(page, offset, has_rowid)):
                        yield row

    def _cell(self, page: bytes, offset: int, has_rowid: bool) -> Row:
        size, offset = _varint(page, offset)
        rowid, offset = _varint(page, offset) if has_rowid else (None, offset)
        most = PAGE_BYTES - 35 if has_rowid else (PAGE_BYTES - 12) * 64 // 255 - 23
        if size <= most:
            return rowid, _record(page[offset : offset + size], size)
        least = (PAGE_BYTES - 12) * 32 // 255 - 23
        here = least + (size - least) % (PAGE_BYTES - 4)
        here = here if here <= most else least
        parts = [page[offset : offset + here]]
        following = int.from_bytes(page[offset + here : offset + here + 4])
        for _ in range(min(-(-(size - here) // (PAGE_BYTES - 4)), self._last)):
            if not any(overflow := self.page(following)):
                raise ValueError("an overflow page is missing")
            following = int.from_bytes(overflow[:4])
            parts.append(overflow[4:])
        return rowid, _record(b"".join(parts)[:size], size)


def _varint(data: bytes, offset: int) -> tuple[int, int]:
    """Returns a variable-length integer, and the offset after it."""
    value = 0
    for at in range(offset, offset + 8):
        value = value << 7 | data[at] & 0x7F
        if data[at] < 0x80:
            return value, at + 1
    return value << 8 | data[offset + 8], offset + 9


def _record(data: bytes, size: int) -> list[Any]:
    """Returns a row's values. Raises ValueError unless they take exactly `size` bytes."""
    header_end, at = _varint(data, 0)
    values, start = [], header_end
    while at < header_end and start <= size:
        code, at = _varint(data, at)
        value, start = _value(data, start, code)
        values.append(value)
    if not values or at != header_end or not start == size == len(data):
        raise ValueError("the row is garbled")
    return values


def _value(data: bytes, start: int, code: int) -> tuple[object, int]:
    """Returns the value with this type code, and the offset after it."""
    if code >= 12:
        end = start + (code - 12) // 2
        return data[start:end].decode() if code % 2 else data[start:end], end
    if code == 7:
        return struct.unpack_from(">d", data, start)[0], start + 8
    if code in (0, 8, 9):
        return (code - 8 if code else None), start
    end = start + _INTEGER_BYTES[code]
    return int.from_bytes(data[start:end], signed=True), end


def _committed_pages(wal: bytes) -> dict[int, bytes]:
    """Returns the pages of the WAL's transactions, up to the first that fails its checksum."""
    pages: dict[int, bytes] = {}
    if len(wal) < 32 or not (order := _WAL_MAGIC.get(wal[:4])):
        return pages
    checksum, uncommitted = _checksum(order, wal[:24], (0, 0)), {}
    for start in range(32, len(wal) - 24 - PAGE_BYTES + 1, 24 + PAGE_BYTES):
        head, page = wal[start : start + 24], wal[start + 24 : start + 24 + PAGE_BYTES]
        checksum = _checksum(order, head[:8] + page, checksum)
        number, size_at_commit, salt, *stated = struct.unpack(">II8sII", head)
        if salt != wal[16:24] or tuple(stated) != checksum:
            break
        uncommitted[number] = page
        if size_at_commit:
            pages |= uncommitted
            uncommitted = {}
    return pages


def _checksum(order: str, data: bytes, sums: tuple[int, int]) -> tuple[int, int]:
    first, second = sums
    for one, other in struct.iter_unpack(f"{order}II", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return first, second
