"""`meshnode setup AGENT`: what it writes, what it keeps, and what `--remove` gives back."""

import json
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

from meshnode import Node
from meshnode.agents import mcp_server
from meshnode.agents.hooks.clients import EVENTS
from tests.agents.projects import git, snapshot, write

FILES = {
    "claude": ".mcp.json",
    "cursor": ".cursor/mcp.json",
    "vscode": ".vscode/mcp.json",
    "codex": ".codex/config.toml",
    "gemini": ".gemini/settings.json",
}
SERVERS = {"vscode": "servers", "codex": "mcp_servers"}
SETTINGS = ".claude/settings.json"

OTHER = '"other": {"command": "x", "env": {"KEY": "s3cret // é"}}'
JSON_FILES = [
    "",
    "{}",
    '{\n  "mcpServers": {},\n  "hooks": {"AfterTool": []}\n}\n',
    f'{{"mcpServers":{{{OTHER}}},"n":1.10}}',
    f'{{\r\n\t"z": 1,\r\n\t"mcpServers": {{\r\n\t\t{OTHER}\r\n\t}}\r\n}}',
    f'\ufeff{{\n    "mcpServers": {{\n        {OTHER}\n    }}\n}}\n',
    f'// top\n{{\n  "mcpServers": {{ /* a }} */\n    {OTHER} // b,\n    // c\n  }}\n}}\n',
    '{\n  "mcpServers": {\n    // none yet\n  }\n}\n',
    '{"mcpServers": {"a": {}}, "mcpServers": {"b": {}}}',
    "// only a comment",
]
TOML_FILES = [
    "",
    'model = "x"  # no line end',
    '\ufeff# top\r\n[mcp_servers.other]\r\ncommand = "x"\r\n\r\n[tui]\r\n# last\r\n',
    "[mcp_servers]\n",
    'mcp_servers.other.command = "x"\n',
    'mcp_servers = { other = { command = "x" } }\n',
    'notes = """\n[mcp_servers.meshnode]\ncommand = "in a string"\n"""\n',
]


def load(name):
    text = Path(name).read_bytes().decode("utf-8-sig")
    if name.endswith(".toml"):
        return tomllib.loads(text)
    return json.loads(re.sub(r"(?<!s3cret )//.*|/\*.*?\*/", "", text) or "{}")


def is_within(small, large):
    rest = iter(large)
    return all(byte in rest for byte in small)


def changes(result):
    assert result.exit_code == 0, result.stderr
    return [(each["action"], each["path"]) for each in json.loads(result.stdout)["changes"]]


@pytest.mark.parametrize("agent", FILES)
def test_one_command_makes_the_node_and_names_the_server_and_is_undone(cli, agent):
    result = cli("setup", agent)
    assert f"Created {FILES[agent]}\n" in result.stdout
    server = load(FILES[agent])[SERVERS.get(agent, "mcpServers")]["meshnode"]
    assert (server["command"], server["args"]) == ("meshnode", ["mcp"])
    assert "/" not in json.dumps(server)
    Node.open().close()
    installed = snapshot()
    assert changes(cli("setup", agent, "--json")) == []
    assert snapshot() == installed
    assert ("deleted", str(Path.cwd() / FILES[agent])) in changes(
        cli("setup", agent, "--remove", "--json")
    )
    assert snapshot() == {}


@pytest.mark.parametrize(
    ("agent", "text"),
    [*(("gemini", text) for text in JSON_FILES), *(("codex", text) for text in TOML_FILES)],
)
def test_a_file_only_gains_bytes_and_gets_its_own_back(cli, agent, text):
    path, servers = write(FILES[agent], text, 0o640), SERVERS.get(agent, "mcpServers")
    before, old = snapshot(), load(FILES[agent])
    assert cli("setup", agent).exit_code == 0
    new = load(FILES[agent])
    assert new[servers].pop("meshnode")["args"] == ["mcp"]
    assert new[servers] == old.get(servers, {})
    assert is_within(text.encode(), path.read_bytes())
    assert path.stat().st_mode & 0o777 == 0o640
    if "\r\n" in text:
        assert not re.search(rb"[^\r]\n", path.read_bytes())
    assert changes(cli("setup", agent, "--json")) == []
    cli("setup", agent, "--remove")
    assert snapshot() == before


