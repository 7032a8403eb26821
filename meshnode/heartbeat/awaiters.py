"""Awaiters: requests for a signal when an operation reaches a state, each with a deadline."""

import json
import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.heartbeat import queue
from meshnode.heartbeat.budget import UNCAUSED, Cause
from meshnode.heartbeat.paths import Impulse
from meshnode.heartbeat.queue import Waiting

CONTINUE = "/op/continue"
TIMEOUT = "/op/timeout"

MAX_BEATS = 10_000

Deadline = tuple[int | None, int | None]  # the last beat, or the last moment

_WAITING = """
    SELECT each.number, id, signal, want
    FROM operation_awaiters AS each CROSS JOIN operations ON operations.number = operation
    WHERE outcome IS NULL AND {} ORDER BY each.number
"""


@dataclass(frozen=True, slots=True)
class Awaiter:
    """One request for a signal when an operation reaches the state `want`."""

    number: int  # the last part of its impulse's target
    want: str
    signal: str
    payload: Any
    outcome: str | None  # `continued` or `timed out`; None while it waits


def deadline(beat: int, now: int, timeout: timedelta | None, beats: int | None) -> Deadline:
    if isinstance(timeout, timedelta) and beats is None:
        return None, now + times.span(timeout)
    if timeout is None and type(beats) is int and 0 <= beats <= MAX_BEATS:
        return beat + beats, None
    raise InputError(f"give a deadline: a timedelta as timeout, or up to {MAX_BEATS:,} beats")


def add(
    db: sqlite3.Connection, operation: int, want: str, signal: str, payload: str, until: Deadline
) -> None:
    row = (operation, want, signal, payload, *until)
    db.execute("INSERT INTO operation_awaiters VALUES (NULL, ?, ?, ?, ?, ?, ?, NULL)", row)


def of(db: sqlite3.Connection, operation: int) -> tuple[Awaiter, ...]:
    query = "SELECT * FROM operation_awaiters WHERE operation = ? ORDER BY number"
    return tuple(
        Awaiter(number, want, signal, json.loads(payload), outcome)
        for number, _, want, signal, payload, _, _, outcome in db.execute(query, (operation,))
    )


def satisfy(db: sqlite3.Connection, operation: int, states: Collection[str], cause: Cause) -> None:
    """Signals the awaiters of an operation that want one of these states."""
    rows = db.execute(_WAITING.format("operation = ?"), (operation,)).fetchall()
    for number, id_, signal, want in rows:
        if want in states:
            _end(db, number, "continued", Impulse(signal, f"/ops/{id_}/{number}"), cause)


def time_out(db: sqlite3.Connection, beat: int, now: int) -> int:
    """Signals the awaiters that have passed their deadline, and returns how many they are."""
    rows = db.execute(_WAITING.format("last_beat <= ?"), (beat,)).fetchall()
    rows += db.execute(_WAITING.format("last_at <= ?"), (now,))
    for number, id_, *_ in rows:
        _end(db, number, "timed out", Impulse(TIMEOUT, f"/ops/{id_}/{number}"), UNCAUSED)
    return len(rows)


def next_due(db: sqlite3.Connection) -> int | None:
    """Returns the earliest deadline. One in beats needs beats to pass, so it is always due."""
    query = "SELECT min({}) FROM operation_awaiters WHERE outcome IS NULL"
    beat, at = (db.execute(query.format(each)).fetchone()[0] for each in ("last_beat", "last_at"))
    return at if beat is None else 0


def _end(db: sqlite3.Connection, number: int, outcome: str, impulse: Impulse, cause: Cause) -> None:
    db.execute("UPDATE operation_awaiters SET outcome = ? WHERE number = ?", (outcome, number))
    queue.add(db, [Waiting(impulse, cause=cause)])
