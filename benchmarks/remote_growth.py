"""What the remote holds and what an exchange costs, after 10,000 pushes of one note each.

A member of a mesh of two makes those pushes to a chain in memory, and compacts as the product does.
Another mesh makes 100. Each chain is then copied link by link to a bare repository on this disk,
and the two meshes take turns at further exchanges with real git. A cost is the CPU time of this
process and of every git that it starts, the host's side too. A size is that of the pack that git
sends to a new reader. The compressed log is all its commits in one Zstandard frame.
"""

import os
import resource
import statistics
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import zstandard

from benchmarks.notes import Note, notes
from benchmarks.timing import Row, in_turns, pair, repeats, scaled, scratch
from meshnode import Node
from meshnode.log import codec, history
from meshnode.log.schema import last_commit
from meshnode.remote.chain import Chain
from meshnode.remote.exchange import Exchanged, exchange
from meshnode.remote.git_chain import GitChain
from meshnode.remote.urls import DEFAULT_REF
from tests.support.chains import MemoryChain

MANY, FEW = 10_000, 100
ROUNDS = 30
OBJECT_BYTES = 1_000_000


@dataclass
class Mesh:
    """Two members, and the bare repository that holds their chain."""

    writer: Node
    reader: Node
    host: Path
    notes: Iterator[Note]
    costs: list[float]  # of each push to the chain in memory
    fullest: list[bytes]  # the chain just before its last compaction
    fullest_commits: int  # in the log then

    def push(self) -> float:
        _learn(self.writer, next(self.notes))
        return self._cost(self.writer, sent=1, received=0)

    def read(self) -> float:
        return self._cost(self.reader, sent=0, received=1)

    def poll(self) -> float:
        return self._cost(self.reader, sent=0, received=0)

    def _cost(self, node: Node, sent: int, received: int) -> float:
        started = _cpu_seconds()
        done = _exchange(node, _chain(self.host, node.path / "remote.git"))
        if (done.sent, done.received) != (sent, received):
            raise RuntimeError(f"an exchange did not do what is measured: {done}")
        return _cpu_seconds() - started


def rows() -> Iterator[Row]:
    many, few = scaled(MANY), scaled(FEW)
    with _mesh(many) as old, _mesh(few) as young, scratch() as top:
        log = _compressed_log(old.writer, _commits(old.writer))
        measure = f"What the ref holds after {many:,} pushes"
        yield Row(measure, [_pack_bytes(old.host)], "the compressed log", [log], 2, "bytes")
        fullest = _pack_bytes(_publish(old.fullest, top))
        log = _compressed_log(old.writer, old.fullest_commits)
        yield Row("The same, before its last compaction", [fullest], "the log", [log], 2, "bytes")
        sizes = _git(old.host, "cat-file", "--batch-all-objects", "--batch-check=%(objectsize)")
        largest = max(map(int, sizes.split()))
        yield Row("Its largest object", [largest], "the limit", [OBJECT_BYTES], 1, "bytes")
        steps = {"pushes a note": Mesh.push, "reads a note": Mesh.read, "finds nothing": Mesh.poll}
        samplers = [partial(step, mesh) for step in steps.values() for mesh in (old, young)]
        costs = in_turns(repeats(ROUNDS), *samplers)
    for what, late, early in zip(steps, costs[::2], costs[1::2], strict=True):
        yield Row(f"An exchange that {what}, after {many:,}", late, f"after {few}", early, 1.5)
    late, early = ([statistics.mean(mesh.costs)] for mesh in (old, young))
    yield Row(f"The mean of the {many:,} in memory", late, f"of the {few}", early, None)
    yield Row("The dearest of those", [max(old.costs)], "their mean", late, None)


@contextmanager
def _mesh(pushes: int) -> Iterator[Mesh]:
    with pair() as (writer, reader), scratch() as top:
        chain, texts, costs = MemoryChain(), notes(pushes + repeats(ROUNDS)), []
        _exchange(writer, chain)
        fullest = chain.tip, _commits(writer)
        for _ in range(pushes):
            before = chain.tip, _commits(writer)
            _learn(writer, next(texts))
            started = _cpu_seconds()
            if _exchange(writer, chain).compacted:
                fullest = before
            costs.append(_cpu_seconds() - started)
        host = _publish(chain.bundles(), top)
        for node in (writer, reader):
            _exchange(node, _chain(host, node.path / "remote.git"))
        bundles = [chain.read(link) for link in chain.links(fullest[0])]
        yield Mesh(writer, reader, host, texts, costs, bundles, fullest[1])


def _learn(node: Node, note: Note) -> None:
    node.memory.learn(note.text, subject=note.subject)


def _exchange(node: Node, chain: Chain) -> Exchanged:
    return exchange(node._team, chain, random=os.urandom)


def _chain(host: Path, folder: Path) -> GitChain:
    return GitChain(str(host), DEFAULT_REF, folder)


def _publish(bundles: Sequence[bytes], top: Path) -> Path:
    """Returns a new bare repository, whose ref has a link for each bundle."""
    _git(top, "init", "--quiet", "--bare", "host.git")
    _chain(top / "host.git", top / "copy.git").push(bundles, "", "")
    return top / "host.git"


def _pack_bytes(host: Path) -> int:
    return len(_git(host, "pack-objects", "--revs", "--stdout", stdin=f"{DEFAULT_REF}\n"))


def _commits(node: Node) -> int:
    with node._log.reading() as db:
        return last_commit(db)


def _compressed_log(node: Node, commits: int) -> int:
    with node._log.reading() as db:
        signed = history.load(db, range(1, commits + 1), 1 << 40)
    return len(zstandard.compress(codec.pack(signed)))


def _git(folder: Path, *arguments: str, stdin: str = "") -> bytes:
    command = ["git", "-C", str(folder), *arguments]
    return subprocess.run(command, input=stdin.encode(), capture_output=True, check=True).stdout


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime
