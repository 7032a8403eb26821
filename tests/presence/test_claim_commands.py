"""`who`, `claim` and `release` on the command line and through MCP."""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from mcp import Client, types

from meshnode import Node
from meshnode.agents.mcp_server import build
from meshnode.local import cutoff
from meshnode.local.folder import Folder
from meshnode.mesh import peers
from meshnode.node import background
from tests.agents.projects import git, write
from tests.agents.test_mcp import answer
from tests.cli.test_quick import SLOW_TO_IMPORT, run
from tests.support.nodes import enrol, exchange
from tests.support.presence import record


@pytest.fixture
def node():
    git("init", "-b", "main")
    write("src/auth/login.py", "")
    write("README.md", "")
    with Node.init(name="ana") as node:
        yield node


def paths(node):
    return sorted(each.path for each in node.presence.claims())


def test_a_person_claims_looks_and_releases_and_hears_what_is_not_shared(node, cli):
    made = cli("claim", "src/auth", "new.py", "--for", "2h", "--why", "-", input="to JWT\n")
    assert made.stdout == "Claimed src/auth/ for 2h.\nClaimed new.py for 2h.\n"
    assert "on this machine (no teammate has joined" in made.stderr
    assert "new.py does not exist" in made.stderr
    seen = cli("who", "src")
    assert seen.stdout == 'src/auth/ is claimed by ana (on branch main) for 2h more: "to JWT"\n'
    assert seen.stderr == ""
    seen = cli("who", "src", "--json")
    (row,) = json.loads(seen.stdout)
    expected = {"member": "ana", "agent": "", "branch": "main", "file": "src/auth/"}
    assert row.items() >= {**expected, "claimed": True}.items()
    assert row["at"] < row["until"]
    assert cli("release", "new.py", "README.md").stdout == (
        "Released new.py.\nYou hold no claim on README.md to release.\n"
    )
    assert [each["file"] for each in json.loads(cli("release", "--json").stdout)["claims"]] == [
        "src/auth/"
    ]
    assert cli("who", "--json").stdout == "[]\n"


def test_paths_are_taken_from_the_current_folder_or_else_the_top(node, cli):
    os.chdir("src")
    assert cli("claim", "auth", "new.py", "*.md", "../b.py", "README.md", "src/c.py").exit_code == 0
    assert paths(node) == ["README.md", "b.py", "src/*.md", "src/auth/", "src/c.py", "src/new.py"]
    assert "outside this work tree" in cli("claim", "../../x.py").stderr


@pytest.fixture
def side(node, tmp_path):
    git("add", ".")
    git("-c", "user.name=a", "-c", "user.email=a@b", "commit", "-m", "Start")
    git("worktree", "add", "-b", "side", str(tmp_path / "side"))
    return tmp_path / "side"


def test_a_path_in_another_worktree_is_claimed_for_that_tree_and_branch(node, cli, side):
    cli("claim", side / "README.md")
    (claim,) = node.presence.claims()
    assert (claim.path, claim.branch) == ("README.md", "side")
    assert (claim.is_in(side), claim.is_in(Path.cwd())) == (True, False)
    assert "ana (on branch side, on this machine, in another work tree)" in node.briefing()


def test_a_claim_and_a_release_each_ask_for_an_exchange(node, cli, monkeypatch):
    asked = []
    monkeypatch.setattr(background, "request", lambda core, occasion: asked.append(occasion))
    for command in ("claim", "who", "release"):
        cli(command, "src")
    assert asked == [background.Occasion.WRITE] * 2


@pytest.mark.parametrize("mode", ["legacy", "auto"])
@pytest.mark.parametrize(
    ("client_name", "agent"),
    [
        ("claude-code", "claude"),
        ("codex-mcp-client", "codex"),
        ("cursor-vscode", "cursor"),
        ("Visual Studio Code", "vscode"),
        ("something else", "mcp"),
    ],
)
async def test_an_agent_claims_in_its_own_name(node, client_name, agent, mode):
    info = types.Implementation(name=client_name, version="1")
    async with Client(build(None), client_info=info, mode=mode) as client:
        text = await answer(client, "claim", file="src/auth", reason="JWT", duration="1h")
        assert text.startswith("Claimed src/auth/ for 1h.\nNot shared yet: no teammate")
        assert [each.agent for each in node.presence.claims()] == [agent]
        assert 'for 1h more: "JWT"' in await answer(client, "who")
        assert "name 1 to 50 paths" in await answer(client, "claim", True, paths=[])
        assert "Released src/auth/." in await answer(client, "release")


async def test_a_job_is_told_that_it_cannot_claim(cli, monkeypatch):
    monkeypatch.setenv("MESHNODE_INVITE", "any")
    async with Client(build(None)) as client:
        for name in ("who", "claim", "release"):
            assert "MESHNODE_INVITE does not serve this command" in cli(name, "a.py").stderr
            assert "needs a node that has joined" in await answer(client, name, True, paths="a.py")


