"""How the node stands, as Prometheus gauges. Each scrape reads them anew from the database."""

import re
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from meshnode.base import times
from meshnode.heartbeat import log_signals, operations, queue
from meshnode.heartbeat.operations import PROCESSING
from meshnode.local import metrics, status
from meshnode.log import codec, history
from meshnode.log.schema import last_event
from meshnode.mesh import peers, sync_point
from meshnode.node.core import Core

RECENT = 5 * times.MINUTE

_JOB = "job:"
_ENDINGS = {"ok": "completed", "failed": "failed", "cancelled": "cancelled"}


class Gauges(Collector):
    def __init__(self, core: Core, user: str) -> None:
        self._core = core
        self._user = user

    def collect(self) -> Iterable[Metric]:
        log = self._core.log
        now = log.clock()
        with log.reading() as db:
            work = [*_heartbeat(db, now), *_operations(db, now)]
        recent = metrics.Selection(self._user, since=now - RECENT)
        everyone = metrics.summarise(log, recent._replace(reader=None), by_entity=False)
        return [
            *_peers(self._core, now),
            *work,
            *_stored("", metrics.summarise(log, recent, by_entity=True)),
            *_stored("all_", everyone),
        ]


def _gauge(name: str, meaning: str, labels: Sequence[str], values: Mapping[Any, float]) -> Metric:
    """Each key of `values` is a tuple, with a text for each label."""
    family = GaugeMetricFamily(f"meshnode_{name}", meaning, labels=labels)
    for key, value in values.items():
        family.add_metric(key, value)
    return family


def _peers(core: Core, now: int) -> Iterator[Metric]:
    connected: dict[tuple[str, ...], float] = {}
    commits, seconds = dict(connected), dict(connected)
    known = status.read(core.folder, core.team, occurrences=0).peers
    with core.log.reading() as db:
        sightings = peers.sightings(db)
        for peer in known:
            if sighting := sightings.get(bytes.fromhex(peer.node)):
                key, lacking = (peer.name, peer.node), sync_point.lacking(db, sighting.sync_point)
                oldest = [codec.parse(each).at for each in history.load(db, lacking[:1], 1)]
                connected[key], commits[key] = peer.connected, len(lacking)
                seconds[key] = (now - min([now, *oldest])) / times.SECOND
    labels = ("peer", "node")
    yield _gauge("peer_connected", "Whether a stream joins us.", labels, connected)
    yield _gauge("sync_lag_commits", "Our commits that it lacked when last heard.", labels, commits)
    yield _gauge("sync_lag_seconds", "The age of the first of those commits.", labels, seconds)


def _heartbeat(db: sqlite3.Connection, now: int) -> Iterator[Metric]:
    due, later = queue.depth(db, now)
    cursor = log_signals.cursor(db)
    unread = 0 if cursor is None else last_event(db) - cursor
    meaning = "The events and impulses that wait for a beat."
    yield _gauge("heartbeat_queue_depth", meaning, (), {(): due + unread})
    yield _gauge("heartbeat_timers", "The impulses that are not due yet.", (), {(): later})


def _operations(db: sqlite3.Connection, now: int) -> Iterator[Metric]:
    by_verb: Counter[tuple[str, ...]] = Counter()
    jobs: Counter[tuple[str, ...]] = Counter()
    for verb, state, count in operations.tally(db, "*"):
        by_verb[(verb,)] += count
        if verb.startswith(_JOB):
            jobs[verb.removeprefix(_JOB), state if state == PROCESSING else "queued"] += count
    ended = {
        (verb.removeprefix(_JOB), _ENDINGS[state]): count
        for verb, state, count in operations.tally(db, f"{_JOB}*", closed_since=now - RECENT)
    }
    labels = ("type", "status")
    yield _gauge("operations_open", "The operations that have not ended.", ["verb"], by_verb)
    yield _gauge("jobs", "The jobs that are queued or being processed.", labels, jobs)
    yield _gauge("jobs_ended", "The jobs that ended in the last five minutes.", labels, ended)


def _stored(prefix: str, summaries: Iterable[metrics.Summary]) -> Iterator[Metric]:
    for metric, found in groupby(summaries, attrgetter("metric")):
        name = prefix + re.sub(r"\W", "_", metric, flags=re.ASCII)
        by_entity = {() if each.entity is None else (each.entity,): each for each in found}
        for statistic in metrics.STATISTICS:
            values = {key: getattr(each, statistic) for key, each in by_entity.items()}
            yield _gauge(f"{name}_{statistic}", "Of the last five minutes.", ["entity"], values)
