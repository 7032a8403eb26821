"""What the real Claude Code and Codex tell their model, once `meshnode setup` has run."""

import json
import re
from contextlib import closing

import pytest

from meshnode.memory.query.budgets import PREFACE
from tests.deploy import images
from tests.real_agents.clients import Codex
from tests.real_agents.members import Member
from tests.real_agents.model import counts, text_of
from tests.real_agents.shop import ERROR, PINNED

pytestmark = [pytest.mark.agents, pytest.mark.timeout(images.TEST_SECONDS)]

REMINDER = "A command that was failing now passes"


def test_the_docs_name_the_version_that_is_run(client, shop):
    version = re.search(r"\d+\.\d+\.\d+", shop.bob.run(client.program, "--version"))[0]
    assert f" {version} " in (images.ROOT / "docs" / "agents.md").read_text()


def test_the_first_request_has_the_briefing_and_the_tools(agent):
    first = agent.model.requests[0]
    assert text_of(first).count(PINNED) == 1
    for tool in ("hint", "search", "locate", "learn"):
        assert f"mcp__meshnode__{tool}" in agent.tools(first)


@pytest.mark.parametrize("client", [Codex], ids=["codex"], indirect=True)
def test_codex_has_the_tools_in_its_first_request_without_being_told_to_wait(client, shop):
    hasty = Member(shop.bob.container, "cara")
    hasty.join(shop.ann)
    hasty.run("sed", "-i", "/mcp_optional_startup_grace_ms/d", ".codex/config.toml")
    assert "-mcp_optional_startup_grace_ms" in hasty.run("git", "diff")
    with closing(client(hasty)) as agent:
        agent.ask("Good morning")
        assert "mcp__meshnode__hint" in agent.tools(agent.model.requests[0])


def test_a_read_only_tool_needs_no_approval_and_forget_does(agent, shop):
    note = shop.learn("The courier rejects envelopes above two kilograms", "couriers")
    search = agent.mcp("search", query="courier envelopes")
    (stored,) = json.loads(shop.bob.run("meshnode", "notes", "--subject=couriers", "--json"))
    turn = agent.ask("Look it up", search, agent.mcp("forget", id=stored["id"]))
    assert counts(turn, note) == [0, 1, 1]
    assert note in shop.bob.run("meshnode", "notes")


@pytest.mark.parametrize(
    ("file", "command", "note"),
    [
        ("basket", "cat src/basket.py", "Empty baskets expire after an hour"),
        ("coupons", "grep -n LIMIT src/coupons.py", "Coupon codes ignore case"),
        ("customers", "cd src && head -1 customers.py; cd ..", "Surnames may be empty"),
        ("labels", "sed -i s/1/2/ src/labels.py", "The printer takes 32 columns"),
        ("suppliers", "grep -rn suppliers_team src", "Wholesalers answer by fax"),
    ],
    ids=["cat", "grep", "cd", "sed", "grep-folder"],
)
def test_a_command_on_a_file_brings_its_note_once(agent, shop, file, command, note):
    shop.learn(note, f"src/{file}.py")
    turn = agent.ask("Carry on", agent.shell(command), agent.shell(f"cat src/{file}.py"))
    assert counts(turn, note) == [0, 1, 1]


def test_reading_a_file_brings_its_note_once(agent, shop):
    note = shop.learn("Order numbers skip thirteen", "src/orders.py")
    read = agent.read(f"{shop.bob.project}/src/orders.py")
    turn = agent.ask("Carry on", read, agent.shell("cat src/orders.py"))
    assert counts(turn, note) == [0, 1, 1]


def test_an_edit_with_no_read_brings_the_note_once(agent, shop):
    note = shop.learn("Parcel weights are in grams", "src/parcels.py")
    edit = agent.edit(f"{shop.bob.project}/src/parcels.py", "LIMIT = 1", "LIMIT = 2")
    turn = agent.ask("Carry on", edit, agent.shell("cat src/parcels.py"))
    assert "LIMIT = 2" in shop.bob.run("cat", "src/parcels.py")
    assert counts(turn, note) == [0, 1, 1]


def test_a_mention_brings_the_note_with_the_prompt(agent, shop):
    note = shop.learn("Amounts here exclude value added tax", "src/prices.py")
    turn = agent.ask("Explain @src/prices.py to me", agent.shell("cat src/prices.py"))
    assert counts(turn, note) == [1, 1]


