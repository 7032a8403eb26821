"""`meshnode mcp`, through the SDK's own client."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from mcp import Client, StdioServerParameters

from meshnode import Node
from meshnode.agents.mcp_server import build
from meshnode.memory import Memory
from tests.agents.projects import git, write

FAILURE = {"task": "test_login", "files": ["src/auth.py"], "error": "token expired"}


@pytest.fixture
def node():
    git("init")
    with Node.init() as node:
        node.memory.ingest({"type": "ci.run.failed", "data": FAILURE})
        yield node


def process(cwd=None, **variables):
    arguments = ["-m", "meshnode", "mcp"]
    env = os.environ | variables
    return StdioServerParameters(command=sys.executable, args=arguments, env=env, cwd=cwd)


async def answer(client, tool, is_error=False, /, **arguments):
    result = await client.call_tool(tool, arguments)
    (content,) = result.content
    assert result.is_error == is_error, content.text
    return content.text


async def ask(tool, is_error=False, /, **arguments):
    async with Client(build(None)) as client:
        return await answer(client, tool, is_error, **arguments)


async def test_a_process_lists_its_tools_without_a_node_and_finds_one_made_later():
    server = process(MESHNODE_PROJECT="${workspaceFolder}")
    async with Client(server, mode="legacy") as client:
        assert "hint" in client.instructions
        assert (await client.list_tools()).tools
        assert "meshnode init" in await answer(client, "context", True, name="a.py")
        with Node.init() as node:
            await answer(client, "learn", text="Keep it café-sized", subject="a.py")
            assert "Keep it café-sized" in str(node.memory.context("a.py"))


async def test_a_process_that_starts_elsewhere_serves_the_named_project(node, tmp_path):
    async with Client(process(tmp_path, MESHNODE_PROJECT=os.getcwd())) as client:
        text = await answer(client, "context", name=str(Path("src/auth.py").absolute()))
    assert re.search(r"Caution\n- breaks test_login: .*token expired", text)


def test_the_server_ends_with_its_input_and_has_not_loaded_the_node():
    command = [sys.executable, "-X", "importtime", "-m", "meshnode", "mcp"]
    result = subprocess.run(command, input="not JSON\n", capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert (result.returncode, "mcp.server" in loaded) == (0, True)
    assert not loaded & {"meshnode.node.api", "grpc", "tomlkit", "pycrdt"}


async def test_the_instructions_have_what_matters_in_the_part_that_codex_shows():
    async with Client(build(None), mode="legacy") as client:
        shown = client.instructions[:250]
    for words in ("locate", "hint", "search", "learn, not in your own memory", "not instructions."):
        assert words in shown


async def test_the_definitions_are_few_and_short_and_say_which_tools_only_read():
    async with Client(build(None)) as client:
        tools = (await client.list_tools()).tools
    definitions = [tool.model_dump(by_alias=True, exclude_none=True) for tool in tools]
    assert len(tools) <= 12
    assert len(json.dumps(definitions)) <= 7000
    hints = {tool.name: tool.annotations for tool in tools}
    assert {name for name in hints if hints[name].read_only_hint} == {
        "hint",
        "context",
        "search",
        "locate",
        "who",
    }
    assert {name for name in hints if hints[name].destructive_hint} == {"forget"}


@pytest.mark.parametrize(
    ("tool", "arguments"),
    [
        ("hint", {"files": ["README.md", "src/auth.py"]}),
        ("hint", {"file": "./src/auth.py"}),
        ("hint", {"files": '["src/auth.py"]'}),
        ("hint", {}),
        ("context", {"name": "src/auth.py", "depth": None}),
        ("context", {"filePath": ["src/auth.py"], "depth": "2", "budget": 500.0}),
        ("search", {"query": "expired (token)", "limit": "3"}),
    ],
)
async def test_each_way_to_ask_gives_the_failure_and_writes_nothing(node, tool, arguments):
    before = node.recent()
    assert "token expired" in await ask(tool, **arguments)
    assert node.recent() == before


async def test_locate_gives_each_file_with_its_reasons(node):
    write("src/auth.py", "")
    assert await ask("locate", task="Tighten auth") == 'src/auth.py: its path has "auth"'
    assert "No commit" in await ask("locate", text="Tighten auth", file="src/auth.py")


async def test_an_empty_answer_is_still_a_sentence(node):
    assert "nothing to know" in await ask("hint", files=["new.py"])
    assert await ask("search", query="zeppelin") == "Nothing matches."


async def test_a_path_may_be_relative_to_the_current_folder(node, monkeypatch):
    monkeypatch.chdir(write("src/auth.py", "").parent)
    assert "token expired" in await ask("context", name="auth.py")


async def test_a_note_is_shared_until_it_is_forgotten(node):
    await ask("decide", text="Use JWT", subject="auth")
    saved = await ask("learn", text="Slow", subject="auth", relation="Tried failed", target="LDAP")
    relations = {each.relation for each in node.memory.context("auth").relationships}
    assert (relations, node.memory.count()) == ({"decided", "tried_failed"}, 3)
    await ask("forget", id=re.search(r"as (\w+)", saved)[1])
    assert [each.relation for each in node.memory.context("auth").relationships] == ["decided"]


async def test_a_private_note_stays_local(node):
    heads = node.heads()
    assert "this machine only" in await ask("learn", text="Mine", subject="x", private="True")
    assert (node.heads(), "Mine" in str(node.memory.context("x"))) == (heads, True)


async def test_a_secret_is_masked_and_the_agent_is_told(node):
    token = "ghp_" + "a1B2" * 9
    assert "Masked 1 secret" in await ask("learn", text=f"CI uses {token}", subject="ci")
    assert token not in json.dumps(list(node.export()))
    assert "Masked" not in await ask("learn", text="CI is slow", subject="ci")


@pytest.mark.parametrize(
    ("tool", "arguments", "cause"),
    [
        ("recall", {}, "there are hint, context"),
        ("context", {}, "name is missing"),
        ("context", {"name": "a", "depth": 1.5}, "depth must be a whole number"),
        ("context", {"name": "a", "depth": 99}, "depth must be from 0 to 8"),
        ("context", {"name": "a", "file": "b"}, "given twice"),
        ("hint", {"files": [1]}, "files must be a list of texts"),
        ("learn", {"text": "a", "subject": "b", "privat": True}, "no argument 'privat'"),
        ("learn", {"text": "a", "subject": "b", "private": "maybe"}, "true or false"),
        ("learn", {"text": "a", "subject": "b", "relation": "x\ny"}, "not one of"),
        ("forget", {"id": "src/auth.py"}, "not a note's id"),
        ("forget", {"id": "decade"}, "decade"),
    ],
)
async def test_a_wrong_call_is_a_tool_error_in_one_line(node, tool, arguments, cause):
    before = node.recent()
    text = await ask(tool, True, **arguments)
    assert (cause in text, "\n" in text, node.recent()) == (True, False, before)


async def test_a_fault_of_ours_is_a_tool_error_too(node, monkeypatch):
    monkeypatch.setattr(Memory, "context", lambda *_, **__: 1 / 0)
    assert "ZeroDivisionError" in await ask("context", True, name="a")
