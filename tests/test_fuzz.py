"""Damaged input is taken, or refused with one of our errors. FUZZ=20 runs twenty times as long."""

import base64
import json
import os
import random
import zlib
from collections import Counter
from contextlib import suppress

import pytest

from meshnode import InputError, MeshnodeError
from meshnode.base import times
from meshnode.log import codec
from meshnode.log.events import new_event
from meshnode.mesh.sync import frames
from meshnode.mesh.sync_point import SyncPoint
from meshnode.records import Add, Increment, Text, yrs_updates
from meshnode.records.yrs_text import Prose
from meshnode.team import renewal, tokens
from tests.log.samples import next_commit, note, send
from tests.support.mutations import mutate_bytes, mutate_value
from tests.support.nodes import commits_of, deliver
from tests.support.wires import Wires

pytestmark = pytest.mark.slow


def chances(cases):
    return map(random.Random, range(cases * int(os.environ.get("FUZZ", "1"))))


def is_taken(parse, *arguments):
    with suppress(MeshnodeError):
        parse(*arguments)
        return True
    return False


def test_damaged_tokens(node):
    token = node.network.invite(addresses=["server.example:7618"], ephemeral=True)
    content = zlib.decompress(tokens._from_digits(token.partition("_")[2]))
    outcomes = Counter()
    for chance in chances(400):
        is_taken(tokens.decode, mutate_bytes(chance, token.encode()).decode(errors="replace"))
        # With a good checksum, the damage reaches the fields.
        repacked = "meshnode1_" + tokens._to_digits(zlib.compress(mutate_bytes(chance, content)))
        outcomes[is_taken(lambda text: tokens.decode(text).credentials.key_pem, repacked)] += 1
    assert outcomes[True] > 20 < outcomes[False]


def test_damaged_frames_close_their_own_stream_at_most(new_mesh):
    a, b, bystander = new_mesh("a", "b", "bystander")
    b.memory.learn("so that b has a previous commit", subject="x.py")
    wires = Wires()
    calm = wires.connect(bystander, a)
    commit = next_commit(b, [note("long enough to be compressed " * 50)])
    samples = [
        frames.Commits(codec.pack([commit.signed]), 3),
        frames.Ack(1),
        frames.Announcement(SyncPoint(frozenset([commit.id])), frozenset([bytes(8)]), 1),
        frames.Want(b._log.heads()),
        frames.Goodbye("because", False),
    ]
    outcomes = Counter()
    for chance in chances(300):
        end = wires.connect(b, a)
        if chance.random() < 0.3:
            data = end.far.inbox.popleft()  # the Hello
        else:
            wires.flow()
            data = frames.encode(end.far.link.frames_received, chance.choice(samples))
        wires.deliver(end.far, mutate_bytes(chance, data))
        outcomes[end.far.closed is None] += 1
        wires.run(0.2)
        wires.cut(end)
        del wires.ends[2:]
    assert outcomes[True] > 20 < outcomes[False]
    assert calm.closed is None
    assert a.verify().ok
    assert a.verify().digest == bystander.verify().digest


def test_a_member_that_signs_damaged_commits_harms_no_log(new_mesh):
    a, b, c = new_mesh("a", "b", "c")
    b.memory.learn("so that b has a previous commit", subject="x.py")
    deliver(b, a)
    signed = next_commit(b, [note("one", subject="s", parents=[bytes(32)]), note("two")]).signed
    outcomes = Counter()
    for chance in chances(1500):
        body = mutate_bytes(chance, signed.body)
        signature = b._team.keys.sign(b"meshnode commit\0" + b._log.mesh + body)
        outcomes[is_taken(send, a, signed._replace(body=body, signature=signature))] += 1
    assert outcomes[True] > 20 < outcomes[False]
    deliver(a, c)
    assert a.verify().problems == ()
    assert a.verify().digest == c.verify().digest
    assert a.recent()


def test_damaged_edits_of_a_text_do_not_make_yrs_panic():
    first = Prose(seed=b"first")
    edits = [first.edit([(0, 0, "héllo 😀 world of words")])]
    edits.append(Prose(first.state, b"second").edit([(1, 3, "XX"), (8, 9, "yé")]))
    outcomes = Counter()
    for chance in chances(12_000):
        damaged = mutate_bytes(chance, base64.b64decode(chance.choice(edits)))
        update = base64.b64encode(damaged).decode()
        outcomes[taken := is_taken(yrs_updates.checked, update)] += 1
        if taken:
            text = Prose()
            for each in chance.sample([*edits, update], 3):
                text.apply(each)
            text = Prose(text.state, b"third")
            text.edit([(0, 0, "Still ")])
            assert str(text).startswith("Still ")
    assert outcomes[True] > 20 < outcomes[False]


def test_damaged_payloads_are_skipped_alike_and_break_no_read(new_mesh, clock):
    a, b = new_mesh("a", "b")
    a.memory.learn("A note", subject="x.py", relation="breaks", target="t", confidence=0.5)
    commit = {"message": "m", "files": ["x.py", "y.py"], "renames": {"w.py": "y.py"}}
    run = {"task": "t", "files": ["x.py"]}
    a.memory.ingest(
        [{"type": "vcs.commit", "data": commit}, {"type": "ci.run.passed", "data": run}]
    )
    for mark in (a.memory.pin, a.memory.weaken, a.memory.forget):
        mark("x.py")
    for text in ("some words", "some more words"):
        a.records.put("c", "k", {"v": [1], "n": Increment(), "s": Add("x"), "t": Text(text)})
    a.settings.set("decay.learned", "3d")
    a.network.invite(addresses=["server.example"], ephemeral=True)
    clock.now += 400 * times.DAY
    renewal.renew(a._team)
    samples = [event for each in commits_of(a)[1:] for event in each.events]
    for chance in chances(600):
        like = chance.choice(samples)
        payload = json.dumps(mutate_value(chance, json.loads(like.payload))).encode()
        with suppress(InputError):
            a._log.append(
                [new_event(like.kind, clock(), payload, subject=like.subject, parents=like.parents)]
            )
    deliver(a, b)
    with b._log.reading(*b._log.projections) as db:
        assert db.execute("SELECT count(*) FROM skipped").fetchone()[0] > 100
    assert b.verify().problems == ()
    assert a.verify().digest == b.verify().digest
    for node in (a, b):
        renewal.renew(node._team)
        node.memory.learn("Still works", subject="x.py")
        assert "Still works" in str(node.memory.context("x.py", budget=100_000))
        assert node.records.get("c", "k") is not None
        assert node.records.history("c", "k")
        assert node.status().members
        assert list(node.export())