def test_new_lines_are_laid_out_as_their_neighbours_are(cli):
    value = {"mcpServers": {"other": {"args": ["a"]}}, "last": 1}
    path = write(".mcp.json", json.dumps(value, indent="\t"))
    cli("setup", "claude")
    assert path.read_text() == json.dumps(json.loads(path.read_text()), indent="\t")
    assert Path(SETTINGS).read_text() == json.dumps(load(SETTINGS), indent=2) + "\n"


def test_what_is_shown_is_the_changed_lines_and_not_the_keys_beside_them(cli):
    write(".mcp.json", json.dumps({"mcpServers": {"o": {"env": {"KEY": "s3cret"}}}}, indent=2))
    shown = cli("setup", "claude").stdout
    assert re.search(r'Changed \.mcp\.json\n(  [+-].*\n)*  \+ +"meshnode": \{', shown)
    assert "s3cret" not in shown


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_editors_last_commas_and_encoding_stay(cli, encoding):
    text = '{\n  "servers": {\n    "a": {"args": [1,],}, // mine\n  },\n}\n'
    path = write(FILES["vscode"], text.encode(encoding))
    cli("setup", "vscode")
    assert '// mine\n    "meshnode": {' in path.read_text(encoding)
    assert path.read_text(encoding).endswith("    },\n  },\n}\n")
    cli("setup", "vscode", "--remove")
    assert path.read_bytes() == text.encode(encoding)


@pytest.mark.parametrize(
    ("agent", "name", "content", "cause"),
    [
        ("claude", SETTINGS, '{"hooks": ', "line 1, column 11"),
        ("claude", SETTINGS, '// no\n{"a": 1}', "not valid JSON"),
        ("claude", SETTINGS, '{"hooks": {"PostToolUse": {}}}', "hooks.PostToolUse is not an array"),
        ("claude", ".mcp.json", "[]", "not an object"),
        ("claude", ".mcp.json", '{"mcpServers": null}', "mcpServers is not an object"),
        ("claude", ".mcp.json", b'{"a": "caf\xe9"}', "not in UTF-8"),
        ("claude", ".mcp.json/file", "", "not a file"),
        pytest.param("cursor", FILES["cursor"], "[" * 100_000, "too deeply", id="deep"),
        ("vscode", FILES["vscode"], "{,}", "not valid JSON"),
        ("vscode", FILES["vscode"], "{} /* open", "not valid JSON"),
        ("gemini", FILES["gemini"], '{"a": 1,}', "not valid JSON"),
        ("codex", FILES["codex"], "[mcp_servers", "not valid TOML"),
        ("claude", SETTINGS, '{"permissions": {"allow": "x"}}', "allow is not an array"),
        ("cursor", ".cursor/hooks.json", "[]", "not an object"),
        ("opencode", ".opencode/plugins/meshnode.js", "// mine", "not meshnode's"),
        ("codex", FILES["codex"], "mcp_servers.meshnode.env_vars = 1", "not an array"),
        ("codex", FILES["codex"], "mcp_servers = 1", "not a table"),
    ],
)
def test_a_file_that_cannot_be_merged_stops_everything(cli, agent, name, content, cause):
    write(name, content)
    before = snapshot()
    result = cli("setup", agent)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert cause in result.stderr
    assert name.partition("/")[0] in result.stderr
    assert snapshot() == before


