"""`setup` upgrades the files that the release wrote, in place."""

import json
import tomllib
from pathlib import Path

import pytest

from meshnode.agents.hooks.clients import EVENTS
from tests.agents.projects import snapshot, write

SETTINGS = Path(".claude/settings.json")
CODEX = Path(".codex/config.toml")
AGENTS = ("claude", "codex", "cursor", "gemini", "vscode")


def set_up_with(release, *agents):
    calls = [f"app(['setup', {each!r}], standalone_mode=False)" for each in agents]
    release.python("-c", "\n".join(["from meshnode.cli.app import app", *calls]))


def values():
    files = {name: content for name, (_, content) in snapshot().items() if content}
    return {
        name: (tomllib if name.endswith(".toml") else json).loads(content.decode())
        for name, content in files.items()
    }


def test_an_upgrade_equals_a_new_setup_and_removal_gives_the_first_bytes_back(cli, release):
    write(SETTINGS, '{"hooks": { }}')  # only the release's receipt can restore this
    before = snapshot()

    def set_up_and_remove():
        assert [cli("setup", agent).exit_code for agent in AGENTS] == [0] * len(AGENTS)
        installed = values()
        for agent in AGENTS:
            cli("setup", agent, "--remove")
        assert snapshot() == before
        return installed

    new = set_up_and_remove()
    set_up_with(release, *AGENTS)
    assert set_up_and_remove() == new


def test_an_upgrade_keeps_an_adapted_command_and_widens_no_other_hook(cli, release):
    set_up_with(release, "claude")
    settings = json.loads(SETTINGS.read_text().replace("&& meshnode", "&& uv run meshnode"))
    (group,) = settings["hooks"]["PostToolUse"]
    ours, mine = group["hooks"][0] | {"timeout": 9}, {"type": "command", "command": "make format"}
    group["hooks"] = [ours, mine]
    write(SETTINGS, json.dumps(settings))
    write(".mcp.json", '{"mcpServers": {"meshnode": {"command": "uvx", "alwaysLoad": false}}}')
    server = Path(".mcp.json").read_text()
    cli("setup", "claude")
    hooks = json.loads(SETTINGS.read_text())["hooks"]
    assert hooks["PostToolUse"] == [
        {"matcher": group["matcher"], "hooks": [mine]},
        {"matcher": EVENTS["claude"]["PostToolUse"], "hooks": [ours]},
    ]
    assert hooks["UserPromptSubmit"][0]["hooks"][0]["command"] == ours["command"]
    assert Path(".mcp.json").read_text() == server


def test_an_adapted_matcher_stays(cli, release):
    set_up_with(release, "claude")
    SETTINGS.write_text(SETTINGS.read_text().replace("|MultiEdit|NotebookEdit", ""))
    cli("setup", "claude")
    (group,) = json.loads(SETTINGS.read_text())["hooks"]["PostToolUse"]
    assert group["matcher"] == "Read|Edit|Write"


@pytest.mark.parametrize(
    "server",
    [
        '[mcp_servers.meshnode]\ncommand = "uvx"  # mine\n\n# next\n[tui]\n',
        '[mcp_servers.meshnode]\ncommand = "uvx"\n[mcp_servers.meshnode.env]\nA = "1"\n',
        '[mcp_servers.meshnode]\ncommand = "uvx"\nenv_vars = ["A", "MESHNODE_DIR"]\n',
        'mcp_servers = { meshnode = { command = "uvx" } }\n',
        'mcp_servers.meshnode.command = "uvx"\n',
    ],
)
def test_codexs_adapted_server_only_gains_what_it_lacks(cli, server):
    text = "mcp_optional_startup_grace_ms = 0\n" + server
    write(CODEX, text)
    assert cli("setup", "codex").exit_code == 0
    old, new = tomllib.loads(text), tomllib.loads(CODEX.read_text())
    assert new["mcp_servers"]["meshnode"].pop("omit_tools_from") == ["deferred"]
    had, has = (each["mcp_servers"]["meshnode"].pop("env_vars", []) for each in (old, new))
    assert (new, sorted(has)) == (old, sorted({*had, "MESHNODE_DIR", "MESHNODE_INVITE"}))
