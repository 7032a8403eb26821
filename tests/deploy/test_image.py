"""The image, in containers that have no network."""

import json
import os
from contextlib import ExitStack

import pytest

from tests.deploy import images
from tests.deploy.docker import CommandError, docker, health, inspect, works
from tests.support.waiting import until

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(images.TEST_SECONDS)]

MAX_ADDED_MB = 160  # tree-sitter and its grammars take 22


@pytest.fixture
def start():
    """Starts containers that share one volume."""
    volume = f"meshnode-test-{os.urandom(4).hex()}"

    def run(*options, command=()):
        name = f"{volume}-{os.urandom(2).hex()}"
        cleanup.callback(works, "rm", "--force", name)
        options = (f"--name={name}", "--network=none", f"--volume={volume}:/data", *options)
        docker("run", "--detach", *options, images.product(), *command)
        return name

    with ExitStack() as cleanup:
        cleanup.callback(works, "volume", "rm", volume)
        yield run


def wait_until_serving(container):
    until(lambda: works("exec", container, "python", "/opt/healthcheck.py"), seconds=120)


def status(container):
    return json.loads(docker("exec", container, "meshnode", "status", "--json"))


def test_the_image_adds_little_to_its_base():
    base = images.build_arguments()["BASE"]
    added = inspect(images.product())["Size"] - inspect(base)["Size"]
    assert 0 < added < MAX_ADDED_MB * 10**6


def test_the_node_is_not_root_and_cannot_change_its_program(start):
    container = start()
    assert docker("exec", container, "stat", "--format=%u", "/proc/1/status") == "10001"
    assert docker("exec", container, "find", "/opt", "-writable", "!", "-type", "l") == ""


def test_a_new_container_on_the_same_volume_is_the_same_node(start):
    first = start("--env=NODE_NAME=the server")
    wait_until_serving(first)
    docker("exec", first, "meshnode", "learn", "It outlasts its container", "--subject=a.py")
    before = status(first)
    docker("stop", "--time=60", first)
    assert inspect(first)["State"]["ExitCode"] == 0

    second = start()
    wait_until_serving(second)
    assert (status(second)["node"], status(second)["name"]) == (before["node"], "the server")
    assert "It outlasts its container" in docker("exec", second, "meshnode", "context", "a.py")


def test_a_frozen_daemon_is_unhealthy_until_it_thaws(start):
    container = start("--health-interval=1s", "--health-retries=1")
    until(lambda: health(container) == "healthy", seconds=120)
    docker("kill", "--signal=STOP", container)
    until(lambda: health(container) == "unhealthy", seconds=120)
    docker("kill", "--signal=CONT", container)
    until(lambda: health(container) == "healthy", seconds=120)


def test_a_node_with_no_daemon_fails_the_health_check(start):
    container = start("--entrypoint=sleep", command=["infinity"])
    docker("exec", container, "meshnode", "init")
    with pytest.raises(CommandError, match="the node is not running"):
        docker("exec", container, "python", "/opt/healthcheck.py")


def test_a_bad_token_ends_the_container_and_founds_no_mesh(start):
    container = start("--env=JOIN_TOKEN=nonsense")
    assert docker("wait", container) == "1"
    assert docker("exec", start("--entrypoint=sleep", command=["infinity"]), "ls", "/data") == ""
