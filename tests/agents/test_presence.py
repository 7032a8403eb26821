"""An agent is told, once, who else is at work on a file, and is never told of itself."""

import json
from pathlib import Path

import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.presence.edits import HERE, LIFETIME, MAX_EDITS, Edit, EditStore
from tests.agents.conversations import Agent
from tests.agents.projects import git, write
from tests.support.nodes import enrol
from tests.support.presence import hear

FILE = "shop/cart.py"
CODE = """\
RATE = 1


class Cart:
    def total(self):
        prices = self.prices
        return sum(prices)

    def clear(self):
        self.prices = []


def tax(amount):
    assert amount
    return amount * RATE
"""
WARNING = f"Others at work on {FILE}"


@pytest.fixture
def node():
    git("init", "--initial-branch=main")
    write(FILE, CODE)
    write(".gitignore", ".env\nbuild/\n")
    git("add", ".")
    git("commit", "-m", "Start")
    with Node.init(name="ann") as node:
        yield node


@pytest.fixture
def store(node):
    return EditStore(Folder(node.path).presence)


def change(old, new, file=FILE):
    Path(file).write_text(Path(file).read_text().replace(old, new))


def edit(agent, old="sum(prices)", new="sum(prices) + 1", file=FILE):
    change(old, new, file)
    return agent.use("Edit", file_path=str(file), old_string=old, new_string=new)


def current(store):
    return store.current(times.system_clock())


def test_an_agent_in_the_same_clone_is_warned_once_and_the_editor_never(node):
    claude, codex = Agent(), Agent("codex")
    assert edit(claude) == ""
    assert codex.runs(f"cat {FILE}").splitlines()[2:] == [
        WARNING,
        "- Claude Code on this machine edited `Cart.total` just now, on branch main,"
        " in this work tree",
    ]
    assert edit(claude, "= []", "= ()") == ""
    assert codex.runs(f"cat {FILE}") == claude.use("Read", file_path=FILE) == ""


def test_two_that_edit_one_file_in_two_worktrees_each_hear_of_the_other(node, tmp_path):
    git("worktree", "add", "-b", "taxes", side := tmp_path / "side")
    here, there = Agent(), Agent(cwd=str(side))
    edit(here)
    told = edit(there, "* RATE", "* RATE / 100", side / FILE)
    assert "Another Claude Code on this machine edited `Cart.total` just now" in told
    assert f"`tax` just now, on branch taxes, in {side}" in here.use("Read", file_path=FILE)


def test_an_agents_subagents_are_itself_unless_they_have_their_own_worktree(node, tmp_path):
    git("worktree", "add", side := tmp_path / "side")
    parent, helper = Agent(session_id="one"), Agent(session_id="one", agent_id="a")
    edit(helper)
    assert parent.use("Read", file_path=FILE) == ""
    apart = Agent(session_id="one", agent_id="b", cwd=str(side))
    assert WARNING in apart.use("Read", file_path=FILE)


@pytest.mark.parametrize("is_cleared", [False, True])
def test_a_closed_conversation_is_no_other_agent_to_the_next_one(node, is_cleared):
    first, second = Agent(), Agent()
    edit(first)
    if is_cleared:
        second.send("SessionStart", source="clear")
    else:
        first.send("SessionEnd")
    assert second.use("Read", file_path=FILE) == ""
    assert WARNING in Agent("codex").runs(f"cat {FILE}")


def test_a_members_edit_is_told_until_it_expires_or_the_member_is_revoked(node, store, new_node):
    enrol(node, bob := new_node("bob", clock=times.system_clock))
    now, bobs = times.system_clock(), bytes.fromhex(bob.id)

    def told(age):
        edits = [Edit(bobs, "c", "codex", "login\x1b", FILE, ("tax", "Cart.total"), now - age)]
        hear(store, *edits)
        return Agent().use("Read", file_path=FILE).splitlines()[3:]

    line = r"- bob's Codex edited `tax`, `Cart.total` 4m ago, on branch login\x1b"
    assert told(4 * times.MINUTE) == [line]
    assert told(LIFETIME + 1) == told(-times.HOUR) == []
    node.revoke("bob")
    assert told(0) == []


