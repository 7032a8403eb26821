"""Metrics: for Prometheus to scrape, and the stored values to query."""

from datetime import datetime
from operator import attrgetter
from typing import Annotated, Any

from fastapi import Depends
from fastapi.responses import PlainTextResponse
from prometheus_client import generate_latest
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from meshnode.base import times
from meshnode.local import metrics
from meshnode.local.metrics import Selection
from meshnode.web import routing
from meshnode.web.calls import API, Call, Caller
from meshnode.web.gauges import Gauges
from meshnode.web.models import Model, fields_of
from meshnode.web.paging import Page, Pager, Paging
from meshnode.web.traffic import Traffic

router = routing.router("metrics", prefix="")


@fields_of(metrics.Value, without=["user"])
class MetricValue(Model):
    """One measurement."""

    at: datetime


@fields_of(metrics.Summary)
class MetricSummary(Model):
    """The statistics of one metric's values."""


async def _selection(
    call: Caller,
    entity: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
) -> Selection:
    first = times.EARLIEST if since is None else times.from_datetime(since)
    end = times.LATEST if until is None else times.from_datetime(until)
    return Selection(call.user.name, None, entity, first, end)


Selected = Annotated[Selection, Depends(_selection)]


@router.get("/metrics", response_class=PlainTextResponse)
def scrape_metrics(call: Caller) -> PlainTextResponse:
    """In Prometheus's text format."""
    sources = (call.site.part(Traffic).registry, Gauges(call.core, call.user.name))
    text = b"".join(map(generate_latest, sources))
    return PlainTextResponse(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


@router.get(f"{API}/metrics")
def list_metrics(call: Caller, selection: Selected, pager: Paging) -> Page[MetricSummary]:
    """A summary of each metric's values: the caller's own, and those that are everyone's."""
    return _summaries(call, selection, pager, by_entity=False)


@router.get(f"{API}/metrics/{{name}}")
def get_metric(
    call: Caller, name: str, selection: Selected, pager: Paging, aggregate: bool = False
) -> Page[MetricValue] | Page[MetricSummary]:
    """One metric's values, or with `aggregate` a summary for each entity."""
    selection = selection._replace(metric=name)
    if aggregate:
        return _summaries(call, selection, pager, by_entity=True)
    found, total = metrics.values(call.core.log, selection, pager.window("at"))
    shown = (each._asdict() | {"at": times.to_datetime(each.at)} for each in found)
    return pager.page(map(MetricValue.model_validate, shown), total)


def _summaries(call: Call, selection: Selection, pager: Pager, *, by_entity: bool) -> Page[Any]:
    fields = ("entity" if by_entity else "metric", *metrics.STATISTICS)
    summaries = metrics.summarise(call.core.log, selection, by_entity=by_entity)
    keys = {field: attrgetter(field) for field in fields}
    return pager.cut(summaries, keys, MetricSummary.model_validate, descending=False)
