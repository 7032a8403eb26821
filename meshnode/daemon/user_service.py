"""Installs and removes the user's service for one node: a systemd unit, or a launchd agent.

The service starts the node at login and after a crash, but not after `meshnode down`.
"""

import os
import plistlib
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from meshnode.base import system
from meshnode.base.files import write_atomically
from meshnode.base.text import one_line
from meshnode.daemon import control
from meshnode.errors import InputError, MeshnodeError
from meshnode.local import config
from meshnode.local.folder import Folder

MANAGER_SECONDS = 45
START_SECONDS = 15

# systemd refuses a program or a working folder with certain characters, but takes any argument.
# Once the node's folder is gone, the service ends cleanly instead of making a new node.
_LAUNCHER = ("/bin/sh", "-c", 'cd "$0" || exit 0; exec "$@"')
_INHERITED = ("PATH", "PYTHONPATH", "XDG_CONFIG_HOME", "XDG_DATA_HOME")
_FILE_ONLY = ("proxy", "postgres", *config.READ_ANEW)  # a password, or read at each use

_UNIT = """\
# Written by `meshnode up --install`. `meshnode down --uninstall` removes it.

[Unit]
Description=meshnode

[Service]
Type=exec
Environment={variables}
ExecStart={command}
Restart=on-failure
RestartSec=5
NoNewPrivileges=yes

[Install]
WantedBy=default.target
"""


class Systemd:
    """A user unit, on Linux."""

    def __init__(self, name: str) -> None:
        self._unit = f"{name}.service"
        home = Path(os.environ.get("XDG_CONFIG_HOME", ""))
        home = home if home.is_absolute() else Path.home() / ".config"
        self.path = home / "systemd" / "user" / self._unit
        self.diagnosis = f"journalctl --user -u {self._unit}"

    def check(self) -> None:
        _call("systemctl", "--user", "daemon-reload")

    def definition(self, command: Sequence[str], variables: Mapping[str, str]) -> bytes:
        return _UNIT.format(
            variables=" ".join(_quoted(f"{name}={value}") for name, value in variables.items()),
            command=" ".join(_quoted(word).replace("$", "$$") for word in command),
        ).encode()

    def start(self) -> None:
        self.check()
        _call("systemctl", "--user", "enable", self._unit)
        _call("systemctl", "--user", "restart", self._unit)

    def stop(self) -> None:
        _call("systemctl", "--user", "disable", "--now", self._unit)


class Launchd:
    """A launch agent, on macOS."""

    def __init__(self, name: str) -> None:
        self._label = name
        self._domain = f"gui/{system.user_id()}"
        self.path = Path.home() / "Library" / "LaunchAgents" / f"{name}.plist"
        self.diagnosis = f"launchctl print {self._domain}/{name}"

    def check(self) -> None:
        _call("launchctl", "print", self._domain)

    def definition(self, command: Sequence[str], variables: Mapping[str, str]) -> bytes:
        agent = {
            "Label": self._label,
            "ProgramArguments": list(command),
            "EnvironmentVariables": dict(variables),
            "RunAtLoad": True,
            "KeepAlive": {"SuccessfulExit": False},
        }
        try:
            return plistlib.dumps(agent)
        except ValueError:
            raise InputError("launchd takes no path with a control character; rename it") from None

    def start(self) -> None:
        self.stop()  # launchd refuses to load a label twice
        _call("launchctl", "bootstrap", self._domain, str(self.path))

    def stop(self) -> None:
        service = f"{self._domain}/{self._label}"
        if _run("launchctl", "print", service).returncode == 0:
            _call("launchctl", "bootout", service)


def of(folder: Folder) -> Systemd | Launchd:
    """Returns this system's service for a node, installed or not. Each folder has its own name."""
    name = f"meshnode-{sha256(bytes(folder.path.resolve())).hexdigest()[:12]}"
    return Launchd(name) if system.is_macos() else Systemd(name)


def install(folder: Folder, settings: config.Config) -> bool:
    """Installs and starts the service, in place of any running daemon.

    Returns whether the node came to serve within `START_SECONDS`.
    """
    service, path = of(folder), str(folder.path.resolve())
    command = [*_LAUNCHER, path, sys.executable, "-P", "-m", "meshnode", "--dir", path, "up"]
    definition = service.definition(command, _variables(folder, settings))
    service.check()
    is_new = not service.path.exists()
    service.path.parent.mkdir(parents=True, exist_ok=True)
    with write_atomically(service.path) as file:
        file.write(definition)
    control.stop(folder)
    before = _last_start(folder)
    try:
        service.start()
    except MeshnodeError:
        if is_new:
            with suppress(MeshnodeError):
                service.stop()
            service.path.unlink()
        raise
    deadline = time.monotonic() + START_SECONDS
    while folder.daemon_pid() is None or _last_start(folder) == before:
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def uninstall(folder: Folder) -> bool:
    """Stops and removes the service. Returns False if there was none."""
    service = of(folder)
    if not service.path.exists():
        return False
    service.stop()
    service.path.unlink()
    service.check()  # so that systemd forgets it
    return True


def _last_start(folder: Folder) -> tuple[int, int] | None:
    """Tells one run from the next by its doorbell, which a daemon makes anew once it serves."""
    with suppress(FileNotFoundError):
        doorbell = folder.doorbell.stat()
        return doorbell.st_ino, doorbell.st_ctime_ns
    return None


def _variables(folder: Folder, settings: config.Config) -> dict[str, str]:
    """Returns the service's environment: what flags and variables change of the settings' file."""
    saved = config.load(folder.config, {})
    for name in _FILE_ONLY:
        if getattr(settings, name) != getattr(saved, name):
            raise InputError(
                f"a service does not keep {config.variable(name)}; unset it, or save it with"
                f" `meshnode config {name} VALUE`"
            )
    changed = settings.as_environment().items() - saved.as_environment().items()
    return {name: os.environ[name] for name in _INHERITED if name in os.environ} | dict(
        sorted(changed)
    )


def _quoted(text: str) -> str:
    """Returns one word of a unit file, with nothing in it that systemd would read as syntax."""
    special = rb"[^\x20-\x7e]|[\"'\\]"
    escaped = re.sub(special, lambda match: b"\\x%02x" % match[0][0], os.fsencode(text))
    return '"' + escaped.decode().replace("%", "%%") + '"'


def _call(*command: str) -> None:
    if (done := _run(*command)).returncode:
        cause = one_line(done.stderr.strip())[:200] or f"status {done.returncode}"
        raise MeshnodeError(
            f"`{one_line(' '.join(command))}` failed: {cause}; try from a login session, or do"
            " without a service: `meshnode up --detach`"
        )


def _run(*command: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=MANAGER_SECONDS,
            check=False,
        )
    except FileNotFoundError:
        cause = "is not on this machine"
    except subprocess.TimeoutExpired:
        cause = f"gave no answer in {MANAGER_SECONDS} s"
    raise MeshnodeError(f"{command[0]} {cause}; `meshnode up --detach` needs no service")
