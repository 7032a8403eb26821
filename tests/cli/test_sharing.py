import json
import os
import pty
import socket
import subprocess
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from meshnode import Node
from meshnode.base import times
from meshnode.mesh import peers, sync_point
from meshnode.mesh.addresses import Address
from meshnode.mesh.peers import Sighting
from meshnode.team import tokens
from tests.support.nodes import deliver
from tests.support.processes import address, connected, converge
from tests.support.waiting import until


def refusal(result):
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    return result.stderr


def test_three_commands_make_a_mesh_and_up_keeps_it_live(processes, cli, tmp_path, monkeypatch):
    one, two = tmp_path / "café one", tmp_path / "two"
    for repository in (one, two):
        subprocess.run(["git", "init", "-q", repository], check=True)
        processes.adopt(repository / ".git/meshnode")
    monkeypatch.chdir(one)
    (one / "a.py").touch()
    subprocess.run(["git", "add", "."], check=True)
    subprocess.run(["git", "-c", "user.name=a", "-c", "user.email=a@b", "commit", "-qm1"])
    assert cli("up", "--detach").stderr.startswith("Imported 1 commit from git.\n")
    invited = cli("invite")
    assert len(invited.stdout.split()) == 1
    assert "meshnode join" in invited.stderr

    monkeypatch.chdir(two)
    joined = cli("join", invited.stdout.strip(), "--name", "laptop")
    assert joined.stdout.startswith("Joined a mesh of 2 members as laptop.")
    assert "not imported" not in cli("up", "--detach").stderr
    with Node.open(one / ".git/meshnode") as first, Node.open() as second:
        until(lambda: connected(first) == {"laptop"})
        cli("learn", "Keep it bounded", "--subject", "a.py")
        converge(first, second)
        assert "Keep it bounded" in str(first.memory.context("a.py"))
        assert second.memory.count() == 2
    assert [each["role"] for each in json.loads(cli("members", "--json").stdout)] == [
        "admin",
        "member",
    ]
    assert cli("down").stderr == "Stopped.\n"


def test_a_token_from_stdin_admits_once_and_a_bad_one_says_why(processes, cli, node, tmp_path):
    processes.up(node)
    token = node.network.invite()
    brief = node.network.invite(expires=timedelta(milliseconds=1))
    until(lambda: times.system_clock() > node._log.clock.now + 1_000)

    def join(name, token, **options):
        return cli("--dir", tmp_path / name, "join", token, "--no-mdns", "--json", **options)

    assert "mistyped or cut short" in refusal(join("b", token[:-9]))
    assert "not a meshnode invitation" in refusal(join("b", "-", input=""))
    assert not (tmp_path / "b").exists()
    assert "expired at" in refusal(join("b", brief))
    assert "this node made that invitation" in refusal(join("a", token))
    wrapped = f"{token[:70]}\r\n{token[70:]}\r\n".encode("utf-16")
    assert json.loads(join("b", "-", input=wrapped).stdout)["mesh"] == node.mesh
    assert "already been used" in refusal(join("c", token))
    assert "only an admin" in refusal(cli("--dir", tmp_path / "b", "invite"))


def test_a_member_does_not_take_its_mesh_elsewhere_by_accident(cli, new_mesh, new_node):
    member, _ = new_mesh("a", "b")
    token = new_node("other").network.invite(addresses=["127.0.0.1:1"])
    assert "--leave" in refusal(cli("--dir", member.path, "join", token))


def test_sync_counts_commits_and_status_says_how_the_peer_stands(processes, cli, new_mesh):
    server, laptop = new_mesh("server", "laptop")
    processes.up(server)
    for text in ("one", "two"):
        server.memory.learn(text, subject="x.py")
    laptop.memory.learn("three", subject="x.py")
    synced = cli("--dir", laptop.path, "sync", address(server), "--json")
    assert (json.loads(synced.stdout), synced.stderr) == ({"sent": 1, "received": 2}, "")
    assert cli("--dir", laptop.path, "sync").stdout == "Sent 0 commits, received 0.\n"

    status = json.loads(cli("--dir", laptop.path, "status", "--json").stdout)
    expected = {"node": laptop.id, "mesh": server.mesh, "heads": sorted(server.heads())}
    assert (expected | {"occurrences": 3}).items() <= status.items()
    (peer,) = status["peers"]
    assert (peer["name"], peer["connected"], peer["relation"]) == ("server", False, "in sync")
    assert datetime.now(UTC) - datetime.fromisoformat(peer["last_seen"]) < timedelta(minutes=1)