def test_a_prompt_brings_the_note_that_bears_on_it_once(agent, shop):
    note = shop.learn(
        "The payment gateway throttles webhook retries after midnight", "src/stock.py"
    )
    prompt = "Why does the payment gateway throttle our webhook retries?"
    assert counts(agent.ask(prompt, agent.shell("cat src/stock.py")), note) == [1, 1]
    assert counts(agent.ask(prompt), note) == [1]


def test_a_prompt_brings_the_files_that_such_work_has_touched(agent):
    turn = agent.ask("Fix the rounding of invoice totals")
    assert counts(turn, "src/money.py") == [1]
    assert counts(turn, "src/images.py") == [0]


def test_new_mail_comes_with_the_next_prompt_only(agent, shop):
    message = "Please leave the branch autumn alone"
    shop.ann.run("meshnode", "mail", "send", "bob", message)
    shop.bob.run("meshnode", "sync")
    assert counts(agent.ask("Carry on"), message) == [1]
    assert counts(agent.ask("Go on"), message) == [1]


def test_an_error_brings_a_teammates_cure_once(agent, shop):
    cure = "stop the nightly exporter first"
    shop.learn(f"On 'LedgerLockedError: the ledger is locked', {cure}", "accounting")
    run = agent.shell("python close_books.py")
    turn = agent.ask("Carry on", run, run)
    assert ERROR in text_of(turn.requests[1])
    assert counts(turn, cure) == [0, 1, 1]


def test_a_pass_after_real_effort_brings_one_reminder_to_save_the_lesson(agent):
    check = agent.shell("python -B check.py")
    two, three = (agent.shell(f"sed -i 's/= [0-9]/= {n}/' src/tills.py") for n in (2, 3))
    turn = agent.ask("Carry on", check, two, check, three, check, check)
    assert counts(turn, REMINDER) == [0, 0, 0, 0, 0, 1, 1]


def test_a_subagent_gets_a_briefing_and_its_own_notes(agent, shop):
    note = shop.learn("Thermal paper fades within a year", "src/receipts.py")
    read = agent.shell("cat src/receipts.py")
    helper = agent.model.expect("Be so kind and have a look", read)
    turn = agent.ask("Carry on", read, *agent.delegate(helper.prompt))
    assert counts(helper, PINNED) == [1, 1]
    assert counts(helper, note)[-1] == 1
    assert counts(turn, note)[-1] == 1


def test_a_file_in_another_worktree_brings_its_note_by_hook_and_by_tool(agent, shop):
    by_hook = shop.learn("Money goes back to the original card", "src/refunds.py")
    by_tool = shop.learn("Opened cosmetics are never taken back", "src/returns.py")
    tree = f"{shop.bob.home}/hotfix"
    shop.bob.run("git", "worktree", "add", "--quiet", tree)
    read, hint = f"cat {tree}/src/refunds.py", [f"{tree}/src/returns.py"]
    turn = agent.ask("Carry on", agent.shell(read), agent.mcp("hint", files=hint))
    assert counts(turn, by_hook) == [0, 1, 1]
    assert counts(turn, by_tool) == [0, 0, 1]


def test_an_agent_that_starts_in_a_worktree_has_the_repositorys_node(client, shop):
    aside = Member(shop.bob.container, "bob-aside")
    shop.bob.run("git", "worktree", "add", "--quiet", "--detach", aside.project)
    with closing(client(aside)) as agent:
        assert counts(agent.ask("Good morning"), PINNED) == [1]
        note = shop.learn("Pallets are counted on Fridays", "src/warehouse.py")
        read = agent.read(f"{aside.project}/src/warehouse.py")
        assert counts(agent.ask("Carry on", read, read), note) == [0, 1, 1]


def test_unrelated_work_brings_nothing(agent, shop):
    note = shop.learn("Gift cards never lapse", "src/vouchers.py")
    before = counts(agent.ask("Thanks"), PREFACE)[-1]
    wishlist = f"{shop.bob.project}/src/wishlist.py"
    calls = [agent.read(wishlist), agent.edit(wishlist, "LIMIT = 1", "LIMIT = 2")]
    calls += map(agent.shell, ["ls src", "git log --oneline", "python -c 'import turnip'"])
    turn = agent.ask("What is a good name for a kitten?", *calls)
    assert "No module named 'turnip'" in text_of(turn.requests[-1])
    assert before > 0
    assert set(counts(turn, PREFACE)) == {before}
    assert set(counts(turn, note)) == {0}
