"""The rules by which presence spreads, on clocks that move only when told to."""

import itertools
from dataclasses import replace

import pytest

from meshnode.base.times import DAY, HOUR, MINUTE, SECOND
from meshnode.mesh import peer_pb2, presence_report
from meshnode.mesh.rpc.switchboard import MAX_QUEUED_FRAMES, Stream, Switchboard
from meshnode.mesh.sync import frames
from meshnode.mesh.sync.gossip import Gossip, Peer
from meshnode.mesh.sync.handshake import Connection
from meshnode.mesh.sync.link import MAX_UNREAD_REPORTS
from meshnode.mesh.sync.machine import Machine
from meshnode.mesh.sync_point import SHORT_ID_BYTES
from meshnode.presence.edits import LIFETIME, MAX_EDITS
from meshnode.team.keys import Keys, node_id
from tests.support.presence import edit
from tests.support.wires import Wires

MESH = b"m" * 32


class Member:
    def __init__(self, name):
        self.keys = Keys(name.encode)
        self.id = node_id(self.keys.public_key)
        self.gossip = Gossip(self.keys, MESH)
        self.now = 20_000 * DAY
        self.own = []
        self.links = {}  # the member at the far end, by number
        self.inbox = {}  # reports, by link

    def edits(self, file, **fields):
        self.own = [edit(file, self.now, **fields), *self.own]

    def current(self):
        return [each for each in self.own if each.at >= self.now - LIFETIME]

    def sees(self):
        """The age of each edit that it would show."""
        edits = itertools.chain(*self.gossip.edits.values())
        return {e.file: self.now - e.at for e in edits if -MINUTE <= self.now - e.at <= LIFETIME}


class Mesh:
    """Members named by letters, with streams as in "ab bc"."""

    def __init__(self, streams):
        self.members = {name: Member(name) for name in sorted(set(streams) - {" "})}
        self.roster = {each.id: each.keys.public_key for each in self}
        self._numbers = itertools.count()
        for one, other in streams.split():
            self.connect(self.members[one], self.members[other])

    def __iter__(self):
        return iter(self.members.values())

    def connect(self, one, other):
        number = next(self._numbers)
        one.links[number], other.links[number] = other, one

    def cut(self, one, other):
        for number in one.links.keys() & other.links.keys():
            del one.links[number], other.links[number]

    def restart(self, member):
        member.gossip = Gossip(member.keys, MESH)
        for peer in list(member.links.values()):
            self.cut(member, peer)
            self.connect(member, peer)

    def wait(self, duration):
        for member in self:
            member.now += duration

    def inject(self, sender, receiver, *reports):
        (number,) = sender.links.keys() & receiver.links.keys()
        receiver.inbox[number] = reports
        self.flow()

    def flow(self):
        """Runs until all are silent, and returns the reports that were sent."""
        sent = []
        for _ in range(20):
            round_sent = [report for member in self for report in self._turn(member)]
            if not round_sent:
                return sent
            sent += round_sent
        raise AssertionError("the members never fall silent")

    def _turn(self, member):
        peers = []
        for number, far in member.links.items():
            others = {each.id[:SHORT_ID_BYTES] for each in far.links.values() if each is not member}
            peers.append(Peer(number, far.id, frozenset(others), member.inbox.pop(number, ())))
        member.gossip.hear(peers, self.roster, member.now)
        if member.gossip.is_outdated(member.current(), member.now):
            member.gossip.report(member.current(), member.now)
        for number, reports in member.gossip.due(member.now).items():
            _, frame = frames.decode(frames.encode(0, frames.Presence(reports)))
            member.links[number].inbox.setdefault(number, []).extend(frame.reports)
            member.gossip.sent(number, reports)
            yield from reports


def test_in_a_full_mesh_a_report_goes_once_to_each_peer():
    a, *others = mesh = Mesh(" ".join(map("".join, itertools.combinations("abcdef", 2))))
    a.edits("x.py")
    assert len(mesh.flow()) == len(others)
    assert all(each.sees() == {"x.py": 0} for each in others)


def test_an_idle_mesh_sends_nothing_even_as_edits_expire():
    a, b = mesh = Mesh("ab")
    assert not mesh.flow()
    a.edits("x.py")
    mesh.flow()
    mesh.wait(LIFETIME + 1)
    assert (mesh.flow(), b.sees()) == ([], {})


