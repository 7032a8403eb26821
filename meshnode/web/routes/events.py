"""The stream of events, and the webhooks that post them. Only its owner knows of a webhook."""

from operator import attrgetter
from typing import Annotated

from fastapi import Header, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import Field, StringConstraints

from meshnode.feed import events
from meshnode.web import routing, streams
from meshnode.web.calls import Call, Caller
from meshnode.web.models import Accepted, Input, Model, fields_of
from meshnode.web.paging import Page, Paging
from meshnode.webhooks.api import MAX_URL_LENGTH, Webhooks
from meshnode.webhooks.deliveries import Delivery, Status
from meshnode.webhooks.hooks import Hooks, Webhook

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


class NewWebhook(Input):
    url: str = Field(max_length=MAX_URL_LENGTH)
    types: list[EventType] = Field(default=[], max_length=events.MAX_TYPES)


@fields_of(Webhook, without=["user"])
class WebhookView(Model):
    """A URL to which the events of some types are posted."""


class WebhookSecret(Model):
    secret: str


@fields_of(Delivery)
class DeliveryView(Model):
    """The posting of one event to a webhook."""


@router.post("/webhooks")
def create_webhook(call: Caller, body: NewWebhook, response: Response) -> Accepted:
    """The result has the `secret` that signs its deliveries."""
    call.require("events:read")
    accepted = call.mutate(
        "webhook.create",
        lambda: WebhookView.model_validate(_own(call).create(body.url, body.types)),
    )
    # The secret is added afterwards, since `mutate` stores the result that it sees.
    accepted.result["secret"] = Hooks(call.core.team).secret(accepted.result["id"])
    response.headers["Cache-Control"] = "no-store"
    return accepted


@router.get("/webhooks")
def list_webhooks(call: Caller, pager: Paging) -> Page[WebhookView]:
    keys = {"createdAt": attrgetter("created_at")}
    return pager.cut(_own(call).list(), keys, WebhookView.model_validate)


@router.get("/webhooks/{id}")
def get_webhook(call: Caller, id: str) -> WebhookView:
    return WebhookView.model_validate(_own(call).get(id))


@router.get("/webhooks/{id}/secret")
def get_webhook_secret(call: Caller, id: str, response: Response) -> WebhookSecret:
    """It also needs the scope `events:write`."""
    call.require("events:write")
    response.headers["Cache-Control"] = "no-store"
    return WebhookSecret(secret=_own(call).secret(id))


@router.delete("/webhooks/{id}")
def delete_webhook(call: Caller, id: str) -> Accepted:
    """Deletes a webhook, and cancels its pending deliveries."""
    return call.mutate("webhook.delete", lambda: _own(call).delete(id))


@router.get("/webhooks/{id}/deliveries")
def list_deliveries(
    call: Caller, id: str, pager: Paging, status: Status | None = None
) -> Page[DeliveryView]:
    """One that has ended is kept for a week."""
    _, descending = pager.order("createdAt")
    found = _own(call).deliveries(
        id, status=status, limit=pager.limit, offset=pager.offset, newest_first=descending
    )
    return pager.page(map(DeliveryView.model_validate, found.deliveries), found.total)


@router.post("/webhooks/{id}/deliveries/{delivery}/retry")
def retry_delivery(call: Caller, id: str, delivery: str) -> Accepted:
    """Sends its event again at once, with the same `webhook-id`."""
    return call.mutate(
        "webhook.retry", lambda: DeliveryView.model_validate(_own(call).retry(id, delivery))
    )


def _own(call: Call) -> Webhooks:
    return call.node.webhooks.as_user(call.user.name)
