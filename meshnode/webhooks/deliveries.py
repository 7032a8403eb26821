"""What is owed to each webhook. The log is the queue, and a webhook has a cursor into it.

1. The cursor passes an event in the transaction that opens its delivery, an operation.
2. A webhook has at most WINDOW open deliveries. Later events wait in the log.
3. It has at most one open round, the operation in which a worker sends those that are due. So a
   slow URL takes one thread, and first attempts go in the order of the log.
4. A delivery holds its event's id and nothing of its payload, and writes no event.
"""

import os
import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

from meshnode import feed, times
from meshnode.errors import ConflictError, NotFoundError
from meshnode.heartbeat import queue
from meshnode.heartbeat.arrivals import FOLLOWER
from meshnode.heartbeat.operations import Operation, Operations
from meshnode.heartbeat.paths import Impulse
from meshnode.log.schema import get_fact, last_event, set_fact
from meshnode.team.membership import Team
from meshnode.text import describe
from meshnode.webhooks.hooks import Hooks, Webhook

DELIVERY = "webhook:delivery"
ROUND = "webhook:round"
DUE = "/webhook/due"
TARGETS = "/webhooks/"

WINDOW = 64
# The pause after each failed attempt but the last.
PAUSES = tuple(map(times.parse_duration, ("1s", "5s", "30s", "5m", "30m", "2h", "5h", "10h", "1d")))

_GONE = 410
_WAITING = "waiting:"  # and the number of attempts make a state, whose code is when it is due

Status = Literal["pending", "delivered", "failed", "cancelled"]
_STATUSES: dict[str, Status] = {"ok": "delivered", "failed": "failed", "cancelled": "cancelled"}

# The ids of a webhook's operations start with its own, so their index finds them.
_OF_HOOK = "FROM operations WHERE id > :hook || '.' AND id < :hook || '/' AND +verb = :verb"
_OPEN = "SELECT id FROM operations WHERE closed_at IS NULL AND verb = ? AND target = ?"
_HAS_STATUS = """
    AND (:status IS NULL OR :status = iif(closed_at IS NULL, 'pending', (
        SELECT iif(state = 'ok', 'delivered', state) FROM operation_steps
        WHERE operation = operations.number ORDER BY number DESC LIMIT 1
    )))
"""


@dataclass(frozen=True, slots=True)
class Delivery:
    id: str
    message: str  # the webhook-id, which is the same in each delivery of one event
    event: str
    type: str
    status: Status
    attempts: int
    error: str  # of the last attempt
    created_at: int
    due_at: int | None


class Outcome(NamedTuple):
    error: str = ""
    status: int = 0
    retry_after: float = 0  # seconds
    is_final: bool = False


class _Cursor(NamedTuple):
    position: int
    paused_until: int = 0


