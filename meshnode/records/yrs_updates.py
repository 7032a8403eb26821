"""Checks a text's update before Yrs sees it. Yrs trusts its input, and panics on some.

Of Yjs's update format, version 1, only what `yrs_text` writes is let through: strings from one new
writer, and deleted ranges.
"""

import base64

from meshnode.errors import InputError

ROOT = "t"  # the name of the text in its document
CLIENT_ID_BITS = 53

_MAX_CLOCK = 1 << 30
_STRING, _HAS_RIGHT, _HAS_LEFT = 0x04, 0x40, 0x80


def checked(update: str) -> str:
    """Returns an update, in base64, as it is. Raises InputError if it is not safe to apply."""
    try:
        _Reader(base64.b64decode(update, validate=True)).update()
    except ValueError:
        raise InputError("an edit of a text is garbled") from None
    return update


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0

    def update(self) -> None:
        for _ in range(self._number(below=2)):
            strings, writer = self._number(least=1), self._client()
            clock = self._number(below=1)
            for _ in range(strings):
                clock += self._string(writer, clock)
        for _ in range(self._number()):
            self._client()
            for _ in range(self._number()):
                self._number(), self._number(least=1)  # a range's start and length
        _require(self._offset == len(self._data))

    def _string(self, writer: int, clock: int) -> int:
        """Reads one inserted string. Returns its length in UTF-16 units, which clocks count."""
        (flags,) = self._take(1)
        _require(flags & ~(_HAS_LEFT | _HAS_RIGHT) == _STRING)
        for _ in range(flags.bit_count() - 1):
            client, neighbour = self._client(), self._number()
            _require(client != writer or neighbour < clock)
        if flags == _STRING:
            _require(self._take(1) == b"\1" and self._text() == ROOT)
        return len(self._text().encode("utf-16-le")) // 2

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
