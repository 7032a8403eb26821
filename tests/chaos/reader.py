"""Runs inside a node's container, and prints its answer to one request. It judges nothing."""

import json
import sys
import time

from meshnode import Node
from meshnode.base.times import system_clock
from meshnode.errors import PeerError
from meshnode.local.folder import Folder
from meshnode.presence.edits import HERE, Edit, EditStore

MEETING_SECONDS = 30


def holdings(node):
    counters = node.records.get("chaos", "counters")
    verification = node.verify()
    return {
        "notes": [occurrence["data"]["text"] for occurrence in node.export()],
        "receipts": {record.key: record["by"] for record in node.records.list("receipts")},
        "counters": counters.fields if counters else {},
        "problems": list(verification.problems),
        "digest": verification.digest,
    }


def peers(node, expected):
    """The peers that it has a stream with, once there are `expected` of them or time is up."""
    deadline = time.monotonic() + MEETING_SECONDS
    while True:
        names = [peer.name for peer in node.status().peers if peer.connected]
        if len(names) >= int(expected) or time.monotonic() > deadline:
            return names
        time.sleep(0.2)


def exchange(node):
    """Returns the error, if there is one: the daemon may be in an exchange of its own."""
    try:
        node.remote.exchange()
    except PeerError as error:
        return str(error)
    return None


def edit(node, file):
    """Records an agent's edit, as a hook does."""
    folder, now = Folder(node.path), system_clock()
    EditStore(folder.presence).record([Edit(HERE, "chaos", "claude", "main", file, (), now)], now)
    folder.ring()


def edited(node):
    """The files that it shows as being edited, here or elsewhere."""
    return [each.file for each in EditStore(Folder(node.path).presence).current(system_clock())]


if __name__ == "__main__":
    with Node.open() as opened:
        requests = (holdings, peers, exchange, edit, edited)
        question = {each.__name__: each for each in requests}[sys.argv[1]]
        print(json.dumps(question(opened, *sys.argv[2:])))
