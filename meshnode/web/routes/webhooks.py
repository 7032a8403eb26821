"""Webhooks, and their deliveries. Each is known to its owner alone."""

from datetime import datetime
from operator import attrgetter

from fastapi import Response
from pydantic import Field

from meshnode import feed, times
from meshnode.tools import destinations
from meshnode.web import routing
from meshnode.web.calls import Call, Caller
from meshnode.web.models import Accepted, Input, Model
from meshnode.web.paging import Page, Paging
from meshnode.web.routes.events import EventType
from meshnode.webhooks.deliveries import Delivery, Status, Webhooks
from meshnode.webhooks.hooks import Hooks, Webhook

_MAX_URL_LENGTH = 2048

router = routing.router("events")


class NewWebhook(Input):
    url: str = Field(max_length=_MAX_URL_LENGTH)
    types: list[EventType] = Field(default=[], max_length=feed.MAX_TYPES)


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
    destinations.check_url(body.url)
    webhooks = Webhooks(call.node._team)
    accepted = call.mutate(
        "webhook.create", lambda: _view(webhooks.create(call.user.name, body.url, body.types))
    )
    # Only now, since what `mutate` sees is stored.
    accepted.result["secret"] = webhooks.hooks.secret(accepted.result["id"])
    response.headers["Cache-Control"] = "no-store"
    return accepted


@router.get("/webhooks")
def list_webhooks(call: Caller, pager: Paging) -> Page[WebhookView]:
    hooks = Hooks(call.node._team).of(call.user.name)
    return pager.cut(hooks, {"createdAt": attrgetter("created_at")}, _view)


@router.get("/webhooks/{id}")
def get_webhook(call: Caller, id: str) -> WebhookView:
    return _view(_own(call, id))


@router.get("/webhooks/{id}/secret")
def get_webhook_secret(call: Caller, id: str, response: Response) -> WebhookSecret:
    """It also needs the scope `events:write`."""
    call.require("events:write")
    response.headers["Cache-Control"] = "no-store"
    return WebhookSecret(secret=Hooks(call.node._team).secret(_own(call, id).id))


@router.delete("/webhooks/{id}")
def delete_webhook(call: Caller, id: str) -> Accepted:
    """What it is still owed is not sent."""
    webhooks = Webhooks(call.node._team)
    return call.mutate("webhook.delete", lambda: webhooks.delete(call.user.name, id))


@router.get("/webhooks/{id}/deliveries")
def list_deliveries(
    call: Caller, id: str, pager: Paging, status: Status | None = None
) -> Page[DeliveryView]:
    """One that has ended is kept for a week."""
    _, descending = pager.order("createdAt")
    found, total = Webhooks(call.node._team).deliveries(
        _own(call, id), status, pager.limit, pager.offset, descending
    )
    return pager.page(map(_delivery_view, found), total)


@router.post("/webhooks/{id}/deliveries/{delivery}/retry")
def retry_delivery(call: Caller, id: str, delivery: str) -> Accepted:
    """Sends its event again at once, with the same `webhook-id`."""
    webhooks = Webhooks(call.node._team)
    return call.mutate(
        "webhook.retry", lambda: _delivery_view(webhooks.retry(_own(call, id), delivery))
    )


def _own(call: Call, id: str) -> Webhook:
    return Hooks(call.node._team).get(call.user.name, id)


def _view(hook: Webhook) -> WebhookView:
    return WebhookView(
        id=hook.id,
        url=hook.url,
        types=[*hook.types],
        active=hook.is_active,
        created_at=times.to_datetime(hook.created_at),
    )


def _delivery_view(delivery: Delivery) -> DeliveryView:
    due_at = None if delivery.due_at is None else max(delivery.due_at, delivery.created_at)
    return DeliveryView(
        id=delivery.id,
        message_id=delivery.message,
        event_id=delivery.event,
        type=delivery.type,
        status=delivery.status,
        attempts=delivery.attempts,
        error=delivery.error or None,
        created_at=times.to_datetime(delivery.created_at),
        next_attempt_at=None if due_at is None else times.to_datetime(due_at),
    )
