"""The ledger: what each beat did. It holds paths and digests, and no text that was written."""

import json
import sqlite3
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum, auto
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.heartbeat.paths import Impulse

KEPT_BEATS = 1024
KEPT_BYTES = 4 << 20
SPACING_BEATS = 256

AT_COMMIT = "at commit: "  # starts the error of a turn whose writes were refused


class Outcome(StrEnum):
    """How an enzyme's turn ended."""

    SUCCESS = auto()
    RETRY = auto()
    FATAL = auto()


class TakenImpulse(NamedTuple):
    """An impulse as a beat took it."""

    impulse: Impulse
    is_ours: bool = True
    enzyme: str = ""  # for a retry
    attempt: int = 1


class Run(NamedTuple):
    """One enzyme's turn on one impulse."""

    enzyme: str
    impulse: Impulse
    outcome: Outcome
    staged: tuple[str, ...] = ()  # what it wrote, emitted or noted; dropped unless it succeeded
    error: str = ""

    def to_json(self) -> dict[str, object]:
        """Returns the turn as `meshnode beats --json` prints it."""
        return self._asdict() | {"impulse": self.impulse._asdict()}


@dataclass(frozen=True, slots=True)
class BeatRecord:
    """What one beat took and did, as the ledger keeps it."""

    number: int
    at: datetime
    interval: timedelta | None  # since the beat before
    impulses: tuple[TakenImpulse, ...]
    agenda: tuple[Run, ...]
    notes: tuple[str, ...]

    def to_json(self) -> dict[str, object]:
        """Returns the beat as `meshnode beats --json` prints it."""
        return {
            "number": self.number,
            "at": times.format_time(times.from_datetime(self.at)),
            "interval": None if self.interval is None else self.interval.total_seconds(),
            "impulses": [e._asdict() | {"impulse": e.impulse._asdict()} for e in self.impulses],
            "agenda": [run.to_json() for run in self.agenda],
            "notes": self.notes,
        }


class View(NamedTuple):
    """How much of the log, and of the operations' steps, a beat could see."""

    events: int
    steps: int


def add(
    db: sqlite3.Connection,
    at: int,
    view: View,
    impulses: tuple[TakenImpulse, ...],
    agenda: tuple[Run, ...],
    notes: tuple[str, ...],
) -> BeatRecord:
    """Stores the next beat, and drops the oldest ones past the limits."""
    query = "SELECT number, at, total FROM beat_ledger ORDER BY number DESC LIMIT 1"
    last, last_at, total = db.execute(query).fetchone() or (0, None, 0)
    interval = None if last_at is None else at - last_at
    content = json.dumps((impulses, agenda, notes), separators=(",", ":"))
    total += len(content)
    row = (last + 1, at, interval, *view, total, content)
    db.execute("INSERT INTO beat_ledger VALUES (?, ?, ?, ?, ?, ?, ?)", row)
    db.execute(
        """
        DELETE FROM beat_ledger WHERE number < max(?, (
            SELECT number FROM beat_ledger WHERE total > ? ORDER BY number LIMIT 1
        ))
        """,
        (last + 2 - KEPT_BEATS, total - KEPT_BYTES),
    )
    return BeatRecord(last + 1, times.to_datetime(at), _span(interval), impulses, agenda, notes)


def between(db: sqlite3.Connection, first: int, last: int) -> list[tuple[BeatRecord, View]]:
    rows = db.execute("SELECT * FROM beat_ledger WHERE number BETWEEN ? AND ?", (first, last))
    return [(_record(row), View(*row[3:5])) for row in rows]


def spacing(db: sqlite3.Connection, window: int) -> list[timedelta]:
    query = "SELECT interval FROM beat_ledger WHERE interval NOTNULL ORDER BY number DESC LIMIT ?"
    rows = db.execute(query, (window,)).fetchall()
    return [timedelta(microseconds=interval) for (interval,) in reversed(rows)]


def _record(row: Any) -> BeatRecord:
    number, at, interval, *_, content = row
    impulses, agenda, notes = json.loads(content)
    return BeatRecord(
        number,
        times.to_datetime(at),
        _span(interval),
        tuple(TakenImpulse(Impulse(*impulse), *rest) for impulse, *rest in impulses),
        tuple(
            Run(enzyme, Impulse(*impulse), Outcome(outcome), tuple(staged), error)
            for enzyme, impulse, outcome, staged, error in agenda
        ),
        tuple(notes),
    )


def _span(microseconds: int | None) -> timedelta | None:
    return None if microseconds is None else timedelta(microseconds=microseconds)
