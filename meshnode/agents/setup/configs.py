"""Each agent's project files, and our part of them. They get committed, so they name no path."""

import os
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from meshnode.agents.hooks.clients import EVENTS
from meshnode.agents.mcp_tools import TOOLS
from meshnode.agents.setup.changes import Change, Merge, Receipts, read
from meshnode.agents.setup.json_text import Dialect
from meshnode.agents.setup.merges import NAME, Allowed, Hooks, Json, Script, Server, Toml
from meshnode.base import git
from meshnode.errors import InputError

_SERVER = {"command": "meshnode", "args": ["mcp"]}
# An editor may start its servers in the home folder.
_EDITOR_SERVER = {"type": "stdio", **_SERVER, "env": {"MESHNODE_PROJECT": "${workspaceFolder}"}}
_TIMEOUT = {"timeout": 5}  # seconds
_STRICT = Dialect()
_EDITORS = Dialect(comments=True, last_commas=True)


def _read_only(prefix: str) -> list[str]:
    return [prefix + tool.name for tool in TOOLS if tool.is_read_only]


def _opencode_plugin() -> bytes:
    source = files("meshnode.agents.setup").joinpath("opencode_plugin.js").read_text()
    return source.replace("TOOL_PATTERN", EVENTS["opencode"]["PostToolUse"] or ".").encode()


_CLAUDE_SERVER = Server("mcpServers", {"type": "stdio", **_SERVER}, {"alwaysLoad": True})
_CLAUDE_HOOKS = Hooks(
    "claude", EVENTS["claude"], _TIMEOUT, outdated=["Read|Edit|Write|MultiEdit|NotebookEdit"]
)
_CLAUDE_ALLOWED = Allowed(["permissions", "allow"], _read_only("mcp__meshnode__"))
_CODEX_SERVER = Toml(
    "mcp_servers",
    _SERVER,
    {"env_vars": ["MESHNODE_INVITE", "MESHNODE_DIR"]},
    {"omit_tools_from": ["deferred"]},  # or the model would have to search for the tools
    "mcp_optional_startup_grace_ms = 10000  # so that the first turn has meshnode's tools",
)
_CURSOR_HOOKS = Hooks("cursor", EVENTS["cursor"], _TIMEOUT, is_grouped=False)
_CURSOR_ALLOWED = Allowed(["mcpAllowlist"], _read_only("meshnode:"), may_create=False)
_GEMINI_HOOKS = Hooks(
    "gemini",
    EVENTS["gemini"],
    {"name": NAME, "timeout": 5000},  # milliseconds
    outdated=["^(read_file|write_file|replace)$"],
)
_GEMINI_ALLOWED = Allowed(["tools", "allowed"], _read_only("mcp_meshnode_"), may_create=False)
_OPENCODE_SERVER = Server("mcp", {"type": "local", "command": ["meshnode", "mcp"]})
_VSCODE_HOOKS = Hooks("vscode", EVENTS["vscode"], _TIMEOUT, is_grouped=False)

_FILES: dict[str, dict[str, Merge]] = {
    "claude": {
        ".mcp.json": Json(_STRICT, [_CLAUDE_SERVER]),
        ".claude/settings.json": Json(_STRICT, [_CLAUDE_HOOKS, _CLAUDE_ALLOWED]),
    },
    "codex": {
        ".codex/config.toml": _CODEX_SERVER,
        ".codex/hooks.json": Json(_STRICT, [Hooks("codex", EVENTS["codex"], _TIMEOUT)]),
    },
    "cursor": {
        ".cursor/mcp.json": Json(_EDITORS, [Server("mcpServers", _EDITOR_SERVER)]),
        ".cursor/hooks.json": Json(_EDITORS, [_CURSOR_HOOKS], version=1),
        ".cursor/permissions.json": Json(_EDITORS, [_CURSOR_ALLOWED]),
    },
    "gemini": {
        ".gemini/settings.json": Json(
            Dialect(comments=True), [Server("mcpServers", _SERVER), _GEMINI_HOOKS, _GEMINI_ALLOWED]
        )
    },
    "opencode": {
        "opencode.json": Json(_EDITORS, [_OPENCODE_SERVER]),
        "opencode.jsonc": Json(_EDITORS, [_OPENCODE_SERVER]),
        ".opencode/plugins/meshnode.js": Script(_opencode_plugin, b"meshnode hook opencode"),
    },
    "vscode": {
        ".vscode/mcp.json": Json(_EDITORS, [Server("servers", _EDITOR_SERVER)]),
        ".github/hooks/meshnode.json": Json(_EDITORS, [_VSCODE_HOOKS]),
    },
}

# Where a project has no such list: our part of it, and the place of the user's own.
_USERS_LISTS = {
    "cursor": (".cursor/permissions.json", _CURSOR_ALLOWED, "the MCP allowlist in its settings"),
    "gemini": (
        ".gemini/settings.json",
        _GEMINI_ALLOWED,
        "tools.allowed in ~/.gemini/settings.json",
    ),
}
_NEXT_STEPS = {
    "claude": ["Restart Claude Code, and approve the server when it asks."],
    "codex": [
        "Restart Codex, and trust this project: it reads these files in no other.",
        "Then trust meshnode's hooks in `/hooks`. Until you do, Codex skips them without a word.",
    ],
    "cursor": ["Trust this workspace, and switch the server on in Cursor's MCP settings."],
    "gemini": ["Restart Gemini CLI, and trust this folder if it asks."],
    "opencode": ["Restart OpenCode."],
    "vscode": [
        "Start the server with `MCP: List Servers`, and trust it when VS Code asks.",
        "Hooks are a preview in VS Code, which your organisation may have switched off.",
    ],
}


def plan(agent: str, project: Path, receipts: Receipts, *, remove: bool) -> list[Change]:
    """Returns the changes that add our part to an agent's files, or remove it."""
    changes: list[Change] = []
    for name, merge in _FILES[agent].items():
        try:
            is_wanted = remove or _is_wanted(project, name)
            if is_wanted and (write := receipts.plan(project / name, merge, remove=remove)):
                changes.append(write)
        except InputError as error:
            where = os.path.relpath(project / name)
            raise InputError(f"{where}: {error}; nothing was changed, correct it first") from None
    return changes


def _is_wanted(project: Path, name: str) -> bool:
    """Returns False for a file that is only edited if it exists, or that another stands in for."""
    if name in ("opencode.jsonc", ".cursor/permissions.json"):
        return (project / name).exists()
    return name != "opencode.json" or not (project / "opencode.jsonc").exists()


def next_steps(agent: str, project: Path) -> list[str]:
    """Returns what only the user can do, once the agent's files are written."""
    steps = list(_NEXT_STEPS[agent])
    if agent in _USERS_LISTS:
        name, allowed, place = _USERS_LISTS[agent]
        if allowed.tools[0].encode() not in (read(project / name) or b""):
            steps.append(f"To read with no approval, add {', '.join(allowed.tools)} to {place}.")
    return steps


def committed(project: Path) -> list[str]:
    """Returns the agents' files that name meshnode in the project's last commit."""
    names = [name for each in _FILES.values() for name in each]
    pattern = r'meshnode hook |"meshnode"|mcp_servers\.meshnode'
    with suppress(git.GitError):  # none does, or there is no commit
        found = git.run(project, "grep", "--no-color", "-lE", pattern, "HEAD", "--", *names)
        return [line.removeprefix("HEAD:") for line in found.splitlines()]
    return []
