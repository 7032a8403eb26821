"""The systemd unit and the launchd agent. No service manager runs them: the test starts what each
file says, with a home folder of its own, on loopback.
"""

import configparser
import os
import plistlib
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from meshnode import Node
from tests.deploy.docker import run
from tests.deploy.images import ROOT
from tests.support.waiting import until

UNIT = ROOT / "deploy" / "meshnode@.service"
AGENT = ROOT / "deploy" / "meshnode.plist"


def from_systemd(home, repository):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(UNIT.read_text().replace("%h", str(home)).replace("%f", str(repository)))
    service = parser["Service"]
    variables = dict(each.split("=", 1) for each in shlex.split(service["Environment"]))
    return shlex.split(service["ExecStart"]), service["WorkingDirectory"], variables


def from_launchd(home, repository):
    agent = plistlib.loads(AGENT.read_bytes().replace(b"/path/to/repository", bytes(repository)))
    return agent["ProgramArguments"], agent["WorkingDirectory"], {"PATH": "/usr/bin:/bin"}


@pytest.mark.parametrize("read", [from_systemd, from_launchd])
def test_the_service_serves_its_repository_and_down_is_a_clean_exit(read, tmp_path, cli):
    home, repository = tmp_path / "home", tmp_path / "my project"
    run("git", "init", repository)
    (home / ".local" / "bin").mkdir(parents=True)
    (home / ".local" / "bin" / "meshnode").symlink_to(Path(sys.executable).with_name("meshnode"))
    command, folder, variables = read(home, repository)
    variables |= {"HOME": str(home), "MESHNODE_MDNS": "false"}
    path = repository / ".git" / "meshnode"

    with subprocess.Popen(command, cwd=folder, env=os.environ | variables) as service:
        try:
            until((path / "doorbell").exists)
            with Node.open(path) as node:
                assert node.status().pid == service.pid
            assert cli("--dir", path, "down").exit_code == 0
            assert service.wait(30) == 0
        finally:
            service.kill()


@pytest.mark.deploy
def test_systemd_has_no_complaint_about_the_unit(tmp_path):
    name = run("systemd-escape", "--template", UNIT.name, "--path", tmp_path / "my project")
    (tmp_path / UNIT.name).write_text(UNIT.read_text())
    variables = {"XDG_RUNTIME_DIR": str(tmp_path), "SYSTEMD_UNIT_PATH": f"{tmp_path}:"}
    command = ("systemd-analyze", "--user", "verify", name)
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    complaints = [line for line in done.stderr.splitlines() if "meshnode@" in line]
    assert (done.returncode, complaints) == (0, []), done.stderr
