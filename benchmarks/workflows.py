"""Workflows of three steps that do nothing, and the cost of instances that wait.

A real daemon runs ours. This process starts all of them, and then awaits each.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count

from benchmarks.peers import dbos
from benchmarks.processes import answer, worker
from benchmarks.timing import Row, in_turns, repeats, scaled, scratch, seconds, serving, wait_until
from meshnode import Node
from meshnode.node import plugins

OPTIONAL_PEERS = (dbos.PEER,)

IDLE_SECONDS = 20

PLUGIN = """
from meshnode.workflows import DONE, Workflow, step, wait

a, b, c = (step(name=name)(lambda run: 1) for name in "abc")
three = Workflow("three", start=a, transitions={a: {"done": b}, b: {"done": c}, c: {"done": DONE}})
pause = wait("pause", "go")
waits = Workflow("waits", start=pause, transitions={pause: {"go": DONE}})
"""

_values = map(str, count())


@contextmanager
def daemon(waiting: int = 0) -> Iterator[Node]:
    with scratch() as top, Node.init(top / "node") as node:
        (top / "plugin.py").write_text(PLUGIN)
        (node.path / "config.toml").write_text('plugins = ["../plugin.py"]\n')
        assert not plugins.install(node, [str(top / "plugin.py")])
        with node._log.database.writing():  # one flush to disk, to set up sooner
            for number in range(waiting):
                node.workflows.start("waits", f"w{number}")
        node.heartbeat.settle()
        with serving(node):
            wait_until(lambda: node.heartbeat.next_due().timestamp() > time.time(), "rest", 0.05)
            yield node


def run_three(node: Node, instances: int) -> None:
    started = [node.workflows.start("three", next(_values)) for _ in range(instances)]
    assert all(node.workflows.wait("three", each.value).status == "completed" for each in started)


def resume_one(node: Node) -> float:
    """It starts one in its place first, so that as many keep waiting."""

    def resume() -> None:
        node.workflows.resume("waits", value, "go")
        node.workflows.wait("waits", value, to_end=True)

    node.workflows.wait("waits", node.workflows.start("waits", value := next(_values)).value)
    return seconds(resume)


def rows() -> Iterator[Row]:
    instances = scaled(200)
    if dbos.PEER.is_wanted:
        with daemon() as node, scratch() as top, worker(dbos.serve, top / "dbos.db") as peer:

            def theirs(is_together: bool) -> float:
                peer.send((instances, is_together))
                return answer(peer)

            ways = [partial(theirs, is_together) for is_together in (True, False)]
            ours, together, in_turn = in_turns(
                repeats(5), partial(seconds, partial(run_three, node, instances)), *ways
            )
        measure = f"{instances:,} workflows of three steps"
        yield Row(measure, ours, "DBOS, started together", together, 1)
        yield Row("The same", ours, "DBOS, called in turn", in_turn, 1)

    with ExitStack() as stack:
        waiting = scaled(10_000)
        many, few = (stack.enter_context(daemon(each)) for each in (waiting, 10))
        beats = many.heartbeat.beats(1)
        time.sleep(scaled(IDLE_SECONDS))
        since = many.heartbeat.beats(1)[0].number - beats[0].number
        long, short = in_turns(repeats(31), partial(resume_one, many), partial(resume_one, few))
    yield Row(f"Idle with {waiting:,} waiting", [since], "one", [1], 0, "beats")
    yield Row(f"A resume among {waiting:,} waiting, to the end", long, "among 10", short, 1.5)
