"""What a user is told when real git and OpenSSH cannot reach a host or sign in."""

import pytest

from tests.netns.git_servers import SshServer, new_key
from tests.support.git_hosts import git, script

pytestmark = pytest.mark.netns

PROBE = """
import sys
from pathlib import Path
from meshnode.remote.chain import RemoteError
from meshnode.remote.git_chain import GitChain
url, seconds = sys.argv[1:]
try:
    GitChain(url, "refs/meshnode/log", Path("../private"), Path.cwd(), float(seconds)).probe()
except RemoteError as error:
    print(f"{type(error).__name__}: {error}")
"""


@pytest.fixture
def laptop(lan, tmp_path):
    host = lan.host()
    git(tmp_path, "init", "clone")
    host.folder = tmp_path / "clone"
    host.variables = {"no_proxy": "*"}
    return host


def probe(host, url, seconds=30):
    done = host.python("-c", PROBE, url, seconds)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("\n") <= 1
    return done.stdout


@pytest.mark.parametrize("ssh", ["ssh", "env ssh"], ids=["as it is", "behind a wrapper"])
def test_ssh_asks_for_no_passphrase_password_or_trust_in_a_host(lan, laptop, tmp_path, ssh):
    server, clone = SshServer(lan.host(), tmp_path / "server"), laptop.folder
    server.admit(clone, passphrase="open sesame")
    git(clone, "config", "core.sshCommand", ssh + git(clone, "config", "core.sshCommand")[3:])
    asker = script(tmp_path / "asker", f"touch {tmp_path}/asked; echo open sesame")
    laptop.variables |= {"SSH_ASKPASS": str(asker), "SSH_ASKPASS_REQUIRE": "force"}
    assert "did not accept your ssh credentials" in probe(laptop, server.url)
    assert ("Failed password" in server.log()) == (ssh != "ssh")
    (clone / ".git/known_hosts").write_text("")
    assert "does not trust the host key" in probe(laptop, server.url)
    (clone / ".git/known_hosts").write_text(f"{server.host.address} {new_key(tmp_path / 'other')}")
    assert "does not trust the host key" in probe(laptop, server.url)
    assert not (tmp_path / "asked").exists()


def test_each_way_to_miss_a_host_has_its_own_message(lan, laptop, tmp_path):
    server = SshServer(lan.host(), tmp_path / "server")
    server.admit(laptop.folder)
    address = server.host.address
    assert probe(laptop, server.url) == ""
    assert "there is no repository" in probe(laptop, f"git@{address}:other.git")
    assert "cannot connect" in probe(laptop, f"ssh://git@{address}:23/app.git")
    for url in ("git@git.invalid:app.git", "https://git.invalid/app.git"):
        assert f"UnreachableError: the host of {url} is unknown" in probe(laptop, url)
    laptop.cut_off_from(server.host)
    assert f"TimeLimitError: {server.url} did not answer within 1 s" in probe(laptop, server.url, 1)
