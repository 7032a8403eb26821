"""A node's local settings: `config.toml`, overridden by `MESHNODE_*` variables, then by flags."""

import ipaddress
import json
import os
import re
import shlex
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from meshnode.base.encodings import decode_text
from meshnode.base.files import write_atomically
from meshnode.errors import InputError
from meshnode.mesh.addresses import Address
from meshnode.mesh.proxy import Proxy

MAX_FILE_BYTES = 1 << 20
HTTP_PORT = 7619
MAX_POOL = 256
POSTGRES_URL = "postgresql://USER:PASSWORD@HOST/DATABASE"

_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True)
_SWITCHES |= dict.fromkeys(("false", "no", "off", "0"), False)


@dataclass(frozen=True, slots=True)
class Config:
    """The local settings. Each field is a setting of that name."""

    listen: Address | None = None  # None: every interface, on the usual port if that is free
    peers: tuple[Address, ...] = ()  # dialled as well as those that the node remembers
    mdns: bool = True  # whether to announce this node and look for others
    routes: bool = True  # whether to tell members where this node listens, and dial where they do
    proxy: Proxy | None = None  # through which peers are dialled
    plugins: tuple[str, ...] = ()  # the names of modules, and the paths of .py files
    postgres: str = field(default="", repr=False)  # the URL of the database that has the workflows
    http: Address | bool = True  # True: loopback, on the usual port if that is free
    http_hosts: tuple[str, ...] = ()  # the names that it answers to beyond loopback
    http_certificate: str = ""  # the path of a PEM file with the key and the chain
    destinations: tuple[str, ...] = ()  # non-public hosts and networks that tools may call
    commands: Mapping[str, str] = field(default_factory=dict)  # that start MCP servers, by name
    pools: Mapping[str, int] = field(default_factory=dict)  # workers, by service type
    background: bool = True  # whether, with no daemon, hooks and writes set off an exchange
    presence: bool = False  # whether members are told which files this node's agents edit

    def values(self) -> dict[str, object]:
        """Returns the settings for showing: as they would be in the file, but with no password."""
        masked = {"postgres": _masked(self.postgres), "proxy": str(self.proxy or "")}
        return {name: _written(self, name) for name in NAMES} | masked

    def as_environment(self) -> dict[str, str]:
        """Returns variables that give another process these settings, except `READ_ANEW`."""
        names = (name for name in NAMES if name not in READ_ANEW)
        return {variable(name): spell(_written(self, name)) for name in names}


def parse_listen(value: object) -> Address | None:
    """Reads the `listen` setting. A number alone is a port, on every interface."""
    if str(value).strip().isdecimal():
        value = f":{str(value).strip()}"
    return Address.parse(text, listening=True) if (text := _text(value)) else None


def parse_postgres(value: object) -> str:
    """Reads the `postgres` setting. Its error never quotes the URL.

    It refuses a URL in which a part of the password would pass for the host.
    """
    shape = r"(postgres(ql)?://([^@/?\0]*@)?[^@\0]*)?"
    if not isinstance(value, str) or not re.fullmatch(shape, value.strip()):
        raise InputError(f"expected {POSTGRES_URL}, with any @ / ? in a part as %40 %2F %3F")
    return value.strip()


def parse_http(value: object) -> Address | bool:
    """Reads the `http` setting: an address, or on or off. A port alone is on loopback."""
    text = str(value).strip().lower()
    if not text:
        return True
    if text.removeprefix(":").isdecimal():
        return Address.parse(f"127.0.0.1:{text.removeprefix(':')}", listening=True)
    if text in _SWITCHES:
        return _SWITCHES[text]
    text = re.sub("(?i)^https?://", "", _text(value)).removesuffix("/").strip()
    if not text or text.startswith(":"):  # with no host, it would be on every interface
        if not re.fullmatch(r":\d+", text):
            raise InputError(f"{value!r} names no host; write HOST:PORT, a port, on or off")
        text = f"127.0.0.1{text}"
    has_port = re.search(r":\d+$", text)
    return Address.parse(text if has_port else f"{text}:{HTTP_PORT}", listening=True)


def _masked(url: str) -> str:
    url = re.sub(r"(?s)^(\w+://[^:@]*:).*@", r"\1***@", url)
    return re.sub(r"(?is)([?&][^=&]*(password|secret|_key|%)[^=&]*=).*", r"\1***", url)


def _peers(value: object) -> tuple[Address, ...]:
    return tuple(map(Address.parse, _words(value)))


def _hosts(value: object) -> tuple[str, ...]:
    for host in _words(value):
        if not re.fullmatch(r"[\w.-]+|[0-9a-fA-F:]+:[0-9a-fA-F]*", host, re.ASCII):
            raise InputError(f"{host!r} is not a host's name or address; leave out any port")
    return tuple(host.lower() for host in _words(value))


def _destinations(value: object) -> tuple[str, ...]:
    for each in _words(value):
        try:
            ipaddress.ip_network(each, strict=False)
        except ValueError:
            if "/" in each:
                raise InputError(f"{each!r} is not HOST, HOST:PORT or a network") from None
            Address.parse(each)
    return tuple(each.lower() for each in _words(value))


def _commands(value: object) -> dict[str, str]:
    commands = {}
    for name, command in _table(value).items():
        try:
            words = (
                map(_text, command) if isinstance(command, list) else shlex.split(_text(command))
            )
            commands[name] = shlex.join(words)
        except ValueError as error:
            raise InputError(f"{name} is not a command: {error}") from None
        if not commands[name]:
            raise InputError(f"the command {name} is empty")
    return commands


