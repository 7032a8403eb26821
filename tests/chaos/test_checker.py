"""The checker can fail: on made-up holdings, and on a cluster that really loses writes."""

from contextlib import ExitStack
from random import Random

import pytest

from tests.chaos import faults
from tests.chaos.checker import check
from tests.chaos.cluster import Cluster
from tests.deploy import images
from tests.deploy.docker import docker

OUTCOMES = {
    "note-a-1": "acknowledged",
    "count-a-2": "acknowledged",
    "note-a-3": "refused",
    "note-a-4": "unknown",
}
SOUND = {
    "notes": ["note-a-1"],
    "receipts": {"count-a-2": "a"},
    "counters": {"a": 1, "total": 1},
    "problems": [],
    "digest": "1111",
}


@pytest.mark.parametrize("notes", [["note-a-1"], ["note-a-1", "note-a-4"]])
def test_a_write_that_was_cut_short_may_be_there_or_not(notes):
    held = SOUND | {"notes": notes}
    assert check(OUTCOMES, {"a": held, "b": held}, [("after pause", 15.0)]) == []


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        ({"notes": []}, "b lacks acknowledged writes (1), such as note-a-1"),
        ({"receipts": {}, "counters": {}}, "b lacks acknowledged writes (1), such as count-a-2"),
        ({"notes": ["note-a-1", "note-a-3"]}, "b holds refused writes"),
        ({"notes": ["note-a-1", "note-z-9"]}, "b holds writes that nobody made"),
        ({"notes": ["note-a-1", "note-a-1"]}, "b holds writes twice"),
        ({"counters": {"a": 1, "total": 2}}, "b counts"),
        ({"problems": ["a bad signature"]}, "b fails verify: a bad signature"),
        ({"digest": "2222"}, "the digests differ: a 1111, b 2222"),
    ],
)
def test_damage_on_one_node_is_named(damage, problem):
    (found,) = check(OUTCOMES, {"a": SOUND, "b": SOUND | damage}, [])
    assert found.startswith(problem)


def test_slow_convergence_fails_a_run():
    problems = check(OUTCOMES, {"a": SOUND}, [("after pause", 15.1)])
    assert problems == ["converging took 15.1 s, more than 15 s: after pause"]


def test_a_run_without_writes_proves_nothing():
    empty = SOUND | {"notes": [], "receipts": {}, "counters": {}}
    assert check({}, {"a": empty}, []) == ["too few writes were acknowledged to tell anything"]


@pytest.mark.parametrize("seconds", [10, 90, 900])
def test_a_plan_has_every_fault_fills_its_time_and_follows_from_its_seed(seconds):
    plan = faults.plan(Random(1), seconds)
    assert {fault for fault, _ in plan} == set(faults.FAULTS)
    assert sum(held for _, held in plan) == pytest.approx(seconds)
    assert plan == faults.plan(Random(1), seconds) != faults.plan(Random(2), seconds)


@pytest.mark.deploy
@pytest.mark.timeout(images.TEST_SECONDS)
def test_a_disk_that_forgets_acknowledged_writes_is_caught_although_the_nodes_agree():
    with ExitStack() as cleanup:
        cluster = Cluster(3, cleanup)
        cluster.start()
        liar = cluster.hosts[-1]
        liar.shell("ip link set eth0 down")
        docker("pause", liar.container)
        liar.shell("mkdir /saved; cp -p /data/log.db /data/log.db-wal /saved")
        docker("unpause", liar.container)
        saved = liar.tally("acknowledged")
        cluster.wait(lambda: liar.tally("acknowledged") > saved + 10, "nothing was written")
        docker("kill", liar.container)
        liar.end_writer()
        liar.shell("rm /data/log.db*; cp -p /saved/* /data")
        liar.shell("ip link set eth0 up")
        docker("start", liar.container)
        liar.start_writer()
        cluster.converge()
        problems = cluster.judge()

    lacking = [each.partition(" (")[0] for each in problems]
    assert lacking == [f"{name} lacks acknowledged writes" for name in "abc"]
