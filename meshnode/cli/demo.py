"""`meshnode demo`: three real nodes on loopback, one of which is away for a while."""

import os
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from meshnode.base import git
from meshnode.base.text import count, one_line
from meshnode.errors import InputError, MeshnodeError
from meshnode.node.api import Node

_WAIT_SECONDS = 60
_SUBJECT = "src/auth.py"


@click.command()
def demo() -> None:
    """Watch three nodes share what they learn, on this machine only."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # to clean up then too
    with ExitStack() as stack:
        top = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="meshnode-demo-")))
        nodes = [_Player(stack, top, name) for name in ("server", "desktop", "laptop")]
        _form_mesh(*nodes)
        subject = _share_history(nodes)
        _part_and_meet(subject, *nodes)
        _show(subject, nodes)
    click.echo("\nAll three have stopped, and their folders are gone.")


class _Player:
    """A node, and the `meshnode up` process that runs it."""

    def __init__(self, stack: ExitStack, top: Path, name: str) -> None:
        self.node = stack.enter_context(Node.init(top / name, name=name))
        self._process: subprocess.Popen[bytes] | None = None
        stack.callback(self.stop)

    def start(self) -> None:
        command = [sys.executable, "-P", "-m", "meshnode", "--dir", str(self.node.path), "up"]
        command += ["--listen", "127.0.0.1:0", "--no-http"]
        kept = {key: value for key, value in os.environ.items() if not key.startswith("MESHNODE_")}
        self._process = subprocess.Popen(command, env=kept, stderr=subprocess.DEVNULL)

    def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()
            self._process.wait()
            self._process = None

    def connections(self) -> int:
        return sum(peer.connected for peer in self.node.status().peers)


def _form_mesh(server: _Player, *joiners: _Player) -> None:
    _step("Three nodes start on loopback, and find each other by mDNS.")
    server.start()
    _wait("the server to start", lambda: server.node.status().listen is not None)
    token = server.node.network.invite(uses=len(joiners))
    for joiner in joiners:
        joiner.node.network.join(token, mdns=False)
        for address in joiner.node.network.peers():  # so that it has only mDNS to go by
            with suppress(InputError):  # a setting in the environment, which its process lacks
                joiner.node.network.remove_peer(address)
        joiner.start()
    everyone = (server, *joiners)
    _wait("mDNS on loopback", lambda: all(each.connections() == 2 for each in everyone))
    for each in everyone:
        _say(each, f"listens on {each.node.status().listen}, and has 2 peers")


def _share_history(players: list[_Player]) -> str:
    """Returns the file that the rest of the demo is about."""
    try:
        added = players[0].node.memory.import_git(Path.cwd()).added
        names = ("-z", "--format=", "--name-only", "--no-renames")
        changed = git.run(Path.cwd(), "log", "-n200", *names).split("\0")
    except MeshnodeError:
        _step("There is no git history here, so the mesh starts empty.")
        return _SUBJECT
    _step("The server imports this repository's history.")
    _converge(players)
    _say(players[0], f"imported {count(added, 'commit')}, which all three now have")
    busiest = Counter(name.strip() for name in changed if name.strip()).most_common(1)
    return busiest[0][0] if busiest else _SUBJECT


def _part_and_meet(subject: str, server: _Player, desktop: _Player, laptop: _Player) -> None:
    _step("The laptop goes offline. Both sides go on learning.")
    laptop.stop()
    decision, lesson = "Sessions use signed tokens", "The cache must stay bounded"
    laptop.node.memory.decide(decision, subject=subject)
    _say(laptop, f'decides "{decision}"')
    desktop.node.memory.learn(lesson, subject=subject)
    _say(desktop, f'learns "{lesson}"')
    failure = {"task": "test_login", "files": [subject], "error": "expected 200, got 401"}
    server.node.memory.ingest([{"type": "ci.run.failed", "data": failure}])
    _say(server, f"sees test_login fail after a change to {subject}")
    _converge([server, desktop])

    _step("The laptop returns.")
    started = time.monotonic()
    laptop.start()
    _converge([server, desktop, laptop])
    _say(laptop, f"started and merged both ways in {time.monotonic() - started:.1f} s")


def _show(subject: str, players: list[_Player]) -> None:
    _step(f"meshnode context {subject}")
    click.echo(textwrap.indent(str(players[-1].node.memory.context(subject, budget=250)), "  "))
    _step("meshnode verify")
    results = [each.node.verify() for each in players]
    for each, result in zip(players, results, strict=True):
        _say(each, result.digest)
    if not all(result.ok and result.digest == results[0].digest for result in results):
        raise MeshnodeError("the nodes did not reach one state; this is a bug, please report it")


def _converge(players: list[_Player]) -> None:
    _wait("the nodes to sync", lambda: len({each.node.heads() for each in players}) == 1)


def _wait(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _WAIT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise MeshnodeError(f"waited {_WAIT_SECONDS} s for {what}; is a firewall in the way?")
        time.sleep(0.02)


def _step(text: str) -> None:
    click.secho(f"\n{one_line(text)}", bold=True)


def _say(player: _Player, text: str) -> None:
    click.echo(f"  {click.style(player.node.name.ljust(8), fg='cyan')} {one_line(text)}")
