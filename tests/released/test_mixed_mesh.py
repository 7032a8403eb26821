"""Teammates upgrade at different times: a released node and a current one share a mesh.

Each is driven through its own version's command line.
"""

import json
import subprocess

import pytest

from meshnode import Node
from tests.released.versions import TODAY
from tests.support.presence import record, share, shown
from tests.support.processes import stop
from tests.support.waiting import until

pytestmark = pytest.mark.slow

DIGESTS = """
import sys
from meshnode import Node
from meshnode.log import audit
log = Node.open(sys.argv[1])._log
with log.reading(*log.projections) as db:
    changed = ("memory", "notes", "remotes", "invitations")
    unchanged = [p for p in log.projections if p.name not in changed]
    print([audit._digest(db, p, local=False) for p in unchanged])
"""


class Teammate:
    def __init__(self, name, version, folder, processes):
        self.name, self.version, self.folder = name, version, folder
        self._processes = processes

    def _start(self, *arguments, **options):
        """The process first checks that it has imported the version that is meant."""
        package = str(self.version.root / "meshnode")
        prelude = f"import meshnode; assert meshnode.__path__ == [{package!r}], meshnode.__path__"
        return self._processes.start(
            self.folder, *arguments, prelude=prelude, env=self.version.environment, **options
        )

    def __call__(self, *arguments):
        """Runs a command, and returns its JSON."""
        process = self._start(*arguments, "--json")
        printed, complaints = process.communicate(timeout=60)
        assert process.returncode == 0, f"{self.name}: {arguments}: {printed}{complaints}"
        return json.loads(printed)

    def up(self, *options):
        """Returns the address of its daemon."""
        self.daemon = self._start("up", "--no-mdns", *options, stderr=subprocess.DEVNULL)
        address = until(lambda: self.daemon.poll() is not None or self("status")["listen"])
        assert self.daemon.poll() is None, f"{self.name}: `up` ended with {self.daemon.returncode}"
        return address

    def digests(self):
        """Of each projection but the memory, whose tables differ and whose answers are compared."""
        return self.version.python("-c", DIGESTS, self.folder)

    def holds(self, text):
        """Whether any of its files has the text."""
        files = (path for path in self.folder.rglob("*") if path.is_file())
        return any(text.encode() in path.read_bytes() for path in files)


def converge(one, other):
    until(lambda: one("status")["heads"] == other("status")["heads"])


def write(author, reader):
    """Returns the id of a note that is to be purged."""
    name = author.name
    author("learn", f"{name} learned this", "--subject", "src/auth.py")
    author("decide", f"{name} decided this", "--subject", "src/auth.py")
    author("learn", f"{name} keeps this private", "--subject", "src/auth.py", "--private")
    author("learn", f"{name} is to be pinned", "--subject", f"src/{name}.py")
    author("record", "put", "notes/deploy", f"{name}=here", "runs+=1", "--add", f"tags={name}")
    author("mail", "post", "builds", f"{name} posted this")
    author("mail", "send", reader.name, f"{name} sent this")
    author("learn", f"{name} is to be forgotten", "--subject", f"src/{name}_gone.py")
    return author("learn", f"{name}-said-too-much", "--subject", "src/auth.py")["id"]


def amend(editor, author, regretted):
    """Marks and purges what the other version wrote."""
    editor("pin", f"src/{author.name}.py")
    editor("forget", f"src/{author.name}_gone.py")
    editor("purge", regretted, "--yes")


def seen_by(node):
    def evidence(name):
        found = node("context", name)["relationships"]
        return {text for each in found for text in each["evidence"]}

    verification = node("verify")
    return {
        "verified": (verification["ok"], node.digests()),
        "heads": node("status")["heads"],
        "members": sorted(each["name"] for each in node("members")),
        "notes": evidence("src/auth.py"),
        "pinned": [node("context", f"src/{name}.py")["pinned"] for name in ("old", "new")],
        "forgotten": evidence("src/old_gone.py") | evidence("src/new_gone.py"),
        "record": node("record", "get", "notes/deploy")["fields"],
        "board": sorted(each["text"] for each in node("mail", "read", "builds")),
        "inbox": [each["text"] for each in node("mail", "read")],
    }


