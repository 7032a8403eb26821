"""A team whose laptops cannot reach each other, and are never online together, shares by git.

Each works through the command line, in its own clone, with its own credentials.
"""

import json
import subprocess
import sys
from contextlib import contextmanager

import pytest

from meshnode.remote.urls import DEFAULT_REF
from tests.netns.git_servers import HttpServer, SshServer
from tests.netns.lan import PORT
from tests.released.versions import unpack_release
from tests.support.git_hosts import files_under, git
from tests.support.git_server import PASSWORD
from tests.support.waiting import until

pytestmark = [pytest.mark.netns, pytest.mark.timeout(600)]

NAMES = ("adelheid", "bartholomew", "cassiopeia")
FILE = "billing/invoice_rounding.py"


class Laptop:
    def __init__(self, lan, name, folder, server):
        self.name, self.host, self.clone = name, lan.host(), folder / name
        git(folder, "clone", server.repository, self.clone)
        git(self.clone, "remote", "set-url", "origin", server.url)
        server.admit(self.clone)
        self.host.folder = self.clone
        self.host.variables = {"no_proxy": "*", "MESHNODE_MDNS": "false"}
        self.host.ip("link set eth0 down")

    @contextmanager
    def online(self):
        self.host.ip("link set eth0 up")
        yield
        self.host.ip("link set eth0 down")

    def run(self, *arguments):
        return self.host.python("-m", "meshnode", *arguments)

    def __call__(self, *arguments):
        """Runs a command that must succeed, and returns what it printed."""
        done = self.run(*arguments)
        assert done.returncode == 0, f"{self.name}: {arguments}: {done.stdout}{done.stderr}"
        return done.stdout

    def learn(self, text):
        self("learn", text, "--subject", FILE)

    def notes(self):
        return {note["text"] for note in json.loads(self("notes", "--all", "--json"))}

    def sync(self):
        with self.online():
            self("sync")

    @contextmanager
    def serving(self):
        """Yields the address of its daemon."""
        with self.online():
            daemon = self.host.start(sys.executable, "-m", "meshnode", "up", "--no-mdns")
            until(lambda: json.loads(self("status", "--json"))["listen"], 60)
            yield f"{self.host.address}:{PORT}"
            daemon.terminate()
            assert daemon.wait(60) == 0


def held_in(folder, repository):
    """Every file as it is, its name, and every git object inflated."""
    inflate = ("git", "-C", repository, "cat-file", "--batch-all-objects", "--batch")
    objects = subprocess.run(inflate, capture_output=True, check=True).stdout
    return objects + b"".join(bytes(path) + path.read_bytes() for path in files_under(folder))


def note_of(laptop):
    return f"Totals are rounded half to even, says {laptop.name}"


@pytest.fixture
def server(request, lan, tmp_path):
    """Its repository has a branch with a README."""
    server = request.param(lan.host(), tmp_path / "server")
    git(tmp_path, "init", "--initial-branch=main", first := tmp_path / "first")
    (first / "README").write_text("The project's own words")
    git(first, "add", ".")
    git(first, "commit", "-m", "Start")
    git(first, "push", server.repository, "main")
    git(server.repository, "symbolic-ref", "HEAD", "refs/heads/main")
    return server


def found_team(lan, server, folder):
    """Returns three members, the first an admin, who have each written a note and read all."""
    admin, *others = laptops = [Laptop(lan, name, folder, server) for name in NAMES]
    lan.isolate(*(laptop.host for laptop in laptops))
    admin("init", "--name", admin.name)
    admin.learn(note_of(admin))
    with admin.online():
        admin("remote", "add", "origin")
        tokens = [admin("invite").strip() for _ in others]
    for laptop, token in zip(others, tokens, strict=True):
        with laptop.online():
            laptop("join", token, "--name", laptop.name)
        assert note_of(admin) in laptop.notes()
        laptop.learn(note_of(laptop))
    for laptop in (admin, *others, admin, others[0]):
        laptop.sync()
    return laptops


@pytest.mark.parametrize("server", [HttpServer, SshServer], indirect=True)
def test_three_converge_through_a_server_that_learns_nothing_and_one_is_revoked(
    lan, server, tmp_path
):
    admin, member, leaver = laptops = found_team(lan, server, tmp_path)
    notes = set(map(note_of, laptops))
    assert [laptop.notes() for laptop in laptops] == [notes] * 3
    assert len({json.loads(laptop("verify", "--json"))["digest"] for laptop in laptops}) == 1

    refs = git(server.repository, "for-each-ref", "--format=%(refname)").split()
    assert refs == ["refs/heads/main", DEFAULT_REF]
    assert all("meshnode" not in git(laptop.clone, "for-each-ref") for laptop in laptops)
    assert PASSWORD.encode() not in held_in(admin.clone / ".git/meshnode", admin.clone)
    before = git(server.repository, "rev-parse", DEFAULT_REF)

    admin("members", "revoke", leaver.name)
    admin.learn(news := "Refunds now need two signatures")
    admin.sync()
    member.sync()
    after = git(server.repository, "rev-parse", DEFAULT_REF)
    # The leaver keeps its access to the host, and first meets a ref that hides its revocation.
    for tip in (before, after):
        git(server.repository, "update-ref", DEFAULT_REF, tip)
        leaver.learn(f"Refunds need no signature since {tip}")
        with leaver.online():
            leaver.run("sync")
        assert tip == after or git(server.repository, "rev-parse", DEFAULT_REF) != tip
        for laptop in (member, admin):
            laptop.sync()
            assert laptop.notes() == notes | {news}
    with leaver.online():
        leaver.run("sync")
    assert news.encode() not in held_in(leaver.clone, leaver.clone / ".git/meshnode/remote.git")
    assert news.encode() in held_in(member.clone, member.clone / ".git/meshnode/remote.git")

    held = held_in(server.folder, server.repository)
    assert b"The project's own words" in held
    private = ("rounded half", "Refunds", "billing", "invoice_rounding", *NAMES)
    assert [word for word in private if word.encode() in held] == []


@pytest.mark.parametrize("server", [HttpServer], indirect=True)
def test_a_released_node_syncs_live_with_them_and_its_notes_cross_the_remote(lan, server, tmp_path):
    admin, member, far = laptops = found_team(lan, server, tmp_path)
    old = Laptop(lan, "released", tmp_path, server)
    old.host.variables["PYTHONPATH"] = str(unpack_release(tmp_path / "release").root)
    assert old.run("remote").returncode == 2  # it has no such command
    with old.online():
        with admin.serving() as address:
            old("join", admin("invite", "--address", address).strip(), "--name", old.name)
            admin("sync")
        old.learn(note_of(old))
        member.sync()
        with member.serving() as address:
            old("sync", address)
        member.sync()
    far.sync()
    assert note_of(old) in far.notes()
    exported = old("export")
    assert all(note_of(laptop) in exported for laptop in laptops)
    assert len({str(json.loads(each("status", "--json"))["heads"]) for each in (old, far)}) == 1
