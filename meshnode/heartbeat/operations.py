"""Operations: the logbooks of slow work on this node.

1. The envelope (verb, target, mode, payload) never changes, and the history only grows.
2. Closing is final. Closing again the same way does nothing, and any other change is refused.
3. An awaiter ends in the transaction that emits its continuation or its timeout, so it has one.
"""

import json
import os
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.base.text import clip, describe
from meshnode.errors import ConflictError, InputError, MeshnodeError, NotFoundError
from meshnode.heartbeat import awaiters, paths, queue
from meshnode.heartbeat.awaiters import CONTINUE, Awaiter
from meshnode.heartbeat.budget import UNCAUSED, Cause
from meshnode.heartbeat.paths import Impulse, check_name
from meshnode.heartbeat.queue import Waiting
from meshnode.heartbeat.schema import last_beat
from meshnode.log.database import Window
from meshnode.log.events import MAX_PAYLOAD_BYTES, encode_payload
from meshnode.log.store import Log

CANCELLED = "/op/cancelled"

RUNNING = "running"
PROCESSING = "processing"
OPEN = "open"  # in a filter, any state but the three statuses
STATUSES = ("ok", "failed", "cancelled")
MODES = ("direct", "states")

KEPT_CLOSED = 7 * times.DAY
MAX_NOTE_LENGTH = 2000


_LAST_STATE = """(
    SELECT state FROM operation_steps WHERE operation = operations.number
    ORDER BY number DESC LIMIT 1
)"""


@dataclass(frozen=True, slots=True)
class StateChange:
    """One entry in an operation's history."""

    state: str
    code: int
    note: str
    beat: int  # the one that made it, or else the one that was next
    at: datetime


@dataclass(frozen=True, slots=True)
class Operation:
    """A piece of slow work on this node: what was asked, and how far it has got."""

    id: str
    verb: str
    target: str
    mode: str
    payload: Any
    state: str
    is_closed: bool
    summary: Any
    history: tuple[StateChange, ...]
    awaiters: tuple[Awaiter, ...]


