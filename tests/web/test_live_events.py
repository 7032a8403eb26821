"""Streams, webhooks and stored latencies, in a real daemon."""

import json
import os
import re
import signal
import subprocess
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import httpx
import pytest

from meshnode.base import times
from meshnode.feed import notices
from meshnode.local import metrics
from meshnode.log.database import Window
from tests.support.processes import daemon_log, stop
from tests.support.services import STALL, Answer, HttpService
from tests.support.waiting import until

DOCS = Path(__file__).parents[2] / "docs" / "events.md"
# With no keep-alive to end its wait, only the doorbell or the token's end can wake a stream.
TIMERS = """
from meshnode.web import streams, traffic
streams.KEEP_ALIVE_SECONDS, traffic.STORE_SECONDS = 3600, 0.05
"""


@pytest.fixture
def node(new_node):
    return new_node("a", clock=times.system_clock)


@pytest.fixture
def receiver(monkeypatch):
    with HttpService(lambda request: Answer()) as service:
        monkeypatch.setenv("MESHNODE_DESTINATIONS", service.address)
        yield service


def stream(node, token):
    url, headers = f"{node.status().http}/api/v1/events", {"Authorization": f"Bearer {token}"}
    return httpx.stream("GET", url, headers=headers, timeout=30, trust_env=False)


def next_event(lines):
    return next((json.loads(each[6:]) for each in lines if each.startswith("data: ")), None)


def test_a_daemon_streams_until_the_token_or_it_ends(node, processes, receiver):
    daemon = processes.up(node, "--http", "127.0.0.1:0", prelude=TIMERS)
    url = until(lambda: node.status().http)
    with stream(node, node.tokens.issue("alice")) as response:
        lines = response.iter_lines()
        for text in ("One", "Two"):
            node.memory.learn(text, subject="a.py")
            assert next_event(lines)["data"]["text"] == text
        node.tokens.void_all()
        assert next_event(lines) is None
    with stream(node, node.tokens.issue("alice", expires=timedelta(seconds=1))) as response:
        assert (response.status_code, next_event(response.iter_lines())) == (200, None)
    until(lambda: metrics.values(node._log, metrics.Selection("", "request_time_ms"), Window(1))[1])

    token = node.tokens.issue("alice")
    variables = os.environ | {"URL": url, "TOKEN": token, "RECEIVER": receiver.url, "no_proxy": "*"}
    events, hook, scraped, queried = (
        subprocess.check_output(["sh", "-c", example], env=variables, text=True)
        for example in re.findall(r"(?s)```sh\n(.*?)```", DOCS.read_text())
    )
    assert events.count("event: context.learning") == 2
    assert json.loads(hook)["result"]["secret"].startswith("whsec_")
    assert "meshnode_request_time_ms_p95" in scraped
    assert json.loads(queried)["data"] == []
    notices.add(node._log, "alice", "process.completed", {})
    assert until(lambda: receiver.requests)[0].json["type"] == "process.completed"

    with stream(node, token) as response:
        assert stop(daemon) == 0
        with suppress(httpx.RemoteProtocolError):
            assert next_event(response.iter_lines()) is None
    assert "error" not in daemon_log(node)


def test_a_delivery_that_a_crash_cut_short_is_repeated_without_http(node, processes, receiver):
    node.webhooks.as_user("alice").create(receiver.url, ["context.*"])
    receiver.script(STALL)
    node.memory.learn("While it was down", subject="a.py")
    daemon = processes.up(node, "--no-http")
    until(lambda: receiver.requests)
    stop(daemon, signal.SIGKILL)
    processes.up(node, "--no-http")
    until(lambda: len(receiver.requests) == 2 and not node.operations.list(open=True))
    first, second = receiver.requests
    assert (first.headers["webhook-id"], first.body) == (second.headers["webhook-id"], second.body)
