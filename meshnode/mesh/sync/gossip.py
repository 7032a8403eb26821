"""Spreads presence. Reports go in, and come out for the peers that need them. It has no sockets, no
threads and no storage. `mesh/presence_report.py` says what a report is.

1. A node holds each current member's report of the highest version. It keeps an expired one too,
   so that a replay cannot bring an earlier one back.
2. A new stream gets every report that has not expired. After that a peer gets each new one, unless
   it is connected to its author or to the node that we have it from, and for as long as it is.
3. A peer that sent a lower version than ours gets ours in any case.
4. A node that meets its own report with a higher version than it knows, as after a restart with its
   clock set back, signs a higher one still. So no clock has to be right.
5. A second copy of a report changes its age only if it comes from the author, or if our clock has
   leapt ahead since the first.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

from meshnode.base.times import SECOND
from meshnode.mesh import presence_report
from meshnode.mesh.presence_report import Report
from meshnode.mesh.sync.frames import MAX_REPORTS
from meshnode.mesh.sync_point import SHORT_ID_BYTES
from meshnode.presence.edits import LIFETIME, Edit
from meshnode.team.keys import Keys, node_id

MAX_STRANGERS = 16  # reports from one peer that wait for their author's admission

_JITTER = SECOND  # a smaller change in a clock's offset moves no date
_DRAINING = 3 * SECOND
_LONG_AGO = 2 * LIFETIME


class Peer(NamedTuple):
    """The far end of a lasting stream, and the reports that have come from it since last time."""

    link: int
    node: bytes
    neighbours: frozenset[bytes]  # short ids of its other peers
    reports: Sequence[Report] = ()


@dataclass(slots=True)
class _Held:
    """A report, and what this node makes of it."""

    report: Report
    signed_at: int  # by our clock
    source: int | None  # the link that it came by; None for our own
    is_date_in_doubt: bool = False  # our clock has leapt ahead since it was sent
    skew: int = 0  # the author's clock minus ours
    edits: dict[bytes, Edit | None] = field(default_factory=dict)  # by their packed form


@dataclass(slots=True)
class _Exchange:
    """What has passed on one stream. The keys are the node ids of the reports' authors."""

    peer: Peer
    owed: set[bytes]  # those that we held when it opened, and have not sent
    versions: dict[bytes, int] = field(default_factory=dict)  # the last that went either way
    offered: set[bytes] = field(default_factory=set)  # those whose last came from the peer
    strangers: dict[bytes, _Held] = field(default_factory=dict)  # not members, as far as we know
    away: int = 0  # how long this process last slept with the stream open
    away_until: int = 0  # what comes before then may be that much older than it says


