"""Real `meshnode workflow worker` processes, on a machine with no node."""

import json
import signal
from collections import Counter
from pathlib import Path

import pytest

from tests.postgres import plugin
from tests.support.processes import stop
from tests.support.waiting import until

pytestmark = pytest.mark.postgres

RELEASE = Path(__file__).parents[2] / "examples" / "release.py"


@pytest.fixture
def worker(url, processes, tmp_path, monkeypatch):
    monkeypatch.setenv("MESHNODE_POSTGRES", url)
    monkeypatch.setenv("MESHNODE_PLUGINS", f"{plugin.__file__},{RELEASE}")
    monkeypatch.setenv("MESHNODE_DIR", str(tmp_path / "none"))
    return lambda: processes.start(tmp_path / "none", "workflow", "worker", "--stalled-after", "3s")


def runs():
    lines = Path("runs").read_text().splitlines() if Path("runs").exists() else []
    return [(value, name, int(pid)) for value, name, pid in map(str.split, lines)]


def hold(process):
    path = Path(f"hold-{process.pid}")
    path.touch()
    return path


def test_two_workers_finish_200_instances_while_one_is_killed(worker, client, sql):
    workflows, victim, survivor = client(plugin.three), worker(), worker()
    until(lambda: sql("SELECT count(*) FROM procrastinate_workers") == [(4,)])
    for number in range(100):
        workflows.start("three", str(number))
    until(lambda: {pid for _, name, pid in runs() if name == "third"} == {victim.pid, survivor.pid})
    hold(victim)
    for number in range(100, 200):
        workflows.start("three", str(number))
    until(Path("holding").exists)
    assert stop(victim, signal.SIGKILL) == -signal.SIGKILL
    finished = {(each.value, name) for each in workflows.list() for name in each.context.steps}
    ran_before = len(runs())

    ends = [workflows.wait("three", str(number), 60) for number in range(200)]
    assert {each.status for each in ends} == {"completed"}
    assert finished
    assert finished.isdisjoint(run[:2] for run in runs()[ran_before:])
    # Each result is that of one run. The only other runs are those that the kill cut short.
    stored = [(each.value, *result) for each in ends for result in each.context.steps.items()]
    cut_short = Counter(runs()) - Counter(stored)
    assert len(stored) == len(runs()) - cut_short.total() == 600
    assert {pid for _, _, pid in cut_short} == {victim.pid}
    assert cut_short.total() <= plugin.three.concurrency
    until(lambda: sql("SELECT count(*) FROM procrastinate_jobs") == [(0,)])
    assert stop(survivor) == 0


def test_a_worker_that_is_told_to_stop_keeps_its_step_until_it_ends(worker, client, sql):
    workflows, leaving = client(plugin.three), worker()
    held = hold(leaving)
    workflows.start("three", "1")
    until(Path("holding").exists)
    leaving.terminate()
    staying = worker()
    until(lambda: sql("SELECT count(*) FROM procrastinate_workers") == [(3,)])
    ((stalled_by,),) = sql("SELECT now() + interval '4 s'")
    until(lambda: sql("SELECT min(last_heartbeat) FROM procrastinate_workers")[0][0] > stalled_by)
    held.unlink()
    assert leaving.wait(30) == 0
    assert workflows.wait("three", "1", 30).status == "completed"
    assert [pid for _, _, pid in runs()] == [leaving.pid, leaving.pid, staying.pid]


def test_work_goes_on_after_the_server_restarts(worker, client, server):
    workflows, first = client(plugin.three), worker()
    held = hold(first)
    workflows.start("three", "1")
    until(Path("holding").exists)
    server.stop()
    try:
        assert any("lost PostgreSQL" in line for line in first.stderr)
    finally:
        server.start()
    held.unlink()
    output = first.stderr.read()
    assert first.wait(30) == 1
    assert "PostgreSQL" in output.splitlines()[-1]
    assert "hunter2" not in output
    worker()
    assert workflows.wait("three", "1", 30).status == "completed"
    assert [name for _, name, _ in runs()] == ["first", "second", "third"]


def test_the_commands_use_the_database_that_the_setting_names(worker, cli, sql, tmp_path):
    started = cli("workflow", "start", "release", "1.2.0")
    assert started.output == "Started release 1.2.0, which postgres runs.\n"
    assert cli("workflow", "resume", "release", "1.2.0", "approved").exit_code == 0
    running = worker()
    assert cli("workflow", "wait", "release", "1.2.0", "--timeout", "30s").exit_code == 0
    (listed,) = json.loads(cli("workflow", "list", "--json").stdout)
    assert listed["context"]["steps"]["publish"] == {"path": "releases/app-1.2.0"}
    assert sql("SELECT locator FROM instances") == [("1.2.0/release/1",)]
    assert not (tmp_path / "none").exists()
    assert stop(running) == 0
    assert "ci:***@" in running.stderr.readline()
