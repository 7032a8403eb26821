"""Two clones with a node each. Every test ends with what the hooks tell the second one's agent."""

import json
from pathlib import Path

import pytest

from meshnode import Node
from meshnode.agents import hooks
from meshnode.ephemeral import calls
from meshnode.ephemeral.host import Host
from meshnode.ephemeral.node import PeerMemory
from meshnode.log import projections, store
from meshnode.memory.names import no_root
from meshnode.node import core
from tests.agents.projects import git, write
from tests.support.nodes import enrol, exchange

CART = "shop/billing/cart.py"
TOTAL = "def total_price(items):\n    return sum(item.cents for item in items)\n"
REBATE = "def apply_rebate(cents, rate):\n    return round(cents * (1 - rate))\n"


class Clone:
    """A teammate's clone, its node, and its agent's hooks."""

    def __init__(self, origin, name):
        self.top = origin.parent / name
        git("clone", "-q", origin, self.top)
        self.node = Node.init(self.top / ".git" / "meshnode", name=name, work_tree=self.top)
        self.memory = self.node.memory

    def git(self, *arguments):
        git(*arguments, folder=self.top)

    def commit(self, files):
        for name, content in files.items():
            write(self.top / name, content)
        self.git("add", "-A")
        self.git("commit", "-qm", "Change it")
        self.git("push", "-q", "origin", "HEAD")
        self.memory.import_git()

    def told(self, name="PostToolUse", tool="Read", file=CART, conversation="one"):
        event = {"hook_event_name": name, "cwd": str(self.top), "session_id": conversation}
        event |= {"tool_name": tool, "tool_input": {"file_path": str(self.top / file)}}
        output = hooks.answer(json.dumps(event).encode(), None)
        return output and json.loads(output)["hookSpecificOutput"]["additionalContext"]

    def briefed(self):
        return self.told("SessionStart", conversation="new")


