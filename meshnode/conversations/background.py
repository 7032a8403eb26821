"""The workers for what follows a turn. The daemon always loads this, and the rest when needed."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from meshnode.conversations.model import COMPRESS, ENRICH, INGEST, INTROSPECT, VERBS
from meshnode.errors import NotFoundError
from meshnode.heartbeat import Operation
from meshnode.heartbeat.enzymes import Worker
from meshnode.heartbeat.workers import Workers
from meshnode.team.users import Trace, tracing
from meshnode.tools.runner import Runner

_MAX_ROUNDS = 100_000


def workers(runner: Runner) -> dict[str, Worker]:
    """The worker of each verb. Each has one thread, so that no two summarise the same turns."""

    def work(node: object, operation: Operation) -> object:
        from meshnode.conversations import compression, enrichment, ingestion
        from meshnode.conversations.context import Desk

        given = operation.payload
        task = {
            INGEST: ingestion.ingest,
            COMPRESS: compression.compress,
            ENRICH: enrichment.enrich,
            INTROSPECT: enrichment.introspect,
        }[operation.verb]
        desk = Desk(runner, given.get("user") or given["for"])
        with tracing(Trace(given["requestId"], given["correlationId"])):
            return task(desk, operation.target.rpartition("/")[2], given)

    return {verb: Worker(verb, work, 1) for verb in VERBS}


def work_here(runner: Runner) -> None:
    """Works through the open operations and their runs in this process, unless a daemon runs."""
    declared = workers(runner)
    pool = Workers(runner.site.team.log, None, lambda: declared)
    for _ in range(_MAX_ROUNDS):
        with runner.site.standing_in("conversations", waits=True) as is_ours:
            if not (is_ours and pool.work_through() | runner.work_here()):
                return


def run_ended(runner: Runner, user: str, origin: Mapping[str, str], run: Mapping[str, Any]) -> None:
    """Passes a finished run's result to its conversation, if it was started for one."""
    if "conversation" in origin:
        from meshnode.conversations import ingestion
        from meshnode.conversations.context import Desk

        with suppress(NotFoundError):  # the conversation has been purged; the run still ends
            ingestion.take_result(Desk(runner, user), origin, run)
