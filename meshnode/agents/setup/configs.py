"""Each agent's project files, and our part of them. They get committed, so they name no path."""

import codecs
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from meshnode.agents.setup import json_text, toml_text
from meshnode.agents.setup.changes import Change, Merge, Receipts
from meshnode.agents.setup.json_text import Dialect, JsonDocument
from meshnode.errors import InputError

_NAME = "meshnode"
_SERVER = {"command": "meshnode", "args": ["mcp"]}
# An editor may start its servers in the home folder.
_EDITOR_SERVER = {"type": "stdio", **_SERVER, "env": {"MESHNODE_PROJECT": "${workspaceFolder}"}}
_ENCODINGS = {
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
    b"": "utf-8",
}


@dataclass(frozen=True, slots=True)
class _Hooks:
    """Our hooks in one agent's JSON settings."""

    agent: str
    matchers: Mapping[str, str | None]  # by event; None matches everything
    options: Mapping[str, object]

    @property
    def command(self) -> str:
        return f"meshnode hook {self.agent}"

    def add(self, document: JsonDocument) -> None:
        quiet = f"command -v meshnode >/dev/null && {self.command} || true"
        hooks = [{"type": "command", "command": quiet, **self.options}]
        for event, matcher in self.matchers.items():
            if not self._find(document, event):
                _container(document, ["hooks", event], [])
                group = {"matcher": matcher, "hooks": hooks} if matcher else {"hooks": hooks}
                document.append(["hooks", event], None, group)

    def take_out(self, document: JsonDocument) -> None:
        for event in self.matchers:
            while keys := self._find(document, event):
                is_alone = len(document.get(keys[:-1])) == 1
                _delete(document, keys[:-2] if is_alone else keys)

    def _find(self, document: JsonDocument, event: str) -> list[str | int] | None:
        """Where one of our hooks is, in whatever way its user has since wrapped the command."""
        groups = document.get(["hooks", event])
        for group in range(len(groups) if isinstance(groups, list) else 0):
            keys: list[str | int] = ["hooks", event, group, "hooks"]
            hooks = document.get(keys)
            for index in range(len(hooks) if isinstance(hooks, list) else 0):
                if self.command in str(document.get([*keys, index, "command"])):
                    return [*keys, index]
        return None


@dataclass(frozen=True, slots=True)
class _Json:
    """The `Merge` for a JSON file: our server under the key `servers`, our hooks, or both."""

    dialect: Dialect = field(default_factory=Dialect)
    servers: str | None = None
    server: Mapping[str, object] = field(default_factory=dict)
    hooks: _Hooks | None = None

    def add(self, content: bytes | None) -> bytes:
        text, encode = _decode(content or b"")
        if json_text.is_only_comments(text, self.dialect):
            text += ("\n" if text and not text.endswith("\n") else "") + "{}\n"
        document = JsonDocument(text, self.dialect)
        if self.servers and _NAME not in _container(document, [self.servers], {}):
            document.append([self.servers], _NAME, self.server)
        if self.hooks:
            self.hooks.add(document)
        return encode(document.text)

    def take_out(self, content: bytes) -> bytes:
        text, encode = _decode(content)
        if json_text.is_only_comments(text, self.dialect):
            return content
        document = JsonDocument(text, self.dialect)
        while self.servers and document.get([self.servers, _NAME]) is not None:
            _delete(document, [self.servers, _NAME])
        if self.hooks:
            self.hooks.take_out(document)
        return encode(document.text)

    def is_blank(self, content: bytes) -> bool:
        return b"".join(content.split()) == b"{}"


@dataclass(frozen=True, slots=True)
class _Toml:
    """The `Merge` for a TOML file: our server in the table `servers`."""

    servers: str

    def add(self, content: bytes | None) -> bytes:
        text, encode = _decode(content or b"")
        return encode(toml_text.add(text, self.servers, _NAME, _SERVER))

    def take_out(self, content: bytes) -> bytes:
        text, encode = _decode(content)
        return encode(toml_text.take_out(text, self.servers, _NAME))

    def is_blank(self, content: bytes) -> bool:
        return not content.strip()


_CLAUDE_HOOKS = _Hooks(
    "claude",
    {
        "SessionStart": None,
        "PostToolUse": "Read|Edit|Write|MultiEdit|NotebookEdit",
        "PostToolUseFailure": None,
    },
    {"timeout": 5},  # seconds
)
_GEMINI_HOOKS = _Hooks(
    "gemini",
    {"SessionStart": None, "AfterTool": "^(read_file|write_file|replace)$"},
    {"name": _NAME, "timeout": 5000},  # milliseconds
)
_EDITORS = Dialect(comments=True, last_commas=True)

_FILES: dict[str, dict[str, Merge]] = {
    "claude": {
        ".mcp.json": _Json(servers="mcpServers", server={"type": "stdio", **_SERVER}),
        ".claude/settings.json": _Json(hooks=_CLAUDE_HOOKS),
    },
    "cursor": {".cursor/mcp.json": _Json(_EDITORS, "mcpServers", _EDITOR_SERVER)},
    "vscode": {".vscode/mcp.json": _Json(_EDITORS, "servers", _EDITOR_SERVER)},
    "codex": {".codex/config.toml": _Toml("mcp_servers")},
    "gemini": {
        ".gemini/settings.json": _Json(Dialect(comments=True), "mcpServers", _SERVER, _GEMINI_HOOKS)
    },
}


def plan(agent: str, project: Path, receipts: Receipts, *, remove: bool) -> list[Change]:
    """Returns the changes that add our part to an agent's files, or remove it."""
    changes: list[Change] = []
    for name, merge in _FILES[agent].items():
        try:
            if write := receipts.plan(project / name, merge, remove=remove):
                changes.append(write)
        except InputError as error:
            where = os.path.relpath(project / name)
            raise InputError(f"{where}: {error}; nothing was changed, correct it first") from None
    return changes


def _container(
    document: JsonDocument, keys: list[str], empty: dict[str, object] | list[object]
) -> dict[str, object] | list[object]:
    """The object or array at `keys`. It is added, with the objects around it, if it is missing."""
    if keys and keys[-1] not in _container(document, keys[:-1], {}):
        document.append(keys[:-1], keys[-1], empty)
    found = document.get(keys)
    if not isinstance(found, type(empty)):
        kind = "an array" if isinstance(empty, list) else "an object"
        raise InputError(f"its {'.'.join(keys) or 'content'} is not {kind}")
    return found


def _delete(document: JsonDocument, keys: list[str | int]) -> None:
    """Deletes the item at `keys`, and each container that this leaves empty."""
    document.delete(keys)
    if len(keys) > 1 and document.is_bare(keys[:-1]):
        _delete(document, keys[:-1])


def _decode(content: bytes) -> tuple[str, Callable[[str], bytes]]:
    """The text, and the way back to bytes with the same encoding and byte order mark."""
    mark = next(mark for mark in _ENCODINGS if content.startswith(mark))
    try:
        text = content.removeprefix(mark).decode(_ENCODINGS[mark])
    except UnicodeDecodeError:
        raise InputError("it is not in UTF-8") from None
    return text, lambda edited: mark + edited.encode(_ENCODINGS[mark])
