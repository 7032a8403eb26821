"""What holds for every command: exit statuses, one-line errors, and where colour appears."""

import json
import os
from pathlib import Path

import pytest
from click.testing import CliRunner

from meshnode.cli.app import app


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("--bogus", 2, "No such option"),
        ("stauts", 2, "Did you mean 'status'?"),
        ("frobnicate", 2, "No such command"),
        ("--dir= status", 2, "--dir is empty"),
        ("join", 2, "Missing argument 'TOKEN'"),
        ("sync a:b", 2, "not an address"),
        ("up --listen 99999", 2, "not an address"),
        ("invite --expires soon", 2, "--expires"),
        ("invite --uses 0", 2, "--uses"),
        ("config --unset", 2, "takes a NAME"),
        ("config colour", 1, "not a setting"),
        ("config mdns maybe", 1, "neither true nor false"),
        ("ingest missing.json", 1, "cannot read missing.json"),
        ("--dir nowhere status", 1, "meshnode init"),
    ],
)
def test_an_error_is_one_line_with_its_cause(cli, node, monkeypatch, arguments, status, cause):
    monkeypatch.setenv("MESHNODE_DIR", str(node.path))
    result = cli(*arguments.split())
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (status, "", 1)
    assert cause in result.stderr


def test_a_file_that_is_no_database_is_one_line(cli, tmp_path):
    (tmp_path / "log.db").write_text("not a database" * 100)
    result = cli("--dir", tmp_path, "status")
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)


def test_up_outside_a_repository_creates_nothing(cli):
    assert "meshnode init" in cli("up").stderr
    assert not os.listdir()


def test_init_twice_keeps_the_first_node(cli):
    first = json.loads(cli("init", "--name", "laptop", "--json").stdout)
    assert first["path"] == str(Path.cwd() / ".meshnode")
    assert json.loads(cli("init", "--name", "other", "--json").stdout) == first


def test_every_command_has_help_and_a_whole_summary(cli):
    listing = cli("--help").stdout
    assert "...\n" not in listing.partition("\n")[2]
    for name in app.list_commands(None):
        assert f"\n  {name} " in listing
        assert cli(name, "--help").stdout.startswith(f"Usage: meshnode {name}")


@pytest.mark.parametrize(
    ("is_terminal", "no_color", "is_styled"),
    [(True, "", True), (True, "1", False), (False, "", False)],
)
def test_colour_appears_on_a_terminal_only(node, is_terminal, no_color, is_styled):
    arguments = ["--dir", str(node.path), "members"]
    result = CliRunner().invoke(app, arguments, color=is_terminal, env={"NO_COLOR": no_color})
    assert "NAME" in result.stdout
    assert ("\x1b[" in result.stdout) == is_styled


def test_a_reader_that_leaves_early_causes_no_noise(processes, node):
    logging = processes.start(node.path, "log")
    logging.stdout.close()
    assert logging.stderr.read() == ""
