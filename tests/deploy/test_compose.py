"""deploy/compose.yaml, on an internal network."""

import json
import os
from pathlib import Path

import pytest

from tests.deploy import images
from tests.deploy.docker import docker, health, run, works
from tests.support.waiting import until

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(images.TEST_SECONDS)]

NAMES = ["a", "b", "c"]


@pytest.fixture
def compose():
    program = ["docker", "compose"] if works("compose", "version") else ["docker-compose"]
    files = (images.ROOT / "deploy" / "compose.yaml", Path(__file__).with_name("internal.yaml"))
    program += ["-p", f"meshnode-test-{os.urandom(4).hex()}", *(f"--file={f}" for f in files)]
    environment = os.environ | images.build_arguments() | {"COMPOSE_HTTP_TIMEOUT": "300"}
    images.product()  # so that the three builds find each step done

    def command(*arguments):
        return run(*program, *arguments, env=environment, seconds=images.BUILD_SECONDS)

    yield command
    command("down", "--volumes", "--rmi=local")


def healthy_nodes(compose):
    containers = {name: compose("ps", "--quiet", name) for name in NAMES}
    until(lambda: all(health(each) == "healthy" for each in containers.values()), seconds=180)
    return containers


def ask(container, *command):
    return json.loads(docker("exec", container, "meshnode", *command, "--json"))


def spread(writer, reader, note):
    ask(writer, "learn", note, "--subject=a.py")
    until(lambda: note in docker("exec", reader, "meshnode", "export"), seconds=60)


def test_one_command_brings_up_a_mesh_that_outlasts_its_containers_and_its_founder(compose):
    compose("up", "--build", "--detach")
    nodes = healthy_nodes(compose)
    spread(nodes["b"], nodes["a"], "from b")
    spread(nodes["a"], nodes["c"], "from a")
    members = ask(nodes["c"], "members")
    assert sorted(member["name"] for member in members) == NAMES

    compose("down")
    compose("up", "--detach")
    nodes = healthy_nodes(compose)
    assert ask(nodes["a"], "members") == members

    compose("stop", "a")
    spread(nodes["c"], nodes["b"], "from c")
