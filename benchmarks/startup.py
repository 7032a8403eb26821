"""The commands that agents run on every read and edit, as whole processes, beside bare Python."""

import json
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import count

from benchmarks.histories import commits
from benchmarks.timing import MESHNODE, Row, in_turns, repeats, scratch, seconds
from meshnode import Node
from meshnode.base import git

ROUNDS = 31


def rows() -> Iterator[Row]:
    history, conversations = commits(), count()
    ((busiest, _),) = Counter(f for each in history for f in each["data"]["files"]).most_common(1)

    def run(command: list[str], tool: str = "") -> float:
        event = {"hook_event_name": "PostToolUse", "session_id": str(next(conversations))}
        event |= {"tool_name": tool, "tool_input": {"file_path": str(top / busiest)}}
        options = {"input": json.dumps(event).encode(), "cwd": top, "stdout": subprocess.DEVNULL}
        return seconds(partial(subprocess.run, command, check=True, **options))

    with scratch() as top:
        git.run(top, "init")
        with Node.init(top / ".git" / "meshnode") as node:
            node.memory.ingest(history)
            node.memory.learn("Keep the order of these entries", subject=busiest)
        measures = {
            "`hint`": partial(run, [*MESHNODE, "hint", busiest]),
            "`context`": partial(run, [*MESHNODE, "context", busiest]),
            "`hook` after a read": partial(run, [*MESHNODE, "hook", "claude"], "Read"),
            "`hook` after an edit": partial(run, [*MESHNODE, "hook", "claude"], "Edit"),
        }
        bare = partial(run, [sys.executable, "-c", "pass"])
        floor, *samples = in_turns(repeats(ROUNDS), bare, *measures.values())
    for name, ours in zip(measures, samples, strict=True):
        measure = f"{name}, on the busiest file of {len(history):,} commits"
        yield Row(measure, ours, "`python -c pass`", floor, 7)
