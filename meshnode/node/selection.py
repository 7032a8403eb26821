"""Chooses the events that a forget, an unforget or a purge by author takes."""

from datetime import datetime

from meshnode.base import times
from meshnode.base.dates import parse_since
from meshnode.base.text import describe
from meshnode.errors import InputError, NotFoundError
from meshnode.feed import activity
from meshnode.feed.activity import Activity
from meshnode.log import projections
from meshnode.log.events import is_bound
from meshnode.memory import Memory
from meshnode.memory.marks import MarkType
from meshnode.memory.timeline import Timeline
from meshnode.memory.vocabulary import LOCAL_TYPES, OccurrenceType
from meshnode.team.membership import Team

_OCCURRENCES = frozenset(OccurrenceType)
_MARKS = frozenset(MarkType)


def by_author(
    team: Team, memory: Memory, action: str, author: str, since: datetime | str | None
) -> list[Activity]:
    """Returns what `Node.select` does."""
    if action not in ("forget", "unforget", "purge"):
        raise InputError(f"the action is forget, unforget or purge, not {describe(action)}")
    if author not in team.names().values():
        raise NotFoundError(f"no member is named {describe(author)}; `meshnode members` lists them")
    now = team.log.clock()
    start = parse_since(since, now)
    with team.log.reading(*team.log.projections) as db:
        timeline = Timeline(db, now)
        invalid = {event_id.hex() for event_id, _, _ in projections.skipped_events(db)}
    written = [
        each
        for each in activity.everything(team)
        if each.author == author
        and not each.purged
        and timeline.counted(times.from_datetime(each.at)) >= start
    ]
    if action == "purge":
        return [each for each in written if is_content(team, each)]
    told = _OCCURRENCES - LOCAL_TYPES | {OccurrenceType.TOOL_ERROR}
    written = [each for each in written if each.kind in told and each.id not in invalid]
    hidden = memory.forgotten(each.id for each in written)
    return [each for each in written if (each.id in hidden) == (action == "unforget")]


def is_content(team: Team, event: Activity) -> bool:
    """Whether a purge takes it. A mark has no text, and its purge would bring back what it hid."""
    kind = team.log.kind(event.kind)
    if is_bound(event.subject) or kind.lifetime == "permanent" or event.kind in _MARKS:
        return False
    if event.kind in _OCCURRENCES or kind.lifetime == "until it expires":
        return True
    return not event.private and kind.is_open(event.subject)
