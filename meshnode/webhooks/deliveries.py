"""What is owed to each webhook. The log is the queue, and a webhook has a cursor into it.

1. The cursor passes an event in the transaction that opens its delivery, an operation.
2. A webhook has at most WINDOW open deliveries. Later events wait in the log.
3. It has at most one open round, the operation in which a worker sends those that are due. So a
   slow URL takes one thread, and first attempts go in the order of the log.
4. A delivery holds its event's id and nothing of its payload, and writes no event.
"""

import os
import sqlite3
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from meshnode.base import times
from meshnode.base.retry import by_schedule
from meshnode.base.text import describe
from meshnode.errors import ConflictError, InputError, NotFoundError
from meshnode.feed import events
from meshnode.heartbeat import operations, queue
from meshnode.heartbeat.log_signals import FOLLOWER
from meshnode.heartbeat.operations import Filter, Operation, Operations
from meshnode.heartbeat.paths import Impulse
from meshnode.log import cursors
from meshnode.log.cursors import Cursor
from meshnode.log.database import Window
from meshnode.log.schema import last_event
from meshnode.team.membership import Team
from meshnode.webhooks.hooks import Hooks, Webhook

DELIVERY = "webhook:delivery"
ROUND = "webhook:round"
DUE = "/webhook/due"
TARGETS = "/webhooks/"

WINDOW = 64
# The pause after each failed attempt but the last.
PAUSES = tuple(map(times.parse_duration, ("1s", "5s", "30s", "5m", "30m", "2h", "5h", "10h", "1d")))

_CURSORS = FOLLOWER + TARGETS  # and a webhook's id make the name of its cursor
_GONE = 410
_WAITING = "waiting:"  # and the number of attempts make a state, whose code is when it is due

Status = Literal["pending", "delivered", "failed", "cancelled"]
_STATES: dict[Status, str] = {  # of its operation
    "pending": operations.OPEN,
    "delivered": "ok",
    "failed": "failed",
    "cancelled": "cancelled",
}


@dataclass(frozen=True, slots=True)
class Delivery:
    """The sending of one event to one webhook, over as many attempts as it takes."""

    id: str
    message_id: str  # the header webhook-id, which is the same in each delivery of one event
    event_id: str
    type: str
    status: Status
    attempts: int
    error: str | None  # of the last attempt
    created_at: datetime
    next_attempt_at: datetime | None


class Attempt(NamedTuple):
    """How one attempt at a delivery went."""

    error: str = ""
    status: int = 0
    retry_after: float = 0  # seconds
    is_final: bool = False


