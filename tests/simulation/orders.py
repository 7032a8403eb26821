"""The workflow that hosts run, and what must hold of its instances.

An order is charged, waits for its review, and is shipped if approved or refunded at the deadline.
"""

import json
from collections import defaultdict
from datetime import timedelta
from itertools import count
from typing import NamedTuple

from meshnode.workflows import DONE, Workflow, step, wait
from meshnode.workflows.on_node import COLLECTION
from tests.simulation.ledger import require
from tests.simulation.writes import secret

DEADLINE_SECONDS = 1.0
FIRST_RESULT = 1000  # the number of a secret, above those of all writes


class Ending(NamedTuple):
    """One step's end, as the log has it."""

    order: str
    step: str
    event: str
    at: int


def define(on_run):
    """Returns the workflow. Each run of a step calls `on_run`, and gives a secret of its own."""
    numbers = count(FIRST_RESULT)

    def working(name):
        def work(run):
            on_run(run.value, name)
            return secret(next(numbers))

        return step(name=name)(work)

    charge, ship, refund = map(working, ("charge", "ship", "refund"))
    review = wait("review", "approved", timeout=timedelta(seconds=DEADLINE_SECONDS))
    return Workflow(
        "order",
        start=charge,
        transitions={
            charge: {"done": review},
            review: {"approved": ship, "timeout": refund},
            ship: {"done": DONE},
            refund: {"done": DONE},
        },
    )


def _fields(subject, payload, prefix):
    """Yields the order and the value of each such field that an event writes."""
    if payload and subject.startswith(COLLECTION):
        for name, operation in json.loads(payload)["fields"].items():
            if name.startswith(prefix) and "value" in operation:
                yield subject.split("/")[1], operation["value"]


def endings_in(subject, payload):
    return [
        Ending(order, entry["step"], entry["event"], entry["at"])
        for order, entries in _fields(subject, payload, "lane.")
        for entry in entries
        if entry["kind"] == "finished"
    ]


def ruled_out_by(host):
    """The steps that its log shows as finished, and the deadlines that an approval has met."""
    ruled_out = set()
    for row in host.query("SELECT subject, payload FROM events"):
        ruled_out |= {(ending.order, ending.step) for ending in endings_in(*row)}
        ruled_out |= {(order, "timeout") for order, _ in _fields(*row, "request.")}
    return ruled_out


class Completions:
    """Remembers each completed instance that a host has shown, and checks that it stays so."""

    def __init__(self, ledger):
        self._ledger = ledger
        self._shown = defaultdict(dict)  # by host and order

    def forget(self, host):
        self._shown.pop(host, None)

    def look_at(self, host):
        now = {each.value: each for each in host.node.workflows.list()}
        for order, before in self._shown[host].items():
            after = now.get(order)
            is_completed = after and after.status == "completed"
            require(is_completed, f"{host.name} no longer shows a completed instance as that")
            if not _gave_way(before, after):
                self._compare(host, before, after)
        if not _awaits_a_payload(host, self._ledger):
            self._shown[host] = {
                order: each for order, each in now.items() if each.status == "completed"
            }

    def _compare(self, host, before, after):
        complaint = f"{host.name} has changed a completed instance"
        require(_outline(before.history) == _outline(after.history), complaint)
        ledger = self._ledger
        purged = {ledger.secrets.get(each, b"").decode() for each in ledger.purge_targets}
        for name, result in before.context.steps.items():
            allowed = (result, None) if result in purged else (result,)
            require(after.context.steps.get(name) in allowed, complaint)


def _gave_way(before, after):
    """Whether a second history completed earlier, and the one that was shown is still in sight."""
    visible = _outline([*after.history, *(entry for _, entry in after.superseded)])
    is_earlier = after.history[-1].at < before.history[-1].at
    return after.ran_twice_on and is_earlier and set(_outline(before.history)) <= set(visible)


def _outline(entries):
    return [(entry.kind, entry.step, entry.event, entry.at) for entry in entries]


def _awaits_a_payload(host, ledger):
    """Whether an edit came erased, and neither its twin nor its payload has followed yet."""
    query = "SELECT id, payload FROM events WHERE subject GLOB ?"
    payloads = dict(host.query(query, f"{COLLECTION}*"))
    intact = {event for event, payload in payloads.items() if payload is not None}
    return bool(ledger.lacking_twins(payloads.keys(), intact))


def check(node, members, owed, ledger):
    """Each step that ended is in sight, and an instance whose owner is a member has not stalled."""
    instances = node.workflows.list()
    shown = {
        Ending(each.value, entry.step, entry.event, entry.at)
        for each in instances
        for entry in (*each.history, *(entry for _, entry in each.superseded))
        if entry.kind == "finished"
    }
    written = [ledger.written[event] for event in owed]
    ended = {ending for each in written for ending in endings_in(each.subject, each.payload)}
    require(ended <= shown, "a step that ended is in no timeline")
    require(shown <= ended, "a timeline has a step that never ended")
    for each in instances:
        owners = [host for host in members if f"n{host.identity}" == each.owner]
        is_copied = any(host.identity in ledger.copied for host in owners)
        require(is_copied or not owners or not each.ran_twice_on, "an instance forked by itself")
        if owners and each.status != "completed":
            now = max(host.clock() for host in owners)
            is_early = each.status == "waiting" and each.steps["review"].until > now
            require(is_early, f"an instance is {each.status} for good")