def client_of(name):
    return Client(build(None), client_info=types.Implementation(name=name, version="1"))


@pytest.fixture
def ben(node, tmp_path):
    with Node.init(tmp_path / "ben", name="ben") as ben:
        enrol(node, ben)
        yield ben


async def test_hint_and_claim_name_others_work_but_not_the_caller_s(node, ben, side, cli):
    ben.presence.claim("src/")
    exchange(node, ben)
    record(node.path, "README.md", tree=str(Path.cwd()))
    record(node.path, "README.md", tree=str(side), branch="side")
    async with client_of("claude-code") as client:
        for tool in ("claim", "hint"):
            text = await answer(client, tool, paths=["README.md", "src/auth/login.py"])
            claim, edit = (line for line in text.splitlines() if line.startswith("- "))
            assert claim.startswith("- src/ is claimed by ben")
            assert "on branch side, on this machine, in another work tree" in edit
        assert "nothing to know" in await answer(client, "hint", files="other.py")
    assert "claimed by ben" not in cli("hint", "src/a.py", "--at", "2030-01-01").stdout
    for options in ((), ("--json",)):
        arguments = ("hint", "src/auth/login.py", "README.md", *options)
        result, imported = run(*arguments)
        assert result.stdout == cli(*arguments).stdout
        assert (result.stdout.count("by ben"), result.stdout.count("was edited")) == (1, 2)
        assert not imported & SLOW_TO_IMPORT


async def test_who_says_whose_edits_it_cannot_see(node, ben, cli, monkeypatch, tmp_path):
    assert "No daemon runs, so edits by ben do not show" in cli("who").stderr
    assert "`meshnode config presence true`" in cli("who").stderr
    cli("config", "presence", "true")
    monkeypatch.setattr(Folder, "daemon_pid", lambda self: 1)
    blind = "No teammate is connected, so edits by ben do not show."
    assert cli("who").stderr == f"No claim or recent edit is known.\n{blind}\n"
    async with client_of("codex") as client:
        text = await answer(client, "who", paths="src")
    assert text == f"No claim or recent edit is known there.\n{blind}"
    node.revoke("ben")
    monkeypatch.setattr(cutoff.contact, "is_refused", lambda db: True)
    assert "this node has been revoked" in ben.blind_spots()
    assert node.blind_spots() == ""


def test_who_doubts_only_the_teammates_that_are_not_connected(node, ben, monkeypatch, tmp_path):
    sightings = {bytes.fromhex(ben.id): SimpleNamespace(connected=True)}
    monkeypatch.setattr(Folder, "daemon_pid", lambda self: 1)
    monkeypatch.setattr(peers, "sightings", lambda db: sightings)
    monkeypatch.setattr(cutoff.contact, "last", lambda db, others: (0, True))
    assert node.blind_spots() == ""
    with Node.init(tmp_path / "cy", name="cy") as cy:
        enrol(node, cy)
    assert "edits by cy show only if a peer relays them" in node.blind_spots()


def test_a_person_ends_the_claim_of_a_removed_worktree_by_its_path(node, cli, side):
    cli("claim", side / "README.md")
    git("worktree", "remove", str(side))
    assert "in other work trees; `meshnode release PATH` ends one" in cli("release").stdout
    ended = cli("release", "README.md")
    assert ended.stdout == "Released README.md in another work tree.\n"
    assert ended.stderr.startswith("Not shared yet: ")
    assert paths(node) == []


async def test_an_agent_releases_what_its_server_claimed_in_any_tree(node, side):
    async with client_of("claude-code") as first, client_of("claude-code") as second:
        await answer(first, "claim", paths=str(side / "README.md"))
        await answer(second, "claim", paths=str(side / "src"))
        text = await answer(first, "release")
    assert text.startswith("Released README.md in another work tree.\nThese stay")
    assert paths(node) == ["src/"]


@pytest.mark.parametrize("name", ["claude-code", "something else"])
async def test_an_agent_ends_its_person_s_claim_only_by_naming_it(node, cli, name):
    cli("claim", "src/auth", "--for", "8h", "--why", "all day")
    before = node.presence.claims()
    async with client_of(name) as client:
        for wanted in ([], ["src"], ["src/auth"]):
            assert "Claimed src/auth/ for 30m" in await answer(client, "claim", paths="src/auth")
            await answer(client, "release", paths=wanted)
            assert node.presence.claims() == before
        assert "your user's" in await answer(client, "release", paths=".")
        await answer(client, "release", paths="src/auth")
    assert paths(node) == []


@pytest.mark.parametrize("duration", ["30", "7d"])
async def test_a_bad_duration_is_told_the_limit_of_a_claim(node, cli, duration):
    advice = "from 1s to 24h; write 15m or 2h"
    assert advice in cli("claim", "src", "--for", duration).stderr
    async with client_of("codex") as client:
        assert advice in await answer(client, "claim", True, paths="src", duration=duration)