def test_status_shows_each_standing_and_when_the_peer_was_seen(cli, new_mesh, clock):
    a, b = new_mesh("a", "b")

    def sight():
        with b._log.reading() as db:
            seen = Sighting(b._team.node, True, clock() - 3 * times.DAY, 0, sync_point.ours(db))
        with a._log.database.writing() as db:
            peers.record(db, [seen], by_daemon=True)

    def row():
        return " ".join(cli("--dir", a.path, "status").stdout.splitlines()[-1].split())

    assert row() == "No peer has been seen yet."
    sight()
    assert row().startswith("b not connected ")
    assert row().endswith(" ago")  # not connected, since no daemon runs
    b.memory.learn("one", subject="x.py")
    sight()
    assert row().startswith("b ahead ")
    a.memory.learn("two", subject="x.py")
    assert row().startswith("b diverged ")
    deliver(b, a)
    assert row().startswith("b behind ")


def test_on_a_terminal_join_asks_for_the_token_and_shows_a_bar(processes, node, tmp_path):
    processes.up(node)
    ours, theirs = pty.openpty()
    options = {"stdin": theirs, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    joining = processes.start(tmp_path / "b", "join", "-", **options)
    os.close(theirs)
    shown = b""
    with open(ours, "r+b", buffering=0) as terminal, suppress(OSError):  # Linux's end of file
        terminal.write(node.network.invite().encode() + b"\n")
        while part := terminal.read(4096):
            shown += part
    assert joining.wait(30) == 0
    assert b"Paste the token" in shown
    assert b"Syncing" in shown
    assert joining.stdout.read().startswith("Joined a mesh of 2 members")


def test_ctrl_c_in_a_sync_is_one_line_and_the_next_sync_completes(processes, new_mesh):
    server, laptop = new_mesh("server", "laptop")
    server.memory.learn("news", subject="x.py")
    processes.up(server)
    ctrl_c = """if True:
        import os, signal
        from meshnode.mesh.sync.machine import Machine

        def receive(machine, link, *rest, receive=Machine.receive):
            if not link.member:
                receive(machine, link, *rest)
                if link.member:
                    os.kill(os.getpid(), signal.SIGINT)

        Machine.receive = receive
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    """
    interrupted = processes.start(laptop.path, "sync", address(server), prelude=ctrl_c)
    shown, errors = interrupted.communicate(timeout=30)
    assert (interrupted.returncode, shown, errors.count("\n")) == (1, "", 1)
    assert "what arrived is kept" in errors
    assert laptop.network.sync().received == 1


def test_sync_says_why_it_has_nobody_to_sync_with(cli, node):
    assert "alone in its mesh" in refusal(cli("--dir", node.path, "sync"))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = "{}:{}".format(*closed.getsockname())
        assert f"cannot reach {nowhere}" in refusal(cli("--dir", node.path, "sync", nowhere))


def test_peers_are_added_listed_and_removed(cli, node):
    assert cli("--dir", node.path, "peers", "add", "LocalHost").exit_code == 0
    listed = json.loads(cli("--dir", node.path, "peers", "--json").stdout)
    assert listed == [{"address": "localhost:7618", "node": None, "name": None}]
    assert cli("--dir", node.path, "peers", "remove", "localhost:7618").exit_code == 0
    assert "not a known peer" in refusal(cli("--dir", node.path, "peers", "remove", "localhost"))


def test_an_invitation_names_the_address_that_the_node_will_have(cli, node):
    assert "no port yet" in refusal(cli("--dir", node.path, "invite"))
    with node._log.database.writing() as db:
        peers.set_own_address(db, Address("0.0.0.0", 7000))
    invited = cli("--dir", node.path, "invite")
    assert tokens.decode(invited.stdout).addresses == ("127.0.0.1:7000",)
    assert "must be running" in invited.stderr
