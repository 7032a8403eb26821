"""The personal node: where its notes are told, and where they must never go."""

import json
import os
import sys
from pathlib import Path

import pytest

from meshnode import InputError, MembershipError, Node
from meshnode.agents import mcp_tools
from meshnode.heartbeat.builtin_enzymes import STARTED
from meshnode.local.folder import Folder
from meshnode.memory.query.budgets import tokens
from tests.agents.conversations import Agent, stored_bytes
from tests.agents.projects import git, write

MINE = "The zanzibar proxy on my laptop drops websocket upgrades"
OURS = "The proxy list is generated"
PROMPT = "Why does the zanzibar proxy drop my websocket upgrades?"
ADDRESS = "127.0.0.1:9"


@pytest.fixture
def own():
    with Node.personal(name="me") as node:
        node.memory.learn(MINE, subject="laptop")
        yield node


@pytest.fixture
def team():
    git("init")
    with Node.init(name="ann") as node:
        node.memory.learn(OURS, subject="proxies")
        yield node


def answers(cli):
    return [
        cli("briefing").stdout,
        cli("search", "proxy").stdout,
        mcp_tools.call(None, "hint", {}),
        mcp_tools.call(None, "search", {"query": "proxy"}),
        Agent().send("SessionStart"),
        Agent().prompt(PROMPT),
        cli("recall", PROMPT).stdout,
    ]


@pytest.mark.parametrize(
    ("platform", "variable", "data"),
    [
        ("linux", "/data", "/data"),
        ("linux", "relative", "/users/me/.local/share"),
        ("darwin", "", "/users/me/Library/Application Support"),
    ],
)
def test_the_node_is_in_the_users_data_folder(monkeypatch, platform, variable, data):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        patch.setenv("HOME", "/users/me")
        patch.setenv("XDG_DATA_HOME", variable)
        assert Folder.personal().path == Path(data, "meshnode", "personal-node")


def test_a_first_note_creates_the_node_and_is_not_tied_to_the_repository(cli, team, monkeypatch):
    assert "`meshnode --personal init`" in cli("--personal", "notes").stderr
    assert cli("--personal", "--dir", "x", "notes").exit_code == 2
    file = write("src/app.py", "def run(): pass\n").absolute()
    heads = team.heads()
    monkeypatch.chdir("src")
    assert cli("--personal", "learn", MINE, "--subject", "app.py").exit_code == 0
    file.unlink()
    with Node.personal() as own:
        (event,) = own.export()
    assert event["data"] == {"subject": "app.py", "text": MINE}
    assert MINE in cli("briefing").stdout
    assert team.heads() == heads


def test_they_are_told_as_personal_beside_the_teams_notes_and_not_stored_there(cli, own, team):
    told = answers(cli)
    assert all(MINE in each and "personal note" in each for each in told), told
    assert all(OURS in each for each in told[:-2])
    hits = json.loads(cli("search", "zanzibar", "proxy", "--json").stdout)
    assert {each["text"] for each in hits if each["personal"]} == {MINE}
    assert [each.text for each in team.search("zanzibar proxy", limit=1)] == [MINE]
    assert b"zanzibar" not in stored_bytes(Path.cwd())


def test_they_are_told_once_in_a_repository_with_no_node(cli, own):
    git("init")
    assert all(MINE in each for each in answers(cli))
    agent = Agent()
    assert MINE in agent.send("SessionStart")
    assert agent.prompt(PROMPT) == ""
    assert not Folder.find().path.exists()
    assert cli("--dir", "mistyped", "briefing").exit_code == 1


def test_a_personal_cure_is_told_at_its_error_and_the_error_is_not_kept(own):
    error = "OSError: inotify watch limit reached"
    own.memory.learn(f"On `{error}`, close the second editor", subject="laptop")
    before = len(own.recent())
    assert "close the second editor" in Agent().fails("npm run dev", error)
    assert len(own.recent()) == before