def test_an_edit_keeps_its_age_over_hops_with_wrong_clocks_and_a_late_stream():
    a, b, c, d = mesh = Mesh("ab bc cd")
    for member, error in ((a, 400 * DAY), (b, -HOUR), (d, -400 * DAY)):
        member.now += error
    mesh.cut(c, d)
    a.edits("x.py")
    mesh.wait(MINUTE)
    mesh.flow()
    mesh.wait(2 * MINUTE)
    mesh.connect(c, d)
    mesh.flow()
    assert b.sees() == d.sees() == {"x.py": 3 * MINUTE}


def test_a_hub_passes_on_more_reports_than_a_frame_holds():
    *spokes, hub = mesh = Mesh(" ".join(f"{name}z" for name in "abcdefghij"))
    for number, spoke in enumerate(spokes):
        spoke.edits(f"{number}.py")
    mesh.flow()
    assert [len(each.sees()) for each in (hub, *spokes)] == [10] + [9] * 10


def test_a_peer_that_loses_the_author_gets_from_another_what_it_missed():
    a, b, c = mesh = Mesh("ab ac bc")
    a.edits("x.py")
    list(mesh._turn(a))
    c.inbox.clear()
    mesh.flow()
    assert b.sees()
    assert not c.sees()
    mesh.cut(a, c)
    mesh.flow()
    assert c.sees()


@pytest.mark.parametrize("files", [[], ["new.py"]])
def test_an_author_that_restarts_with_its_clock_set_back_still_has_the_last_word(files):
    a, hub, c = mesh = Mesh("ab bc")
    a.edits("old.py")
    mesh.flow()
    mesh.restart(a)
    mesh.restart(hub)
    a.now, a.own = a.now - DAY, []
    for file in files:
        a.edits(file)
    mesh.flow()
    assert list(hub.sees()) == list(c.sees()) == files


def test_a_replay_neither_renews_an_edit_nor_brings_one_back():
    a, b, c = mesh = Mesh("ab bc")
    a.edits("x.py")
    first = mesh.flow()[0]
    mesh.wait(10 * MINUTE)
    mesh.inject(b, c, first)
    assert c.sees() == {"x.py": 10 * MINUTE}
    a.own = []
    mesh.flow()
    mesh.wait(HOUR)
    mesh.inject(b, c, first)
    assert not c.sees()


def test_a_report_that_waited_in_a_stream_over_a_sleep_is_no_ghost():
    a, b = mesh = Mesh("ab")
    mesh.flow()
    a.edits("x.py")
    list(mesh._turn(a))
    mesh.wait(HOUR)
    b.gossip.was_away(HOUR, b.now)
    mesh.flow()
    assert b.gossip.edits
    assert not b.sees()


def test_setting_the_receivers_clock_either_way_hides_no_edit():
    a, b, c = mesh = Mesh("ab bc")
    a.edits("x.py")
    mesh.flow()
    mesh.wait(MINUTE)
    c.now -= DAY
    c.gossip.clock_was_set_back(DAY)
    assert c.sees() == {"x.py": MINUTE}

    c.now += HOUR
    c.gossip.was_away(HOUR, c.now)
    mesh.cut(b, c)  # as the daemon does after what looks like a sleep
    mesh.connect(b, c)
    mesh.flow()
    assert c.sees() == {"x.py": MINUTE}


def test_a_forged_altered_or_foreign_report_is_neither_shown_nor_relayed():
    a, b, c, d = mesh = Mesh("ab bc cd")
    edits = [edit("x.py", a.now)]
    genuine = presence_report.sign(a.keys, MESH, 1, edits, a.now)
    for bad in (
        replace(presence_report.sign(b.keys, MESH, 1, edits, a.now), node=a.id),
        replace(genuine, version=2),
        replace(genuine, body=genuine.body.replace(b"x.py", b"y.py")),
        presence_report.sign(a.keys, b"n" * 32, 1, edits, a.now),
    ):
        mesh.inject(b, c, bad)
        assert not c.gossip.edits
        assert not d.gossip.edits
    mesh.inject(b, c, genuine)
    assert c.sees()


