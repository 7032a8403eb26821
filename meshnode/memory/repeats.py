"""Input that has no date of its own must still count once, though an event's id covers its time."""

from collections.abc import Iterable

from meshnode.log.events import Event, new_event
from meshnode.memory.contexts import Source


def as_stored(event: Event, sources: Iterable[Source]) -> Event:
    """The event among `sources` that differs from this one in its time alone, or else this one."""
    for source in sources:
        twin = new_event(event.kind, source.at, event.payload or b"")
        if twin.id.hex() == source.id:
            return twin
    return event
