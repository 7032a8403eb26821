"""`who`, `claim` and `release` on the command line and through MCP."""

import json
import os
from pathlib import Path

import pytest
from mcp import Client, types

from meshnode import Node
from meshnode.agents.mcp_server import build
from meshnode.node import background
from tests.agents.projects import git, write
from tests.agents.test_mcp import answer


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
    assert "`meshnode up --detach`" in seen.stderr
    assert "`meshnode config presence true`" in seen.stderr
    cli("config", "presence", "true")
    seen = cli("who", "src", "--json")
    assert "presence" not in seen.stderr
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


def test_a_path_in_another_worktree_is_claimed_for_that_tree_and_branch(node, cli, tmp_path):
    git("add", ".")
    git("-c", "user.name=a", "-c", "user.email=a@b", "commit", "-m", "Start")
    git("worktree", "add", "-b", "side", str(side := tmp_path / "side"))
    cli("claim", side / "README.md")
    (claim,) = node.presence.claims()
    assert (claim.path, claim.branch) == ("README.md", "side")
    assert (claim.is_in(side), claim.is_in(Path.cwd())) == (True, False)
    assert "is claimed by ana (on branch side)" in cli("release", "README.md").stdout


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
        ("something else", ""),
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
