"""Real processes that race, run out of disk and are killed. `KILLS=200` makes a longer run."""

import multiprocessing
import os
import random
import signal
import time
from collections import Counter
from contextlib import suppress

import pytest

from meshnode import Node
from meshnode.log import codec, history
from tests.log import children
from tests.log.samples import chain, rows

KILLS = int(os.environ.get("KILLS", "12"))

# Children fork from a server that has done the slow imports, and that holds no database open.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["meshnode.node.api", "meshnode.team.enrolment"])


@pytest.fixture
def start():
    started = []

    def start(target, *arguments):
        ours, theirs = PROCESSES.Pipe(duplex=False)
        child = PROCESSES.Process(target=target, args=(theirs, *arguments))
        child.start()
        theirs.close()
        started.append(child)
        return child, ours

    yield start
    for child in started:
        child.kill()
        child.join()


def messages(pipe):
    received = []
    with pipe, suppress(EOFError):
        while True:
            received.append(pipe.recv())
    return received


def kill(child, pipe, chance, most_messages):
    """Kills the child after some messages and a part of a write, and returns all that it said."""
    said = [pipe.recv() for _ in range(chance.randint(1, most_messages))]
    time.sleep(chance.uniform(0, 0.02))
    child.kill()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    return [each for each in said + messages(pipe) if each is not None]


def whole_batches(path):
    with Node.init(path, name="a") as node:
        assert node.verify().problems == ()
        assert not rows(node, "SELECT 1 FROM authors WHERE forked_at")
        parts = Counter(each["data"]["text"].partition("/")[0] for each in node.export())
    assert set(parts.values()) <= {children.BATCH}
    return set(parts)


@pytest.mark.parametrize("writes", [1, 15])
def test_processes_that_create_and_write_at_once_lose_nothing(tmp_path, start, writes):
    path, names = tmp_path / "node", "abcdefgh"
    barrier = PROCESSES.Barrier(len(names))
    racers = [start(children.create_and_write, path, barrier, name, writes) for name in names]
    identities = [pipe.recv() for _, pipe in racers]
    assert len(set(identities)) == 1
    assert whole_batches(path) == {f"{name} {n}" for name in names for n in range(writes)}


@pytest.mark.parametrize("limit", [1_000, 300_000, 700_000])
def test_a_file_that_cannot_grow_fails_the_write_and_keeps_the_rest(node, start, limit):
    node.close()
    *acknowledged, error = messages(start(children.write_until_full, node.path, limit)[1])
    assert "nothing was written; check that the disk has space" in error
    assert bool(acknowledged) == (limit > 1_000)
    assert whole_batches(node.path) == set(acknowledged)


def test_a_killed_writer_loses_no_acknowledged_write(tmp_path, start):
    chance, acknowledged = random.Random(1), set()
    for number in range(KILLS):
        # Every fourth child starts in an empty folder, and is killed while it creates the node.
        is_new = number % 4 == 0
        if is_new:
            path, acknowledged = tmp_path / f"node{number}", set()
        child, pipe = start(children.write_until_killed, path, number)
        acknowledged.update(kill(child, pipe, chance, 1 if is_new else 5))
        assert acknowledged <= whole_batches(path)
    assert acknowledged


def test_a_killed_catch_up_keeps_what_it_had_stored(new_mesh, start):
    chance = random.Random(2)
    a, b = new_mesh("a", "b")
    commits = chain(a, 1500)
    b.close()
    batches = [codec.pack(each.signed for each in commits[n : n + 3]) for n in range(0, 1500, 3)]
    held = 0
    for _ in range(4):
        child, pipe = start(children.catch_up_until_killed, b.path, batches[held // 3 :])
        acknowledged = frozenset(kill(child, pipe, chance, 5))
        with Node.open(b.path) as node, node._log.reading() as db:
            assert history.holds(db, acknowledged)
            held = len(history.places(db, [commit.id for commit in commits]))
            assert held % 3 == 0
        with Node.open(b.path) as node:
            assert node.verify().problems == ()
    assert held