@pytest.mark.parametrize(
    ("agent", "name", "events"),
    [
        ("claude", SETTINGS, {"UserPromptSubmit", "PostToolUseFailure", "SubagentStart"}),
        ("gemini", FILES["gemini"], {"SessionStart", "BeforeAgent", "AfterTool"}),
        ("codex", ".codex/hooks.json", {"SessionStart", "UserPromptSubmit", "PostToolUse"}),
        ("cursor", ".cursor/hooks.json", {"sessionStart", "postToolUse"}),
        ("vscode", ".github/hooks/meshnode.json", {"SessionStart", "PostToolUse"}),
    ],
)
def test_a_hook_gets_its_input_and_is_silent_without_meshnode(cli, tmp_path, agent, name, events):
    cli("setup", agent)
    hooks = load(name)["hooks"]
    assert hooks.keys() == EVENTS[agent].keys() >= events
    entries = [
        each if agent in ("cursor", "vscode") else each["hooks"][0] for (each,) in hooks.values()
    ]
    (command,) = {each["command"] for each in entries}

    def run():
        options = {"env": {"PATH": str(tmp_path / "bin")}, "capture_output": True, "text": True}
        result = subprocess.run(["/bin/sh", "-c", command], input="event\n", **options)
        return result.returncode, result.stdout, result.stderr

    assert run() == (0, "", "")
    write(tmp_path / "bin/meshnode", '#!/bin/sh\nread line; echo "$* $line"; exit 2', 0o755)
    assert run() == (0, f"hook {agent} event\n", "")


def test_removal_keeps_what_was_added_since_and_needs_no_receipt(cli):
    mine = {"type": "command", "command": "make format"}
    write(SETTINGS, json.dumps({"hooks": {"PostToolUse": [{"hooks": [mine]}]}}))
    cli("setup", "claude")
    settings, servers = load(SETTINGS), load(".mcp.json")
    settings["hooks"]["SessionStart"][0]["hooks"].append(mine)
    servers["mcpServers"]["later"] = {}
    write(SETTINGS, json.dumps(settings))
    write(".mcp.json", json.dumps(servers, indent=2))
    shutil.rmtree(".meshnode")
    assert cli("setup", "claude", "--remove").exit_code == 0
    groups = [{"hooks": [mine]}]
    assert load(SETTINGS) == {"hooks": {"PostToolUse": groups, "SessionStart": groups}}
    assert Path(".mcp.json").read_text() == json.dumps({"mcpServers": {"later": {}}}, indent=2)
    assert not Path(".meshnode").exists()


def test_removal_from_toml_keeps_the_next_tables_comment(cli):
    cli("setup", "codex")
    path, later = Path(FILES["codex"]), '\n# mine\n[tui]\ntheme = "dark"\n'
    path.write_text(path.read_text() + '\n[mcp_servers.meshnode.env]\nA = "1"\n' + later)
    cli("setup", "codex", "--remove")
    assert path.read_text() == later


def test_an_entry_that_its_user_has_adapted_stays(cli):
    cli("setup", "claude")
    for path in Path(".mcp.json"), Path(SETTINGS):
        text = path.read_text().replace('"command": "meshnode"', '"command": "bin/meshnode"')
        path.write_text(text.replace("&& meshnode", "&& uv run meshnode"))
    assert changes(cli("setup", "claude", "--json")) == []


def test_a_link_stays_a_link_and_an_empty_folder_stays_too(cli):
    shared = write("shared/mcp.json", "{ }\n")
    Path(".mcp.json").symlink_to(shared)
    Path(".claude").mkdir()
    before = snapshot()
    cli("setup", "claude")
    assert Path(".mcp.json").is_symlink()
    assert "meshnode" in shared.read_text()
    cli("setup", "claude", "--remove")
    assert snapshot() == before


def test_from_a_subfolder_the_files_go_to_the_top(cli, monkeypatch):
    git("init")
    monkeypatch.chdir(write("src/a.py", "").parent)
    cli("setup", "cursor")
    assert git("status", "--porcelain").stdout == "?? .cursor/\n?? src/\n"


def test_a_node_that_the_agent_would_not_find_is_pointed_out(cli, node):
    assert f"MESHNODE_DIR={node.path}" in cli("--dir", node.path, "setup", "codex").stderr


READING = ["hint", "context", "search", "locate", "who"]


def test_claude_code_loads_the_tools_at_once_and_only_reads_without_asking(cli):
    write(SETTINGS, '{"permissions": {"allow": ["Bash(make)"]}}')
    cli("setup", "claude")
    assert load(".mcp.json")["mcpServers"]["meshnode"]["alwaysLoad"] is True
    ours = [f"mcp__meshnode__{tool}" for tool in READING]
    assert load(SETTINGS)["permissions"]["allow"] == ["Bash(make)", *ours]


