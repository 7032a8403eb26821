"""What was written and which disk has held it, kept outside the nodes and checked at each step."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass

from meshnode.log.events import PURGE
from tests.simulation.network import ViolationError

ACCOUNTS = "accounts"  # transactions move amounts between these records, so they sum to zero
SECRET = re.compile(rb"secret\d+x")


def require(condition, complaint):
    if not condition:
        raise ViolationError(complaint)


@dataclass(frozen=True)
class Written:
    kind: str
    subject: str
    payload: bytes
    owner: int | None  # the identity that a private event belongs to
    siblings: frozenset  # the ids of all events of its write

    @property
    def is_purge(self):
        return self.kind == PURGE

    @property
    def twin_of(self):
        """The id of the purged edit that it stands in for, or no bytes."""
        is_twin = b'"twin_of":' in (self.payload or b"")
        return bytes.fromhex(json.loads(self.payload)["twin_of"]) if is_twin else b""


class Ledger:
    def __init__(self, hosts):
        self.written = {}  # by event id
        self.held = defaultdict(set)  # by host: every event id that its disk has had
        self.increments = {}  # by event id: what it adds to the tally
        self.secrets = {}  # by event id: text that no other event has
        self.edits = {}  # of the journal, by event id
        self.purge_targets = set()
        self.damaged = set()  # the ids of events whose payload some disk has garbled
        self.on_arrival = lambda host, events: None
        self.accused = set()  # identities that some admin has revoked, heard or not
        self.copied = set()  # identities that were restored or cloned
        self.sponsors = {}  # by identity: who let it in
        self._positions = defaultdict(int)
        for host in hosts:
            self.watch(host, is_author=True)

    def rescan(self, host):
        """The host has another disk now, and answers only for what is on that."""
        self.held[host], self._positions[host] = set(), 0
        self.watch(host)

    def watch(self, host, *, is_author=False):
        """Returns the ids of the events that are new on the host's disk."""
        rows = host.query(
            "SELECT position, id, kind, subject, payload, local FROM events WHERE position > ?",
            self._positions[host],
        )
        new = [row[1] for row in rows]
        self.held[host].update(new)
        for position, event, kind, subject, payload, local in rows:
            self._positions[host] = position
            # A node also writes a twin on receiving a purge that lacks one.
            is_twin = b'"twin_of":' in (payload or b"")
            if (is_author or is_twin) and event not in self.written:
                owner = host.identity if local else None
                siblings = frozenset(new if subject.startswith(ACCOUNTS) else ())
                self.written[event] = Written(kind, subject, payload, owner, siblings)
                if found := SECRET.search(payload or b""):
                    self.secrets[event] = found[0]
                if kind == PURGE:
                    self.purge_targets.add(bytes.fromhex(subject))
            written = self.written.get(event)
            require(written, f"{host.name} holds an invented event")
            require(written.owner in (None, host.identity), f"{host.name} has a private event")
            require(written.siblings <= self.held[host], f"{host.name} has part of a transaction")
        if any(row[3].startswith(ACCOUNTS) for row in rows):
            self.check_balance(host)
        self.on_arrival(host, [self.written[event] for event in new])
        return new

    def purged_among(self, events):
        """Returns the ids that the purges among these events name."""
        written = (self.written[event] for event in events)
        return {bytes.fromhex(each.subject) for each in written if each.is_purge}

    def lacking_twins(self, events, intact):
        """Returns those of `events` that have no payload, and no twin to stand in."""
        replaced = {self.written[event].twin_of for event in intact}
        erased = events - intact - replaced
        return {event for event in erased if self.written[event].twin_of not in replaced - {b""}}

    def check_balance(self, host):
        total = sum(record.fields["balance"] for record in host.node.records.list(ACCOUNTS))
        require(total == 0, f"{host.name} shows part of a transaction")
