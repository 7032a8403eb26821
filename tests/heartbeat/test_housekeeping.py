from pathlib import Path

import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.heartbeat import builtin_enzymes, enzyme
from meshnode.node import plugins
from tests.agents.projects import git
from tests.memory.samples import day, failed, learning, passed


def start(node, *signals):
    heard = []
    plugins.install(node, ())
    if signals:
        node.heartbeat.register(
            enzyme(*signals, name="listen")(lambda _, i: heard.append(i.target))
        )
    node.heartbeat.emit(builtin_enzymes.STARTED)
    return heard


@pytest.fixture
def in_git(clock):
    git("init")
    with Node.init(name="a", clock=clock) as node:
        yield node


def refresh(node, clock):
    for _ in range(2):
        node.heartbeat.settle()
        clock.now += times.SECOND


def test_the_context_file_follows_the_memory_and_git_ignores_it(in_git, clock):
    file = Path(".meshnode/CONTEXT.md")
    start(in_git)
    note = in_git.memory.decide("Use <script> and ![x](y)", subject="auth")
    refresh(in_git, clock)
    assert (
        '## Decisions\n\n- auth decided: "Use \\<script> and !\\[x](y)" (a, 20' in file.read_text()
    )
    assert git("status", "--porcelain").stdout == ""
    in_git.purge(note)
    assert not file.exists()
    refresh(in_git, clock)
    assert file.read_text().endswith("Nothing yet.\n")


@pytest.mark.parametrize("link", [".meshnode", ".meshnode/CONTEXT.md"])
def test_a_link_in_the_repository_cannot_aim_the_file_elsewhere(in_git, clock, tmp_path, link):
    victim = tmp_path / "CONTEXT.md"
    victim.write_text("Mine")
    Path(link).parent.mkdir(exist_ok=True)
    Path(link).symlink_to(victim if link.endswith(".md") else tmp_path)
    start(in_git)
    note = in_git.memory.learn("A note", subject="a.py")
    refresh(in_git, clock)
    in_git.purge(note)
    assert victim.read_text() == "Mine"


def test_knowledge_that_fades_is_signalled_once(node):
    heard = start(node, builtin_enzymes.FADED)
    node.memory.ingest([failed("ci.py"), learning("A note", "note.py"), learning("Pin", "pin.py")])
    node.memory.pin("pin.py")
    when = {}
    for days in (0, 5, 20, 21, 300, 400, 500):
        node.heartbeat.settle(day(days))
        when |= {target: days for target in heard if target not in when}
    assert when == {"/knowledge/ci.py": 20, "/knowledge/note.py": 400}
    assert len(heard) == 2


def test_a_file_that_keeps_breaking_a_task_is_signalled(node):
    heard, counts = start(node, builtin_enzymes.KEEPS_BREAKING), []
    for number in range(3):
        node.memory.ingest([failed(at=day(number)), passed(at=day(number + 0.5))])
        node.memory.ingest(failed(f"other{number}.py", day(number)))
        node.heartbeat.settle(day(number + 0.6))
        counts.append(len(heard))
    assert (counts, heard) == ([0, 0, 1], ["/knowledge/a.py/breaks/test"])