@pytest.mark.parametrize("founder", ["old", "new"])
def test_each_version_takes_the_others_writes_and_the_old_folder_opens_in_the_new(
    founder, release, processes, tmp_path
):
    old = Teammate("old", release, tmp_path / "old", processes)
    new = Teammate("new", TODAY, tmp_path / "new", processes)
    host, joiner = (old, new) if founder == "old" else (new, old)
    host("init", "--name", host.name)
    address = host.up()
    token = host("invite", "--address", address)["token"]
    joiner("join", token, "--name", joiner.name, "--no-mdns")
    joiner.up()

    by_old, by_new = write(old, new), write(new, old)
    converge(old, new)
    regrets = [(node, f"{name}-said-too-much") for node in (old, new) for name in ("old", "new")]
    assert all(text in str(node("context", "src/auth.py")) for node, text in regrets)
    amend(old, new, by_new)
    amend(new, old, by_old)
    converge(old, new)

    shared = {
        "verified": (True, old.digests()),
        "heads": old("status")["heads"],
        "members": ["new", "old"],
        "pinned": [True, True],
        "forgotten": set(),
        "record": {"old": "here", "new": "here", "runs": 2, "tags": ["new", "old"]},
        "board": ["new posted this", "old posted this"],
    }
    notes = {f"{name} {verb} this" for name in ("old", "new") for verb in ("learned", "decided")}
    for_old = shared | {"notes": notes | {"old keeps this private"}, "inbox": ["new sent this"]}
    for_new = shared | {"notes": notes | {"new keeps this private"}, "inbox": ["old sent this"]}
    assert seen_by(old) == for_old
    assert seen_by(new) == for_new

    assert stop(old.daemon) == 0
    old.version = TODAY
    assert seen_by(old) == for_old
    old.up("--peer", new("status")["listen"])
    old("learn", "written after the upgrade", "--subject", "src/upgraded.py")
    converge(old, new)
    assert "written after the upgrade" in str(new("context", "src/upgraded.py"))

    assert (stop(old.daemon), stop(new.daemon)) == (0, 0)
    assert old.holds("new learned this")
    assert not any(node.holds(text) for node, text in regrets)


def test_a_token_that_names_a_remote_joins_the_release_live_and_a_newcomer_meets_it_later(
    release, processes, tmp_path
):
    old = Teammate("old", release, tmp_path / "old", processes)
    admin, new = (Teammate(name, TODAY, tmp_path / name, processes) for name in ("admin", "new"))
    subprocess.run(["git", "init", "-q", "--bare", tmp_path / "remote.git"], check=True)
    admin("init", "--name", "admin")
    with Node.open(admin.folder) as node:
        node.remote.add(str(tmp_path / "remote.git"))
    joined = new("join", admin("invite")["token"], "--name", "new")
    assert (joined["waiting"], joined["remote"]) == (True, str(tmp_path / "remote.git"))
    new("learn", "Written while waiting", "--subject", "patience")
    new.up()

    token = admin("invite", "--address", admin.up())["token"]
    old("join", token, "--name", "old", "--no-mdns")
    stop(admin.daemon)
    with Node.open(admin.folder) as node, Node.open(new.folder) as newcomer:
        node.remote.exchange()
        newcomer.remote.exchange()

    with Node.open(new.folder) as newcomer:
        newcomer.network.add_peer(old.up())
    until(lambda: "Written while waiting" in str(old("context", "patience")))
    assert old("verify")["ok"]


def test_the_release_ignores_presence_and_keeps_its_stream(release, processes, tmp_path):
    old = Teammate("old", release, tmp_path / "old", processes)
    hub, new = (Teammate(name, TODAY, tmp_path / name, processes) for name in ("hub", "new"))
    hub("init", "--name", "hub")
    share(hub.folder)
    record(hub.folder, "before.py")
    token = hub("invite", "--uses", 2, "--address", hub.up())["token"]
    for joiner in (old, new):
        joiner("join", token, "--name", joiner.name, "--no-mdns")
        joiner.up()
    until(lambda: any(each["connected"] for each in old("status")["peers"]))

    share(new.folder)
    for author, reader in ((hub, new), (new, hub)):
        record(author.folder, f"{author.name}.py")
        until(lambda a=author, r=reader: f"{a.name}.py" in shown(r.folder))
    hub("learn", "sent after the reports", "--subject", "src/auth.py")
    old("learn", "and this the other way", "--subject", "src/auth.py")
    converge(old, hub)

    log = (old.folder / "daemon.log").read_text().splitlines()
    assert any("connected" in line for line in log)
    assert not [line for line in log if "closed" in line and "another stream" not in line]
    assert old("verify")["ok"]
    assert not old.holds("before.py")
