"""The rows that events add to the knowledge graph's tables, which `projection.py` defines.

Every write is an insert, a minimum, a maximum or a sum, so the order of events cannot matter.
Nothing here depends on a setting or on the clock; those apply when the graph is read.
"""

import sqlite3

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload
from meshnode.memory import marks
from meshnode.memory.marks import Mark, MarkType
from meshnode.memory.names import new_entity, stem
from meshnode.memory.occurrences import Data, effect_of, read_stored
from meshnode.memory.vocabulary import LOCAL_TYPES, RELATION_CODES, Kind, OccurrenceType
from meshnode.memory.weights import BY_TYPE, WEAKENS

NEVER = times.EARLIEST - 1

# A longer name is a note's text, which is read from its event and not kept twice.
_MAX_COPIED_NAME = 80

_TYPES = {type_.value: (type_, code) for code, type_ in enumerate(OccurrenceType)}
_NO_TYPE = -1
_NOTE_TYPES = (OccurrenceType.LEARNING, OccurrenceType.APPROACH_ABANDONED)

_ADD_OBSERVATION = "INSERT OR IGNORE INTO memory_observations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
_ADD_ENTITY = """
    INSERT INTO memory_entities VALUES (?, ?, ?, ?)
    ON CONFLICT (key, local) DO UPDATE SET name = excluded.name WHERE excluded.name < name
"""
_ADD_EDGE = """
    INSERT INTO memory_edges VALUES (?, ?, ?, ?, ?, ?)
    ON CONFLICT (target, pace, source, relation, local)
    DO UPDATE SET newest = excluded.newest WHERE excluded.newest > newest
"""
_ADD_FILE = """
    INSERT INTO memory_files VALUES (?, ?, ?, ?, ?)
    ON CONFLICT (key, local)
    DO UPDATE SET changed = max(changed, excluded.changed), removed = max(removed, excluded.removed)
"""
_ADD_RENAME = """
    INSERT INTO memory_renames VALUES (?, ?, ?, ?)
    ON CONFLICT (old, new, local) DO UPDATE SET at = max(at, excluded.at)
"""
_ADD_PIN = """
    INSERT INTO memory_pins VALUES (?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (key, local)
    DO UPDATE SET at = excluded.at, tie = excluded.tie, is_pinned = excluded.is_pinned
    WHERE (excluded.at, excluded.tie) > (at, tie)
"""
_ADD_FORGOTTEN = "INSERT OR IGNORE INTO memory_forgotten VALUES (?, ?, ?, ?, ?)"
_ADD_FORGOTTEN_EVENT = "INSERT OR IGNORE INTO memory_forgotten_events VALUES (?, ?, ?)"
_ADD_UNFORGOTTEN = "INSERT OR IGNORE INTO memory_unforgotten VALUES (?, ?, ?)"
_ADD_NOTE = "INSERT OR IGNORE INTO memory_notes VALUES (?, ?, ?, ?)"
_ADD_TOTAL = """
    INSERT INTO memory_totals VALUES (?, ?)
    ON CONFLICT (local) DO UPDATE SET occurrences = occurrences + excluded.occurrences
"""


