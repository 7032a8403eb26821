"""A container with meshnode, git and the agents, and no network. The agents run nowhere else."""

import json
import os
import subprocess
from contextlib import ExitStack, closing
from functools import cache
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

from tests.deploy import images
from tests.deploy.docker import CommandError, docker, works

REQUIREMENTS = Path(__file__).with_name("requirements.txt")
LIFETIME_SECONDS = 900  # after which a container ends, and with it any wait for a stuck agent

_ENVIRONMENT = {
    "PATH": "/opt/meshnode/bin:/usr/local/bin:/usr/bin:/bin",
    "SHELL": "/bin/bash",
    "LANG": "C.UTF-8",
}
_UNPACK = """
    for wheel in /wheels/*.whl; do python -m zipfile --extract "$wheel" /agents; done
    chmod -R 755 /agents && touch /agents/complete
"""


def image():
    return images.product("git")


@cache
def agents():
    """Returns the name of a volume that holds the agents' programs. Docker keeps it for later."""
    volume = f"meshnode-agents-{sha256(REQUIREMENTS.read_bytes()).hexdigest()[:12]}"
    shell = ("--network=none", "--user=root", "--entrypoint=sh", f"--volume={volume}:/agents")
    if works("run", "--rm", *shell, image(), "-c", "test -f /agents/complete"):
        return volume
    with TemporaryDirectory() as wheels:
        images.download(wheels, "--no-deps", "-r", REQUIREMENTS)
        shell += (f"--volume={wheels}:/wheels:ro",)
        docker("run", "--rm", *shell, image(), "-ec", _UNPACK, seconds=images.BUILD_SECONDS)
    return volume


class Container:
    """All that runs in it shares one loopback, so its nodes can form a mesh."""

    def __init__(self):
        self.name = f"meshnode-agents-{os.urandom(4).hex()}"
        self._cleanup = ExitStack()
        options = ("--network=none", "--cap-drop=ALL", f"--volume={agents()}:/agents:ro")
        options += (f"--name={self.name}", "--no-healthcheck", "--entrypoint=sleep")
        docker("run", "--detach", "--rm", *options, image(), LIFETIME_SECONDS)

    def close(self):
        works("rm", "--force", "--volumes", self.name)
        self._cleanup.close()

    def run(self, *command, home, folder=None, input=None):
        """Returns what the command printed."""
        return docker(*self._exec(command, home, folder, {}), input=input)

    def start(self, *command, home, folder=None, environment=None):
        """Starts a program that reads and writes lines of JSON."""
        words = ("docker", *self._exec(command, home, folder, environment or {}))
        return self._cleanup.enter_context(closing(Program(words)))

    def _exec(self, command, home, folder, environment):
        """The program gets the variables that are named here, and no others."""
        variables = {**_ENVIRONMENT, "HOME": home, **environment}
        clean = ("env", "-i", *(f"{name}={value}" for name, value in variables.items()))
        return ("exec", "--interactive", f"--workdir={folder or home}", self.name, *clean, *command)


class Program:
    """A running program that reads and writes lines of JSON."""

    def __init__(self, words):
        self._errors = TemporaryFile("w+")  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
        self._process = subprocess.Popen([str(word) for word in words], text=True, **pipes)

    def send(self, message):
        print(json.dumps(message), file=self._process.stdin, flush=True)

    def __iter__(self):
        return map(json.loads, self._process.stdout)

    def receive(self, is_wanted=bool):
        """Skips to the next message that is wanted."""
        for message in filter(is_wanted, self):
            return message
        self._errors.seek(0)
        raise CommandError(f"the program ended early: {self._errors.read()[-2000:]}")

    def close(self):
        """Ends its input, which ends it."""
        self._process.stdin.close()
        self._process.wait(60)
        self._errors.close()
