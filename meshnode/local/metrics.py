"""Measured values, such as the time of each job. They are this node's own, and last 30 days."""

import math
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from meshnode.base import times
from meshnode.log.database import Window
from meshnode.log.store import Log

KEPT = 30 * times.DAY
STATISTICS = ("count", "sum", "avg", "min", "max", "p95", "p99")


class Value(NamedTuple):
    """One measurement."""

    metric: str
    entity: str  # what was measured: a tool, a route, a conversation
    user: str  # who may read it; empty for everyone
    at: int
    value: float


class Selection(NamedTuple):
    """Which values to read. None stands for any."""

    reader: str | None  # the user who asks
    metric: str | None = None
    entity: str | None = None
    since: int = times.EARLIEST
    until: int = times.LATEST  # exclusive

    @property
    def sql(self) -> str:
        return f"""
            FROM metric_values WHERE at >= :since AND at < :until
            {"" if self.reader is None else "AND user IN ('', :reader)"}
            {"" if self.metric is None else "AND metric = :metric"}
            {"" if self.entity is None else "AND entity = :entity"}
        """


@dataclass(frozen=True, slots=True)
class Summary:
    """The statistics of some values."""

    metric: str
    entity: str | None  # None for all together
    count: int
    sum: float
    avg: float
    min: float
    max: float
    p95: float  # by nearest rank, so it is one of the values
    p99: float


def add(log: Log, values: Iterable[Value]) -> None:
    """Stores values and drops old ones, as part of the write under way if there is one."""
    with log.database.writing() as db:
        db.executemany("INSERT INTO metric_values VALUES (?, ?, ?, ?, ?)", values)
        db.execute("DELETE FROM metric_values WHERE at < ?", (log.clock() - KEPT,))


def trim(log: Log, metric: str, kept: int) -> None:
    """Drops all but about the newest `kept` values of a metric."""
    query = """
        DELETE FROM metric_values WHERE metric = :metric AND at < (
            SELECT at FROM metric_values WHERE metric = :metric
            ORDER BY at DESC LIMIT 1 OFFSET :kept - 1
        )
    """
    with log.database.writing() as db:
        db.execute(query, {"metric": metric, "kept": kept})


def values(log: Log, selection: Selection, window: Window) -> tuple[list[Value], int]:
    """Returns one page of values in the order of time, and how many there are in all."""
    query, bound = f"SELECT * {selection.sql} {window.sql('at', 'rowid')}", selection._asdict()
    with log.reading() as db:
        (total,) = db.execute(f"SELECT count(*) {selection.sql}", bound).fetchone()
        return [Value(*row) for row in db.execute(query, bound)], total


def summarise(log: Log, selection: Selection, *, by_entity: bool) -> list[Summary]:
    """Returns a summary for each metric, or each pair of metric and entity, sorted by name."""
    group = "metric, entity" if by_entity else "metric, NULL"
    query = f"SELECT {group}, value {selection.sql} ORDER BY 1, 2, 3"
    with log.reading() as db:
        rows = db.execute(query, selection._asdict())
        return [
            _summary(metric, entity, array("d", map(itemgetter(2), found)))
            for (metric, entity), found in groupby(rows, key=itemgetter(0, 1))
        ]


def _summary(metric: str, entity: str | None, rising: Sequence[float]) -> Summary:
    count, total = len(rising), math.fsum(rising)
    p95, p99 = (rising[math.ceil(count * percent / 100) - 1] for percent in (95, 99))
    return Summary(metric, entity, count, total, total / count, rising[0], rising[-1], p95, p99)
