"""Measured values, such as the time of each job. They are this node's own, and last 30 days."""

from collections.abc import Iterable
from typing import NamedTuple

from meshnode import times
from meshnode.log.store import Log

KEPT = 30 * times.DAY


class Value(NamedTuple):
    metric: str
    entity: str  # what was measured: a tool, a route, a conversation
    user: str  # who may read it; empty for everyone
    at: int
    value: float


def add(log: Log, values: Iterable[Value]) -> None:
    """It is part of the write under way, if there is one."""
    with log.database.writing() as db:
        db.executemany("INSERT INTO metric_values VALUES (?, ?, ?, ?, ?)", values)
        db.execute("DELETE FROM metric_values WHERE at < ?", (log.clock() - KEPT,))
