import random
import shutil

import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.log import codec, entries, history, signatures, stamps
from meshnode.log.commits import InvalidCommitError
from meshnode.log.events import bound_to, new_event
from meshnode.team.keys import Keys
from tests.log.samples import chain, everything, next_commit, note, payload_of, rows, send
from tests.support.nodes import commits_of, deliver, exchange

STRANGER = Keys(lambda: bytes(32))


class Impostor:
    def __init__(self, node):
        self.public_key = node._log.signer.public_key
        self.sign = STRANGER.sign


def bad_commits(a, b, good):
    """Commits that follow `good`, each with the reason for which it is refused."""

    def made(events=(), **claims):
        return next_commit(a, [note("bad"), *events], after=good, **claims).signed

    fine = made()
    first = {"previous": b"", "sequence": 0, "heads": [good.id]}
    ours, theirs = (note("x", subject=bound_to(each._log.signer.public_key)) for each in (a, b))
    return [
        ("forged", made(signer=Impostor(a))),
        ("forged", fine._replace(signature=good.signed.signature)),
        ("another mesh", made(mesh=bytes(range(32)))),
        ("starts another mesh", codec.sign(STRANGER, b"", [note("x")], at=1).signed),
        ("not a member", made(signer=STRANGER, **first)),
        ("truncated", fine._replace(body=fine.body[:-3])),
        ("truncated", fine._replace(signature=fine.signature[:-1])),
        ("1 events and 0 payloads", fine._replace(payloads=())),
        ("does not match its digest", fine._replace(payloads=(b"{}",))),
        ("exceeds", made(new_event("k", n, bytes(1 << 20)) for n in range(4))),
        ("exceeds", made(note(n) for n in range(4096))),
        ("not distinct ids", made(heads=[b"short"])),
        ("years 1 to 9999", made(at=times.LATEST + 1)),
        ("depth", made(depth=2**64 - 1)),
        ("sequence number", made(sequence=2**64 - 1)),
        ("chain of another author", made(signer=b._log.signer)),
        ("another author's event", made([theirs])),
        ("must stay", made([ours._replace(payload=None)])),
    ]


def test_a_bad_commit_is_refused_and_nothing_of_its_batch_is_stored(new_mesh):
    a, b = new_mesh("a", "b")
    good, before = next_commit(a, [note("good")]), everything(b)
    for reason, signed in bad_commits(a, b, good):
        with pytest.raises(InvalidCommitError, match=reason):
            send(b, good.signed, signed)
        assert everything(b) == before, reason
    assert len(send(b, good.signed).stored) == 1
    assert b.verify().ok


def test_a_batch_of_too_many_commits_is_refused(node):
    with pytest.raises(InvalidCommitError, match="more than 4,096"):
        send(node, *[next_commit(node, []).signed] * 4097)


def test_no_changed_or_cut_byte_of_a_batch_passes_as_another_commit(node):
    commits = chain(node, 3)
    data, mesh = codec.pack(commit.signed for commit in commits), node._log.mesh
    refused = 0
    for index in range(len(data)):
        for damaged in (data[:index], data[:index] + bytes([data[index] ^ 1]) + data[index + 1 :]):
            try:
                assert all(commit in commits for commit in codec.unpack(damaged, mesh))
            except InvalidCommitError:
                refused += 1
    assert refused > 1.9 * len(data)


def test_one_signature_is_checked_for_each_author_and_branch(new_mesh, monkeypatch):
    a, b = new_mesh("a", "b")
    b._log.append([note("first")])
    branches = [chain(a, 20, "left"), chain(a, 20, "right"), chain(b, 20)]
    checked, check = [], signatures.is_signed_by
    monkeypatch.setattr(signatures, "is_signed_by", lambda *s: checked.append(s[1]) or check(*s))
    signatures.authenticate([commit for branch in branches for commit in branch], a._log.mesh)
    assert checked == [branch[-1].signed.signature for branch in branches]


