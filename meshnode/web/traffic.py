"""Counts and times the responses, for Prometheus and as stored values."""

from collections import deque
from contextlib import suppress

import trio
from prometheus_client import CollectorRegistry, Counter, Histogram
from trio import to_thread

from meshnode.errors import StorageError
from meshnode.local import metrics
from meshnode.web.app_state import Site
from meshnode.web.calls import API

METRIC = "request_time_ms"
STORE_SECONDS = 10.0
MAX_BATCH = 1000  # of more requests than this, the last are stored
MAX_STORED = 50_000

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Traffic:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._unstored: deque[metrics.Value] = deque(maxlen=MAX_BATCH)
        self.registry = registry = CollectorRegistry()
        labels = ("route", "method", "status")
        self._requests = Counter("meshnode_http_requests", "Responses.", labels, registry=registry)
        self._errors = Counter(
            "meshnode_http_errors", "Responses with a status from 400.", labels, registry=registry
        )
        self._seconds = Histogram(
            "meshnode_http_request_duration_seconds",
            "The time until the response began.",
            labels[:2],
            registry=registry,
            buckets=_BUCKETS,
        )
        site.observers.append(self._observe)

    def _observe(self, route: str, method: str, status: int, seconds: float) -> None:
        self._requests.labels(route, method, status).inc()
        self._seconds.labels(route, method).observe(seconds)
        if status >= 400:
            self._errors.labels(route, method, status).inc()
        # Probes, scrapes and callers with no token make the node write nothing.
        if route.startswith(API) and status != 401:
            entity, now = f"{method} {route}", self._site.clock()
            self._unstored.append(metrics.Value(METRIC, entity, "", now, seconds * 1e3))

    async def store(self) -> None:
        if batch := list(self._unstored):
            self._unstored.clear()
            await to_thread.run_sync(self._write, batch, abandon_on_cancel=True)

    def _write(self, batch: list[metrics.Value]) -> None:
        log = self._site.writer.core.log
        with suppress(StorageError), log.database.writing():  # a full disk loses these
            metrics.add(log, batch)
            metrics.trim(log, METRIC, MAX_STORED)


async def keep_storing(site: Site) -> None:
    while True:
        await trio.sleep(STORE_SECONDS)
        await site.part(Traffic).store()