def _pools(value: object) -> dict[str, int]:
    pools = {name.lower(): str(size).strip() for name, size in _table(value).items()}
    for name, size in pools.items():
        if not re.fullmatch(r"[0-9]{1,3}", size) or not 0 < int(size) <= MAX_POOL:
            raise InputError(f"the pool {name} takes from 1 to {MAX_POOL} workers, not {size!r}")
    return {name: int(size) for name, size in pools.items()}


def _table(value: object) -> Mapping[str, object]:
    """Reads a table, which outside the file is written as JSON."""
    with suppress(ValueError, RecursionError):
        value = json.loads(value) if isinstance(value, str) else value
    if not isinstance(value, dict):
        raise InputError('expected a table, as in {"name": "value"}')
    return value


def _words(value: object) -> list[str]:
    items = value if isinstance(value, list) else _text(value).replace(",", " ").split()
    return [text for item in items if (text := _text(item))]


def _plugins(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list) else _text(value).split(",")
    names = tuple(filter(None, map(_text, items)))
    for name in names:
        if "," in name or not (name.endswith(".py") or all(map(str.isidentifier, name.split(".")))):
            raise InputError(f"{name!r} is neither a module's name nor the path of a .py file")
    return names


def _anchored(config: Config, folder: Path) -> Config:
    """Makes paths absolute, so that none depends on where the daemon runs."""

    def absolute(path: str) -> str:
        return path and os.path.normpath(folder / os.path.expanduser(path))

    plugins = tuple(absolute(name) if name.endswith(".py") else name for name in config.plugins)
    return replace(config, plugins=plugins, http_certificate=absolute(config.http_certificate))


def _switch(value: object) -> bool:
    switch = _SWITCHES.get(str(value).strip().lower())
    if switch is None:
        raise InputError(f"{value!r} is neither true nor false")
    return switch


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{value!r} is not text in quotes")
    return value.strip()


_PARSERS: dict[str, Callable[[object], Any]] = {
    "listen": parse_listen,
    "peers": _peers,
    "mdns": _switch,
    "routes": _switch,
    "proxy": Proxy.parse,
    "background": _switch,
    "presence": _switch,
    "plugins": _plugins,
    "postgres": parse_postgres,
    "http": parse_http,
    "http_hosts": _hosts,
    "http_certificate": _text,
    "destinations": _destinations,
    "commands": _commands,
    "pools": _pools,
}
NAMES = tuple(_PARSERS)
READ_ANEW = ("destinations", "commands", "presence")  # at each use, so a change needs no restart


def load(path: Path, environment: Mapping[str, str] = os.environ) -> Config:
    """Returns the settings in the file at `path`, if it exists, overridden by the environment."""
    config, document = Config(), _document(path, tomllib.loads)
    for key, value in document.items():
        if [other.lower() for other in document].count(key.lower()) > 1:
            raise InputError(f"{path}: {key} is set twice; keep one")
        config = _with(config, key, value, where=f"{path}: {key}")
    config = _anchored(config, path.parent.absolute())
    for name in NAMES:
        if value := environment.get(variable(name), "").strip():
            config = _with(config, name, value, where=variable(name))
    has_paths = any(environment.get(variable(name)) for name in ("plugins", "http_certificate"))
    return _anchored(config, Path.cwd()) if has_paths else config


def proxy_from_environment() -> Proxy | None:
    """Returns the `proxy` setting of a process that has no node's folder."""
    where = variable("proxy")
    return _with(Config(), "proxy", os.environ.get(where, ""), where).proxy


def store(path: Path, name: str, text: str | None) -> None:
    """Sets a value, or removes it with None, and leaves the rest of the file as it was written."""
    import tomlkit

    document = _document(path, tomlkit.parse)
    for key in [key for key in document if key.lower() == name and (key != name or text is None)]:
        del document[key]
    if text is not None:
        document[name] = _written(_anchored(_with(Config(), name, text, name), Path.cwd()), name)
    with write_atomically(path) as file:
        file.write(tomlkit.dumps(document).encode())


def is_set(path: Path, name: str) -> bool:
    """Whether the file at `path` gives this setting a value, even its default."""
    settings = _document(path, tomllib.loads).items()
    return any(key.strip().lower() == name and str(value).strip() for key, value in settings)


def variable(name: str) -> str:
    """Returns the name of the environment variable that overrides a setting."""
    return f"MESHNODE_{name.upper()}"


def spell(value: object) -> str:
    """Returns a value as it is typed on a command line."""
    if isinstance(value, list):
        return ",".join(value)
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False) if value else ""
    return str(value).lower() if isinstance(value, bool) else str(value)


def _document(path: Path, parse: Callable[[str], Any]) -> Any:
    data = b""
    with suppress(FileNotFoundError), path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    try:
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"it is larger than {MAX_FILE_BYTES:,} bytes; correct or delete it")
        return parse(_as_typed(decode_text(data)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}; correct or delete it") from None


def _as_typed(text: str) -> str:
    """Removes the no-break spaces and Markdown fences of text pasted from a page or a chat."""
    return re.sub("(?m)^```.*", "", text.replace("\xa0", " "))


def _with(config: Config, key: str, value: object, where: str) -> Config:
    """Returns `config` with one setting parsed and changed. An error names `where` it was set.

    An empty or blank text stands for the default.
    """
    name = key.strip().lower()
    if name not in _PARSERS:
        raise InputError(f"{where} is not a setting; there are {', '.join(NAMES)}")
    if isinstance(value, str) and not value.strip():
        return replace(config, **{name: getattr(Config(), name)})
    try:
        return replace(config, **{name: _PARSERS[name](value)})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _written(config: Config, name: str) -> object:
    """Returns a setting as the file would hold it."""
    value = getattr(config, name)
    if isinstance(value, Proxy):
        return value.url
    if isinstance(value, tuple):
        return [str(item) for item in value]
    return value if isinstance(value, bool | dict) else str(value or "")