@pytest.mark.parametrize(
    ("old", "new", "symbols"),
    [
        ("RATE = 1", "RATE = 2", ("RATE",)),
        ("    assert amount\n    return amount *", "    return amount *", ()),
        ("def tax(amount):\n    assert amount\n", "def tax(amount):\n", ("tax",)),
        ("(prices)\n\n    def clear(self):", "(prices)\n\n    def empty(self):", ("Cart.empty",)),
        ("prices", "costs", ()),
    ],
    ids=["constant", "unplaced-removal", "removal", "context-is-no-change", "ambiguous"],
)
def test_the_symbol_is_the_one_around_the_changed_lines(store, old, new, symbols):
    edit(Agent(), old, new)
    assert [each.symbols for each in current(store)] == [symbols]


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_patch_gives_each_file_its_own_symbols(store, line_end):
    changed = CODE.replace("= []", "= ()").replace("* RATE", "+ RATE")
    write(FILE, changed.replace("\n", line_end).encode())
    write("shop/rates.py", "def rate():\n    return 2\n")
    patch = (
        f"*** Begin Patch\n*** Update File: {FILE}\n@@ class Cart:\n     def clear(self):\n"
        "-        self.prices = []\n+        self.prices = ()\n@@\n"
        "-    return amount * RATE\n+    return amount + RATE\n"
        "*** Update File: shop/rates.py\n@@\n-    return 1\n+    return 2\n*** End Patch"
    )
    Agent("codex").use("apply_patch", command=patch)
    found = {each.file: each.symbols for each in current(store)}
    assert found == {FILE: ("Cart.clear", "tax"), "shop/rates.py": ("rate",)}


def test_reads_failed_edits_and_ignored_files_never_show(node, store):
    agent = Agent()
    for file in (".env", "build/out.py", ".git/info/exclude"):
        write(file, "KEY = 1\n")
        edit(agent, "1", "2", file)
    agent.use("Read", file_path=FILE)
    agent.send("PostToolUseFailure", tool_name="Edit", tool_input={"file_path": FILE}, error="No")
    assert current(store) == []
    agent.runs(f"sed -i s/1/2/ .env {FILE}")
    assert [each.file for each in current(store)] == [FILE]


def test_an_edit_leaves_no_content_and_nothing_in_the_shared_log(node, store):
    heads = node.heads()
    edit(Agent(session_id="the-session"), new="sum(prices) + surcharge")
    assert node.heads() == heads
    assert FILE.encode() in (stored := store.path.read_bytes())
    assert b"surcharge" not in stored
    assert b"the-session" not in stored


def test_the_agent_is_named_rightly_when_it_runs_claude_codes_hooks(store):
    Agent().use("replace_string_in_file", filePath=FILE)
    Agent(cursor_version="2").send("postToolUse", tool_name="Write", tool_input={"path": FILE})
    assert {each.agent for each in current(store)} == {"vscode", "cursor"}


def test_a_damaged_file_is_made_anew_and_only_the_newest_edits_are_kept(store):
    store.path.write_bytes(b"no database" * 500)
    assert Agent().use("Read", file_path=FILE) == ""
    now = times.system_clock()
    store.record([Edit(HERE, "c", "codex", "", f"{n}.py", (), now - n) for n in range(150)], now)
    assert [each.file for each in current(store)] == [f"{n}.py" for n in range(MAX_EDITS)]


def test_a_claim_is_told_once_to_agents_in_other_work_trees(node, cli, tmp_path):
    git("worktree", "add", side := tmp_path / "side")
    assert cli("claim", "shop/", "--why", "New tax rules").exit_code == 0
    assert Agent().use("Read", file_path=FILE) == ""
    other = Agent(cwd=str(side))
    assert '"New tax rules"' in other.use("Read", file_path=FILE)
    assert other.use("Read", file_path=FILE) == ""


def test_sharing_starts_with_setup_which_says_so_and_keeps_the_users_choice(node, cli):
    def set_up(target):
        steps = json.loads(cli("setup", target, "--json").stdout)["next_steps"]
        return config.load(Folder(node.path).config).presence, "Presence is on" in str(steps)

    assert set_up("git") == (False, False)
    assert set_up("claude") == (True, True)
    cli("config", "presence", "false")
    assert set_up("codex") == (False, False)


def test_a_move_shows_under_both_names_and_a_scratch_file_not_at_all(store):
    git("mv", FILE, "shop/basket.py")
    Agent().runs(f"git mv {FILE} shop/basket.py; echo > out.log; rm out.log")
    assert {each.file for each in current(store)} == {FILE, "shop/basket.py"}