def test_codex_passes_the_variables_and_its_user_is_told_to_trust_the_hooks(cli):
    assert "`/hooks`" in cli("setup", "codex").stderr
    assert "`/hooks`" in " ".join(json.loads(cli("setup", "codex", "--json").stdout)["next_steps"])
    settings = load(FILES["codex"])
    assert settings["mcp_servers"]["meshnode"]["env_vars"] == ["MESHNODE_INVITE", "MESHNODE_DIR"]
    assert settings["mcp_optional_startup_grace_ms"] > 1000


@pytest.mark.parametrize(
    ("agent", "name", "text", "tool"),
    [
        ("gemini", FILES["gemini"], '{"tools": {"allowed": ["glob"]}}', "mcp_meshnode_locate"),
        ("cursor", ".cursor/permissions.json", '{"mcpAllowlist": ["a:b"]}', "meshnode:locate"),
    ],
)
def test_a_list_that_would_hide_the_users_own_is_extended_and_never_created(
    cli, agent, name, text, tool
):
    assert tool in cli("setup", agent).stderr
    assert tool not in str(snapshot())
    path = write(name, text)
    assert tool not in cli("setup", agent).stderr
    assert tool in path.read_text()
    cli("setup", agent, "--remove")
    assert path.read_text() == text


@pytest.mark.parametrize(
    "text", ['{"version": 1}', '{"version": 1, "hooks": {"postToolUse": [{"command": "x"}]}}', "{}"]
)
def test_cursors_hooks_have_a_version_and_are_undone(cli, text):
    path = write(".cursor/hooks.json", text)
    cli("setup", "cursor")
    assert load(".cursor/hooks.json")["version"] == 1
    cli("setup", "cursor", "--remove")
    assert path.read_text() == text


@pytest.mark.parametrize("name", ["opencode.json", "opencode.jsonc"])
def test_opencode_gets_the_server_in_the_file_that_it_has(cli, name):
    write(name, '{\n  // mine\n  "model": "x"\n}\n')
    before = snapshot()
    assert len(changes(cli("setup", "opencode", "--json"))) == 2
    assert load(name)["mcp"] == {"meshnode": {"type": "local", "command": ["meshnode", "mcp"]}}
    assert changes(cli("setup", "opencode", "--json")) == []
    cli("setup", "opencode", "--remove")
    assert snapshot() == before


@pytest.fixture
def clone(cli, tmp_path, monkeypatch):
    git("init")
    assert "meshnode join" not in cli("setup", "claude").stderr
    git("add", ".")
    git("commit", "-m", "Use meshnode")
    assert "meshnode join" not in cli("setup", "claude").stderr
    git("clone", ".", tmp_path / "clone")
    monkeypatch.chdir(tmp_path / "clone")


@pytest.mark.parametrize("target", ["claude", "codex", "git"])
def test_a_clone_is_told_to_join_and_founds_no_mesh(cli, clone, target):
    before = snapshot()
    for _ in range(2):
        result = cli("setup", target)
        assert (result.exit_code, "`meshnode join TOKEN`" in result.stderr) == (0, True)
    assert "there is no node" in cli("status").stderr
    assert cli("init").exit_code == 0
    assert "meshnode join" not in cli("setup", target).stderr
    if target != "claude":
        cli("setup", target, "--remove")
    assert snapshot() == before


def test_an_agent_in_a_clone_is_not_told_to_found_a_mesh(clone):
    (content,) = mcp_server._result(None, "hint", {}).content
    assert ("meshnode join" in content.text, "init" in content.text) == (True, False)


def test_setting_up_an_agent_imports_the_history_and_points_to_gits_hooks(cli):
    git("init")
    write("cookies.py", "")
    git("add", ".")
    git("commit", "-m", "Expire the session")
    assert "meshnode setup git" in cli("setup", "claude").stderr
    assert "cookies.py" in cli("locate", "session expiry").stdout
    cli("setup", "git")
    assert "meshnode setup git" not in cli("setup", "claude").stderr
