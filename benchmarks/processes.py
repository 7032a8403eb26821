"""Other processes: one that a benchmark talks to, and one whose time and memory it measures."""

import multiprocessing
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.timing import MESHNODE, PATIENCE_SECONDS

# On Linux a process inherits its parent's peak, so the parent must be a small one.
_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status != 0)
"""


class Finished(NamedTuple):
    output: str
    seconds: float
    peak_bytes: int


def measure(*arguments: object, cwd: Path | None = None) -> Finished:
    """Runs `meshnode` to its end."""
    command = [sys.executable, "-S", "-c", _LAUNCHER, *MESHNODE, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, cwd=cwd
    )
    if done.returncode:
        raise RuntimeError(f"meshnode failed: {done.stderr}")
    *lines, figures = done.stdout.splitlines()
    elapsed, peak = figures.split()
    return Finished("\n".join(lines), float(elapsed), int(peak))


@contextmanager
def worker(function: Callable[..., None], *arguments: object) -> Iterator[Connection]:
    """Calls `function` in a new Python, with the other end of the connection and `arguments`."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=function, args=(theirs, *arguments), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.terminate()
        process.join()
        ours.close()


def answer(connection: Connection) -> Any:
    if not connection.poll(PATIENCE_SECONDS):
        raise TimeoutError(f"a worker gave no answer in {PATIENCE_SECONDS} s")
    return connection.recv()