class Outbox:
    """The deliveries of all of a node's webhooks."""

    def __init__(self, team: Team) -> None:
        self.hooks = Hooks(team)
        self._log = team.log
        self._book = Operations(team.log)

    def follow(self, db: sqlite3.Connection, id: str) -> None:
        """Starts a webhook's cursor at the end of the log."""
        cursors.move(db, _CURSORS + id, Cursor(last_event(db), 0))

    def unfollow(self, db: sqlite3.Connection, id: str) -> None:
        """Removes a webhook's cursor, and cancels its open deliveries."""
        cursors.remove(db, _CURSORS + id)
        for each in _open(db, id):
            self._book.cancel(each.id)

    def followed(self) -> list[str]:
        """Returns the ids of the webhooks that have a cursor."""
        with self._log.reading() as db:
            return cursors.names(db, _CURSORS)

    def page(self, id: str, status: Status | None, window: Window) -> tuple[list[Delivery], int]:
        """Returns one page of a webhook's deliveries, and how many there are in all."""
        if status is not None and status not in _STATES:
            raise InputError(f"a status is one of {', '.join(_STATES)}, not {describe(status)}")
        wanted = Filter(target=TARGETS + id, verb=DELIVERY, state=status and _STATES[status])
        with self._log.reading() as db:
            found = operations.page(db, wanted, window)
            return list(map(_delivery, found)), operations.count(db, wanted)

    def retry(self, hook: Webhook, id: str) -> Delivery:
        """Makes a waiting delivery due, or follows one that has ended with a new one."""
        with self._log.database.writing() as db:
            if not operations.count(db, Filter(str(id), group=hook.id, verb=DELIVERY)):
                raise NotFoundError(f"the webhook has no delivery {describe(id)}; list them")
            if not hook.active:
                raise ConflictError("the webhook's URL has answered 410 Gone; create a new one")
            payload = self._book.get(id).payload
            if waiting := [_delivery(e) for e in _open(db, hook.id) if e.payload == payload]:
                id, state = waiting[0].id, f"{_WAITING}{waiting[0].attempts}"
                self._book.set_state(id, state, note=waiting[0].error or "")
            else:
                id = self._start(hook, payload["event"], payload["type"])
            _pause(db, hook.id, until=0)
            self.advance(hook.id, self._log.clock())
            return _delivery(self._book.get(id))

    def advance(self, id: str, now: int) -> None:
        """Opens deliveries for new events, and then starts a round or sets a timer for one."""
        target = TARGETS + id
        with self._log.database.writing() as db:
            hook, cursor = self.hooks.find(id), cursors.get(db, _CURSORS + id)
            if hook is None or cursor is None or not hook.active:
                self.unfollow(db, id)
                return
            moments = []
            if (room := WINDOW - operations.count(db, _are_open(DELIVERY, id))) > 0:
                end = last_event(db)
                found, through = events.find(db, hook.user, hook.types, cursor.position, end, room)
                for _, event_id, kind in found:
                    self._start(hook, event_id.hex(), kind)
                cursors.move(db, _CURSORS + id, cursor._replace(position=through))
                if through < end and len(found) < room:
                    moments.append(now)
            if not operations.count(db, _are_open(ROUND, id)) and (waiting := _open(db, id)):
                due_at = max(cursor.paused_until or 0, min(map(_due_at, waiting)))
                if due_at <= now:
                    self._book.start(ROUND, target, mode="direct")
                else:
                    moments.append(due_at)
            queue.add(db, [queue.Waiting(Impulse(DUE, target), at, key=target) for at in moments])

    def due(self, id: str) -> list[Delivery]:
        """Returns a webhook's deliveries that are to be attempted now, oldest first."""
        now = self._log.clock()
        with self._log.reading() as db:
            return [_delivery(each) for each in _open(db, id) if _due_at(each) <= now]

    def record(self, hook: Webhook, delivery: Delivery, attempt: Attempt) -> None:
        """Ends a delivery after an attempt, or sets the time of the next."""
        attempts, now = delivery.attempts + 1, self._log.clock()
        resume_at = now + round(attempt.retry_after * times.SECOND)
        is_gone = attempt.status == _GONE
        pause = by_schedule(PAUSES, delivery.attempts, seed=int(delivery.id[-2:], 16))
        with self._log.transaction() as db:
            if not self._book.is_open(delivery.id):
                return
            if not attempt.error or attempt.is_final or is_gone or pause is None:
                status, summary = "failed" if attempt.error else "ok", {"attempts": attempts}
                self._book.close(delivery.id, status, summary=summary, note=attempt.error)
            else:
                state, due_at = f"{_WAITING}{attempts}", max(now + pause, resume_at)
                self._book.set_state(delivery.id, state, code=due_at, note=attempt.error)
            if is_gone:
                self.hooks.deactivate(hook)
                self.unfollow(db, hook.id)
            elif attempt.retry_after:
                _pause(db, hook.id, until=resume_at)

    def _start(self, hook: Webhook, event: str, kind: str) -> str:
        id_, payload = f"{hook.id}.{os.urandom(8).hex()}", {"event": event, "type": kind}
        return self._book.start(DELIVERY, TARGETS + hook.id, payload=payload, id=id_)


def _delivery(operation: Operation) -> Delivery:
    event, created_at = operation.payload["event"], operation.history[0].at
    waits = [step.state for step in operation.history if step.state.startswith(_WAITING)]
    attempts = int(waits[-1].removeprefix(_WAITING)) if waits else 0
    due_at = max(times.to_datetime(_due_at(operation)), created_at)
    return Delivery(
        id=operation.id,
        message_id=f"msg_{operation.target.removeprefix(TARGETS)}{event[:32]}",
        event_id=event,
        type=operation.payload["type"],
        status=next((name for name in _STATES if _STATES[name] == operation.state), "pending"),
        attempts=operation.summary["attempts"] if operation.summary else attempts,
        error=operation.history[-1].note or None,
        created_at=created_at,
        next_attempt_at=None if operation.is_closed else due_at,
    )


def _due_at(delivery: Operation) -> int:
    return delivery.history[-1].code


def _are_open(verb: str, id: str) -> Filter:
    return Filter(verb=verb, target=TARGETS + id, state=operations.OPEN)


def _open(db: sqlite3.Connection, id: str) -> list[Operation]:
    return operations.page(db, _are_open(DELIVERY, id), Window(-1, descending=False))


def _pause(db: sqlite3.Connection, id: str, until: int) -> None:
    if cursor := cursors.get(db, _CURSORS + id):
        cursors.move(db, _CURSORS + id, cursor._replace(paused_until=until))
