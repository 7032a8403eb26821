"""Real git servers, each on a host of its own: `git http-backend` and OpenSSH."""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.netns.lan import run
from tests.support import git_server
from tests.support.git_hosts import bare_repository, git
from tests.support.waiting import until

UNPACKED_SSHD = Path("/opt/meshnode-sshd")  # by .ci/run


class HttpServer:
    """It asks for a password, which a clone keeps in a credential helper."""

    def __init__(self, host, folder):
        self.host, self.folder = host, folder
        self.repository = bare_repository(folder / "app.git")
        self.url = f"http://{host.address}/app.git"
        command = (sys.executable, git_server.__file__, folder, host.address, "80")
        assert host.start(*command, stdout=subprocess.PIPE).stdout.readline() == b"listening\n"

    def admit(self, clone):
        credentials = f"{git_server.WRITER}:{git_server.PASSWORD}"
        (clone / ".git/passwords").write_text(f"http://{credentials}@{self.host.address}\n")
        git(clone, "config", "credential.helper", "store --file=.git/passwords")


class SshServer:
    """It asks for a key. Its users and its /run exist only in a mount namespace of its own."""

    def __init__(self, host, folder):
        self.host, self.folder = host, folder
        self.repository = bare_repository(folder / "app.git")
        self.url = f"git@{host.address}:app.git"
        self._host_key = new_key(folder / "host_key")
        (folder / "keys").touch()
        (folder / "passwd").write_text(
            f"git:*:0:0::{folder}:{shutil.which('git-shell')}\nsshd:*:65534:65534::/run:/bin/false\n"
        )
        (folder / "sshd_config").write_text(
            f"ListenAddress {host.address}\nHostKey {folder}/host_key\nPidFile none\n"
            f"AuthorizedKeysFile {folder}/keys\nStrictModes no\nAcceptEnv GIT_PROTOCOL\n"
        )
        start = (
            f"mount --bind {folder}/passwd /etc/passwd; mount -t tmpfs tmpfs /run; mkdir /run/sshd;"
            f" exec {_sshd()} -D -f {folder}/sshd_config -E {folder}/log"
        )
        (folder / "log").touch()
        server = host.start("unshare", "--mount", "sh", "-ec", start)
        until(lambda: server.poll() is not None or "listening" in self.log())
        assert server.poll() is None, f"sshd did not start: {self.log()}"

    def log(self):
        return (self.folder / "log").read_text()

    def admit(self, clone, passphrase=""):
        with (self.folder / "keys").open("a") as keys:
            keys.write(new_key(clone / ".git/key", passphrase))
        (clone / ".git/known_hosts").write_text(f"{self.host.address} {self._host_key}")
        options = "-F none -i .git/key -o IdentityAgent=none -o IdentitiesOnly=yes"
        options += f" -o UserKnownHostsFile={clone}/.git/known_hosts"
        git(clone, "config", "core.sshCommand", f"ssh {options}")


def new_key(path, passphrase=""):
    """Returns the line of the public key."""
    assert shutil.which("ssh-keygen"), "`ssh-keygen` is missing; install openssh-client"
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", passphrase, "-C", "", "-f", path)
    return path.with_suffix(".pub").read_text()


def _sshd():
    if installed := shutil.which("sshd"):
        return installed
    program = UNPACKED_SSHD / "usr/sbin/sshd"
    assert program.exists(), (
        "`sshd` is missing; install openssh-server, or unpack it as .ci/run does"
    )
    libraries = ":".join(map(str, UNPACKED_SSHD.glob("usr/lib/*-linux-*")))
    return f"env LD_LIBRARY_PATH={libraries} {program}"
