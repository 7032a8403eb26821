"""Runs inside a node's container, and prints its answer to one request. It judges nothing."""

import json
import sys
import time

from meshnode import Node
from meshnode.errors import PeerError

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


if __name__ == "__main__":
    with Node.open() as opened:
        question = {"holdings": holdings, "peers": peers, "exchange": exchange}[sys.argv[1]]
        print(json.dumps(question(opened, *sys.argv[2:])))
