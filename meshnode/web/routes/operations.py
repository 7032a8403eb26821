"""Operations: how each of a user's changes went, or how far it is."""

from datetime import datetime
from typing import Any, Literal

from meshnode.base.text import describe
from meshnode.errors import NotFoundError
from meshnode.heartbeat import Operation, operations
from meshnode.heartbeat.operations import Filter
from meshnode.web import routing
from meshnode.web.calls import Caller
from meshnode.web.models import Model
from meshnode.web.paging import Page, Paging

_STATUSES = {"ok": "completed", "failed": "failed", "cancelled": "cancelled"}

router = routing.router(routing.OWN)


class OperationView(Model):
    operation_id: str
    verb: str
    status: Literal["processing", "completed", "failed", "cancelled"]
    state: str
    result: Any
    error: str | None
    request_id: str | None
    correlation_id: str | None
    created_at: datetime
    completed_at: datetime | None


@router.get("/operations")
def list_operations(call: Caller, pager: Paging) -> Page[OperationView]:
    """The caller's own. A closed one is kept for a week."""
    own, window = Filter(user=call.user.name), pager.window("createdAt")
    with call.core.log.reading() as db:
        return pager.page(map(_view, operations.page(db, own, window)), operations.count(db, own))


@router.get("/operations/{id}", response_model=OperationView)
def get_operation(call: Caller, id: str) -> object:
    with call.core.log.reading() as db:
        if not operations.count(db, Filter(id, user=call.user.name)):
            raise NotFoundError(f"you have no operation {describe(id)}")
        return _view(call.node.operations.get(id))


def _view(operation: Operation) -> dict[str, object]:
    first, last = operation.history[0], operation.history[-1]
    return {
        "operationId": operation.id,
        "verb": operation.verb,
        "status": _STATUSES.get(operation.state, "processing"),
        "state": operation.state,
        "result": operation.summary,
        "error": last.note if operation.state == "failed" else None,
        "requestId": operation.payload.get("requestId"),
        "correlationId": operation.payload.get("correlationId"),
        "createdAt": first.at,
        "completedAt": last.at if operation.is_closed else None,
    }
