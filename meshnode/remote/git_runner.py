"""Runs the user's git on a private repository, with no prompt and within a time limit.

Of the user's configuration, git sees only what says how to reach a host, as the clone sees it.
The rest could sign, run hooks, push tags or fetch submodules.
"""

import os
import re
import shlex
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from meshnode.base import system
from meshnode.base.files import write_atomically
from meshnode.remote import urls
from meshnode.remote.chain import RemoteError, TimeLimitError

_REMOTE = "host"  # the name under which the private repository knows the URL

Settings = list[tuple[str, str]]

_CARRIED_KEYS = r"(credential|http|ssh|url)\..*|core\.(sshcommand|gitproxy)|protocol\.version"
# Any other GIT_ variable is dropped: those of a hook would name the clone's objects or refs.
_CARRIED_VARIABLES = r"GIT_(SSH.*|SSL_.*|PROXY_.*|HTTP_.*|EXEC_PATH|CEILING_DIRECTORIES)"
_CONFIG_VARIABLES = r"GIT_CONFIG_(GLOBAL|SYSTEM|NOSYSTEM|PARAMETERS|COUNT|KEY_\d+|VALUE_\d+)"
_PINNED_VARIABLES = {
    "LC_ALL": "C",
    "TZ": "UTC",
    "GIT_TERMINAL_PROMPT": "0",
    "GIT_ASKPASS": "",  # when empty, it also overrules core.askPass and SSH_ASKPASS
    "SSH_ASKPASS": "false",
    "SSH_ASKPASS_REQUIRE": "never",
    "GCM_INTERACTIVE": "never",
    "GCM_GUI_PROMPT": "false",
}
# If we are killed, a git that waits for a silent host still ends.
_DEFAULT_SETTINGS = [("http.lowSpeedLimit", "1"), ("http.lowSpeedTime", "600")]
_PINNED_SETTINGS = [
    ("core.hooksPath", os.devnull),
    ("core.compression", "1"),
    ("credential.interactive", "false"),
    ("gc.auto", "0"),
    ("maintenance.auto", "false"),
    ("pack.window", "0"),  # ciphertext has no deltas to find
    ("repack.writeBitmaps", "false"),
]
_MAX_MESSAGE_BYTES = 16_000
_MIN_LOCAL_SECONDS = 30
_MAX_PERIODS = 10  # of the time limit, for a transfer that keeps moving
_MARK = "meshnode.mark"


@dataclass(frozen=True, slots=True)
class Outcome:
    """How one git command ended."""

    ok: bool
    output: bytes
    messages: str  # the end of its standard error


