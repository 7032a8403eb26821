"""The stream of events."""

from typing import Annotated

from fastapi import Header, Query
from fastapi.responses import StreamingResponse
from pydantic import StringConstraints

from meshnode.feed import events
from meshnode.web import routing, streams
from meshnode.web.calls import Caller

EventType = Annotated[str, StringConstraints(pattern=events.TYPE_PATTERN)]

_MEDIA_TYPE = "text/event-stream"
_HEADERS = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
_TEXT = {"type": "string"}
_FIELDS = {"id": _TEXT, "event": _TEXT, "data": _TEXT | {"contentMediaType": "application/json"}}
_STREAM = {"content": {_MEDIA_TYPE: {"itemSchema": {"type": "object", "properties": _FIELDS}}}}

router = routing.router("events")


@router.get("/events", response_class=StreamingResponse, responses={200: _STREAM})
def stream_events(
    call: Caller,
    type: Annotated[list[EventType], Query(default_factory=list, max_length=events.MAX_TYPES)],
    after: Annotated[str | None, Query(pattern=events.BOOKMARK_PATTERN)] = None,
    follow: bool = True,
    last_event_id: Annotated[str | None, Header(pattern=events.BOOKMARK_PATTERN)] = None,
) -> StreamingResponse:
    """The shared events and the caller's own, from now on or `after` an id of this stream.

    `after=0` is the start of the log. With `follow=false` the stream ends where the log does.
    """
    given = last_event_id or after  # a client that reconnects repeats its first URL
    start, end = events.span(call.core.team, given)
    frames = streams.frames(call, type, start, None if follow else end)
    return StreamingResponse(frames, headers=_HEADERS, media_type=_MEDIA_TYPE)
