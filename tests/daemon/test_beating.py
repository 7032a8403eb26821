"""Plugins in real daemons."""

import os
import signal
from pathlib import Path

import pytest

from meshnode import MeshnodeError
from tests.memory.samples import failed
from tests.support.processes import address, converge, stop
from tests.support.waiting import until

EXAMPLE = Path(__file__).parents[2] / "examples" / "broken_builds.py"

PLUGIN = """
import os, pathlib, signal, time
from meshnode.heartbeat import enzyme, worker
from meshnode.records import Increment

HERE = pathlib.Path(__file__).parent
print("A plugin may print")

def die_once(place):
    if (HERE / place).exists():
        (HERE / place).unlink()
        os.kill(os.getpid(), signal.SIGKILL)

@enzyme("/log/ci/run/failed")
def first(beat, impulse):
    beat.records.put("runs", "first", {"n": Increment()})
    beat.emit("/followed")

@enzyme("/log/ci/run/failed", after="first")
def second(beat, impulse):
    die_once("running")
    beat.write("die", None, lambda _: die_once("committing"))
    beat.records.put("runs", "second", {"n": Increment()})
    beat.effect("die", lambda: die_once("afterwards"))

@enzyme("/followed")
def third(beat, impulse):
    beat.records.put("runs", "third", {"n": Increment()})

@enzyme("/hang")
def hang(beat, impulse):
    (HERE / "hanging").touch()
    time.sleep(600)

@worker("double")
def double(node, operation):
    die_once("working")
    return 2 * operation.payload
"""


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    (tmp_path / "plugin.py").write_text(PLUGIN)
    monkeypatch.setenv("MESHNODE_PLUGINS", "../plugin.py")


def counts(node):
    return {record.key: record["n"] for record in node.records.list("runs")}


def test_a_failure_on_one_node_fires_the_example_on_another_exactly_once(processes, new_mesh, cli):
    a, b = new_mesh("a", "b")
    assert len(EXAMPLE.read_text().splitlines()) < 20
    assert cli("--dir", b.path, "config", "plugins", os.path.relpath(EXAMPLE)).exit_code == 0
    processes.up(a)
    daemon = processes.up(b, "--peer", address(a))
    a.memory.ingest(failed("one.py"))
    until(lambda: a.mail.read("builds"))
    stop(daemon, signal.SIGKILL)
    a.memory.ingest(failed("two.py"))
    processes.up(b, "--peer", address(a))
    until(lambda: "two.py" in a.mail.read("builds")[-1].text)
    assert [(each.sender, each.text) for each in a.mail.read("builds")] == [
        ("b", f"test fails for a, after a change to {file}") for file in ("one.py", "two.py")
    ]
    with pytest.raises(MeshnodeError, match="daemon steps its heartbeat"):
        b.heartbeat.step()


@pytest.mark.parametrize("place", ["running", "committing", "afterwards"])
def test_a_beat_that_is_killed_is_whole_or_absent(processes, node, plugin, tmp_path, place):
    daemon = processes.up(node)
    (tmp_path / place).touch()
    node.memory.ingest(failed())
    assert daemon.wait(30) == -signal.SIGKILL
    recorded = {run.enzyme for beat in node.heartbeat.beats() for run in beat.agenda}
    kept = {"first", "second"} if place == "afterwards" else set()
    assert counts(node).keys() == recorded & {"first", "second"} == kept
    processes.up(node)
    until(lambda: "third" in counts(node))
    assert counts(node) == {"first": 1, "second": 1, "third": 1}


def test_a_worker_that_was_killed_runs_again(processes, node, plugin, tmp_path, cli):
    daemon = processes.up(node)
    (tmp_path / "working").touch()
    id = node.operations.start("double", payload=21)
    assert daemon.wait(30) == -signal.SIGKILL
    processes.adopt(node.path)
    assert cli("--dir", node.path, "up", "--detach", "--no-mdns").exit_code == 0
    assert node.operations.wait(id, timeout=30).summary == 42


def test_an_enzyme_that_hangs_holds_up_neither_sync_nor_stopping(
    processes, new_mesh, plugin, tmp_path
):
    a, b = new_mesh("a", "b")
    daemon = processes.up(a)
    a.heartbeat.emit("/hang")
    until((tmp_path / "hanging").exists)
    for node in (a, b):
        node.memory.learn(f"From {node.name}", subject="a.py")
    b.network.sync(address(a))
    converge(a, b)
    assert stop(daemon) == 0


@pytest.mark.parametrize(
    "line", ["def broken(:", "import nothing_by_this_name", "raise SystemExit"]
)
def test_a_plugin_that_does_not_load_is_reported_and_the_rest_goes_on(
    processes, new_mesh, plugin, tmp_path, monkeypatch, cli, line
):
    a, b = new_mesh("a", "b")
    (tmp_path / "bad.py").write_text(f"\n\n{line}\n")
    monkeypatch.setenv("MESHNODE_PLUGINS", "../bad.py, ../plugin.py")
    where = f"({tmp_path}/bad.py, line 3)"
    assert where in cli("--dir", a.path, "doctor").stdout
    processes.up(a)
    until(lambda: where in cli("--dir", a.path, "status").stdout)
    assert where in cli("--dir", a.path, "doctor").stdout
    a.memory.ingest(failed())
    until(lambda: "third" in counts(a))
    assert b.network.sync(address(a)).received