class Gossip:
    """One node's part in spreading presence. `now` is by the node's clock, in microseconds."""

    def __init__(self, keys: Keys, mesh: bytes) -> None:
        self.edits: dict[bytes, frozenset[Edit]] = {}  # of the other members, dated by our clock
        self._keys = keys
        self._mesh = mesh
        self._node = node_id(keys.public_key)
        self._held: dict[bytes, _Held] = {}
        self._exchanges: dict[int, _Exchange] = {}
        self._reported: Sequence[Edit] = ()  # in our last report
        self._version = 0  # the highest that our key is known to have signed
        self.must_report = False  # peers hold a report of ours that we did not know of

    @property
    def has_heard(self) -> bool:
        """Whether it holds a report of another node, and so needs to know who the members are."""
        return bool(self.edits) or any(each.strangers for each in self._exchanges.values())

    def is_outdated(self, edits: Sequence[Edit], now: int) -> bool:
        """Returns whether peers lack news of our own `edits`. That one has expired is no news."""
        unexpired = [each for each in self._reported if each.at >= now - LIFETIME]
        return self.must_report or list(edits) != unexpired

    def report(self, edits: Sequence[Edit], now: int) -> None:
        """Signs a report of our own edits, which come newest first."""
        self._version = max(now, self._version + 1)
        report = presence_report.sign(self._keys, self._mesh, self._version, edits, now)
        self._held[self._node] = _Held(report, now, None)
        self._reported, self.must_report = edits, False

    def hear(self, peers: Sequence[Peer], members: Mapping[bytes, bytes], now: int) -> None:
        """Takes all our peers and their reports. `members` has the signing keys, by node id."""
        for node in self._held.keys() - members.keys() - {self._node}:
            del self._held[node], self.edits[node]
        self._exchanges = {
            each.link: self._exchanges.get(each.link) or _Exchange(each, set(self._held))
            for each in peers
        }
        for peer in peers:
            exchange = self._exchanges[peer.link]
            exchange.peer = peer
            if not (peer.reports or exchange.strangers):
                continue
            late = exchange.away if now < exchange.away_until else 0
            heard = exchange.strangers | {
                each.node: _Held(each, now - min(each.age, _LONG_AGO) - late, peer.link, bool(late))
                for each in peer.reports
            }
            strangers = (each for each in reversed(heard.items()) if each[0] not in members)
            exchange.strangers = dict(islice(strangers, MAX_STRANGERS))
            for node in heard.keys() & members.keys():
                exchange.versions[node] = heard[node].report.version
                exchange.offered.add(node)
                self._consider(heard[node], peer, members[node])

    def was_away(self, duration: int, now: int) -> None:
        """Takes note that the clock has leapt ahead, as it does over a sleep.

        What the open streams bring in the next moments may have waited in them all that time.
        """
        for held in self._held.values():
            held.is_date_in_doubt = True
        for exchange in self._exchanges.values():
            exchange.away, exchange.away_until = duration, now + _DRAINING

    def clock_was_set_back(self, by: int) -> None:
        for node, held in self._held.items():
            held.signed_at -= by
            if node != self._node:
                self._hold(held)
        for exchange in self._exchanges.values():
            exchange.away = 0

    def due(self, now: int) -> dict[int, list[Report]]:
        """Returns the reports for each link's next frame. Call `sent` for those that go out."""
        aged: dict[bytes, Report] = {}
        due: dict[int, list[Report]] = {}
        for link, exchange in self._exchanges.items():
            for node, held in self._held.items():
                is_news = exchange.versions.get(node, 0) < held.report.version
                if is_news and self._is_needed(held, exchange, now):
                    if node not in aged:
                        aged[node] = replace(held.report, age=max(0, now - held.signed_at))
                    due.setdefault(link, []).append(aged[node])
        for reports in due.values():  # the longest waiting first, so that no author starves
            reports.sort(key=lambda each: each.age, reverse=True)
        return {link: reports[:MAX_REPORTS] for link, reports in due.items()}

    def sent(self, link: int, reports: Iterable[Report]) -> None:
        exchange = self._exchanges[link]
        for report in reports:
            exchange.versions[report.node] = report.version
            exchange.offered.discard(report.node)
            exchange.owed.discard(report.node)

    def _is_needed(self, held: _Held, to: _Exchange, now: int) -> bool:
        author, neighbours = held.report.node, to.peer.neighbours
        if author in to.offered:
            return True
        if now - held.signed_at > LIFETIME:
            return False
        if author in to.owed or author in (self._node, to.peer.node):
            return True
        if author[:SHORT_ID_BYTES] in neighbours:
            return False
        source = None if held.source is None else self._exchanges.get(held.source)
        return source is None or source.peer.node[:SHORT_ID_BYTES] not in neighbours

    def _consider(self, heard: _Held, peer: Peer, key: bytes) -> None:
        report = heard.report
        if report.node == self._node:
            if report.version > self._version and report.is_signed_by(key, self._mesh):
                self._version = report.version
                has_edits = bool(presence_report.read_body(report.body)[1])
                self.must_report |= has_edits or bool(self._reported)
            return
        held = self._held.get(report.node)
        if held and report.version <= held.report.version:
            may_redate = held.is_date_in_doubt or peer.node == report.node
            if report.version < held.report.version or not may_redate:
                return
        if report.is_signed_by(key, self._mesh):
            self._hold(heard)

    def _hold(self, held: _Held) -> None:
        """Makes this its author's newest report. Only the edits that are new in it are unpacked."""
        node, earlier = held.report.node, self._held.get(held.report.node)
        their_time, packed = presence_report.read_body(held.report.body)
        skew, known = their_time - held.signed_at, {}
        if earlier and abs(skew - earlier.skew) < _JITTER:
            skew, known = earlier.skew, earlier.edits
        edits = {
            each: known.get(each) or presence_report.unpack(each, node, their_time, skew)
            for each in packed
        }
        self._held[node] = replace(held, skew=skew, edits=edits)
        self.edits[node] = frozenset(filter(None, edits.values()))
