"""The quick set. `make simulate` runs thousands of seeds."""

import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from random import Random

import pytest

from tests.simulation import topologies
from tests.simulation.network import Network
from tests.simulation.polling import workday
from tests.simulation.runs import simulate
from tests.simulation.scenario import MAX_HOSTS

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("seed", range(3, 9))
def test_a_mesh_heals_with_nothing_lost_and_nothing_invented(seed):
    assert simulate(seed).writes


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_mesh_heals_through_its_remote(seed):
    assert simulate(seed, remote=True).faults["push"]


@pytest.mark.slow
def test_twenty_busy_members_push_at_most_six_times_a_minute_and_every_note_arrives():
    day = workday(members=20, writers=20, every=30, seconds=120)
    assert 4 <= day.busiest_minute() <= 6
    assert len(day.delays) > 40


def test_with_the_default_pace_a_note_reaches_a_running_teammate_within_two_minutes():
    assert max(workday(members=2, writers=2, every=20, seconds=600).delays) <= 120


def test_the_largest_mesh_heals_too():
    assert simulate(1, size=MAX_HOSTS).hosts == MAX_HOSTS


def test_a_seed_replays_exactly_in_a_process_with_other_hashes():
    command = [sys.executable, "-m", "tests.simulation", "--first=9", "--seeds=2", "--narrate"]
    other = "2" if os.environ.get("PYTHONHASHSEED") == "1" else "1"
    environment = os.environ | {"PYTHONHASHSEED": other}
    story = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    traces = [f"trace {simulate(seed).trace}" for seed in (9, 10)]
    assert [line for line in story.splitlines() if line.startswith("trace")] == traces
    assert traces[0] != traces[1]


def test_the_network_alone_injects_no_fault_and_counts_frames_and_hops():
    with closing(Network(4, Random(0))) as network:
        first, *others = network.hosts
        network.routes = topologies.chain(network.hosts, network.random)
        network.run(2)
        first.node.memory.learn("a note", subject="a.py")
        network.wake(first)
        network.run(1)
        (commit,) = first.node._log.heads()
        assert [network.hops[host][commit] for host in others] == [1, 2, 3]
        assert (network.frames["hello"], network.frames["commits"]) == (6, 3)
