"""`GET /api/v1/context` beside a bare FastAPI route, which returns a small constant.

Both are served by one daemon, through the same server code, to eight connections that each ask as
soon as they have an answer. The bare route is in an app of its own, with no middleware, token or
database. The figure is the time for one request, so half the requests a second is a ratio of 2.

The context is that of a file with a history of changes, notes, a decision and a failure. A node
keeps a rendered context until the second ends or anything is written. The second row defeats that,
by asking with another budget each time.
"""

import json
import selectors
import socket
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import count, repeat
from multiprocessing.connection import Connection
from pathlib import Path
from urllib.parse import urlencode, urlsplit

from benchmarks.histories import commits
from benchmarks.processes import answer, worker
from benchmarks.timing import PATIENCE_SECONDS, Row, in_turns, repeats, scale, scratch
from meshnode import Node
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.memory.api import DEFAULT_BUDGET
from meshnode.mesh.addresses import Address

CONNECTIONS = 8
ROUNDS = 9
SECONDS = 2 * min(scale(), 1)  # of a round

NOTES = (
    "The cache must stay bounded, or a burst of logins exhausts the memory of the small hosts.",
    "Expiry is checked against the database's clock, because the hosts drift by several seconds.",
    "Call refresh() outside the transaction: it talks to the identity provider and can be slow.",
)


def rows() -> Iterator[Row]:
    with scratch() as folder, Node.init(folder) as node, ExitStack() as stack:
        name = teach(node)  # first, or the daemon would be busy with the news
        answer(stack.enter_context(worker(daemon, folder)))
        context = node.memory.context(name).to_json()
        url = urlsplit(node.status().http)
        ask = partial(per_request, (url.hostname, url.port), node.tokens.issue("bench"))
        path = f"/api/v1/context?{urlencode({'name': name})}"
        budgets = (f"{path}&budget={DEFAULT_BUDGET + number % 2000}" for number in count())
        targets = (repeat("/bare"), repeat(path), budgets)
        bare, kept, fresh = in_turns(repeats(ROUNDS), *(partial(ask, each) for each in targets))
    size = f"{len(context['relationships'])} relationships, {len(json.dumps(context)):,} bytes"
    yield Row(f"A context over HTTP ({size})", kept, "a bare route", bare, 2)
    yield Row("The same, rendered for each request", fresh, "a bare route", bare, None)


def teach(node: Node) -> str:
    """Returns the file that is at the top tenth by its number of changes."""
    history = commits()
    node.memory.ingest(history)
    ranked = Counter(file for each in history for file in each["data"]["files"]).most_common()
    name = ranked[len(ranked) // 10][0]
    for note in NOTES:
        node.memory.learn(note, subject=name)
    node.memory.decide("Sessions are signed tokens, so that no host keeps state.", subject=name)
    failure = {"task": "test_login", "files": [name], "error": "AssertionError: 401 != 200"}
    node.memory.ingest({"type": "ci.run.failed", "data": failure})
    return name


def daemon(parent: Connection, folder: Path) -> None:
    from fastapi import FastAPI

    from meshnode.daemon import service
    from meshnode.web import app

    bare, create = FastAPI(), app.create

    @bare.get("/bare")
    async def constant() -> dict[str, bool]:
        return {"ok": True}

    def both(site):
        ours = create(site)
        return lambda scope, *rest: (bare if scope["path"] == "/bare" else ours)(scope, *rest)

    app.create = both
    anywhere = Address("127.0.0.1", 0)
    settings = replace(config.Config(), listen=anywhere, http=anywhere, mdns=False)
    service.run(Folder(folder), settings, to_stderr=False, on_ready=parent.send)


def per_request(address: tuple[str, int], token: str, paths: Iterator[str]) -> float:
    """Plain sockets, since a client library would take longer than the server does."""
    headers = f"HTTP/1.1\r\nHost: {address[0]}\r\nAuthorization: Bearer {token}\r\n\r\n"
    with ExitStack() as stack, selectors.DefaultSelector() as selector:

        def connect() -> socket.socket:
            client = stack.enter_context(socket.create_connection(address))
            selector.register(client, selectors.EVENT_READ, bytearray())
            return client

        started, answered = time.perf_counter(), 0
        for _ in range(CONNECTIONS):
            connect().sendall(f"GET {next(paths)} {headers}".encode())
        while selector.get_map():
            for (client, _, _, received), _ in selector.select(PATIENCE_SECONDS):
                received += (chunk := client.recv(1 << 16))
                assert chunk, "the server closed a connection"
                if not (head := whole_head(received)):
                    continue
                answered += 1
                received.clear()
                is_over = time.perf_counter() - started > SECONDS
                if is_over or b"connection: close" in head:
                    selector.unregister(client)
                    client = None if is_over else connect()
                if client:
                    client.sendall(f"GET {next(paths)} {headers}".encode())
        return (time.perf_counter() - started) / answered


def whole_head(received: bytearray) -> bytearray | None:
    """The head of a response, once all of its body is there too."""
    head, gap, body = received.partition(b"\r\n\r\n")
    if not gap or len(body) < int(head.partition(b"content-length: ")[2].partition(b"\r")[0]):
        return None
    assert head.startswith(b"HTTP/1.1 200"), received
    return head
