"""Real daemons on loopback. Each has one more thread, which reports to the benchmark."""

import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from benchmarks.notes import notes
from benchmarks.processes import answer, worker
from benchmarks.timing import Row, batches, enrol, repeats, scratch, take, wait_until
from meshnode import Node
from meshnode.daemon import service
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.log.staging import Staging
from meshnode.mesh.addresses import Address

FULL_MESH = 12
NOTES_EACH = 10
PAUSE_SECONDS = 0.05
SETTLING_SECONDS = 8
IDLE_SPELLS = 3
SPELL_SECONDS = 20


class Report(NamedTuple):
    cpu_seconds: float
    arrivals: Counter[bytes]  # by commit id, repeats included


def serve(parent: Connection, folder: Path, peers: tuple[Address, ...], mdns: bool) -> None:
    arrivals: Counter[bytes] = Counter()
    offer = Staging.offer

    def count(staging, commits=()):
        arrivals.update(commit.id for commit in commits)
        return offer(staging, commits)

    def report() -> None:
        while parent.recv():
            parent.send(Report(time.process_time(), arrivals.copy()))

    Staging.offer = count
    threading.Thread(target=report, daemon=True).start()
    settings = config.load(Folder(folder).config)
    settings = replace(settings, listen=Address("127.0.0.1", 0), peers=peers, mdns=mdns)
    service.run(Folder(folder), settings, to_stderr=False, on_ready=parent.send)


@contextmanager
def connected(size: int, *, mdns: bool) -> Iterator[dict[Node, Connection]]:
    """A full mesh, and the line to each daemon. Without mDNS, each is given the earlier ones."""
    with scratch() as top, ExitStack() as stack:
        nodes = [stack.enter_context(Node.init(top / str(number))) for number in range(size)]
        for node in nodes[1:]:
            enrol(nodes[0], node)
        daemons, addresses = {}, ()
        for node in nodes:
            take(node, batches(nodes[0], node))
            peers = () if mdns else addresses
            daemons[node] = stack.enter_context(worker(serve, node.path, peers, mdns))
            addresses += (answer(daemons[node]),)
        wait_until(lambda: all(_streams(node) == size - 1 for node in nodes), "a full mesh", 0.5)
        time.sleep(SETTLING_SECONDS)
        yield daemons


def full_mesh() -> Iterator[Row]:
    """All nodes write in turns, without waiting for each other's notes."""
    with connected(FULL_MESH, mdns=False) as daemons:
        writers = [*daemons] * repeats(NOTES_EACH)
        for node, note in zip(writers, notes(len(writers)), strict=True):
            node.memory.learn(note.text, subject=note.subject)
            time.sleep(PAUSE_SECONDS)
        wait_until(lambda: len({node.heads() for node in daemons}) == 1, "convergence", 0.5)
        time.sleep(SETTLING_SECONDS)  # for repeats that are still on their way
        arrivals = sum((ask(daemon).arrivals for daemon in daemons.values()), Counter())
    crossings, least = [float(each) for each in arrivals.values()], [FULL_MESH - 1]
    measure = f"A commit crosses the wire, in a full mesh of {FULL_MESH}"
    yield Row(measure, crossings, "once for each peer", least, 2, "times")
    yield Row(f"The same, most of {len(crossings)}", [max(crossings)], "once", least, 2, "times")


def idle() -> Iterator[Row]:
    with connected(3, mdns=True) as daemons:
        files = [file for node in daemons for file in node.path.iterdir()]
        stamps = [file.stat().st_mtime_ns for file in files]
        shares = []
        for _ in range(repeats(IDLE_SPELLS)):
            before = {daemon: ask(daemon).cpu_seconds for daemon in daemons.values()}
            time.sleep(SPELL_SECONDS)
            shares += [100 * (ask(d).cpu_seconds - at) / SPELL_SECONDS for d, at in before.items()]
        changed = sum(f.stat().st_mtime_ns != at for f, at in zip(files, stamps, strict=True))
        sizes = [_resident_megabytes(node) for node in daemons]
    yield Row("CPU of an idle daemon, with mDNS and two peers", shares, "a core", [100], 0.01, "%")
    yield Row("Its resident memory", sizes, "the limit", [150], 1, "MB")
    yield Row("What the three write to", [changed], "their folders", [len(files)], 0, "files")


def ask(daemon: Connection) -> Report:
    daemon.send("report")
    return answer(daemon)


def _streams(node: Node) -> int:
    return sum(peer.connected for peer in node.status().peers)


def _resident_megabytes(node: Node) -> float:
    return (
        int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(node.status().pid)]))
        * 1024
        / 1e6
    )