def test_both_sorts_share_the_briefings_budget(cli, own, team):
    for number in range(6):
        for node, word in ((own, "mine"), (team, "ours")):
            text = f"Rule {word}{number}: " + " ".join(f"w{number}{each}" for each in range(9))
            node.memory.decide(text, subject=f"topic{number}")
            node.memory.learn(text[::-1], subject=f"topic{number}")
    text = cli("briefing").stdout
    assert "mine5" in text
    assert "ours5" in text
    assert text.endswith("`meshnode --personal notes`\n")
    assert 400 < tokens(text) <= 500
    assert tokens(cli("briefing", "--short").stdout) <= 150


def test_what_serves_others_has_no_personal_notes(own, team):
    team.register_built_ins()
    team.heartbeat.emit(STARTED)
    team.heartbeat.settle()
    served = [
        team.briefing(with_personal=False),
        str(team.memory.briefing()),
        str(team.memory.search("proxy")),
        Path(".meshnode/CONTEXT.md").read_text(),
    ]
    assert all(OURS in each and "zanzibar" not in each for each in served)


@pytest.mark.slow
def test_a_job_gets_no_personal_notes_and_takes_none_to_its_team(
    cli, own, team, serve, monkeypatch
):
    token = team.network.invite(addresses=[str(serve(team).address)], ephemeral=True)
    monkeypatch.setenv("MESHNODE_INVITE", token)
    for told in (cli("search", "proxy").stdout, Agent().send("SessionStart")):
        assert OURS in told
        assert "zanzibar" not in told
    monkeypatch.setenv("XDG_DATA_HOME", os.environ["XDG_DATA_HOME"] + "-new")
    assert cli("--personal", "search", "proxy").exit_code == 1
    assert cli("--personal", "learn", "zanzibar again", "--subject", "x").exit_code == 0
    assert team.memory.search("zanzibar") == []


def test_a_personal_mesh_and_a_teams_cannot_be_joined_into_one(cli, own, team):
    with pytest.raises(MembershipError, match="would get your personal notes"):
        own.network.join(team.network.invite(addresses=[ADDRESS]), leave=True, mdns=False)
    invited = cli("--personal", "invite", "--address", ADDRESS)
    assert "`meshnode --personal join TOKEN`" in invited.stderr
    assert "to a personal mesh" in cli("join", invited.stdout, "--no-mdns").stderr
    with pytest.raises(InputError, match="not for jobs"):
        own.network.invite(addresses=[ADDRESS], ephemeral=True)


@pytest.mark.slow
def test_they_sync_to_the_same_persons_other_machine(cli, own, serve, tmp_path, monkeypatch):
    token = own.network.invite(addresses=[str(serve(own).address)])
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "other machine"))
    git("init")
    assert cli("--personal", "join", token, "--no-mdns").exit_code == 0
    assert MINE in cli("briefing").stdout


@pytest.mark.parametrize("content", [b"", b"not a database" * 500], ids=["empty", "garbage"])
def test_a_damaged_personal_node_costs_the_team_nothing(cli, team, content):
    Node.personal().close()
    Folder.personal().database.write_bytes(content)
    *told, at_prompt, _ = answers(cli)
    assert all(OURS in each for each in told)
    assert "personal notes cannot be read" in told[0]
    assert "personal" not in at_prompt


@pytest.mark.parametrize("has_node", [True, False])
def test_with_no_personal_node_a_hook_looks_for_it_once_for_each_use(monkeypatch, has_node):
    git("init")
    if has_node:
        Node.init().close()
    looks, stat, data = [], os.stat, os.environ["XDG_DATA_HOME"]
    monkeypatch.setattr(os, "stat", lambda path, **kw: looks.append(str(path)) or stat(path, **kw))
    agent, counts = Agent(), []
    for event in (
        lambda: agent.send("SessionStart"),
        lambda: agent.prompt(PROMPT),
        lambda: agent.use("Read", file_path=str(Path("a.py").absolute())),
    ):
        looks.clear()
        event()
        counts.append(sum(each.startswith(data) for each in looks))
    assert counts == [2 if has_node else 1, 1, 0]  # a start briefs, and sets off an exchange