class Webhooks:
    def __init__(self, team: Team) -> None:
        self.hooks = Hooks(team)
        self._log = team.log
        self._book = Operations(team.log)

    def create(self, user: str, url: str, types: Collection[str] = ()) -> Webhook:
        """It gets the events that arrive from now on."""
        with self._log.transaction() as db:
            hook = self.hooks.add(user, url, types)
            _set_cursor(db, hook.id, _Cursor(last_event(db)))
            return hook

    def delete(self, user: str, id: str) -> None:
        with self._log.transaction() as db:
            self.hooks.remove(self.hooks.get(user, id))
            self._stop(db, id)

    def deliveries(
        self, hook: Webhook, status: Status | None, limit: int, offset: int, newest_first: bool
    ) -> tuple[list[Delivery], int]:
        """One page, and how many there are."""
        among = f"{_OF_HOOK} {_HAS_STATUS}"
        query = f"SELECT id {among} ORDER BY number {'DESC' * newest_first} LIMIT :n OFFSET :skip"
        values = {"hook": hook.id, "verb": DELIVERY, "status": status, "n": limit, "skip": offset}
        with self._log.reading() as db:
            (total,) = db.execute(f"SELECT count(*) {among}", values).fetchone()
            return [self._delivery(id_) for (id_,) in db.execute(query, values).fetchall()], total

    def retry(self, hook: Webhook, id: str) -> Delivery:
        """One that waits becomes due. One that has ended is followed by a new delivery."""
        with self._log.database.writing() as db:
            query = f"SELECT 1 {_OF_HOOK} AND id = :id"
            if not db.execute(query, {"hook": hook.id, "verb": DELIVERY, "id": id}).fetchone():
                raise NotFoundError(f"the webhook has no delivery {describe(id)}; list them")
            if not hook.is_active:
                raise ConflictError("the webhook's URL has answered 410 Gone; create a new one")
            old = self._delivery(id)
            waiting = [each for each in self._open(db, hook.id) if each.event == old.event]
            if waiting:
                id, state = waiting[0].id, f"{_WAITING}{waiting[0].attempts}"
                self._book.set_state(id, state, note=waiting[0].error)
            else:
                id = self._start(hook, old.event, old.type)
            _set_cursor(db, hook.id, _cursor(db, hook.id)._replace(paused_until=0))
            self.advance(hook.id, self._log.clock())
            return self._delivery(id)

    def followed(self) -> list[str]:
        with self._log.reading() as db:
            rows = db.execute(f"SELECT name FROM facts WHERE name GLOB '{FOLLOWER}{TARGETS}*'")
            return [name.rpartition("/")[2] for (name,) in rows]

    def advance(self, id: str, now: int) -> None:
        """Opens deliveries for new events, and then starts a round or sets a timer for one."""
        target = TARGETS + id
        with self._log.database.writing() as db:
            if (hook := self.hooks.find(id)) is None or not hook.is_active:
                self._stop(db, id)
                return
            cursor, moments = _cursor(db, id), []
            if (room := WINDOW - len(_open_ids(db, DELIVERY, id))) > 0:
                page = feed.page(db, hook.user, hook.types, cursor.position, limit=room)
                for each in page.matches:
                    self._start(hook, each.id.hex(), each.kind)
                _set_cursor(db, id, cursor._replace(position=page.through))
                moments += [now] * (not page.is_last and len(page.matches) < room)
            if not _open_ids(db, ROUND, id) and (waiting := self._open(db, id)):
                due_at = max(cursor.paused_until, min(each.due_at or 0 for each in waiting))
                if due_at <= now:
                    self._book.start(ROUND, target, mode="direct")
                else:
                    moments.append(due_at)
            queue.add(db, [queue.Waiting(Impulse(DUE, target), at, key=target) for at in moments])

    def due(self, id: str) -> list[Delivery]:
        """Oldest first."""
        now = self._log.clock()
        with self._log.reading() as db:
            return [each for each in self._open(db, id) if (each.due_at or 0) <= now]

    def record(self, hook: Webhook, delivery: Delivery, outcome: Outcome) -> None:
        attempts, now = delivery.attempts + 1, self._log.clock()
        resume_at = now + round(outcome.retry_after * times.SECOND)
        with self._log.transaction() as db:
            if not self._book.is_open(delivery.id):
                return
            is_gone = outcome.status == _GONE
            if not outcome.error or outcome.is_final or is_gone or attempts > len(PAUSES):
                status, summary = "failed" if outcome.error else "ok", {"attempts": attempts}
                self._book.close(delivery.id, status, summary=summary, note=outcome.error)
            else:
                pause = PAUSES[attempts - 1]
                jitter = pause * int(delivery.id[-2:], 16) // 2560  # up to a tenth
                state, due_at = f"{_WAITING}{attempts}", max(now + pause + jitter, resume_at)
                self._book.set_state(delivery.id, state, code=due_at, note=outcome.error)
            if is_gone:
                self.hooks.deactivate(hook)
                self._stop(db, hook.id)
            elif outcome.retry_after:
                _set_cursor(db, hook.id, _cursor(db, hook.id)._replace(paused_until=resume_at))

    def _start(self, hook: Webhook, event: str, kind: str) -> str:
        id_, payload = f"{hook.id}.{os.urandom(8).hex()}", {"event": event, "type": kind}
        return self._book.start(DELIVERY, TARGETS + hook.id, payload=payload, id=id_)

    def _stop(self, db: sqlite3.Connection, id: str) -> None:
        db.execute("DELETE FROM facts WHERE name = ?", (FOLLOWER + TARGETS + id,))
        for each in _open_ids(db, DELIVERY, id):
            self._book.cancel(each)

    def _open(self, db: sqlite3.Connection, id: str) -> list[Delivery]:
        return [self._delivery(each) for each in _open_ids(db, DELIVERY, id)]

    def _delivery(self, id: str) -> Delivery:
        return _delivery(self._book.get(id))


def _delivery(operation: Operation) -> Delivery:
    last, event = operation.history[-1], operation.payload["event"]
    waits = [step.state for step in operation.history if step.state.startswith(_WAITING)]
    attempts = int(waits[-1].removeprefix(_WAITING)) if waits else 0
    created_at = times.from_datetime(operation.history[0].at)
    return Delivery(
        id=operation.id,
        message=f"msg_{operation.target.removeprefix(TARGETS)}{event[:32]}",
        event=event,
        type=operation.payload["type"],
        status=_STATUSES.get(operation.state, "pending"),
        attempts=operation.summary["attempts"] if operation.summary else attempts,
        error=last.note,
        created_at=created_at,
        due_at=None if operation.is_closed else last.code,
    )


def _open_ids(db: sqlite3.Connection, verb: str, id: str) -> list[str]:
    return [each for (each,) in db.execute(f"{_OPEN} ORDER BY number", (verb, TARGETS + id))]


def _cursor(db: sqlite3.Connection, id: str) -> _Cursor:
    """Joining a mesh may shorten the log."""
    position, paused_until = map(int, get_fact(db, FOLLOWER + TARGETS + id).split())
    return _Cursor(min(position, last_event(db)), paused_until)


def _set_cursor(db: sqlite3.Connection, id: str, cursor: _Cursor) -> None:
    set_fact(db, FOLLOWER + TARGETS + id, b"%d %d" % cursor)
