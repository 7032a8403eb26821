"""What the benchmarks share: samples that take turns, and meshes in a temporary folder."""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from meshnode import Node
from meshnode.base.times import DAY
from meshnode.log import codec, history
from meshnode.mesh import sync_point
from meshnode.mesh.sync.frames import BATCH_BYTES
from meshnode.mesh.sync.send_window import BATCH_COMMITS
from meshnode.team import Role, certificates, enrolment, tokens

MESHNODE = [sys.executable, "-m", "meshnode"]
PATIENCE_SECONDS = 1800


def scale() -> float:
    return float(os.environ.get("SCALE") or 1)


def scaled(size: int) -> int:
    """The variable SCALE shrinks every size, for a quick look."""
    return max(1, round(size * scale()))


def repeats(rounds: int) -> int:
    """Rounds shrink more slowly than sizes, so that a quick look still has a spread."""
    return max(1, round(rounds * math.sqrt(scale())))


@dataclass(frozen=True)
class Row:
    """One line of the results: a measure, beside what it is compared with."""

    measure: str
    ours: list[float]
    against: str
    theirs: list[float]
    target: float | None  # the greatest ratio of medians that meets it
    unit: str = "s"
    panel: str = ""  # the part of the chart that shows it, if any

    @property
    def ratio(self) -> float:
        return statistics.median(self.ours) / statistics.median(self.theirs)

    def __str__(self) -> str:
        verdict = "" if self.target is None else f"{self.target:g}"
        verdict += ", missed" if self.target is not None and self.ratio > self.target else ""
        ours, theirs = (spread(each, self.unit) for each in (self.ours, self.theirs))
        return (
            f"| {self.measure} | {ours} | {self.against}: {theirs} | {self.ratio:.3g} | {verdict} |"
        )


def p99(samples: list[float]) -> float:
    """The least sample that 99 % of them do not exceed."""
    return sorted(samples)[math.ceil(len(samples) * 99 / 100) - 1]


def spread(samples: list[float], unit: str) -> str:
    median, factor = statistics.median(samples), 1.0
    if unit == "s" and median < 1:
        factor, unit = (1e3, "ms") if median >= 1e-3 else (1e6, "µs")
    low, _, high = statistics.quantiles(samples, method="inclusive") if samples[1:] else samples * 3
    low, median, high = (f"{float(f'{each * factor:.3g}'):,.12g}" for each in (low, median, high))
    return f"{median} {unit}" + (f" ({low} to {high})" if low != high else "")


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def in_turns(rounds: int, *samplers: Callable[[], float]) -> list[list[float]]:
    """The samplers take turns, so that a busy spell of the machine slows them alike."""
    samples = [[sample() for sample in samplers] for _ in range(rounds)]
    return [list(column) for column in zip(*samples, strict=True)]


def wait_until(condition: Callable[[], object], what: str, pause: float = 0.001) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {PATIENCE_SECONDS} s for {what}")
        time.sleep(pause)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="meshnode-bench-") as folder:
        yield Path(folder)


@contextmanager
def pair() -> Iterator[tuple[Node, Node]]:
    """Two members of one mesh, with no network between them."""
    with scratch() as top, Node.init(top / "a") as a, Node.init(top / "b") as b:
        enrol(a, b)
        yield a, b


def enrol(a: Node, b: Node, name: str = "b") -> None:
    invitation = tokens.decode(enrolment.invite(a._team, [], Role.MEMBER, 1, DAY, os.urandom))
    application = enrolment.apply(b._team, invitation, name)
    welcome = enrolment.admit(a._team, certificates.fingerprint(invitation.guest), application)
    enrolment.accept(b._team, invitation, welcome)
    take(b, batches(a, b))


def batches(source: Node, target: Node) -> list[bytes]:
    """What `target` lacks, cut as a sync stream cuts it."""
    packed = []
    with source._log.reading() as ours, target._log.reading() as theirs:
        positions = sync_point.lacking(ours, sync_point.ours(theirs))
        while positions:
            commits = history.load(ours, positions[:BATCH_COMMITS], BATCH_BYTES)
            packed.append(codec.pack(commits))
            positions = positions[len(commits) :]
    return packed


def take(node: Node, packed: list[bytes]) -> None:
    for batch in packed:
        node._log.receive(codec.unpack(batch, node._log.mesh))
    node._log.refresh()


def run(*arguments: object, env: Mapping[str, str] = {}, stdin: str = "") -> str:
    command = [*MESHNODE, *map(str, arguments)]
    options = {"env": os.environ | env, "input": stdin, "capture_output": True, "text": True}
    return subprocess.run(command, check=True, **options).stdout.strip()


@contextmanager
def serving(node: Node, *options: str) -> Iterator[str]:
    """Runs the node's daemon on loopback, and yields its address."""
    run("--dir", node.path, "up", "--detach", "--listen", "127.0.0.1:0", "--no-mdns", *options)
    try:
        yield str(node.network._listen())
    finally:
        run("--dir", node.path, "down")
