"""How soon a peer shows an edit, and what a busy team's presence costs each daemon.

An edit is timed from the last thing that a hook does, which is to ring the doorbell, until another
process has read it on the peer. A note is timed as in `visible`, between the same two daemons.
The edits come a second apart, which is within a node's rate.

The busy agents record and ring as a hook does, without a process for each edit. Each node's list is
full from the start, so every report has 100 edits.
"""

import itertools
import time
from collections.abc import Iterator
from contextlib import chdir
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks import mesh_daemons, visible
from benchmarks.notes import Note, notes
from benchmarks.processes import answer, worker
from benchmarks.timing import Row, in_turns, pair, repeats, serving, wait_until
from meshnode import Node
from meshnode.base.times import system_clock
from meshnode.daemon.presence_task import REPORT_GAP_SECONDS
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.presence.edits import HERE, MAX_EDITS, Edit, EditStore

ROUNDS = 40
AGENTS = 4
EDIT_EVERY_SECONDS = 2.0  # for each agent
BUSY_SPELLS = 3
SPELL_SECONDS = 10


def rows() -> Iterator[Row]:
    yield from latency()
    yield from busy_mesh()


def watch(parent: Connection, folder: Path) -> None:
    """For each file that is announced, answers when it is watching and when it has read it."""
    store = EditStore(Folder(folder).presence)

    def stamp() -> int:
        return store.path.stat().st_mtime_ns if store.path.exists() else 0

    def has_arrived() -> bool:
        return stamp() != before and any(e.file == file for e in store.current(system_clock()))

    while file := parent.recv():
        before = stamp()
        parent.send("watching")
        wait_until(has_arrived, "an edit", visible.POLL_SECONDS)
        parent.send(time.monotonic())


def latency() -> Iterator[Row]:
    rounds, numbers = repeats(ROUNDS), itertools.count()
    texts = (note.text for note in notes(rounds + 1))

    def edit() -> float:
        time.sleep(REPORT_GAP_SECONDS / 2)
        watcher.send(_file(number := next(numbers)))
        answer(watcher)
        _record(writer, number)
        started = time.monotonic()
        Folder(writer.path).ring()
        return answer(watcher) - started

    def note() -> float:
        time.sleep(REPORT_GAP_SECONDS / 2)
        reader.send(each := Note(f"src/new/file{next(numbers)}.py", next(texts)))
        answer(reader)
        started = time.monotonic()
        writer.memory.learn(each.text, subject=each.subject)
        return answer(reader) - started

    with (
        pair() as (writer, peer),
        chdir(writer.path.parent),  # in a work tree, a note would also wait for git
        serving(writer) as address,
        serving(peer, "--peer", address),
        worker(watch, peer.path) as watcher,
        worker(visible.read, peer.path) as reader,
    ):
        _share(writer)
        in_turns(1, edit, note)  # they wait for the connection, so they do not count
        edits, theirs = in_turns(rounds, edit, note)
    yield Row("An edit is visible on the peer", edits, "a note", theirs, 1)


def busy_mesh() -> Iterator[Row]:
    size = mesh_daemons.FULL_MESH
    with mesh_daemons.connected(size, mdns=False) as daemons:
        nodes, shares = list(daemons), []
        for node in nodes:
            _share(node)
            last = [_record(node, number) for number in range(MAX_EDITS)][-1]
            Folder(node.path).ring()
        _wait_until_all_show(nodes, last)
        numbers = itertools.count(MAX_EDITS)
        for _ in range(repeats(BUSY_SPELLS)):
            before = [mesh_daemons.ask(daemon).cpu_seconds for daemon in daemons.values()]
            began = due = time.monotonic()
            for _ in range(round(AGENTS * SPELL_SECONDS / EDIT_EVERY_SECONDS)):
                number = next(numbers)
                for node in nodes:
                    last = _record(node, number)
                    Folder(node.path).ring()
                    due += EDIT_EVERY_SECONDS / AGENTS / size
                    time.sleep(max(0, due - time.monotonic()))
            seconds = time.monotonic() - began
            after = [mesh_daemons.ask(daemon).cpu_seconds for daemon in daemons.values()]
            shares += [100 * (b - a) / seconds for a, b in zip(before, after, strict=True)]
        _wait_until_all_show(nodes, last)

        files = [file for node in nodes for file in node.path.iterdir()]
        stamps = [file.stat().st_mtime_ns for file in files]
        time.sleep(SPELL_SECONDS)
        changed = sum(f.stat().st_mtime_ns != at for f, at in zip(files, stamps, strict=True))
    measure = f"CPU of a daemon among {size}, each with {AGENTS} agents"
    measure += f" that edit every {EDIT_EVERY_SECONDS:g} s"
    yield Row(measure, shares, "a core", [100], 0.05, "%")
    yield Row("What they write to once idle", [changed], "their folders", [len(files)], 0, "files")


def _share(node: Node) -> None:
    config.store(Folder(node.path).config, "presence", "true")


def _file(number: int) -> str:
    return f"src/billing/invoices/module_{number}.py"


def _record(node: Node, number: int) -> str:
    """Records an edit of a new file by the agent whose turn it is, and returns the file."""
    file, agent, now = _file(number), number % AGENTS, system_clock()
    edit = Edit(HERE, f"{agent:016x}", "claude", f"feature/task-{agent}", file, ("Tax.add",), now)
    EditStore(Folder(node.path).presence).record([edit], now)
    return file


def _wait_until_all_show(nodes: list[Node], file: str) -> None:
    """Waits until every node shows every node's edit of `file`."""

    def shows_all(node: Node) -> bool:
        edits = EditStore(Folder(node.path).presence).current(system_clock())
        return sum(each.file == file for each in edits) == len(nodes)

    wait_until(lambda: all(map(shows_all, nodes)), "the last edits", 0.5)
