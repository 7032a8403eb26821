"""Commit histories to measure on: a git repository, a file of occurrences, or a generated one."""

import json
import os
import random
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from pathlib import Path
from typing import Any

from benchmarks.timing import scaled, scratch
from meshnode import Node
from meshnode.base.encodings import decode_text

Commit = dict[str, Any]


def commits(length: int = 13_000) -> list[Commit]:
    """The history that the variable HISTORY names, or else a generated one."""
    return read(Path(path)) if (path := os.environ.get("HISTORY")) else generated(scaled(length))


def read(history: Path) -> list[Commit]:
    if history.is_file():
        return list(map(json.loads, decode_text(history.read_bytes()).splitlines()))
    with scratch() as folder, Node.init(folder) as node:
        node.memory.import_git(history)
        return list(node.export())


def generated(length: int) -> list[Commit]:
    """Ten commits a day up to now, on 2,000 files of which a few get most of the changes."""
    chance, now = random.Random(length), datetime.now(UTC)
    files = [f"src/part{number % 40}/file{number}.py" for number in range(2000)]
    shares = list(accumulate(1 / rank for rank in range(1, len(files) + 1)))
    history = []
    for number in range(length):
        changed = chance.choices(files, cum_weights=shares, k=chance.choice((1, 1, 2, 2, 3, 6)))
        data = {"message": f"Change {number}", "files": changed}
        at = now - timedelta(days=(length - number) / 10)
        history.append({"type": "vcs.commit", "at": at.isoformat(), "data": data})
    return history
