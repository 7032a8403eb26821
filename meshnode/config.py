"""A node's local settings: `config.toml`, overridden by `MESHNODE_*` variables, then by flags."""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from meshnode.errors import InputError
from meshnode.mesh.addresses import Address
from meshnode.reading import decode_text

MAX_FILE_BYTES = 1 << 20
POSTGRES_URL = "postgresql://USER:PASSWORD@HOST/DATABASE"

_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


@dataclass(frozen=True, slots=True)
class Config:
    listen: Address | None = None  # None: every interface, on the usual port if that is free
    peers: tuple[Address, ...] = ()  # dialled as well as those that the node remembers
    mdns: bool = True
    plugins: tuple[str, ...] = ()  # the names of modules, and the paths of .py files
    postgres: str = field(default="", repr=False)  # the URL of the database that has the workflows

    def values(self) -> dict[str, object]:
        """For showing: as they would be written in the file, but with no password."""
        return self._written() | {"postgres": _masked(self.postgres)}

    def _written(self) -> dict[str, object]:
        return {name: _plain(getattr(self, name)) for name in NAMES}

    def as_environment(self) -> dict[str, str]:
        """The variables that give another process these settings."""
        return {variable(name): spell(value) for name, value in self._written().items()}


def parse_listen(value: object) -> Address | None:
    """A number alone is a port, on every interface."""
    if str(value).strip().isdecimal():
        value = f":{str(value).strip()}"
    return Address.parse(text, listening=True) if (text := _text(value)) else None


def parse_postgres(value: object) -> str:
    """Refuses a URL in which a part of the password would pass for the host. Never quotes it."""
    shape = r"(postgres(ql)?://([^@/?\0]*@)?[^@\0]*)?"
    if not isinstance(value, str) or not re.fullmatch(shape, value.strip()):
        raise InputError(f"expected {POSTGRES_URL}, with any @ / ? in a part as %40 %2F %3F")
    return value.strip()


def _masked(url: str) -> str:
    url = re.sub(r"(?s)^(\w+://[^:@]*:).*@", r"\1***@", url)
    return re.sub(r"(?is)([?&][^=&]*(password|secret|_key|%)[^=&]*=).*", r"\1***", url)


def _peers(value: object) -> tuple[Address, ...]:
    items = value if isinstance(value, list) else _text(value).replace(",", " ").split()
    return tuple(Address.parse(_text(item)) for item in items)


def _plugins(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list) else _text(value).split(",")
    names = tuple(filter(None, map(_text, items)))
    for name in names:
        if "," in name or not (name.endswith(".py") or all(map(str.isidentifier, name.split(".")))):
            raise InputError(f"{name!r} is neither a module's name nor the path of a .py file")
    return names


def _anchored(config: Config, folder: Path) -> Config:
    """Makes the plugins' paths absolute, so that none depends on where the daemon runs."""
    plugins = (
        os.path.normpath(folder / os.path.expanduser(name)) if name.endswith(".py") else name
        for name in config.plugins
    )
    return replace(config, plugins=tuple(plugins))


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
    "plugins": _plugins,
    "postgres": parse_postgres,
}
NAMES = tuple(_PARSERS)


def load(path: Path, environment: Mapping[str, str] = os.environ) -> Config:
    config, document = Config(), _document(path, tomllib.loads)
    for key, value in document.items():
        if [other.lower() for other in document].count(key.lower()) > 1:
            raise InputError(f"{path}: {key} is set twice; keep one")
        config = _with(config, key, value, where=f"{path}: {key}")
    config = _anchored(config, path.parent.absolute())
    for name in NAMES:
        if value := environment.get(variable(name)):
            config = _with(config, name, value, where=variable(name))
    return _anchored(config, Path.cwd()) if environment.get(variable("plugins")) else config


def store(path: Path, name: str, text: str | None) -> None:
    """Sets a value, or removes it with None, and leaves the rest of the file as it was written."""
    import tomlkit

    document = _document(path, tomlkit.parse)
    for key in [key for key in document if key.lower() == name and (key != name or text is None)]:
        del document[key]
    if text is not None:
        document[name] = _anchored(_with(Config(), name, text, name), Path.cwd())._written()[name]
    draft = path.with_suffix(f".{os.getpid()}.new")
    try:
        draft.touch(mode=0o600)
        draft.write_text(tomlkit.dumps(document), encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def variable(name: str) -> str:
    return f"MESHNODE_{name.upper()}"


def spell(value: object) -> str:
    """A value as it is typed on a command line."""
    if isinstance(value, list):
        return ",".join(value)
    return str(value).lower() if isinstance(value, bool) else str(value)


def _document(path: Path, parse: Callable[[str], Any]) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        data = b""
    try:
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"it is larger than {MAX_FILE_BYTES:,} bytes; correct or delete it")
        return parse(_as_typed(decode_text(data)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}; correct or delete it") from None


def _as_typed(text: str) -> str:
    """Text pasted from a page or a chat may have no-break spaces, and a Markdown fence."""
    return re.sub("(?m)^```.*", "", text.replace("\xa0", " "))


def _with(config: Config, key: str, value: object, where: str) -> Config:
    name = key.strip().lower()
    if name not in _PARSERS:
        raise InputError(f"{where} is not a setting; there are {', '.join(NAMES)}")
    try:
        return replace(config, **{name: _PARSERS[name](value)})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _plain(value: object) -> object:
    if isinstance(value, tuple):
        return [str(item) for item in value]
    return value if isinstance(value, bool) else str(value or "")
