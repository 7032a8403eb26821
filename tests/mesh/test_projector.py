"""`join` with its second process: what it builds, and what is left when either is killed."""

import sys
from pathlib import Path

import pytest

from benchmarks.notes import learn_each
from meshnode import Node
from meshnode.log import projections
from meshnode.node import projector
from tests.support.waiting import until

pytestmark = pytest.mark.slow

NOTES = projector.MIN_EVENTS + 500


@pytest.fixture
def inviter(new_node, processes):
    node = new_node("a")
    learn_each(node, NOTES)
    processes.up(node, "--listen", "127.0.0.1:0")
    return node


@pytest.fixture
def applied(monkeypatch):
    """The names of the projections that this process has taken a step of."""
    names, step = set(), projections._step

    def noting(db, group, after, end):
        names.update(each.name for each in group if end - after > 100)
        return step(db, group, after, end)

    monkeypatch.setattr(projections, "_step", noting)
    return names


def assert_ready(node, inviter):
    with node._log.reading() as db:
        end, cursors = projections.progress(db)
    assert {cursors[each.key] for each in projector.DRAFTED} == {end}
    ours = node.verify()
    assert ours.ok
    until(lambda: inviter.verify().digest == ours.digest)


def test_the_second_process_builds_the_memorys_tables(inviter, new_node, applied):
    node = new_node("b")
    node.memory.learn("Ours alone", subject="a.py", private=True)
    node.network.join(inviter.network.invite(), mdns=False)
    assert "search" in applied
    assert applied.isdisjoint(each.name for each in projector.DRAFTED)
    assert_ready(node, inviter)
    assert [each.text for each in node.memory.notes(subject="a.py")] == ["Ours alone"]


@pytest.mark.parametrize("program", ["/nonexistent/python", "false"])
def test_a_join_does_all_itself_if_the_second_process_fails(
    inviter, new_node, applied, monkeypatch, program
):
    monkeypatch.setattr(sys, "executable", program)
    node = new_node("b")
    node.network.join(inviter.network.invite(), mdns=False)
    assert applied >= {each.name for each in projector.DRAFTED}
    assert_ready(node, inviter)


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it finds the child in /proc")
def test_a_killed_join_leaves_no_process_or_file_and_loses_nothing(inviter, processes, tmp_path):
    prelude = """
import os, signal, subprocess
from meshnode.log.store import Log
from contextlib import contextmanager
class Popen(subprocess.Popen):
    def __enter__(self):
        if "meshnode.node.projector" in self.args:
            print(self.pid, flush=True)
        return self
subprocess.Popen = Popen
@contextmanager
def leaving_behind(log, left, as_it_was=Log.leaving_behind):
    with as_it_was(log, left):
        yield
    os.kill(os.getpid(), signal.SIGKILL)
Log.leaving_behind = leaving_behind
"""
    folder = tmp_path / "newcomer"
    join = processes.start(folder, "join", inviter.network.invite(), "--no-mdns", prelude=prelude)
    child = Path(f"/proc/{int(join.stdout.readline())}")
    assert join.wait(60) == -9

    def has_ended():
        try:
            return not (child / "cmdline").read_bytes()
        except OSError:
            return True

    until(has_ended)
    assert not list(folder.glob("etilqs*"))  # SQLite's temporary files
    with Node.open(folder) as node:
        assert node.memory.count() == NOTES
        assert node.verify().ok
