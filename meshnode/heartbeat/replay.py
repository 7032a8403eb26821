"""Runs recorded beats again, on a copy of the node that is wound back, and compares."""

import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from meshnode import times
from meshnode.heartbeat.agenda import Agenda
from meshnode.heartbeat.ledger import AT_COMMIT, BeatRecord, Outcome, Run, View
from meshnode.heartbeat.registry import Registry
from meshnode.heartbeat.stage import Moment, Parts

# The tables that only grow, each with the column that orders it.
_WOUND = {"events": "position", "operation_steps": "number"}


@dataclass(frozen=True, slots=True)
class Difference:
    beat: int
    recorded: Run | None
    replayed: Run | None


def compare(
    registry: Registry, copy: Parts, beats: Sequence[tuple[BeatRecord, View]]
) -> Iterator[Difference]:
    """`copy` is used up. Nothing that the enzymes stage is carried out."""
    log = copy.team.log
    with log.database.writing() as db:
        db.execute("DELETE FROM cursors")
        for table in _WOUND:
            db.execute(f"CREATE TABLE later_{table} AS SELECT * FROM {table}")
            db.execute(f"CREATE INDEX later_{table}_order ON later_{table} ({_WOUND[table]})")
            db.execute(f"DELETE FROM {table}")
    for record, view in beats:
        with log.database.writing() as db:
            _wind_to(db, view)
        with log.reading(*log.projections):
            agenda = Agenda(registry, copy, Moment(record.number, times.from_datetime(record.at)))
            replayed = [turn.run for entry in record.impulses for turn in agenda.run(entry)]
        for before, now in zip_longest(record.agenda, replayed):
            if _as_staged(before) != now:
                yield Difference(record.number, before, now)


def _wind_to(db: sqlite3.Connection, view: View) -> None:
    for (table, order), end in zip(_WOUND.items(), view, strict=True):
        db.execute(f"INSERT INTO {table} SELECT * FROM later_{table} WHERE {order} <= ?", (end,))
        db.execute(f"DELETE FROM later_{table} WHERE {order} <= ?", (end,))


def _as_staged(run: Run | None) -> Run | None:
    """A replay commits nothing, so it cannot meet a failure at commit."""
    if run and run.error.startswith(AT_COMMIT):
        return run._replace(outcome=Outcome.SUCCESS, error="")
    return run
