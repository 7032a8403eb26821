"""Reads the times that commits and events claim, without loading protobuf."""

import re
import sqlite3
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from meshnode.log.database import select_in
from meshnode.log.schema import unpack_positions

_AT_FIELD = 6  # of CommitBody, in log.proto
_VARINT, _FIXED64, _DELIMITED = 0, 1, 2
# A body as `codec.sign` lays it out: author, sequence, previous, parents, depth, and then the time.
_USUAL_START = (
    rb"(?s)\x0a\x20.{32}(?:\x10[\x80-\xff]{0,9}[\0-\x7f])?(?:[\x1a\x22]\x20.{32})*"
    rb"(?:\x28[\x80-\xff]{0,9}[\0-\x7f])?\x31(.{8})"
)
_MANY_COMMITS = 100  # fewer are read before that pattern is compiled


class CommitStamp(NamedTuple):
    """When a commit says that it was made. Parents and events are given by their positions."""

    at: int
    author: int  # its number in this log
    parents: tuple[int, ...]
    events: tuple[int, ...]


def of_commits(db: sqlite3.Connection, after: int, through: int) -> dict[int, CommitStamp]:
    """Returns the stamps of the commits in a range of positions, in order."""
    query = """
        SELECT position, body, author, parents, events FROM commits
        WHERE position > ? AND position <= ? ORDER BY position
    """
    at = _at if through - after < _MANY_COMMITS else partial(_at_by, re.compile(_USUAL_START))
    return {
        position: CommitStamp(at(body), author, unpack_positions(parents), unpack_positions(held))
        for position, body, author, parents, held in db.execute(query, (after, through))
    }


def of_events(db: sqlite3.Connection, positions: Sequence[int]) -> dict[int, int]:
    """Returns the time of each of these events, by its position."""
    return dict(select_in(db, "SELECT position, at FROM events WHERE position IN (?)", positions))


def later_than(db: sqlite3.Connection, time: int, after: int = 0) -> dict[int, tuple[int, bool]]:
    """Finds the events after a position that are dated later than a time.

    Returns the time of each by its position, and whether it is in no commit.
    """
    query = "SELECT position, at, carrier IS NULL FROM events WHERE position > ? AND at > ?"
    return {row[0]: row[1:] for row in db.execute(query, (after, time))}


def _at_by(usual_start: re.Pattern[bytes], body: bytes) -> int:
    found = usual_start.match(body)
    return int.from_bytes(found[1], "little", signed=True) if found else _at(body)


def _at(body: bytes) -> int:
    offset = 0
    while offset < len(body):
        tag, offset = _varint(body, offset)
        field, wire_type = divmod(tag, 8)
        if (field, wire_type) == (_AT_FIELD, _FIXED64):
            return int.from_bytes(body[offset : offset + 8], "little", signed=True)
        if wire_type in (_VARINT, _DELIMITED):
            value, offset = _varint(body, offset)
            offset += value if wire_type == _DELIMITED else 0
        else:
            offset += 8 if wire_type == _FIXED64 else 4
    return 0


def _varint(body: bytes, offset: int) -> tuple[int, int]:
    if offset < len(body) and body[offset] < 0x80:  # as nearly all are
        return body[offset], offset + 1
    value = 0
    for index, byte in enumerate(body[offset : offset + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, offset + index + 1
    return 0, len(body)