class Operations:
    """`node.operations`: starts, advances, closes and reads operations.

    Where a method takes an id, it also takes the target of an awaiter's impulse.
    """

    def __init__(self, log: Log, cause: Cause = UNCAUSED, at: int | None = None) -> None:
        """Within a beat, `cause` and `at` are those of the enzyme that makes the changes."""
        self._log = log
        self._cause = cause
        self._clock = log.clock if at is None else lambda: at

    def start(
        self,
        verb: str,
        target: str = "",
        *,
        payload: object = None,
        mode: str = "states",
        id: str | None = None,
        priority: int = 0,
    ) -> str:
        """Opens an operation, and returns its id. A `direct` one has no states before its close.

        Starting again with the same `id` and envelope does nothing. Workers take the highest
        `priority` first.
        """
        if type(priority) is not int or priority.bit_length() > 63:
            raise InputError(f"a priority is a whole number, not {describe(priority)}")
        if mode not in MODES:
            raise InputError(f"an operation's mode is {' or '.join(MODES)}, not {describe(mode)}")
        chosen = os.urandom(8).hex() if id is None else check_name(id)
        envelope = (check_name(verb), paths.check(target), mode, _json(payload))
        with self._writing() as db:
            query = "SELECT verb, target, mode, payload FROM operations WHERE id = ?"
            if (sealed := db.execute(query, (chosen,)).fetchone()) is None:
                insert = "INSERT INTO operations VALUES (NULL, ?, ?, ?, ?, ?, NULL, ?)"
                number = db.execute(insert, (chosen, *envelope, priority)).lastrowid or 0
                self._add_step(db, number, RUNNING)
            elif sealed != envelope:
                raise ConflictError(f"operation {chosen} exists, with another envelope")
        return chosen

    def set_state(self, id: str, state: str, *, code: int = 0, note: str = "") -> None:
        """Adds a state to the history. The same again within one beat only refreshes that entry."""
        if check_name(state) in STATUSES:
            raise InputError(f"{state} is a status, which only `close` sets")
        with self._writing() as db:
            number, operation = _find(db, id)
            _require_open(operation)
            if operation.mode == "direct":
                raise InputError(f"operation {operation.id} is direct, and has no states")
            last = operation.history[-1]
            if (last.state, last.beat) == (state, last_beat(db) + 1):
                db.execute(
                    """
                    UPDATE operation_steps SET code = ?, note = ?, at = ?
                    WHERE number = (SELECT max(number) FROM operation_steps WHERE operation = ?)
                    """,
                    (*_remarks(code, note), self._clock(), number),
                )
            else:
                self._add_step(db, number, state, code, note)

    def close(
        self, id: str, status: str = "ok", *, summary: object = None, code: int = 0, note: str = ""
    ) -> None:
        """Ends an operation for good, as `ok`, `failed` or `cancelled`, with its `summary`."""
        if status not in STATUSES:
            raise InputError(f"a status is one of {', '.join(STATUSES)}, not {describe(status)}")
        with self._writing() as db:
            number, operation = _find(db, id)
            if operation.state != status:
                _require_open(operation)
                self._add_step(db, number, status, code, note, summary)
                query = "UPDATE operations SET closed_at = ? WHERE number = ?"
                db.execute(query, (self._clock(), number))
                if status == "cancelled":
                    news = Impulse(CANCELLED, operation.target or f"/ops/{operation.id}")
                    queue.add(db, [Waiting(news, cause=self._cause)])
                _prune(db, self._clock() - KEPT_CLOSED)

    def cancel(self, id: str) -> None:
        """Closes an operation as cancelled.

        A worker that is at it runs on, and its result is dropped.
        """
        self.close(id, "cancelled")

    def when(
        self,
        id: str,
        want: str,
        *,
        signal: str = CONTINUE,
        timeout: timedelta | None = None,
        beats: int | None = None,
        payload: object = None,
    ) -> None:
        """Emits `signal` once the operation is in the state `want`, or else `/op/timeout`.

        `want` may be `closed`, for any status. The deadline is a `timeout` or a number of `beats`.
        """
        with self._writing() as db:
            number, operation = _find(db, id)
            deadline = awaiters.deadline(last_beat(db) + 1, self._clock(), timeout, beats)
            wanted = (check_name(want), paths.impulse(signal, "").signal, _json(payload))
            awaiters.add(db, number, *wanted, deadline)
            awaiters.satisfy(db, number, _states(operation.state), self._cause)

    def get(self, id: str) -> Operation:
        """Returns an operation, or raises NotFoundError."""
        with self._log.reading() as db:
            return _find(db, id)[1]

    def is_open(self, id: str) -> bool:
        """Returns whether the operation exists and is not closed."""
        with self._log.reading() as db:
            query = "SELECT 1 FROM operations WHERE id = ? AND closed_at IS NULL"
            return db.execute(query, (id,)).fetchone() is not None

    def list(self, *, limit: int = 50, open: bool = False) -> Sequence[Operation]:
        """Returns the last operations, or only the `open` ones, newest first."""
        with self._log.reading() as db:
            return page(db, Filter(state=OPEN if open else None), Window(max(limit, 0)))

    def wait(self, id: str, timeout: float | None = None) -> Operation:
        """Blocks until the operation is closed, for at most `timeout` seconds."""
        for _ in self._log.changes(timeout):
            if (operation := self.get(id)).is_closed:
                return operation
        raise MeshnodeError(f"operation {operation.id} is still {operation.state}")

    def _add_step(
        self,
        db: sqlite3.Connection,
        number: int,
        state: str,
        code: int = 0,
        note: str = "",
        summary: object = None,
    ) -> None:
        moment = (last_beat(db) + 1, self._clock())
        row = (number, state, *_remarks(code, note), *moment, _json(summary))
        db.execute("INSERT INTO operation_steps VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)
        awaiters.satisfy(db, number, _states(state), self._cause)

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._log.database.writing() as db:
            yield db
            self._log.announce()


class Filter(NamedTuple):
    """Which operations to list or count. None stands for any."""

    id: str | None = None
    group: str | None = None  # the part of the id before a dot
    verb: str | None = None
    target: str | None = None
    user: str | None = None  # as the payload names it
    state: str | None = None  # OPEN, or a status

    def sql(self) -> str:
        clauses = {
            "id": "id = :id",
            "group": "id > :group || '.' AND id < :group || '/'",
            "verb": "verb = :verb",
            # The + has SQLite go through the open ones, and not through all of the target's.
            "target": "+target = :target" if self.state == OPEN else "target = :target",
            "user": "json_extract(payload, '$.user') = :user",
            "state": "closed_at IS NULL" if self.state == OPEN else f"{_LAST_STATE} = :state",
        }
        used = [clause for name, clause in clauses.items() if getattr(self, name) is not None]
        return f"FROM operations WHERE {' AND '.join(used) or 'true'}"


def count(db: sqlite3.Connection, wanted: Filter) -> int:
    return int(db.execute(f"SELECT count(*) {wanted.sql()}", wanted._asdict()).fetchone()[0])


def page(db: sqlite3.Connection, wanted: Filter, window: Window) -> list[Operation]:
    """Returns one page of operations, in the order in which they were started."""
    rows = db.execute(f"SELECT * {wanted.sql()} {window.sql('number')}", wanted._asdict())
    return [_operation(db, row) for row in rows.fetchall()]


def tally(db: sqlite3.Connection, verbs: str, closed_since: int | None = None) -> list[Any]:
    """Counts the open operations, or those closed since a time, as rows of verb, state and count.

    `verbs` is a glob.
    """
    which = "closed_at IS NULL" if closed_since is None else "closed_at >= :since"
    query = f"""
        SELECT verb, {_LAST_STATE}, count(*) FROM operations
        WHERE {which} AND verb GLOB :verbs GROUP BY 1, 2
    """
    return db.execute(query, {"verbs": verbs, "since": closed_since}).fetchall()


def targets_in_progress(db: sqlite3.Connection, verbs: str) -> set[str]:
    """Returns the targets of the operations that a worker has. `verbs` is a glob."""
    query = f"""
        SELECT target FROM operations WHERE closed_at IS NULL AND verb GLOB ? AND {_LAST_STATE} = ?
    """
    return {target for (target,) in db.execute(query, (verbs, PROCESSING))}


def open_verbs(db: sqlite3.Connection) -> set[str]:
    """Returns the verbs of the open operations. It skips through the index, so it is quick."""
    query = "SELECT min(verb) FROM operations WHERE closed_at IS NULL AND verb > ?"
    verbs, verb = set(), ""
    while verb := db.execute(query, (verb,)).fetchone()[0]:
        verbs.add(verb)
    return verbs


def first_open(db: sqlite3.Connection, verb: str, limit: int) -> list[tuple[int, str]]:
    """Returns the numbers and ids of the next operations for a verb's worker."""
    query = """
        SELECT number, id FROM operations WHERE closed_at IS NULL AND verb = ?
        ORDER BY priority DESC, number LIMIT ?
    """
    return db.execute(query, (verb, limit)).fetchall()


def is_silent(db: sqlite3.Connection, id: str, since: int) -> bool:
    """Returns whether an operation is `processing`, and has not said so again since then."""
    query = """
        SELECT state = ? AND at < ? FROM operations JOIN operation_steps AS step
        ON operation = operations.number WHERE id = ? ORDER BY step.number DESC LIMIT 1
    """
    return db.execute(query, (PROCESSING, since, id)).fetchall() == [(1,)]


def has_open(db: sqlite3.Connection, through: int) -> bool:
    """Returns whether any operation up to this number is open."""
    query = "SELECT 1 FROM operations WHERE closed_at IS NULL AND +number <= ? LIMIT 1"
    return db.execute(query, (through,)).fetchone() is not None


def last_number(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(number), 0) FROM operations").fetchone()[0])


def last_step(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(number), 0) FROM operation_steps").fetchone()[0])


def _find(db: sqlite3.Connection, id: str) -> tuple[int, Operation]:
    wanted = check_name(id.split("/")[2] if str(id).startswith("/ops/") else id)
    row = db.execute("SELECT * FROM operations WHERE id = ?", (wanted,)).fetchone()
    if row is None:
        raise NotFoundError(f"there is no operation {wanted}; `meshnode ops` lists them")
    return row[0], _operation(db, row)


def _operation(db: sqlite3.Connection, row: Any) -> Operation:
    number, id_, verb, target, mode, payload, *_ = row
    query = "SELECT * FROM operation_steps WHERE operation = ? ORDER BY number"
    steps = db.execute(query, (number,)).fetchall()
    history = tuple(
        StateChange(state, code, note, beat, times.to_datetime(at))
        for _, _, state, code, note, beat, at, _ in steps
    )
    state, summary = history[-1].state, json.loads(steps[-1][-1])
    envelope = (id_, verb, target, mode, json.loads(payload))
    return Operation(*envelope, state, state in STATUSES, summary, history, awaiters.of(db, number))


def _prune(db: sqlite3.Connection, before: int) -> None:
    query = """
        SELECT number FROM operations WHERE closed_at < ? AND NOT EXISTS (
            SELECT * FROM operation_awaiters WHERE operation = operations.number AND outcome IS NULL
        ) LIMIT 16
    """
    if old := db.execute(query, (before,)).fetchall():
        db.executemany("DELETE FROM operation_steps WHERE operation = ?", old)
        db.executemany("DELETE FROM operation_awaiters WHERE operation = ?", old)
        db.executemany("DELETE FROM operations WHERE number = ?", old)


def _states(state: str) -> Collection[str]:
    return (state, "closed") if state in STATUSES else (state,)


def _require_open(operation: Operation) -> None:
    if operation.is_closed:
        raise ConflictError(f"operation {operation.id} is closed as {operation.state}, for good")


def _remarks(code: int, note: str) -> tuple[int, str]:
    if type(code) is not int or code.bit_length() > 63 or not isinstance(note, str):
        raise InputError("a step's code is a whole number, and its note is text")
    return code, clip(note.encode(errors="replace").decode(), MAX_NOTE_LENGTH)


def _json(value: object) -> str:
    if len(content := encode_payload(value)) > MAX_PAYLOAD_BYTES:
        raise InputError(f"the value takes more than {MAX_PAYLOAD_BYTES:,} bytes; pass a reference")
    return content.decode()


def drop_incomplete(db: sqlite3.Connection) -> None:
    """Deletes what damage has left of an operation that lost its own row or all of its steps."""
    db.execute("DELETE FROM operations WHERE number NOT IN (SELECT operation FROM operation_steps)")
    for table in ("operation_steps", "operation_awaiters"):
        db.execute(f"DELETE FROM {table} WHERE operation NOT IN (SELECT number FROM operations)")
