"""`up --install` with a home folder of its own, and stand-ins for systemctl and launchctl."""

import os
import shutil
import subprocess
import sys

import pytest

from meshnode import Node
from meshnode.base import system
from meshnode.daemon import user_service

AWKWARD = 'my "pro\'ject" %h 100% $HOME ${x} ; \\n é\\'

# Notes each call, and starts what the installed file says, read by the rules of its format.
STAND_IN = r"""
import os, plistlib, re, subprocess, sys
from pathlib import Path

home, call = Path.home(), sys.argv[1:]
with (home / "calls").open("a") as calls:
    print(*call, file=calls)
if os.environ.get("FAIL") in call:
    sys.exit("Failed to connect to bus")

def words(unit, key):
    line = re.search(f"(?m)^{key}=(.*)", unit)[1].encode()
    line = re.sub(rb"%(.)", lambda m: b"%" if m[1] == b"%" else b"SPECIFIER", line)
    unescape = lambda word: re.sub(rb"\\x(..)", lambda m: bytes([int(m[1], 16)]), word)
    return [unescape(word).decode() for word in re.findall(rb'"([^"]*)"', line)]

if "restart" in call:
    unit = (home / ".config/systemd/user" / call[-1]).read_text()
    expand = lambda word: re.sub(r"\$(.)", lambda m: "$" if m[1] == "$" else "VARIABLE", word)
    command = list(map(expand, words(unit, "ExecStart")))
    variables = dict(each.split("=", 1) for each in words(unit, "Environment"))
elif "bootstrap" in call:
    agent = plistlib.loads(Path(call[-1]).read_bytes())
    command, variables = agent["ProgramArguments"], agent["EnvironmentVariables"]
else:
    sys.exit(0)
assert variables["MESHNODE_LISTEN"] == "127.0.0.1:0" and variables["MESHNODE_MDNS"] == "false"
if not os.environ.get("IDLE"):
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    subprocess.Popen(command, env=variables | {"HOME": str(home)}, cwd=home, **quiet)
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The stand-ins are all that is on the PATH, besides git."""
    home = tmp_path / "home"
    (home / "bin").mkdir(parents=True)
    (home / "bin" / "git").symlink_to(shutil.which("git"))
    for name in ("systemctl", "launchctl"):
        (home / "bin" / name).write_text(f"#!{sys.executable} -S\n{STAND_IN}")
        (home / "bin" / name).chmod(0o700)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("PATH", str(home / "bin"))
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    monkeypatch.setattr(system, "is_macos", lambda: False)
    return home


def installed(home):
    return [*home.rglob("*.service"), *home.rglob("*.plist")]


@pytest.mark.slow
@pytest.mark.parametrize("is_macos", [False, True])
def test_the_service_takes_over_from_a_daemon_and_leaves_nothing(
    home, tmp_path, cli, processes, monkeypatch, is_macos
):
    monkeypatch.setattr(system, "is_macos", lambda: is_macos)
    with Node.init(tmp_path / AWKWARD) as node:
        earlier = processes.up(node)
        result = cli("--dir", node.path, "up", "--install", "--no-mdns")
        assert result.exit_code == 0, result.stderr
        assert earlier.wait(30) == 0
        assert f"running on {node.status().listen}" in result.stderr
        (file,) = installed(home)
        assert "Removed" in cli("--dir", node.path, "down", "--uninstall").stderr
        assert (node.status().pid, installed(home)) == (None, [])
        unloaded = f"bootout gui/{os.getuid()}/{file.stem}" if is_macos else f"--now {file.name}"
        assert unloaded in "".join((home / "calls").read_text().splitlines()[-2:])
        assert "No service" in cli("--dir", node.path, "down", "--uninstall").stderr


@pytest.mark.parametrize(
    ("variable", "value", "words"),
    [
        ("FAIL", "daemon-reload", "Failed to connect to bus"),
        ("FAIL", "enable", "Failed to connect to bus"),
        ("PATH", "/nowhere", "systemctl is not on this machine"),
        ("MESHNODE_PROXY", "http://a:hunter@127.0.0.1:1", "save it with `meshnode config proxy"),
    ],
)
def test_a_failure_says_why_and_installs_nothing(
    home, node, cli, monkeypatch, variable, value, words
):
    monkeypatch.setenv(variable, value)
    result = cli("--dir", node.path, "up", "--install", "--no-mdns")
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, words in line, installed(home)) == (1, True, []), line


@pytest.fixture
def idle(home, monkeypatch):
    """The stand-ins start nothing."""
    monkeypatch.setenv("IDLE", "1")
    monkeypatch.setattr(user_service, "START_SECONDS", 0)


def test_a_service_that_does_not_start_is_not_called_running(idle, node, cli):
    result = cli("--dir", node.path, "up", "--install", "--no-mdns")
    assert (result.exit_code, "is running" in result.stderr) == (1, False)
    assert "journalctl --user -u meshnode-" in result.stderr
    assert "at the next login" in cli("--dir", node.path, "down").stderr


ANALYZE = shutil.which("systemd-analyze")


@pytest.mark.deploy
def test_systemd_has_no_complaint_about_the_installed_unit(idle, home, tmp_path, cli):
    cli("--dir", tmp_path / f"{AWKWARD}\nUser=x", "up", "--install", "--no-mdns")
    (unit,) = installed(home)
    variables = {"XDG_RUNTIME_DIR": str(tmp_path), "SYSTEMD_UNIT_PATH": f"{unit.parent}:"}
    command = (ANALYZE, "--user", "verify", unit.name)
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    complaints = [line for line in done.stderr.splitlines() if unit.stem in line]
    assert (done.returncode, complaints) == (0, []), done.stderr
    assert "\nUser=" not in unit.read_text()