@pytest.fixture
def team(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    git("init", "-qb", "main", "seed")
    write(Path("seed", CART), f"{TOTAL}\n\n{REBATE}")
    git("add", "-A", folder="seed")
    git("commit", "-qm", "Start", folder="seed")
    git("clone", "-q", "--bare", "seed", "origin")
    ann, bob = (Clone(tmp_path / "origin", name) for name in ("ann", "bob"))
    with ann.node, bob.node:
        enrol(ann.node, bob.node)
        yield ann, bob


def share(ann, bob):
    exchange(ann.node, bob.node)
    bob.git("pull", "-q")


def test_a_deleted_spike_neither_leads_the_briefing_nor_renames_a_file(team):
    ann, bob = team
    kept = ann.memory.decide("Prices are whole cents", subject=CART)
    ann.git("switch", "-qc", "spike")
    ann.git("mv", CART, "shop/billing/basket.py")
    ann.commit({"shop/billing/basket.py": f"{TOTAL}\n\n{REBATE}".replace("sum", "fsum")})
    for number in range(40):
        ann.memory.decide(f"Floats, take {number}", subject="shop/billing/basket.py::total_price")
    ann.git("switch", "-q", "main")
    ann.git("push", "-q", "origin", ":spike")
    share(ann, bob)
    briefing, hint = bob.briefed(), bob.told()
    assert f'- {CART} decided: "Prices are whole cents" (ann, just now, {kept[:8]})' in briefing
    assert "Floats" not in briefing
    assert hint.splitlines()[2] == CART
    assert "whole cents" in hint.splitlines()[3]
    assert all("unmerged" in line for line in hint.splitlines() if "Floats" in line)


def test_a_reversed_decision_and_a_note_on_a_removed_function_are_withheld(team):
    ann, bob = team
    old = ann.memory.decide("Use Decimal for sums", subject=CART)
    lost = ann.memory.learn("The rate is a fraction", subject=f"{CART}::apply_rebate")
    share(ann, bob)
    assert all(each[:8] in bob.told(conversation=each) for each in (old, lost))
    ann.memory.decide("Use integers for sums", subject=CART, replaces=old)
    ann.commit({CART: TOTAL})
    share(ann, bob)
    asked = [bob.memory.context(CART), bob.memory.graph().to_dot()]
    asked.append(list(map(str, bob.memory.search("sums rate"))))
    for told in (bob.briefed(), bob.told(), *map(str, asked)):
        assert "Use integers" in told
        assert ("Decimal" in told, "fraction" in told) == (False, False)
    corrected = bob.told(conversation=old)
    assert f"note {old[:8]} (replaced by" in corrected
    assert f"note {lost[:8]} (gone" in corrected
    assert bob.told(conversation=old) == ""
    states = {e.to_json().get("state") for e in bob.memory.context(CART, all=True).relationships}
    assert states == {"current", "replaced", "gone"}


def write_seven(clone):
    subjects = ["*.py", "shop/", "shop/billing/", CART, "shop.billing.cart"]
    subjects += ["apply_rebate", f"{CART}::total_price"]
    return [clone.memory.learn(f"Fact {n}", subject=each) for n, each in enumerate(subjects)]


def test_reading_a_file_gives_all_seven_notes_that_cover_it_the_closest_first(team):
    ann, bob = team
    ids = write_seven(ann)
    ann.memory.learn("Of other files", subject="docs/")
    share(ann, bob)
    lines = bob.told().splitlines()[3:]
    assert [line[-9:-1] for line in lines] == [each[:8] for each in reversed(ids)]
    assert lines[0].startswith('- total_price learned: "Fact 6" (ann, ')
    counts = {CART: 7, f"{CART}::total_price": 6, "total_price": 6, "shop/billing/": 6}
    assert {name: len(bob.memory.context(name).relationships) for name in counts} == counts


def test_a_rebuild_tells_the_same_notes(team, monkeypatch):
    ann, bob = team
    ids = write_seven(ann)
    ann.memory.learn("Corrected", subject="shop/", replaces=ids[1])
    ann.memory.forget(ids[2])
    share(ann, bob)
    whole = bob.told(conversation="before")
    with bob.node._log.database.writing() as db:
        db.execute("UPDATE cursors SET version = 0")
        db.execute("UPDATE events SET unit = position")
    monkeypatch.setattr(projections, "STEP_EVENTS", 1)
    monkeypatch.setattr(store, "_STEP_SECONDS", 0)
    monkeypatch.setattr(core, "_HURRIED_SECONDS", 0)
    assert bob.told() == whole


def test_a_note_is_told_on_the_file_that_its_symbol_moved_to(team):
    ann, bob = team
    ann.memory.learn("The rate is a fraction", subject=f"{CART}::apply_rebate")
    ann.commit({CART: TOTAL, "shop/rebates.py": REBATE})
    share(ann, bob)
    assert "fraction" not in bob.told()
    assert '- apply_rebate learned: "The rate is a fraction"' in bob.told(file="shop/rebates.py")


def test_each_change_of_state_is_told_again_and_a_removal_once(team):
    _, bob = team
    bob.memory.learn("The rate is a fraction", subject=f"{CART}::apply_rebate")
    assert "The rate is a fraction" in bob.told()
    for content, is_changed in ((REBATE.replace("1", "2"), True), (REBATE, False)):
        write(bob.top / CART, TOTAL + content)
        assert bob.told(tool="Edit") == ""
        told = bob.told()
        assert ("fraction" in told, "; changed" in told) == (True, is_changed)
        assert bob.told() == ""
    write(bob.top / CART, TOTAL)
    for conversation in ("one", "that never read it"):
        assert "fraction" in bob.told(tool="Edit", conversation=conversation)
        assert bob.told(tool="Edit", conversation=conversation) == ""
    bob.commit({})
    assert "fraction" not in bob.told(tool="Edit", conversation="of someone else")


def test_concurrent_replacements_show_together_and_near_duplicates_once(team):
    ann, bob = team
    old = ann.memory.decide("Retry three times", subject=CART)
    share(ann, bob)
    ours = ann.memory.decide("Never retry", subject=CART, replaces=old)
    theirs = bob.memory.decide("Retry for a minute", subject="shop/", replaces=old)
    ann.memory.learn("The tests need a database.", subject=CART)
    bob.memory.learn("the tests need a database", subject=CART)
    share(ann, bob)
    for told in (bob.told(), bob.briefed()):
        assert told.count("need a database") == 1
        rivals = [n for n, line in enumerate(told.splitlines()) if "in conflict with" in line]
        assert rivals == [rivals[0], rivals[0] + 1]
        assert (told.count(ours[:8]), told.count(theirs[:8])) == (2, 2)


def test_a_reader_with_no_work_tree_is_not_told_that_a_note_is_current(team):
    ann, _ = team
    ann.memory.learn("The rate is a fraction", subject=f"{CART}::apply_rebate")
    (told,) = ann.memory.shared().context(CART).relationships
    assert told.to_json()["state"] is None
    assert "not checked here, written on main" in str(ann.memory.shared().hint(CART))


def test_the_briefing_command_prints_what_an_agent_is_told(team, cli, monkeypatch):
    ann, _ = team
    note = ann.memory.decide("Prices are whole cents", subject=CART)
    monkeypatch.chdir(ann.top)
    assert ann.briefed().endswith(cli("briefing").stdout.strip())
    topics = json.loads(cli("briefing", "--json").stdout)["topics"]
    told = [(each["id"], each["state"]) for topic in topics for each in topic["relationships"]]
    assert told == [(note, "current")]


def test_an_ephemeral_job_gets_each_notes_id_and_the_reason_to_doubt_it(team):
    ann, _ = team
    note = ann.memory.learn("The rate is a fraction", subject=f"{CART}::apply_rebate")
    host = Host(ann.node._team, ann.memory)

    def ask(call, **arguments):
        return calls.result_of(host(None, calls.request(call, **arguments)))

    job = PeerMemory(ask, ann.node.now, no_root)
    assert str(job.hint(CART)).endswith(f"{note[:8]}; not checked here, written on main)")
    assert [(hit.id, hit.to_json()["state"]) for hit in job.search("fraction")] == [(note, None)]