def test_a_forgery_is_caught_at_any_place_in_a_chain(node):
    commits = chain(node, 4)
    for index in range(1, 4):
        forged = next_commit(node, [note("x")], after=commits[index - 1], signer=Impostor(node))
        with pytest.raises(InvalidCommitError, match="forged"):
            signatures.authenticate(
                [*commits[:index], forged, *commits[index + 1 :]], node._log.mesh
            )


def test_a_member_cannot_vouch_for_a_forgery_in_another_name(new_mesh):
    a, b = new_mesh("a", "b")
    forged = next_commit(a, [note("x")], signer=Impostor(a))
    with pytest.raises(InvalidCommitError, match="forged"):
        signatures.authenticate([forged, next_commit(b, [], after=forged)], a._log.mesh)


def test_repeats_write_nothing(new_mesh):
    a, b = new_mesh("a", "b")
    assert a._log.append([note("x"), note("x")]) == 1
    assert len(b._log.receive(commits_of(a) * 2).stored) == 1
    changes = rows(b, "SELECT total_changes()")
    assert not b._log.receive(commits_of(a)).stored
    assert b._log.append([note("x")]) == 0
    assert rows(b, "SELECT total_changes()") == changes


def test_an_event_that_two_nodes_wrote_is_stored_once_and_credited_alike(new_mesh):
    nodes = new_mesh("a", "b")
    for node in nodes:
        node._log.append([note("x")])
    exchange(*nodes)
    authors = set()
    for node in nodes:
        ((position,),) = rows(node, "SELECT position FROM events WHERE kind = 'test.note'")
        with node._log.reading() as db:
            authors.add(entries.carriers(db, [position])[position][1])
        assert node.verify().ok
    assert len(authors) == 1


def test_a_copied_folder_forks_and_both_branches_survive(new_mesh, tmp_path, clock):
    a, b = new_mesh("a", "b")
    with Node.open(shutil.copytree(a.path, tmp_path / "copy"), clock=clock) as copy:
        a._log.append([note("original")])
        copy._log.append([note("copy 1")])
        copy._log.append([note("copy 2")])
        for node in (a, copy, a):
            exchange(node, b)
        assert len(b.heads()) == 2
        a._log.append([note("merged")])
        for node in (a, copy):
            exchange(node, b)
        for node in (a, b, copy):
            assert all(payload_of(node, note(text)) for text in ("original", "copy 1", "copy 2"))
            assert len(node.heads()) == 1
            assert node.verify().ok
            with node._log.reading() as db:
                assert list(history.forks(db)) == [a._log.signer.public_key]


def test_what_lies_beyond_a_frontier_is_all_but_its_ancestors(new_mesh):
    nodes, chance = new_mesh("a", "b", "c"), random.Random(1)
    for number in range(40):
        chance.choice(nodes)._log.append([note(number)])
        deliver(*chance.sample(nodes, 2))
    ancestors = {}
    for position, commit in enumerate(commits_of(nodes[0]), 1):
        ancestors[commit.id] = {position}.union(*(ancestors[each] for each in commit.parents))
    with nodes[0]._log.reading() as db:
        assert not history.forks(db)
        for _ in range(200):
            frontier = chance.sample(list(ancestors.values()), chance.randrange(4))
            expected = set(range(1, len(ancestors) + 1)).difference(*frontier)
            assert list(history.beyond(db, [max(each) for each in frontier])) == sorted(expected)


def test_the_times_of_many_commits_are_read_without_protobuf(new_mesh):
    one, other = new_mesh("a", "b")
    for number in range(150):
        for node in (one, other)[: 1 + (number % 50 == 0)]:
            node._log.append([new_event("some.kind", number, node.name.encode())])
        if number % 50 == 0:
            exchange(one, other)
    with one._log.reading() as db:
        many = stamps.of_commits(db, 0, 1000)
        assert [stamps.of_commits(db, at - 1, at)[at] for at in many] == list(many.values())
    assert [each.at for each in many.values()] == [each.at for each in commits_of(one)]
