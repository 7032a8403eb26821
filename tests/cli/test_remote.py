"""`meshnode remote`, and `sync` and `purge` in a mesh that has one."""

import json
import shutil

import pytest

from meshnode import Node
from tests.support.git_hosts import bare_repository, git
from tests.support.nodes import deliver

pytestmark = pytest.mark.slow


@pytest.fixture
def host(tmp_path):
    bare_repository(tmp_path / "host.git")
    return tmp_path / "host.git"


@pytest.fixture
def pair(new_mesh, host, monkeypatch):
    monkeypatch.setenv("MESHNODE_MDNS", "false")
    ann, bo = new_mesh("ann", "bo")
    ann.remote.add(str(host))
    deliver(ann, bo)
    bo.remote.add(str(host))
    return ann, bo


def test_adding_origin_says_what_the_host_sees_and_leaves_the_clone_alone(cli, host):
    git(".", "init")
    git(".", "remote", "add", "origin", "../host.git")
    with Node.init() as node:
        note = node.memory.learn("Exports are cut at noon", subject="exports")
    assert json.loads(cli("remote", "--json").stdout) == {"url": None}
    added = cli("remote", "add", "origin", "--ref", "refs/team/memory").stdout
    assert all(each in added for each in (str(host), "The host sees", "purge"))
    assert git(host, "for-each-ref", "--format=%(refname)").split() == ["refs/team/memory"]
    assert not git(".", "for-each-ref")
    shown = json.loads(cli("remote", "--json").stdout)
    assert (shown["url"], shown["unsent"], shown["error"]) == (str(host), 0, None)
    assert "Sent 0 commits" in cli("sync").stdout
    assert ":refs/team/memory" in cli("remote", "remove").stderr
    assert "has no remote" in cli("remote").stdout
    assert str(host) in cli("purge", note, "--yes").stderr


@pytest.mark.parametrize("arguments", [("add", "nowhere"), ("add", "ext::true"), ("remove",)])
def test_bad_input_gets_one_line(cli, node, arguments):
    result = cli("--dir", node.path, "remote", *arguments)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)


def test_sync_goes_through_the_remote_while_the_peer_is_off(cli, pair, serve):
    ann, bo = pair
    running = serve(ann)
    bo.network.add_peer(str(running.address))
    running.close()
    ann.memory.learn("Exports are cut at noon", subject="exports")
    assert cli("--dir", ann.path, "sync").stdout == "Sent 1 commit, received 0.\n"
    result = cli("--dir", bo.path, "sync")
    assert (result.exit_code, bo.heads()) == (0, ann.heads())
    assert result.stderr.startswith("Warning: live peers: ")


def test_sync_goes_to_the_peer_while_the_remote_is_gone_and_names_both_failures(
    cli, pair, host, serve
):
    ann, bo = pair
    running = serve(ann)
    bo.network.add_peer(str(running.address))
    away = shutil.move(host, host.with_name("away"))
    bo.memory.learn("Exports are cut at noon", subject="exports")
    result = cli("--dir", bo.path, "sync", "--json")
    assert (result.exit_code, bo.heads()) == (0, ann.heads())
    assert "no repository" in json.loads(result.stdout)["problems"][0]
    running.close()
    result = cli("--dir", bo.path, "sync")
    assert result.exit_code == 1
    assert all(each in result.stderr for each in ("no repository", str(running.address)))
    shutil.move(away, host)
    assert cli("--dir", bo.path, "sync").stdout == "Sent 1 commit, received 0.\n"


def test_what_a_live_peer_brings_goes_on_to_the_remote(cli, pair, serve):
    ann, bo = pair
    bo.network.add_peer(str(serve(ann).address))
    ann.memory.learn("Exports are cut at noon", subject="exports")
    cli("--dir", bo.path, "sync")
    assert (bo.heads(), ann.remote.exchange().sent) == (ann.heads(), 0)


def test_sync_tells_a_newcomer_that_it_waits_for_an_admin(cli, node, host, tmp_path):
    node.remote.add(str(host))
    newcomer = ("--dir", tmp_path / "new")
    cli(*newcomer, "join", node.network.invite(), "--no-mdns")
    assert "not been admitted" in cli(*newcomer, "sync").stderr
    node.network.sync()
    assert cli(*newcomer, "sync").stderr == ""
