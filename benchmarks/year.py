"""Hooks, commands and the dashboard's views after a busy team's year, and after a tenth of it.

`busy_team.py` says what is in the year. The tenth is 36 such days, in the same work tree. Both end
when they were prepared, at most a week ago, and get fresh mail and claims before they are measured.

Hooks and commands are whole processes. Each hook has a new conversation, so nothing has been told
yet, and is about the busiest file. A view is the requests that it makes, in turn, to the HTTP API
in this process. Something is written before each, so no answer comes from a cache.

The size of local events is by how much the file exceeds what its shared events need. That is
found by deleting every local event from a copy, merging its search index, and packing it, and by
doing the same without deleting. To that difference come the file's free pages, and all that its
table of events loses to holes.
"""

import inspect
import json
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from datetime import date
from functools import partial
from itertools import count
from pathlib import Path

from starlette.testclient import TestClient

from benchmarks import busy_team
from benchmarks.busy_team import FILES, FOLDER, YEAR_DAYS
from benchmarks.cache import cached, digest
from benchmarks.notes import notes
from benchmarks.sources import format_key
from benchmarks.timing import MESHNODE, Row, in_turns, repeats, scale, scratch, seconds
from meshnode import Node
from meshnode.base import git, times
from meshnode.local import config
from meshnode.log import entries, expiry
from meshnode.log.schema import last_event
from meshnode.search.words import erase_unindexed
from meshnode.web import app
from meshnode.web.app_state import Site

ROUNDS = 15
MAX_LOCAL_MB = 20

BUSIEST = FILES[0]
WORDS = " ".join(next(notes(1)).text.split()[2:8])

_FILE = {"hook_event_name": "PostToolUse", "tool_input": {"file_path": BUSIEST}}
HOOKS = {
    "at the start": {"hook_event_name": "SessionStart", "source": "startup"},
    "at a prompt": {"hook_event_name": "UserPromptSubmit", "prompt": f"Fix step0_1: {WORDS}"},
    "after a read": _FILE | {"tool_name": "Read"},
    "after an edit": _FILE | {"tool_name": "Edit"},
    "after an error": {
        "hook_event_name": "PostToolUseFailure",
        "tool_name": "Bash",
        "tool_input": {"command": "pytest"},
        "error": f"Exit code 1\nAssertionError: {WORDS}",
    },
    "at the stop": {"hook_event_name": "Stop"},
}
COMMANDS = {"`status`": ["status"], "`context` on the busiest file": ["context", BUSIEST]}
VIEWS = {
    "mesh": ["status", "members?limit=100", "commits?limit=12"],
    "latest memory": ["occurrences", "notes?all=true&limit=100&since={since}"],
    "search": [f"search?q={WORDS}"],
    "context": [f"context?name={BUSIEST}&budget=2000"],
    "records": ["records?limit=100", "records/tasks"],
    "record": ["history/tasks/{task}", "records/tasks/{task}"],
    "workflows": ["workflow-instances"],
    "workflow instance": ["workflows/review/instances/latest", "workflows?limit=100"],
    "dead letters": ["workflow-instances?status=failed", "runs?status=failed"],
    "manual steps": ["workers/manual/jobs?status=waiting"],
    "operations": ["operations"],
    "mail": ["mail/boards?limit=100", "members?limit=100", "mail/boards/board0"],
    "conversations": ["conversations"],
}

_numbers = count()


def rows() -> Iterator[Row]:
    with scratch() as top, ExitStack() as stack:
        nodes = [stack.enter_context(prepared(top, n)) for n in (YEAR_DAYS, YEAR_DAYS // 10)]
        size = local_bytes(nodes[0]) / 1e6
        yield Row("Local events after a year", [size], "the limit", [MAX_LOCAL_MB], 1, "MB")
        year, tenth = (samplers(node, stack) for node in nodes)
        for name in year:
            long, short = in_turns(1 + repeats(ROUNDS), year[name], tenth[name])
            yield Row(f"{name}, after a year", long[1:], "after a tenth", short[1:], 1.5)


def prepared(top: Path, days: int) -> Node:
    """Opens a fresh copy of the node after so many days."""
    key = digest(format_key(), inspect.getsource(busy_team), date.today().isocalendar()[:2])
    build = partial(busy_team.build, days=days, end=times.system_clock())
    tree = shutil.copytree(cached(f"team-{days}x{scale():g}", key, build), top / str(days))
    git.run(tree, "status")  # which dates the copied files in git's index
    return Node.open(tree / FOLDER)


def local_bytes(node: Node) -> int:
    def packed(without_local: bool) -> tuple[int, int]:
        with node._core.copy() as core:
            with core.log.database.writing() as db:
                if without_local:
                    rows = db.execute(f"{entries.SELECT} WHERE local AND position < ?", (end,))
                    expiry.delete(db, core.log.projections, list(map(entries.from_row, rows)))
                    erase_unindexed(db, "search")
            db.execute("VACUUM")
            return db.execute(sizes).fetchone()

    sizes = "SELECT sum(pgsize), sum(pgsize * (name = 'events')) FROM dbstat"
    with node._log.reading() as db:
        end, (used, table) = last_event(db), db.execute(sizes).fetchone()
    (whole, packed_table), (shared, _) = packed(False), packed(True)
    node._log.database.scrub()
    free = node._folder.database.stat().st_size - used
    return whole - shared + free + table - packed_table


def samplers(node: Node, stack: ExitStack) -> dict[str, Callable[[], float]]:
    """Returns what times each measure on one node, by its name."""
    top = node.memory.work_tree
    node.workflows.register(busy_team.REVIEW)
    node.workflows.start("review", "latest")
    node.records.put("tasks", "latest", {"title": "The latest"})
    node.mail.post("board0", "The release is at noon")
    node.presence.claim(FILES[1])
    node.memory.learn("The limit includes tax", subject=f"{BUSIEST}::step0_1")
    site = Site(node._core, node.workflows, config.load(node._folder.config))
    stack.enter_context(closing(site))
    client = stack.enter_context(TestClient(app.create(site), "http://127.0.0.1", backend="trio"))
    client.headers["Authorization"] = f"Bearer {node.tokens.issue('bench')}"
    latest = client.get("/api/v1/occurrences").json()["data"]
    since = min(each["at"] for each in latest if each["type"].startswith("context."))

    def run(arguments: list[str], event: dict[str, object]) -> float:
        stdin = json.dumps(event | {"session_id": str(next(_numbers)), "cwd": str(top)}).encode()
        options = {"input": stdin, "cwd": top, "stdout": subprocess.DEVNULL}
        return seconds(partial(subprocess.run, [*MESHNODE, *arguments], check=True, **options))

    def view(routes: list[str]) -> float:
        node.memory.ingest({"type": "agent.file_edit", "data": {"file": FILES[-1]}})
        paths = [f"/api/v1/{each.format(since=since, task='latest')}" for each in routes]
        return seconds(lambda: [client.get(path).raise_for_status() for path in paths])

    return {
        **{f"A hook {name}": partial(run, ["hook", "claude"], HOOKS[name]) for name in HOOKS},
        **{name: partial(run, arguments, {}) for name, arguments in COMMANDS.items()},
        **{f"The dashboard's {name}": partial(view, routes) for name, routes in VIEWS.items()},
    }
