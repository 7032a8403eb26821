"""Sorts out what is left of a damaged database: what is intact, and what is known to be gone.

An event or a commit is intact if it matches its id. One that is gone often leaves a *trace*: its
position and the start of its id, in an index. Projections are not read, since they are built anew.
"""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from google.protobuf.message import DecodeError

from meshnode.errors import InputError
from meshnode.log import codec, log_pb2
from meshnode.log.commits import Commit, InvalidCommitError, SignedCommit
from meshnode.log.events import PURGE, Event, assemble, purge_target, split_ids
from meshnode.log.pages import Image, Row, Tree
from meshnode.log.schema import ID_START_BYTES, unpack_positions

MAX_POSITION = 1 << 28  # a higher one is damage

_TYPES: dict[str, type | tuple[type, ...]] = {
    "INTEGER": int,
    "TEXT": str,
    "BLOB": bytes,
    "REAL": (int, float),
}
_INDEXES = ("events_by_id", "commits_by_id")

# The start of the id of what stood at each position, or None if there is no trace of it.
Missing = dict[int, bytes | None]


@dataclass(frozen=True, slots=True)
class Table:
    """The readable rows of one table, by column name."""

    rows: list[dict[str, Any]]
    is_broken: bool  # so rows may be missing


@dataclass(frozen=True, slots=True)
class _Column:
    name: str
    type: str
    is_required: bool
    is_rowid: bool

    def takes(self, value: object) -> bool:
        if value is None:
            return self.is_rowid or not self.is_required
        is_torn = isinstance(value, str) and value.endswith("\0\0")
        return isinstance(value, _TYPES.get(self.type, object)) and not is_torn


class _Layout:
    """How the rows of one table are stored, as a sound database says."""

    def __init__(self, sound: sqlite3.Connection, name: str, sql: str) -> None:
        self._has_rowid = "WITHOUT ROWID" not in sql
        info = sound.execute(f"PRAGMA table_info({name})").fetchall()
        if not self._has_rowid:  # its key comes first
            info.sort(key=lambda column: column[5] or len(info) + 1)
        self._columns = [
            _Column(column, kind, bool(required or key), bool(key and self._has_rowid))
            for _, column, kind, required, _, key in info
        ]

    def fits(self, row: Row) -> bool:
        rowid, values = row
        if (rowid is not None) != self._has_rowid or len(values) != len(self._columns):
            return False
        return (rowid or 0) < 1 << 62 and all(map(_Column.takes, self._columns, values))

    def named(self, rows: Iterable[Row]) -> list[dict[str, Any]]:
        """Returns each row once, by column name."""
        return [
            {
                column.name: rowid if column.is_rowid and value is None else value
                for column, value in zip(self._columns, values, strict=True)
            }
            for rowid, values in dict.fromkeys((rowid, tuple(values)) for rowid, values in rows)
        ]


