"""How our part goes into a JSON, TOML or script file of an agent's, and comes out of it.

Adding is also upgrading: what is missing is added, and what its user has adapted stays.
"""

import codecs
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from meshnode.agents.setup import json_text, toml_text
from meshnode.agents.setup.json_text import Dialect, JsonDocument
from meshnode.errors import InputError

NAME = "meshnode"

_ENCODINGS = {
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
    b"": "utf-8",
}

_Keys = list[str | int]


@dataclass(frozen=True, slots=True)
class Server:
    """Our MCP server in a JSON file."""

    key: str  # of the object that holds all servers
    entry: Mapping[str, object]
    switches: Mapping[str, object] = field(default_factory=dict)  # also for an adapted entry

    def add(self, document: JsonDocument) -> None:
        if NAME not in _container(document, [self.key], {}):
            document.append([self.key], NAME, self.entry)
        for name, value in self.switches.items():
            if name not in _container(document, [self.key, NAME], {}):
                document.append([self.key, NAME], name, value)

    def take_out(self, document: JsonDocument) -> None:
        while document.get([self.key, NAME]) is not None:
            _delete(document, [self.key, NAME])


@dataclass(frozen=True, slots=True)
class Allowed:
    """Our entries in a JSON list of the tools that need no approval."""

    keys: Sequence[str]
    tools: Sequence[str]
    may_create: bool = True  # False where a project's list would hide the user's own

    def add(self, document: JsonDocument) -> None:
        if self.may_create or document.get(self.keys):
            for tool in self.tools:
                if tool not in _container(document, [*self.keys], []):
                    document.append(self.keys, None, tool)

    def take_out(self, document: JsonDocument) -> None:
        for tool in self.tools:
            while isinstance(listed := document.get(self.keys), list) and tool in listed:
                _delete(document, [*self.keys, listed.index(tool)])


@dataclass(frozen=True, slots=True)
class Hooks:
    """Our hooks in a JSON file."""

    agent: str
    matchers: Mapping[str, str | None]  # by event; None matches everything
    options: Mapping[str, object]  # of each hook, beside its command
    is_grouped: bool = True  # whether an event lists groups of hooks, each with a matcher
    outdated: Sequence[str] = ()  # the matchers that earlier releases wrote

    @property
    def command(self) -> str:
        return f"meshnode hook {self.agent}"

    def add(self, document: JsonDocument) -> None:
        quiet = f"command -v meshnode >/dev/null && {self.command} || true"
        present = next(filter(None, (self._find(document, each) for each in self.matchers)), None)
        # A new event gets the command as its user has adapted it for the others.
        command = document.get([*present, "command"]) if present else quiet
        hook = {"type": "command", "command": command, **self.options}
        for event, matcher in self.matchers.items():
            if not (keys := self._find(document, event)):
                self._append(document, event, hook)
            elif self.is_grouped and document.get([*keys[:3], "matcher"]) in self.outdated:
                if len(document.get(keys[:-1])) == 1:
                    document.replace([*keys[:3], "matcher"], matcher or "")
                else:  # the other hooks of its group must not run for more tools
                    self._append(document, event, document.get(keys))
                    document.delete(keys)

    def take_out(self, document: JsonDocument) -> None:
        events = document.get(["hooks"])
        for event in list(events) if isinstance(events, dict) else ():
            while keys := self._find(document, event):
                is_alone = self.is_grouped and len(document.get(keys[:-1])) == 1
                _delete(document, keys[:-2] if is_alone else keys)

    def _append(self, document: JsonDocument, event: str, hook: Mapping[str, object]) -> None:
        _container(document, ["hooks", event], [])
        matcher = {"matcher": self.matchers[event]} if self.matchers[event] else {}
        entry = {**matcher, "hooks": [hook]} if self.is_grouped else {**hook, **matcher}
        document.append(["hooks", event], None, entry)

    def _find(self, document: JsonDocument, event: str) -> _Keys | None:
        """Where one of our hooks is, in whatever way its user has since wrapped the command."""
        hooks = _elements(document, ["hooks", event])
        if self.is_grouped:
            hooks = [hook for group in hooks for hook in _elements(document, [*group, "hooks"])]
        for keys in hooks:
            if self.command in str(document.get([*keys, "command"])):
                return keys
        return None


@dataclass(frozen=True, slots=True)
class Json:
    """The `Merge` for a JSON file."""

    dialect: Dialect
    parts: Sequence[Server | Allowed | Hooks]
    version: int | None = None  # of the file's format, where the agent requires one

    def add(self, content: bytes | None) -> bytes:
        text, encode = _decode(content or b"")
        if json_text.is_only_comments(text, self.dialect):
            text += ("\n" if text and not text.endswith("\n") else "") + "{}\n"
        document = JsonDocument(text, self.dialect)
        if self.version and "version" not in _container(document, [], {}):
            document.append([], "version", self.version)
        for part in self.parts:
            part.add(document)
        return encode(document.text)

    def take_out(self, content: bytes) -> bytes:
        text, encode = _decode(content)
        if json_text.is_only_comments(text, self.dialect):
            return content
        document = JsonDocument(text, self.dialect)
        for part in self.parts:
            part.take_out(document)
        return encode(document.text)

    def is_blank(self, content: bytes) -> bool:
        return b"".join(content.split()) in (b"{}", f'{{"version":{self.version}}}'.encode())


@dataclass(frozen=True, slots=True)
class Toml:
    """The `Merge` for a TOML file."""

    servers: str  # the table that holds all servers
    entry: Mapping[str, object]
    lists: Mapping[str, Sequence[str]]  # what the entry's lists must hold, adapted or not
    defaults: Mapping[str, Sequence[str]]  # its lists that stay as they are, once they exist
    setting: str  # a line for the top of the file, unless its key is set

    def add(self, content: bytes | None) -> bytes:
        text, encode = _decode(content or b"")
        text = toml_text.add(
            text, self.servers, NAME, {**self.entry, **self.lists, **self.defaults}
        )
        present = toml_text.table(text, self.servers, NAME)
        unset = {key: values for key, values in self.defaults.items() if key not in present}
        for key, values in {**self.lists, **unset}.items():
            text = toml_text.extend(text, self.servers, NAME, key, values)
        return encode(toml_text.add_setting(text, self.setting))

    def take_out(self, content: bytes) -> bytes:
        text, encode = _decode(content)
        text = toml_text.take_out_setting(text, self.setting)
        return encode(toml_text.take_out(text, self.servers, NAME))

    def is_blank(self, content: bytes) -> bool:
        return not content.strip()


@dataclass(frozen=True, slots=True)
class Script:
    """The `Merge` for a file that is all ours, for as long as it has the words in `mark`."""

    source: Callable[[], bytes]
    mark: bytes

    def add(self, content: bytes | None) -> bytes:
        if content and self.mark not in content:
            raise InputError("it is not meshnode's, and needs another name")
        return content or self.source()

    def take_out(self, content: bytes) -> bytes:
        return b"" if self.mark in content else content

    def is_blank(self, content: bytes) -> bool:
        return not content


def _elements(document: JsonDocument, keys: _Keys) -> list[_Keys]:
    """The keys of each element of the array at `keys`, if there is one."""
    array = document.get(keys)
    return [[*keys, index] for index in range(len(array))] if isinstance(array, list) else []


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
