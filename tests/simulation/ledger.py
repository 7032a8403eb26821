"""What was written and which disk has held it, kept outside the nodes and checked at each step."""

from collections import defaultdict
from dataclasses import dataclass

from meshnode.log.events import PURGE
from tests.simulation.network import ViolationError

ACCOUNTS = "accounts"  # transactions move amounts between these records, so they sum to zero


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


class Ledger:
    def __init__(self, hosts):
        self.written = {}  # by event id
        self.held = defaultdict(set)  # by host: every event id that its disk has had
        self.increments = {}  # by event id: what it adds to the tally
        self.secrets = {}  # by event id: text that no other event has
        self.purge_targets = set()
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
                if kind == PURGE:
                    self.purge_targets.add(bytes.fromhex(subject))
            written = self.written.get(event)
            require(written, f"{host.name} holds an invented event")
            require(written.owner in (None, host.identity), f"{host.name} has a private event")
            require(written.siblings <= self.held[host], f"{host.name} has part of a transaction")
        if any(row[3].startswith(ACCOUNTS) for row in rows):
            self.check_balance(host)
        return new

    def check_balance(self, host):
        total = sum(record.fields["balance"] for record in host.node.records.list(ACCOUNTS))
        require(total == 0, f"{host.name} shows part of a transaction")