class Salvage:
    """What a damaged database still holds. `sound` is an empty one, which shows the layout."""

    def __init__(self, image: Image, sound: sqlite3.Connection) -> None:
        self.tables, indexes = _read_tables(image, sound)
        self._event_index, self._commit_index = (indexes[name] for name in _INDEXES)
        self.events: dict[bytes, Event] = {}  # from its row, or else from a commit
        self.positions: dict[bytes, int] = {}  # of events
        self.units: dict[bytes, int] = {}  # of events
        self.commits: dict[int, Commit] = {}  # by position
        self._take_events()
        erased = {each.id for each in self.events.values() if each.payload is None}
        self._take_commits(erased)
        self.missing_commits = self._find_missing_commits()
        self.missing_events = self._find_missing_events()
        self.purged = self._find_purged(erased)

    def fact(self, name: str) -> bytes:
        """Returns a fact, or no bytes if it is not there."""
        rows = self.tables["facts"].rows
        return next((row["value"] for row in rows if row["name"] == name), b"")

    @property
    def mesh(self) -> bytes:
        """The mesh's id, or no bytes if that is lost."""
        for commit in self.commits.values():
            if commit.depth <= 1:
                return commit.parents[0] if commit.parents else commit.id
        return self.fact("mesh")

    @property
    def is_end_known(self) -> bool:
        """Whether it is certain that no commit is gone without any sign."""
        witnesses = (self.tables["commits"], self.tables["heads"], self._commit_index)
        return not all(each.is_broken for each in witnesses)

    def _take_events(self) -> None:
        traces = _traces(self._event_index)
        for row in self.tables["events"].rows:
            with suppress(InputError):
                event, position = _event(row), row["position"]
                if event.id == row["id"] or event.id[:ID_START_BYTES] == traces.get(position):
                    self.events[event.id] = event
                    self.positions[event.id], self.units[event.id] = position, row["unit"]

    def _take_commits(self, erased: set[bytes]) -> None:
        held = (row["payload"] for row in self.tables["events"].rows)
        payloads = {sha256(each).digest(): each for each in (b"", *filter(None, held))}
        traces = _traces(self._commit_index)
        for row in self.tables["commits"].rows:
            commit_id = sha256(row["body"] + row["signature"]).digest()
            if commit_id != row["id"] and commit_id[:ID_START_BYTES] != traces.get(row["position"]):
                continue
            with suppress(DecodeError, InputError, InvalidCommitError):
                events = list(_carried(row["body"], payloads, erased))
                packed = row["events"]
                stated = unpack_positions(packed) if len(packed) == 4 * len(events) else ()
                for event, position in zip(events, stated, strict=False):
                    self.positions.setdefault(event.id, position)
                for event in events:
                    self.events.setdefault(event.id, event)
                content = tuple(event.payload for event in events)
                signed = SignedCommit(row["body"], row["signature"], content)
                self.commits[row["position"]] = codec.parse(signed)

    def _find_missing_commits(self) -> Missing:
        table, traces = self.tables["commits"], _traces(self._commit_index)
        positions = {*traces, *self._numbers("commits", "position")}
        if table.is_broken:
            positions |= self._numbers("heads", "position") | self._numbers("authors", "newest")
            positions |= self._numbers("events", "carrier")
            positions = set(range(1, max(positions, default=0) + 1))
        held = {commit.id[:ID_START_BYTES] for commit in self.commits.values()}
        return _missing(positions - self.commits.keys(), traces, held)

    def _find_missing_events(self) -> Missing:
        traces = _traces(self._event_index)
        positions = {*traces, *self._numbers("events", "position")}
        if self.tables["events"].is_broken and self._event_index.is_broken:
            last = max(positions | self._numbers("cursors", "position"), default=0)
            positions = set(range(1, last + 1))
        held = {event_id[:ID_START_BYTES] for event_id in self.events}
        return _missing(positions - set(self.positions.values()), traces, held)

    def _find_purged(self, erased: set[bytes]) -> set[bytes]:
        """Returns the ids of the purged events, also of those whose purge is lost."""
        purges = (each.subject for each in self.events.values() if each.kind == PURGE)
        purged = {target for subject in purges if (target := purge_target(subject))}
        if self.missing_events:
            table = self.tables["purged"]
            listed = {row["id"] for row in table.rows} | (erased if table.is_broken else set())
            purged |= listed - {each.id for each in self.events.values() if each.payload}
        return purged

    def _numbers(self, table: str, column: str) -> set[int]:
        numbers = (row[column] or 0 for row in self.tables[table].rows)
        return {number for number in numbers if 0 < number < MAX_POSITION}


def _read_tables(
    image: Image, sound: sqlite3.Connection
) -> tuple[dict[str, Table], dict[str, Tree]]:
    """Reads each table that the sound database has, and the two indexes by id."""
    catalogue = image.tree(1, _Layout(sound, "sqlite_master", "").fits)
    stated = {values[1]: values[3] for _, values in catalogue.rows if values[3]}
    listed = sound.execute("SELECT type, name, rootpage, sql FROM sqlite_master").fetchall()
    # Every node creates its first tables in one order, and so on the same pages.
    usual = {name: root for _, name, root, _ in listed}
    roots = {name: root for name, root in usual.items() if root not in stated.values()} | stated
    layouts = {name: _Layout(sound, name, sql) for kind, name, _, sql in listed if kind == "table"}
    trees = {name: image.tree(roots.get(name, 0), each.fits) for name, each in layouts.items()}
    indexes = {name: image.tree(roots.get(name, 0), _is_trace) for name in _INDEXES}
    if broken := [name for name, tree in trees.items() if tree.is_broken]:
        for name in roots.keys() - trees.keys():
            image.claim(roots[name])
        for rows in image.strays():
            owners = [name for name in broken if all(map(layouts[name].fits, rows))]
            if len(owners) == 1:
                trees[owners[0]].rows += rows
    tables = {
        name: Table(layouts[name].named(tree.rows), tree.is_broken) for name, tree in trees.items()
    }
    return tables, indexes


def _is_trace(row: Row) -> bool:
    match row:
        case None, [bytes(start), int(position)]:
            return len(start) == ID_START_BYTES and 0 < position < MAX_POSITION
    return False


def _traces(index: Tree) -> dict[int, bytes]:
    return {position: start for _, (start, position) in index.rows}


def _missing(positions: set[int], traces: dict[int, bytes], held: set[bytes]) -> Missing:
    return {each: traces.get(each) for each in sorted(positions) if traces.get(each) not in held}


def _event(row: dict[str, Any]) -> Event:
    payload = row["payload"]
    digest = row["digest"] or b"" if payload is None else sha256(payload).digest()
    header = (row["kind"], row["at"], row["subject"], split_ids(row["parents"]))
    return assemble(*header, digest, payload, bool(row["local"]))


def _carried(body: bytes, payloads: dict[bytes, bytes], erased: set[bytes]) -> Iterator[Event]:
    """Yields a commit's events, each with its payload if that is intact."""
    for each in log_pb2.CommitBody.FromString(body).events:
        digest = each.payload_digest
        event = assemble(each.kind, each.at, each.subject, tuple(each.parents), digest, None)
        yield event if event.id in erased else event._replace(payload=payloads.get(digest))
