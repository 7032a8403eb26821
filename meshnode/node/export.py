"""A node's occurrences, in the form that `memory.ingest` takes."""

from collections.abc import Iterator

from meshnode.base import times
from meshnode.feed import activity
from meshnode.memory.exports import with_marks
from meshnode.memory.marks import MarkType
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.team.membership import Team


def occurrences(team: Team, private: bool) -> Iterator[dict[str, object]]:
    types = {*OccurrenceType, *MarkType}
    yield from with_marks(
        _exported(event)
        for event in activity.everything(team)
        if event.kind in types and event.data and (private or not event.private)
    )


def _exported(event: activity.Activity) -> dict[str, object]:
    at = times.format_time(times.from_datetime(event.at))
    fields: dict[str, object] = {"type": event.kind, "at": at, "data": event.data}
    return fields | {"private": True} if event.private else fields