class GitRunner:
    """Runs git in `folder`. It reaches `url` with the credentials that `clone` has."""

    def __init__(self, url: str, folder: Path, clone: Path | None, seconds: float) -> None:
        self._url, self._folder, self._clone, self._seconds = url, folder, clone, seconds
        self._environment: dict[str, str] = {}
        self._running: int | None = None
        self._is_cancelled = False

    def read_configuration(self) -> None:
        """Reads the user's configuration anew, so that a change needs no restart."""
        own = _inherited(f"{_CARRIED_VARIABLES}|{_CONFIG_VARIABLES}")
        if self._directory() == self._folder:
            own["GIT_DIR"] = str(self._folder)  # so that git looks for no clone around it
        count = own.get("GIT_CONFIG_COUNT", "")
        own |= _as_variables([(_MARK, "")], int(count) if count.isdecimal() else 0)
        listed = self._spawn(("config", "--list", "-z"), own, b"", _MIN_LOCAL_SECONDS)
        if not listed.ok:
            raise RemoteError("git cannot read its configuration; see `git config --list`")
        entries = (entry.partition("\n") for entry in os.fsdecode(listed.output).split("\0")[:-1])
        settings = [(key, value if has_value else "true") for key, has_value, value in entries]
        if (_MARK, "") not in settings:  # this git takes no settings from variables
            raise RemoteError("a remote needs git 2.32 or later; upgrade git")
        self._environment = _environment(self._url, self._folder, settings)

    def run(self, *arguments: str, stdin: bytes = b"") -> Outcome:
        """Runs a command that stays on this machine."""
        return self._run(arguments, stdin, max(self._seconds, _MIN_LOCAL_SECONDS))

    def call_host(self, command: Sequence[str], refs: str) -> Outcome:
        """Runs a fetch, a push or the like on `refs`. Raises TimeLimitError once time is up."""
        return self._run((*command, _REMOTE, refs), b"", self._seconds)

    def cancel(self) -> None:
        """Ends the running command and all later ones. Any thread may call it."""
        self._is_cancelled = True
        if leader := self._running:
            system.end_process_group(leader, by_force=True)

    def _run(self, arguments: Sequence[str], stdin: bytes, seconds: float) -> Outcome:
        if not self._environment:
            self.read_configuration()
        return self._spawn(arguments, self._environment, stdin, seconds)

    def _directory(self) -> Path:
        """The clone, where the relative paths of its configuration start."""
        return self._clone if self._clone and self._clone.is_dir() else self._folder

    def _spawn(
        self, arguments: Sequence[str], environment: dict[str, str], stdin: bytes, seconds: float
    ) -> Outcome:
        with ExitStack() as stack:
            # Files, because a credential cache or a shared ssh connection would hold a pipe open.
            given, output, messages = (
                stack.enter_context(tempfile.TemporaryFile(dir=self._folder)) for _ in range(3)
            )
            given.write(stdin)
            given.seek(0)
            try:
                child = subprocess.Popen(
                    ("git", *arguments),
                    stdin=given,
                    stdout=output,
                    stderr=messages,
                    cwd=self._directory(),
                    env=environment,
                    **system.detached(),  # it has no terminal to ask on
                )
            except OSError as error:
                cause = f"cannot run git: {error.strerror}; check that it is installed"
                raise RemoteError(cause) from None
            self._wait(child, seconds, messages.fileno())
            output.seek(0)
            messages.seek(max(0, messages.seek(0, os.SEEK_END) - _MAX_MESSAGE_BYTES))
            said = messages.read(_MAX_MESSAGE_BYTES).decode(errors="replace")
            return Outcome(child.returncode == 0, output.read(), said)

    def _wait(self, child: subprocess.Popen[bytes], seconds: float, messages: int) -> None:
        ended, expired = threading.Event(), threading.Event()

        def watch() -> None:
            for _ in range(_MAX_PERIODS):
                if ended.wait(seconds):
                    return
                if time.time() - self._last_progress(messages) > seconds / 2:
                    break
            expired.set()
            system.end_process_group(child.pid, by_force=True)

        self._running = child.pid
        try:
            threading.Thread(target=watch, daemon=True).start()
            if not self._is_cancelled:
                child.wait()
        finally:
            ended.set()
            self._running = None
            if child.returncode is None:
                system.end_process_group(child.pid, by_force=True)
                child.wait()
        if child.returncode and self._is_cancelled:
            raise RemoteError("the exchange with the remote was stopped; it goes on next time")
        if child.returncode and expired.is_set():
            raise TimeLimitError(
                f"{urls.shown(self._url)} did not answer within {seconds:g} s; check the network"
                " and any proxy, or try later"
            )

    def _last_progress(self, messages: int) -> float:
        """When git last stored a part of a fetch, or told how far a push has got."""
        moments = [0.0]
        with suppress(OSError):
            moments.append(os.fstat(messages).st_mtime)
            moments += [path.stat().st_mtime for path in self._folder.glob("objects/*/*")]
        return max(moments)


def _inherited(git_variables: str) -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("GIT_") or re.fullmatch(git_variables, name)
    }


def _environment(url: str, folder: Path, user: Settings) -> dict[str, str]:
    """Settings go in variables, so that no credential is written to a file or a command line."""
    remote = _remote_settings(url, user)
    carried = [
        (key, _in_users_environment(value) if key.endswith(".helper") and value else value)
        for key, value in user
        if re.fullmatch(_CARRIED_KEYS, key)
    ]
    settings = [*_DEFAULT_SETTINGS, *carried, *remote, *_PINNED_SETTINGS]
    environment = _inherited(_CARRIED_VARIABLES) | _PINNED_VARIABLES
    environment |= {
        "GIT_DIR": str(folder),
        "GIT_CONFIG_NOSYSTEM": "1",
        "GIT_CONFIG_GLOBAL": str(_safe_directories(folder, user)),
        "GIT_ALLOW_PROTOCOL": ":".join(_transports(remote, user)),
    }
    environment |= _as_variables(settings)
    if command := _ssh_in_batch_mode(environment, dict(user)):
        environment["GIT_SSH_COMMAND"] = command
    return environment


