"""Runs inside a node's container, and writes through the Python API until its stdin says stop.

It prints a line of JSON before each write and after it. Notes take turns with increments of one
shared record. An increment's transaction also leaves a receipt, so the right count is known.
"""

import itertools
import json
import select
import sys
from contextlib import suppress

from meshnode import Node
from meshnode.errors import StorageError
from meshnode.records import Increment

PAUSE_SECONDS = 0.25


def say(**message):
    print(json.dumps(message), flush=True)


def write(node, name, key, kind):
    if kind == "note":
        node.memory.learn(key, subject=f"src/{name}.py")
        return
    with node.records.transaction() as records:
        records.put("chaos", "counters", {name: Increment(), "total": Increment()})
        records.put("receipts", key, {"by": name})


def main(name, life):
    with Node.open() as node:
        for number, kind in enumerate(itertools.cycle(("count", "note"))):
            key = f"{kind}-{name}-{life}-{number}"
            say(write=key, outcome="unknown")
            try:
                write(node, name, key, kind)
            except StorageError:
                say(write=key, outcome="refused")
            else:
                say(write=key, outcome="acknowledged")
            with suppress(StorageError):
                counters = node.records.get("chaos", "counters")
                say(counters=counters.fields if counters else {})
            if select.select([sys.stdin], [], [], PAUSE_SECONDS)[0]:
                return


if __name__ == "__main__":
    main(*sys.argv[1:])