class NewRows:
    """The rows that a run of events adds. They hold plain ints, which sqlite3 binds fastest."""

    def __init__(self) -> None:
        self.observations: list[tuple[float, ...]] = []
        self.entities: set[tuple[int, int, str, str]] = set()
        self.edges: dict[tuple[int, ...], int] = {}
        self.files: dict[tuple[str, int], list[int]] = {}  # when changed, and when removed
        self.renames: list[tuple[int, ...]] = []
        self.pins: list[tuple[int | None, ...]] = []
        self.forgotten: list[tuple[int, int, bytes, int, int]] = []
        self.forgotten_events: list[tuple[int, int, bytes]] = []
        self.unforgotten: list[tuple[bytes, int, bytes]] = []
        self.notes: list[tuple[int, int, int, int]] = []
        self.totals = [0, 0]

    def add(self, entry: Entry) -> None:
        """Adds an event's rows. If its payload is invalid, it adds none and raises InputError."""
        payload = entry.payload or b""
        if entry.kind not in _TYPES:
            self._add_mark(entry, marks.from_payload(MarkType(entry.kind), decode_payload(payload)))
            return
        type_, code = _TYPES[entry.kind]
        if type_ in LOCAL_TYPES and not entry.local:
            raise InputError(f"{type_} occurrences are local and do not belong in a commit")
        self._add_occurrence(entry, type_, code, read_stored(entry.kind, payload)[1])

    def _add_occurrence(self, entry: Entry, type_: OccurrenceType, code: int, data: Data) -> None:
        effect = effect_of(type_, data)
        local, at = int(entry.local), entry.at
        if effect.pace is None:
            pace, strength = WEAKENS, BY_TYPE
        else:
            pace, strength = int(effect.pace), data.get("confidence", BY_TYPE)
        row = (local, at, tie_of(entry.id), entry.position, code, pace, strength, effect.spread)
        for key, kind, name in effect.entities:
            self.observations.append((key, *row))
            if len(name) <= _MAX_COPIED_NAME or kind is Kind.FILE:
                self.entities.add((key, local, str(kind), name))
        for key, source, relation, target in effect.edges:
            self.observations.append((key, *row))
            if pace != WEAKENS:
                edge = (source, target, RELATION_CODES[relation], pace, local)
                self.edges[edge] = max(at, self.edges.get(edge, at))
        if type_ is OccurrenceType.COMMIT:
            self._add_fates(data, local, at)
        elif type_ in _NOTE_TYPES:
            self.notes.append((at, tie_of(entry.id), entry.position, local))
        self.totals[local] += 1

    def _add_fates(self, data: Data, local: int, at: int) -> None:
        """Notes which files a commit left in place, removed and renamed."""
        renames = [(each["from"], each["to"]) for each in data.get("renames", ())]
        arrived = {new for _, new in renames}
        removed = {*data.get("deleted", ()), *(old for old, _ in renames)} - arrived
        for name in {*data["files"], *arrived, *removed}:
            fate, is_removed = self.files.setdefault((name, local), [NEVER, NEVER]), name in removed
            fate[is_removed] = max(at, fate[is_removed])
        self.renames += [(file_key(old), file_key(new), local, at) for old, new in renames]

    def _add_mark(self, entry: Entry, mark: Mark) -> None:
        if mark.is_for_older_nodes:
            return
        local = int(entry.local)
        stamp = (local, entry.at, tie_of(entry.id))
        if mark.type is MarkType.WEAKEN:
            row = (*stamp, entry.position, _NO_TYPE, WEAKENS, mark.factor, 1)
            self.observations += [(key, *row) for key in mark.keys]
        elif mark.type is MarkType.UNFORGET:
            events = mark.events or [b""]
            self.unforgotten += [(each, local, event) for each in mark.undoes for event in events]
        elif mark.events:  # its keys are for older nodes, which cannot hide one event
            self.forgotten_events += [(tie_of(each), local, entry.id) for each in mark.events]
        elif mark.type is MarkType.FORGET:
            self.forgotten += [(key, local, entry.id, entry.at, mark.through) for key in mark.keys]
        else:
            pin = (*stamp, int(mark.type is MarkType.PIN))
            self.pins += [(key, *pin, None, None, None) for key in mark.entities]
            for key, source, relation, target in mark.edges:
                self.pins.append((key, *pin, source, RELATION_CODES[relation], target))

    def write(self, db: sqlite3.Connection) -> None:
        """Merges the rows into the tables."""
        files = [
            (file_key(name), local, stem(name), *fate) for (name, local), fate in self.files.items()
        ]
        for statement, rows in (
            (_ADD_OBSERVATION, self.observations),
            (_ADD_ENTITY, self.entities),
            (_ADD_EDGE, [(*edge, newest) for edge, newest in self.edges.items()]),
            (_ADD_FILE, files),
            (_ADD_RENAME, self.renames),
            (_ADD_PIN, self.pins),
            (_ADD_FORGOTTEN, self.forgotten),
            (_ADD_FORGOTTEN_EVENT, self.forgotten_events),
            (_ADD_UNFORGOTTEN, self.unforgotten),
            (_ADD_NOTE, self.notes),
            (_ADD_TOTAL, [(local, total) for local, total in enumerate(self.totals) if total]),
        ):
            if rows:
                db.executemany(statement, rows)


def file_key(name: str) -> int:
    return new_entity(Kind.FILE, name).key


def tie_of(event_id: bytes) -> int:
    """The start of an event's id as a number, which orders events of one time.

    SQLite's integers are signed, so the unsigned value is shifted down and not wrapped.
    """
    return int.from_bytes(event_id[:8]) - (1 << 63)
