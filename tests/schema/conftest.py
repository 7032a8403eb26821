from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.processes import daemon_log
from tests.support.waiting import until

EXAMPLE = Path(__file__).parents[2] / "examples" / "release.py"

# These tests hand the daemon URLs that lead anywhere. It can look none up, and connect to none.
OFFLINE = """
import errno, socket, sys

def refuse(event, arguments):
    if event == "socket.getaddrinfo" and arguments[:2] == (b"127.0.0.1", None):
        return  # where it listens, which takes no lookup
    if event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        raise socket.gaierror(socket.EAI_NONAME, "no lookups in this test")
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg"):
        raise OSError(errno.ENETUNREACH, "no connections in this test")

sys.addaudithook(refuse)
"""


class Served(NamedTuple):
    url: str
    token: str


@pytest.fixture
def offline():
    return OFFLINE


@pytest.fixture
def served(node, processes, monkeypatch):
    """A real daemon with the default settings and the example workflow. It must log no bug."""
    monkeypatch.setenv("MESHNODE_PLUGINS", str(EXAMPLE))
    monkeypatch.setenv("MESHNODE_MDNS", "false")
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("GIT_ALLOW_PROTOCOL", "file")  # git is a process of its own, with no guard
    daemon = processes.up(node, "--http", "127.0.0.1:0", prelude=OFFLINE)
    until(lambda: "the HTTP API is at" in daemon_log(node))
    yield Served(node.status().http, node.tokens.issue("alice"))
    assert daemon.poll() is None
    assert [line for line in daemon_log(node).splitlines() if "  error: " in line] == []
