"""The file decides which work tree and node apply, on the command line and over MCP."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from meshnode import Node
from tests.agents.projects import git, write
from tests.agents.test_mcp import ask
from tests.ephemeral.test_jobs import token_for

CODE = "def total(items):\n    return sum(items)\n"


def repository(folder):
    write(folder / "src/cart.py", CODE)
    for command in (["init"], ["add", "."], ["commit", "-m", "Start"]):
        git(*command, folder=folder)
    return folder


@pytest.fixture
def ours():
    repository(Path.cwd())
    with Node.init() as node:
        node.memory.learn("Count in cents", subject="src/cart.py::total")
        yield node


@pytest.fixture(params=["../side", ".claude/worktrees/side"])
def side(request, ours):
    """A worktree, by its path from here, with a function that the main one lacks."""
    git("worktree", "add", "-b", "side", request.param)
    write(f"{request.param}/src/cart.py", f"{CODE}\n\ndef tax(amount):\n    return amount / 5\n")
    return request.param


@pytest.fixture
def submodule(ours, tmp_path):
    lib = repository(tmp_path / "lib")
    git("-c", "protocol.file.allow=always", "submodule", "add", lib, "vendor/lib")
    return Path("vendor/lib").absolute()


def subjects(node):
    return {each.text: (each.subject, each.symbol) for each in node.memory.notes(all=True)}


async def test_a_worktrees_file_has_the_notes_by_any_path(cli, side):
    for file in (f"{side}/src/cart.py", str(Path(side).resolve() / "src/cart.py")):
        quick = subprocess.check_output([sys.executable, "-m", "meshnode", "hint", file], text=True)
        answers = [cli(*words, file).stdout for words in (["context"], ["notes", "--subject"])]
        answers += [quick, await ask("hint", files=[file]), await ask("context", name=file)]
        assert [each for each in answers if "Count in cents" not in each] == []


async def test_a_note_is_judged_by_the_worktree_of_the_file(cli, side):
    write(f"{side}/src/cart.py", CODE.replace("sum(items)", "max(items)"))
    assert "changed" in await ask("hint", files=[f"{side}/src/cart.py"])
    assert "changed" not in cli("hint", "src/cart.py").stdout


async def test_a_note_on_a_worktrees_file_is_named_and_anchored_there(cli, ours, side):
    top = Path(side).resolve()
    await ask("learn", text="Rates vary", subject=f"{top}/src/cart.py::tax")
    cli("learn", "Round late", "--subject", f"{side}/src/cart.py:6")
    cli("decide", "Keep it flat", "--subject", f"{top}/src/")
    cli("learn", "Stay small", "--subject", f"{top}/src/cart.py")
    cli("learn", "No globals", "--subject", f"{side}/src/*.py")
    assert subjects(ours) == {
        "Count in cents": ("src/cart.py", "total"),
        "Rates vary": ("src/cart.py", "tax"),
        "Round late": ("src/cart.py", "tax"),
        "Keep it flat": ("src", None),
        "Stay small": ("src/cart.py", None),
        "No globals": ("src/*.py", None),
    }


async def test_a_submodule_with_no_node_uses_its_superprojects(cli, ours, submodule, monkeypatch):
    monkeypatch.chdir(submodule)
    assert "Count in cents" in cli("hint", "../../src/cart.py").stdout
    assert "Count in cents" in await ask("search", query="cents")
    assert cli("hint", "src/cart.py").stdout == ""
    cli("learn", "Patched upstream", "--subject", "src/cart.py::total")
    assert subjects(ours)["Patched upstream"] == ("vendor/lib/src/cart.py", "total")
    with Node.open() as node:
        assert node.id == ours.id


async def test_a_submodule_with_a_node_keeps_its_own_notes(cli, ours, submodule):
    file = "vendor/lib/src/cart.py"
    with Node.init(work_tree=submodule) as theirs:
        await ask("learn", text="Public interface", subject=file)
        assert subjects(theirs) == {"Public interface": ("src/cart.py", None)}
    assert "Public interface" not in subjects(ours)
    both = [file, "src/cart.py"]
    for text in cli("hint", *both).stdout, await ask("hint", files=both):
        assert (text.count("Public interface"), text.count("Count in cents")) == (1, 1)
    assert len(json.loads(cli("hint", *both, "--json").stdout)) == 2
    refused = cli("learn", "Ours", "--subject", "src/cart.py", "--target", file)
    assert (refused.exit_code, "different work trees" in refused.stderr) == (1, True)


async def test_with_an_invitation_the_server_needs_no_node(node, serve, tmp_path, monkeypatch):
    repository(Path.cwd())
    git("worktree", "add", "--detach", side := tmp_path / "side")
    monkeypatch.setenv("MESHNODE_INVITE", token_for(node, serve(node)))
    await ask("decide", text="Count in cents", subject=f"{side}/src/cart.py")
    assert subjects(node) == {"Count in cents": ("src/cart.py", None)}
    assert "Count in cents" in await ask("hint", files=["src/cart.py"])
    assert "Count in cents" in await ask("hint")
    assert "Count in cents" in await ask("search", query="cents")
    assert "src/cart.py" in await ask("locate", text="Count the cart in cents")
    assert "MESHNODE_INVITE serves hint" in await ask("notes", True)
    assert not Path(".git/meshnode").exists()
    monkeypatch.setenv("MESHNODE_INVITE", "nonsense")
    assert "MESHNODE_INVITE: " in await ask("search", True, query="cents")
