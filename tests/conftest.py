import os
from contextlib import ExitStack, closing

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from meshnode import Node
from meshnode.base import times
from meshnode.cli.app import app
from tests.support.nodes import Clock, enrol, exchange_all
from tests.support.processes import Processes
from tests.support.serving import ANY_PORT, Running

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def no_personal_node(tmp_path_factory):
    """Keeps the user's personal node from the fixtures that outlive a test, too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data")))
        yield


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test runs in an empty folder, away from the user's settings, and on loopback only."""
    for name in list(os.environ):
        if name.startswith(("MESHNODE_", "GIT_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "user-data"))
    monkeypatch.setenv("MESHNODE_LISTEN", "127.0.0.1:0")
    monkeypatch.setenv("MESHNODE_HTTP", "off")
    monkeypatch.setenv("MESHNODE_BACKGROUND", "false")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", os.devnull)
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(tmp_path))
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def years_later(clock):
    """Moves the clock on, for a test whose sample dates would otherwise lie in the future."""
    clock.now += 8 * 365 * times.DAY


@pytest.fixture
def new_node(tmp_path, clock):
    """Makes nodes that are each a mesh of one. They share `clock` unless given another."""
    made = []

    def make(name, clock=clock):
        made.append(Node.init(tmp_path / name, name=name, clock=clock))
        return made[-1]

    yield make
    for node in made:
        node.close()


@pytest.fixture
def node(new_node):
    return new_node("a")


@pytest.fixture
def new_mesh(new_node):
    """Makes members of one mesh, in sync, with no network. The first is the founder."""

    def make(*names, **options):
        nodes = [new_node(name, **options) for name in names]
        for joiner in nodes[1:]:
            enrol(nodes[0], joiner)
        exchange_all(nodes)
        return nodes

    return make


@pytest.fixture
def cli():
    """Runs the command line in this process. The result has exit_code, stdout and stderr."""

    def run(*arguments, input=None):
        arguments = [str(argument) for argument in arguments]
        return CliRunner().invoke(
            app, arguments, input=input, catch_exceptions=False, prog_name="meshnode"
        )

    return run


@pytest.fixture
def processes():
    """Starts real `meshnode` processes, none of which outlives the test."""
    with closing(Processes()) as started:
        yield started


@pytest.fixture
def serve(new_node, monkeypatch):
    """Serves a node on loopback from this process. It stops before the node is closed."""
    monkeypatch.setenv("MESHNODE_MDNS", "false")
    with ExitStack() as stack:
        yield lambda node, listen=ANY_PORT: stack.enter_context(closing(Running(node, listen)))
