"""Webhooks, and their deliveries. Each is known to its owner alone."""

from datetime import datetime
from operator import attrgetter

from fastapi import Response
from pydantic import Field

from meshnode.feed import events
from meshnode.web import routing
from meshnode.web.calls import Call, Caller
from meshnode.web.models import Accepted, Input, Model
from meshnode.web.paging import Page, Paging
from meshnode.web.routes.events import EventType
from meshnode.webhooks.api import MAX_URL_LENGTH, Webhooks
from meshnode.webhooks.deliveries import Status
from meshnode.webhooks.hooks import Hooks

router = routing.router("events")


class NewWebhook(Input):
    url: str = Field(max_length=MAX_URL_LENGTH)
    types: list[EventType] = Field(default=[], max_length=events.MAX_TYPES)


class WebhookView(Model):
    id: str
    url: str
    types: list[str]
    active: bool
    created_at: datetime


class WebhookSecret(Model):
    secret: str


class DeliveryView(Model):
    id: str
    message_id: str
    event_id: str
    type: str
    status: Status
    attempts: int
    error: str | None
    created_at: datetime
    next_attempt_at: datetime | None


@router.post("/webhooks")
def create_webhook(call: Caller, body: NewWebhook, response: Response) -> Accepted:
    """The result has the `secret` that signs its deliveries."""
    call.require("events:read")
    accepted = call.mutate(
        "webhook.create",
        lambda: WebhookView.model_validate(_own(call).create(body.url, body.types)),
    )
    # Only now, since what `mutate` sees is stored. A repeat gets it even after a deletion.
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
    """What it is still owed is not sent."""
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
