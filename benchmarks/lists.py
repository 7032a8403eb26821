"""A page of each long list, and the daemon's start, on a node with ten times as much as another.

Of the instances, and of the runs of one manual step, a quarter wait and the rest are cancelled. A
page has 20 items and the total. A sample asks for one page with each of several filters and
orders. Both nodes have been read once before, as a running daemon does within seconds.

The daemon's start is `up --detach` and then a new instance run to its end, which needs the first
beats to be over.
"""

import http.client
import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from benchmarks.timing import Row, in_turns, repeats, run, scaled, scratch, seconds, serving
from benchmarks.workflows import PLUGIN, run_three
from meshnode import Node
from meshnode.node import plugins
from meshnode.team.users import DEFAULT_USER

INSTANCES, OTHERS = 500, 150  # on the smaller node
LEAST = 8

_AT_ONCE = 100
_ASKS = {"name": "Ask", "steps": [{"id": "a", "execution": {"interactionMode": "manual"}}]}
_FILTERS = ("", "?status=waiting", "?status=cancelled&sortOrder=asc&page=2")
_ROUTES = {
    "instances": [f"workflow-instances{each}" for each in (*_FILTERS, "?workflow=waits")],
    "runs": [f"runs{each}" for each in _FILTERS],
    "jobs": [f"workers/manual/jobs{each}" for each in _FILTERS],
    "operations": ["operations", "operations?sortOrder=asc"],
    "conversations": ["conversations", "conversations?sortBy=createdAt"],
    "records": ["records/notes", "records/notes?sortOrder=desc&prefix=n"],
}
_IN_PYTHON: dict[str, Callable[[Node], object]] = {
    "instances": lambda node: (node.workflows.page(), node.workflows.page(status="waiting")),
    "runs": lambda node: (node.tools.runs.page(), node.tools.runs.page(status="waiting")),
    "jobs": lambda node: (node.tools.runs.job_page(), node.tools.runs.job_page(status="waiting")),
}


def size(kind: str, factor: int) -> int:
    return max(scaled(INSTANCES if kind == "instances" else OTHERS), LEAST) * factor


@contextmanager
def filled(top: Path, factor: int) -> Iterator[Node]:
    def add_instance(number: int) -> None:
        node.workflows.start("waits", f"w{number}")
        if number % 4:
            node.workflows.cancel("waits", f"w{number}")

    def add_others(number: int) -> None:
        started = node.tools.runs.start(process.id)
        if number % 4:
            waiting.append(started["id"])
        node.conversations.create(f"Chat {number}")
        node.records.put("notes", f"n{number}", {"number": number})

    def add(action: Callable[[int], object], count: int) -> None:
        for start in range(0, count, _AT_ONCE):
            with node._log.database.writing():  # one flush to disk, to set up sooner
                for number in range(start, min(start + _AT_ONCE, count)):
                    action(number)
                node.tools.runs._runner.work_here()

    with Node.init(top / f"node{factor}") as node:
        (node.path / "config.toml").write_text('plugins = ["../plugin.py"]\n')
        assert not plugins.install(node, [str(top / "plugin.py")])
        process, waiting = node.tools.processes.create(_ASKS), []
        add(add_instance, size("instances", factor))
        add(add_others, size("runs", factor))
        add(lambda number: node.tools.runs.cancel(waiting[number]), len(waiting))
        node.heartbeat.settle()
        for read in _IN_PYTHON.values():
            read(node)
        yield node


def start(node: Node) -> float:
    began = time.perf_counter()
    with serving(node, "--http", "127.0.0.1:0"):
        run_three(node, 1)
        return time.perf_counter() - began


@contextmanager
def client(node: Node) -> Iterator[Callable[[list[str]], None]]:
    def get(paths: list[str]) -> None:
        for path in paths:
            connection.request("GET", f"/api/v1/{path}", headers=headers)
            assert json.load(connection.getresponse())["pagination"]["total"], path

    with serving(node, "--http", "127.0.0.1:0"):
        headers = {"Authorization": f"Bearer {node.tokens.issue(DEFAULT_USER)}"}
        with closing(http.client.HTTPConnection(urlsplit(node.status().http).netloc)) as connection:
            yield get


def rows() -> Iterator[Row]:
    def row(measure: str, kind: str, rounds: int, *samplers: Callable[[], float]) -> Row:
        many, few = in_turns(repeats(rounds), *samplers)
        measure = measure.format(f"{size(kind, 10):,} {kind}")
        return Row(measure, many, f"{size(kind, 1):,}", few, 1.5)

    def timed(action: Callable[..., object], *arguments: object) -> Callable[[], float]:
        return partial(seconds, partial(action, *arguments))

    with scratch() as top, ExitStack() as stack:
        (top / "plugin.py").write_text(PLUGIN)
        nodes = [stack.enter_context(filled(top, factor)) for factor in (10, 1)]
        for kind, read in _IN_PYTHON.items():
            yield row("Pages of {}, in Python", kind, 21, *(timed(read, each) for each in nodes))
        listing = ("workflow", "list", "--status", "waiting", "--limit", 20)
        commands = (timed(run, "--dir", each.path, *listing) for each in nodes)
        yield row("`workflow list --limit 20` on {}", "instances", 5, *commands)
        starts = (partial(start, each) for each in nodes)
        yield row("The daemon's start with {}", "instances", 3, *starts)
        clients = [stack.enter_context(client(each)) for each in nodes]
        for kind, paths in _ROUTES.items():
            yield row("Pages of {}, over HTTP", kind, 21, *(timed(get, paths) for get in clients))
