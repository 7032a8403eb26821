"""Real `meshnode` processes on loopback. The `processes` fixture ends them all after a test."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

from meshnode.local.folder import Folder
from tests.support.waiting import until


class Processes:
    def __init__(self):
        self._children = []
        self._folders = set()

    def start(self, folder, *arguments, prelude="", **options):
        """Starts any command on the node in `folder`. Unless told otherwise, output is piped.

        `prelude` is Python that the process runs first, to shorten a timer or to plant a fault.
        """
        self._folders.add(Folder(folder))
        program = f"{prelude}\nfrom meshnode.cli import main\nmain()"
        command = [sys.executable, "-c", program, "--dir", folder, *map(str, arguments)]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._children.append(subprocess.Popen(command, text=True, **pipes | options))
        return self._children[-1]

    def up(self, node, *options, mdns=False, prelude=""):
        """Returns the process of a foreground `up`, once it serves. It logs to `daemon_log`."""
        starts = daemon_log(node).count(" serves mesh ")
        options = options if mdns else ("--no-mdns", *options)
        daemon = self.start(node.path, "up", *options, prelude=prelude, stderr=subprocess.DEVNULL)
        until(lambda: daemon.poll() is not None or daemon_log(node).count(" serves mesh ") > starts)
        assert daemon.poll() is None, f"`up` ended with {daemon.returncode}: {daemon_log(node)}"
        return daemon

    def adopt(self, folder):
        """Call it before `up --detach`, whose daemon is no child of the test."""
        self._folders.add(Folder(folder))

    def close(self):
        for child in self._children:
            with child:
                child.kill()
        for folder in self._folders:
            if pid := folder.daemon_pid():
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)


def stop(daemon, how=signal.SIGTERM):
    """Returns the exit status."""
    daemon.send_signal(how)
    return daemon.wait(30)


def daemon_log(node):
    path = Folder(node.path).daemon_log
    return path.read_text() if path.exists() else ""


def address(node):
    """Where the node's running daemon listens."""
    return node.status().listen


def connected(node):
    """The names of the peers that the node's daemon has a stream with."""
    return {peer.name for peer in node.status().peers if peer.connected}


def converge(*nodes):
    until(lambda: len({node.heads() for node in nodes}) == 1)