def test_a_report_waits_for_its_authors_admission_and_goes_at_its_revocation():
    a, b = mesh = Mesh("ab")
    key = mesh.roster.pop(a.id)
    a.edits("x.py")
    mesh.flow()
    assert not b.sees()
    mesh.wait(MINUTE)
    mesh.roster[a.id] = key
    mesh.flow()
    assert b.sees() == {"x.py": MINUTE}
    del mesh.roster[a.id]
    a.edits("y.py")
    mesh.flow()
    assert not b.gossip.edits


def signed(member, *packed, at):
    body = peer_pb2.ReportBody(signed_at=at, edits=packed).SerializeToString()
    report = presence_report.Report(member.id, 1, body)
    return replace(report, signature=member.keys.sign(report.signed_bytes(MESH)))


@pytest.mark.parametrize(
    "fields",
    [
        {"file": "../x.py"},
        {"file": "/etc/x"},
        {"file": ".git/config"},
        {"file": ""},
        {"file": "x" * 1025},
        {"file": "x\n.py"},
        {"agent": "\x1b[2J"},
        {"branch": "b" * 201},
        {"conversation": "\u202e"},
        {"symbols": ["a\u2028b"]},
        {"symbols": list("abcd")},
        {"at": -(2**63)},
    ],
)
def test_a_malformed_edit_is_left_out_and_the_rest_are_kept(fields):
    a, b = mesh = Mesh("ab")
    bad = peer_pb2.Edit(**{"file": "bad.py", "at": 5} | fields).SerializeToString()
    good = peer_pb2.Edit(file="good.py", at=2**63 - 1).SerializeToString()
    mesh.inject(a, b, signed(a, bad, b"\xff", good, at=5))
    assert [(each.file, each.at) for each in b.gossip.edits[a.id]] == [("good.py", b.now)]


def test_a_report_is_bounded_and_has_nothing_local():
    a, b = mesh = Mesh("ab")
    many = (peer_pb2.Edit(file=f"{n}.py").SerializeToString() for n in range(3 * MAX_EDITS))
    mesh.inject(a, b, signed(a, *many, at=0))
    assert len(b.sees()) == MAX_EDITS

    for number in range(MAX_EDITS):
        mesh.wait(SECOND)
        a.edits(f"{'x' * 1000}{number}", tree="/home/a/work")
    (report,) = mesh.flow()
    assert len(report.body) <= presence_report.MAX_BODY_BYTES
    assert b"/home" not in report.body
    assert sorted(b.sees().values()) == [n * SECOND for n in range(len(b.sees()))] != []
    full = frames.encode(2**63, frames.Presence([report] * frames.MAX_REPORTS))
    assert len(frames.decode(full)[1].reports) == frames.MAX_REPORTS
    large = frames.Presence([replace(report, body=report.body * 2)])
    assert not frames.decode(frames.encode(0, large))[1].reports


def test_a_flood_is_kept_within_bounds_unanswered_and_a_commit_follows_it(new_mesh):
    a, b = new_mesh("a", "b")
    wires = Wires()
    end = wires.connect(a, b)
    wires.run()
    wires.take_transcript()
    for number in range(1, 1001):
        ours = presence_report.Report(a._team.node, number, b"")
        flood = frames.Presence([ours, replace(ours, node=number.to_bytes(16))])
        wires.deliver(end.far, end.link.encode(flood))
    assert not wires.transcript
    unread = end.far.link.take_reports()
    assert (len(unread), unread[0].version) == (MAX_UNREAD_REPORTS, 1000)
    a.memory.learn("a note", subject="a.py")
    wires.flow()
    assert a.heads() == b.heads()


def test_reports_wait_for_a_peer_that_does_not_read_and_its_stream_stays_open(new_mesh):
    a, b = new_mesh("a", "b")
    board, peer, stream = Switchboard(a._team), Machine(b._team, bytes(16)), Stream("there")
    peer.open(Connection(a._team.node, True, bytes(32)), 0)
    report = presence_report.Report(a._team.node, 1, b"")

    def incoming():
        yield peer.take_outputs()[0].data
        ((link, *_),) = board.presence_peers()
        next(stream.outgoing())  # the Hello
        taken = [board.offer_presence({link: [report]}) for _ in range(2 * MAX_QUEUED_FRAMES)]
        assert taken == [[link]] + [[]] * (2 * MAX_QUEUED_FRAMES - 1)

    ending = board.carry(Connection(b._team.node, False, bytes(32)), stream, incoming())
    assert ending.reason == "the peer hung up"