def _as_variables(settings: Settings, first: int = 0) -> dict[str, str]:
    variables = {"GIT_CONFIG_COUNT": str(first + len(settings))}
    for number, (key, value) in enumerate(settings, first):
        variables |= {f"GIT_CONFIG_KEY_{number}": key, f"GIT_CONFIG_VALUE_{number}": value}
    return variables


def _remote_settings(url: str, user: Settings) -> Settings:
    """The URL as the clone has it, which may be with a password, a proxy or a URL for pushes."""
    last = dict(user)
    for key, own in user:
        name = re.fullmatch(r"(remote\..+)\.url", key)
        if (
            name
            and urls.is_same_repository(own, url)
            and url in (own, urls.without_credentials(own))
        ):
            settings = {"url": own}
            settings |= {
                option: last[f"{name[1]}.{option}"]
                for option in ("proxy", "proxyauthmethod", "pushurl")
                if f"{name[1]}.{option}" in last
            }
            if not urls.is_same_repository(settings.get("pushurl", ""), url):
                settings.pop("pushurl", None)
            return [(f"remote.{_REMOTE}.{option}", value) for option, value in settings.items()]
    return [(f"remote.{_REMOTE}.url", url)]


def _transports(remote: Settings, user: Settings) -> list[str]:
    """Those of the URL and of what the user rewrites it to, less any that the user forbids."""
    own = [value for key, value in remote if key.endswith("url")]
    names = {"https", *map(urls.transport, own)}
    for key, prefix in user:
        rule = re.fullmatch(r"url\.(.*)\.(push)?insteadof", key)
        if rule and any(url.startswith(prefix) for url in own):
            scheme = re.match(r"([\w+.-]+)(://|::)", rule[1])
            names.add(scheme[1] if scheme else "ssh" if re.match(r"[^/]*:", rule[1]) else "file")
    if "GIT_ALLOW_PROTOCOL" in os.environ:
        names &= set(os.environ["GIT_ALLOW_PROTOCOL"].split(":"))
    last = dict(user)
    return sorted(
        name
        for name in names - {"ext", "fd"}
        if last.get(f"protocol.{name}.allow", last.get("protocol.allow")) != "never"
    )


def _in_users_environment(helper: str) -> str:
    """Wraps a credential helper so that it sees the clone and all of the user's configuration."""
    if helper.startswith("!"):
        command = helper[1:]
    else:
        command = helper if helper.startswith("/") else f"git credential-{helper}"
    replaced = ("GIT_CONFIG_GLOBAL", "GIT_CONFIG_SYSTEM", "GIT_CONFIG_NOSYSTEM")
    restored = "".join(
        f"export {name}={shlex.quote(os.environ[name])}; "
        for name in replaced
        if name in os.environ
    )
    return f"!unset GIT_DIR GIT_CONFIG_COUNT {' '.join(replaced)}; {restored}{command}"


def _ssh_in_batch_mode(environment: Mapping[str, str], user: Mapping[str, str]) -> str | None:
    """Keeps OpenSSH from trying empty passwords. Another program may not know the option."""
    command = environment.get("GIT_SSH_COMMAND") or user.get("core.sshcommand")
    if not command and "GIT_SSH" not in environment:
        command = "ssh"
    if command and re.fullmatch(r"(\S*/)?ssh( [^;&|#\n]*)?", command):
        return f"{command} -o BatchMode=yes"
    return None


def _safe_directories(folder: Path, user: Settings) -> Path:
    """Writes `safe.directory` to a file: git passes no settings on to a repository at a path."""
    escaped = (
        re.sub(r'(["\\])', r"\\\1", value)
        for key, value in user
        if key == "safe.directory" and "\n" not in value
    )
    text = os.fsencode("".join(f'[safe]\ndirectory = "{value}"\n' for value in escaped))
    path = folder / "safe-directories"
    if not path.exists() or path.read_bytes() != text:
        with write_atomically(path, durable=False) as file:
            file.write(text)
    return path
