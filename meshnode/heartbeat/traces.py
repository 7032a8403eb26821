"""The places in the heartbeat's tables that may quote an event, for a purge to blank."""

import json
import sqlite3
from collections.abc import Callable
from typing import Any

from meshnode.base.quotes import strings_in
from meshnode.log.database import rewrite

Blank = Callable[[str], str]


def blank(db: sqlite3.Connection, in_history: Blank, in_work: Blank) -> None:
    """Passes each text of the ledger, the queue and the operations through a function.

    `in_work` gets those on which work that is still to come may depend. A summary that would change
    is erased whole.
    """

    def path(text: str) -> str:
        top, slash, rest = text[1:].partition("/")
        return text[:1] + top + slash + in_work(rest) if slash else in_work(text)

    def payload(text: str) -> str:
        return _changed_json(text, lambda value: _blank_strings(value, in_work))

    def summary(text: str) -> str:
        is_clean = all(in_history(each) == each for each in strings_in(json.loads(text)))
        return text if is_clean else "null"

    def beat(text: str) -> str:
        return _changed_json(text, lambda content: _blank_beat(content, in_history))

    columns: dict[str, dict[str, Blank]] = {
        "beat_ledger": {"content": beat},
        "beat_queue": {"signal": path, "target": path, "key": path},
        "operations": {"target": path, "payload": payload},
        "operation_steps": {"note": in_history, "summary": summary},
        "operation_awaiters": {"signal": path, "payload": payload},
    }
    for table, changes in columns.items():
        for column, change in changes.items():
            rows = db.execute(f"SELECT number, {column} FROM {table} WHERE length({column}) > 5")
            changed = [(new, number) for number, old in rows if (new := change(old)) != old]
            db.executemany(f"UPDATE OR REPLACE {table} SET {column} = ? WHERE number = ?", changed)


def rewrite_tables(db: sqlite3.Connection) -> None:
    """Leaves no stale copy of a row that was blanked or deleted."""
    for table in (
        "beat_ledger",
        "beat_queue",
        "operations",
        "operation_steps",
        "operation_awaiters",
    ):
        rewrite(db, table)


def _changed_json(text: str, change: Callable[[Any], object]) -> str:
    value = json.loads(text)
    changed = change(value)
    return text if changed == value else json.dumps(changed, separators=(",", ":"))


def _blank_strings(value: Any, change: Blank) -> Any:
    if isinstance(value, dict):
        return {name: _blank_strings(each, change) for name, each in value.items()}
    if isinstance(value, list):
        return [_blank_strings(each, change) for each in value]
    return change(value) if isinstance(value, str) else value


def _blank_beat(content: Any, change: Blank) -> object:
    """Blanks all of a beat's record but its enzymes' names and their outcomes."""
    impulses, agenda, notes = content
    return [
        [[_blank_strings(impulse, change), *rest] for impulse, *rest in impulses],
        [
            [enzyme, _blank_strings(impulse, change), outcome, *_blank_strings(rest, change)]
            for enzyme, impulse, outcome, *rest in agenda
        ],
        _blank_strings(notes, change),
    ]
