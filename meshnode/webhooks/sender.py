"""The enzyme that finds what is due, and the worker that posts it. HTTP loads at the first post."""

import json
import time
from collections.abc import Callable, Sequence

from meshnode.base import times
from meshnode.errors import MeshnodeError, NotFoundError, StorageError
from meshnode.feed import activity, events
from meshnode.heartbeat import Heartbeat, Impulse, Operation, worker
from meshnode.heartbeat.beat import BuiltInBeat
from meshnode.heartbeat.builtin_enzymes import STARTED, built_in
from meshnode.heartbeat.log_signals import EVENTS_ARRIVED
from meshnode.heartbeat.operations import CANCELLED, Operations
from meshnode.heartbeat.run_beat import explain
from meshnode.team.membership import Team
from meshnode.webhooks.deliveries import DUE, ROUND, TARGETS, Attempt, Delivery, Outbox
from meshnode.webhooks.hooks import Webhook

TIMEOUT_SECONDS = 15.0
ROUND_SECONDS = 5.0  # after this, a round makes way for those of other webhooks


class Sender:
    """Sends the deliveries of all of a node's webhooks."""

    def __init__(self, team: Team, allowed: Callable[[], Sequence[str]]) -> None:
        """`allowed` gives the destinations that may be called though they are not public."""
        self._team = team
        self._allowed = allowed
        self._outbox = Outbox(team)

    def run_on(self, heartbeat: Heartbeat) -> None:
        signals = (EVENTS_ARRIVED, DUE, CANCELLED, STARTED)
        react = built_in(*signals, on=f"{TARGETS}*", name="meshnode.webhooks")(self._react)
        heartbeat.register(react, worker(ROUND)(self._send_round))

    def _react(self, beat: BuiltInBeat, impulse: Impulse) -> None:
        def advance(_: object) -> None:
            for id_ in ids:
                self._outbox.advance(id_, beat.now)

        if ids := [each for each in self._outbox.followed() if impulse.name in ("", each)]:
            beat.write("advance webhooks", ids, advance, events=0)

    def _send_round(self, node: object, operation: Operation) -> None:
        log, id_ = self._team.log, operation.target.removeprefix(TARGETS)
        book, deadline = Operations(log), time.monotonic() + ROUND_SECONDS
        for delivery in self._outbox.due(id_):
            if (hook := self._outbox.hooks.find(id_)) and book.is_open(delivery.id):
                attempt = self._attempt(hook, delivery)
                self._outbox.record(hook, delivery, attempt)
                if attempt.retry_after or time.monotonic() > deadline:
                    break
        with log.database.writing():
            if book.is_open(operation.id):
                book.close(operation.id)
            self._outbox.advance(id_, log.clock())

    def _attempt(self, hook: Webhook, delivery: Delivery) -> Attempt:
        """Posts a delivery. It reads the event anew, so what was purged meanwhile is not sent."""
        import trio

        try:
            event = events.shown(self._team, activity.find(self._team, delivery.event_id)).to_json()
            body = json.dumps(event, separators=(",", ":")).encode()
            seconds = self._team.log.clock() // times.SECOND
            headers = self._outbox.hooks.signed_headers(hook.id, delivery.message_id, seconds, body)
            return trio.run(_post, hook.url, headers, body, self._allowed())
        except StorageError:
            raise
        except NotFoundError:
            return Attempt("the event expired, or left the log on joining a mesh", is_final=True)
        except Exception as error:  # or the round would end, and no timer would start another
            return Attempt(str(error) if isinstance(error, MeshnodeError) else explain(error))


async def _post(url: str, headers: dict[str, str], body: bytes, allowed: Sequence[str]) -> Attempt:
    """Posts a body to a URL, and never reads the body of the reply."""
    import trio

    from meshnode.tools import egress
    from meshnode.tools.clients.replies import retry_after
    from meshnode.tools.failures import ToolError

    headers = headers | {"content-type": "application/json"}
    with trio.move_on_after(TIMEOUT_SECONDS):
        try:
            reply = await egress.begin("POST", url, headers=headers, content=body, allowed=allowed)
        except ToolError as error:
            return Attempt(str(error), is_final=not error.is_transient)
        await reply.aclose()
        if 200 <= reply.status < 300:
            return Attempt()
        pause = retry_after(egress.Response(reply.status, reply.headers, b""))
        return Attempt(f"the URL answered {reply.status}", reply.status, pause)
    return Attempt(f"the URL did not answer within {TIMEOUT_SECONDS:g} s")
