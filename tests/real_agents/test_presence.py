"""Claude Code edits on one node, and Codex on another is warned when it opens the file."""

import json
from contextlib import closing

import pytest

from tests.deploy import images
from tests.real_agents.clients import Claude, Codex
from tests.real_agents.container import Container
from tests.real_agents.model import counts
from tests.real_agents.shop import Shop
from tests.support.waiting import until

pytestmark = [pytest.mark.agents, pytest.mark.timeout(images.TEST_SECONDS)]

FILE = "src/tax.py"
CODE = "def rate():\n    return 19\n\n\ndef rounded(amount):\n    return round(amount, 2)\n"
WARNING = "Others at work on"


@pytest.fixture(scope="module")
def team():
    """Ann, with Claude Code, and Bob, with Codex. Both nodes are up."""
    with closing(Container()) as container:
        shop = Shop(container, "claude", "codex")
        shop.ann.commit("Charge tax", {FILE: CODE})
        shop.bob.run("git", "pull", "--quiet")
        shop.bob.run("meshnode", "up", "--detach", "--listen=127.0.0.1:0", "--no-mdns")
        shop.ann.run("git", "switch", "--quiet", "--create", "reduced-rate")
        with closing(Claude(shop.ann)) as claude, closing(Codex(shop.bob)) as codex:
            yield shop, claude, codex


def wait_for(member, file):
    until(lambda: json.loads(member.run("meshnode", "who", file, "--json")))


def test_codex_is_warned_once_of_claude_codes_edit_on_another_node(team):
    shop, claude, codex = team
    codex.ask("Good morning")
    path = f"{shop.ann.project}/{FILE}"
    edited = claude.ask("Lower it", claude.edit(path, "return 19", "return 7"), claude.read(path))
    assert counts(edited, WARNING) == [0, 0, 0]
    wait_for(shop.bob, FILE)
    turn = codex.ask("Carry on", codex.read(FILE), codex.shell(f"cat {FILE}"))
    line = "ann's Claude Code edited `rate` just now, on branch reduced-rate"
    assert counts(turn, line) == [0, 1, 1]
    assert counts(turn, "return 7") == [0, 0, 0]


def test_claude_code_is_warned_of_a_claim_that_codex_made_and_codex_is_not(team):
    shop, claude, codex = team
    claude.ask("Good morning")
    claim = codex.mcp("claim", paths=["src/stock.py"], why="Counting by the pallet")
    shop.bob.run("meshnode", "config", "presence", "true")
    edit = codex.edit(f"{shop.bob.project}/src/stock.py", "LIMIT = 1", "LIMIT = 48")
    codex.ask("Take it", claim)
    assert counts(codex.ask("Change it", edit), f"{WARNING} src/stock.py") == [0, 0]
    until(lambda: len(json.loads(shop.ann.run("meshnode", "who", "src/stock.py", "--json"))) == 2)
    turn = claude.ask("Carry on", claude.read(f"{shop.ann.project}/src/stock.py"))
    assert counts(turn, "Counting by the pallet") == [0, 1]
    assert counts(turn, "bob's Codex edited `LIMIT` just now, on branch main") == [0, 1]
