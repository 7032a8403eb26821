"""The contract in memory and on a node, and what PostgreSQL's users meet with no server."""

import sys

import pytest

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.local import config
from meshnode.workflows import in_memory
from tests.workflows.contract import Rig, StorageRules, WorkflowRules


class TestInMemory(StorageRules, WorkflowRules):
    @pytest.fixture
    def adapter(self):
        def make(*definitions):
            workflows = in_memory(*definitions)
            return Rig(workflows, workflows._driver.runner.catch_up)

        return make


class TestOnANode(StorageRules, WorkflowRules):
    @pytest.fixture
    def adapter(self, new_node):
        def make(*definitions):
            node = new_node("a", clock=times.system_clock)
            node.workflows.register(*definitions)
            node.workflows.run_on(node.heartbeat)
            return Rig(node.workflows, node.heartbeat.settle)

        return make


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("postgresql://ci:hunter2@db:5433/work", "postgresql://ci:***@db:5433/work"),
        ("postgres://ci:hun:ter2#@db", "postgres://ci:***@db"),
        ("postgresql:///w?user=ci&password=hun&ter2", "postgresql:///w?user=ci&password=***"),
        ("postgresql://db:5433?sslpassword=hunter2", "postgresql://db:5433?sslpassword=***"),
    ],
)
def test_the_password_is_stored_and_never_shown(cli, node, url, shown):
    for arguments in (("postgres", url), (), ("--json",)):
        output = cli("--dir", node.path, "config", *arguments).output
        assert shown in output
        assert "ter2" not in output
    settings = config.load(node._folder.config)
    assert settings.postgres == settings.as_environment()["MESHNODE_POSTGRES"] == url
    assert "ter2" not in repr(settings)


@pytest.mark.parametrize(
    "value",
    [
        '"postgresql://ci:hun@ter2@db"',
        '"postgresql://ci:hun/ter2@db"',
        '"mysql://ci:hunter2@db"',
        '"host=db password=hunter2"',
        '["postgresql://ci:hunter2@db"]',
    ],
)
def test_an_address_that_is_refused_is_not_quoted(tmp_path, value):
    (tmp_path / "config.toml").write_text(f"postgres = {value}")
    with pytest.raises(InputError, match="postgres: expected postgresql://") as refusal:
        config.load(tmp_path / "config.toml")
    assert "ter2" not in str(refusal.value)


def test_a_missing_extra_is_named(cli, node, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("meshnode.workflows.postgres.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    monkeypatch.setenv("MESHNODE_POSTGRES", f"postgresql:///work?host={node.path}")
    result = cli("--dir", node.path, "workflow", "list")
    assert result.exit_code == 1
    assert "install meshnode with its `postgres` extra" in result.stderr


def test_a_worker_needs_the_setting(cli, node):
    result = cli("--dir", node.path, "workflow", "worker")
    assert result.exit_code == 1
    assert "needs the `postgres` setting" in result.stderr
