"""A mesh whose nodes share nothing but a bare repository."""

import subprocess
from contextlib import contextmanager

from meshnode import Node
from meshnode.base import times
from meshnode.remote.urls import DEFAULT_REF


def texts(node):
    return {note.text for note in node.memory.notes()}


class RemoteTeam:
    """The admin `ann` and her remote. `skew` moves the clock of all."""

    def __init__(self, folder, stack):
        self.folder, self.skew, self._stack = folder, 0, stack
        self.url = str(folder / "the remote.git")
        subprocess.run(["git", "init", "-q", "--bare", self.url], check=True)
        self.ann = self.node("ann")
        self.ann.remote.add(self.url)

    def clock(self):
        return times.system_clock() + self.skew

    def node(self, name):
        return self._stack.enter_context(Node.init(self.folder / name, name=name, clock=self.clock))

    def member(self, name, admin=False):
        node = self.node(name)
        node.network.join(self.ann.network.invite(admin=admin))
        self.exchange(self.ann, node)
        return node

    def exchange(self, *nodes):
        for node in nodes:
            node.remote.exchange()

    def leave(self, how):
        """Has ann "move" or "remove" the remote, and returns her warnings."""
        if how == "remove":
            return self.ann.remote.remove()
        subprocess.run(["git", "init", "-q", "--bare", self.folder / "new.git"], check=True)
        return self.ann.remote.add(str(self.folder / "new.git")).problems

    def tip(self):
        return subprocess.check_output(["git", "ls-remote", self.url, DEFAULT_REF])

    def delete_ref(self):
        subprocess.run(["git", "-C", self.url, "update-ref", "-d", DEFAULT_REF], check=True)

    @contextmanager
    def read_only(self, saying="no"):
        hook = self.folder / "the remote.git" / "hooks" / "pre-receive"
        hook.parent.mkdir(exist_ok=True)
        hook.write_text(f"#!/bin/sh\necho {saying} >&2\nexit 1\n")
        hook.chmod(0o755)
        try:
            yield
        finally:
            hook.unlink()
