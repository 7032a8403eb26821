"""What an agent is told without asking fits its budget, and says nothing false to get there."""

import re

import pytest

from meshnode.ephemeral import calls
from meshnode.ephemeral.host import Host
from meshnode.ephemeral.node import PeerMemory
from meshnode.memory.names import no_root
from meshnode.memory.query.budgets import PREFACE, tokens
from tests.agents.projects import write
from tests.agents.test_true_to_the_code import CART, REBATE, TOTAL, share
from tests.agents.test_true_to_the_code import team as team
from tests.memory.samples import occurrence
from tests.support.nodes import exchange

SENTENCES = {
    "English": "The ledger rounds each line before it adds them up. ",
    "Russian": "Журнал округляет каждую строку перед сложением. ",
    "Chinese": "账本在求和之前会对每一行四舍五入。",
    "emoji": "🧾🪙🧮 ",
}


def commit_twice(clone, partner):
    for name in ("one.txt", "two.txt"):  # or both commits of one second would be one event
        clone.commit({CART: f"{TOTAL}# {name}\n", partner: f"# {name}\n", name: ""})


def left_out(text):
    return int(re.findall(r"(\d+) more: `meshnode (?:context|notes)", text)[0])


@pytest.mark.parametrize(
    ("text", "counted"),  # the greater count of the cl100k and o200k tokenizers
    [
        (PREFACE, 16),
        ("Журнал округляет каждую строку перед сложением.", 19),
        ("账本在求和之前会对每一行四舍五入。", 18),
        ("መሸጎጫው ውስን መሆን አለበት", 43),
        ("🧾🪙🧮", 9),
        ("if (!x?.[0] && y !== `${z}`) { return a->b[i++]; }", 23),
    ],
)
def test_the_estimate_is_at_or_somewhat_above_real_counts(text, counted):
    assert counted <= tokens(text) <= 2 * counted


@pytest.mark.parametrize("script", SENTENCES)
def test_all_fits_whatever_the_lengths_and_the_rest_is_counted(team, script):
    ann, bob = team
    for number, repeats in enumerate([1, 3, 6, 12, 400] * 3):
        text = f"{number} {SENTENCES[script] * repeats}"
        (ann.memory.decide if number % 2 else ann.memory.learn)(text, subject=CART)
        if number < 6:
            ann.node.mail.post("general", text)
    share(ann, bob)
    hint, briefing, short = bob.told(), bob.briefed(), bob.node.briefing(short=True)
    for text, budget in ((hint, 250), (briefing, 500), (f"{PREFACE}\n\n{short}", 150)):
        assert budget / 3 < tokens(text) <= budget
        assert len(re.findall(r", [0-9a-f]{8}\)", text)) + left_out(text) == 15
        assert "…" not in text
    mail = briefing.split("\n\n")[1]
    assert mail.count("(ann on general") + int(re.findall(r"(\d) more: ", mail)[0]) == 6
    assert "Unread mail" not in short


@pytest.mark.parametrize("repeats", [1, 8, 40])
def test_a_note_is_quoted_whole_or_only_pointed_to(node, repeats):
    text = f"Cache the totals. {SENTENCES['English'] * repeats}That was the old advice: do not."
    note = node.memory.learn(text, subject="a.py")
    for told in (str(node.memory.hint("a.py")), node.briefing(), node.briefing(short=True)):
        assert note[:8] in told
        assert text in told or ("Cache the" not in told and "`meshnode notes`" in told)
    assert (text in str(node.memory.hint("a.py"))) == (repeats < 40)


def test_seven_short_notes_fit_beside_related_files(team):
    ann, bob = team
    commit_twice(ann, "shop/tax.py")
    for number in range(7):
        ann.memory.learn(f"Rule {number} is to round at the end", subject=CART)
    share(ann, bob)
    told = bob.told()
    assert (told.count("Rule"), "often changes with shop/tax.py" in told) == (7, True)


def test_a_long_conflict_keeps_both_sides_and_their_states_in_a_crowd(team):
    ann, bob = team
    subject, reasons = f"{CART}::apply_rebate", SENTENCES["English"] * 9
    old = ann.memory.decide("Retry three times", subject=subject)
    share(ann, bob)
    ours = ann.memory.decide(f"Never retry. {reasons}", subject=subject, replaces=old)
    theirs = bob.memory.decide(f"Always retry. {reasons}", subject=subject, replaces=old)
    for number in range(12):
        ann.memory.learn(f"Fact {number}", subject=subject)
    share(ann, bob)
    write(bob.top / CART, TOTAL + REBATE.replace("1", "2"))
    told = bob.told()
    assert tokens(told) <= 250
    for one, other in ((ours, theirs), (theirs, ours)):
        assert re.search(rf"{one[:8]}; changed.*; in conflict with {other[:8]}\)", told)


def test_a_briefing_puts_the_readers_own_work_before_what_is_merely_new(team):
    ann, bob = team
    ann.commit({"tax.py": "RATE = 1\n", "ship.py": "DAYS = 2\n"})
    ann.memory.learn("Of the edited file", subject="tax.py")
    ann.memory.learn("Of the committed file", subject="ship.py")
    share(ann, bob)
    bob.git("checkout", "-qb", "feature")
    bob.memory.learn("From this branch", subject="deployment")
    bob.commit({"ship.py": "DAYS = 3\n"})
    for number in range(40):
        ann.memory.decide(f"Newer {number}", subject=f"topic {number}")
        ann.memory.learn(f"Newer {number}", subject=CART)
    exchange(ann.node, bob.node)
    write(bob.top / "tax.py", "RATE = 2\n")
    quotes = re.findall(r'"(.*)"', bob.briefed())
    assert quotes[:3] == ["Of the edited file", "Of the committed file", "From this branch"]
    assert quotes[3].startswith("Newer")
    assert "edited file" in bob.node.briefing(short=True)
    assert "edited file" not in ann.briefed()


def test_a_folders_note_is_told_for_one_of_its_files(team):
    ann, _ = team
    ann.commit({"shop/tax.py": "RATE = 1\n"})
    ann.memory.learn("Prices are whole cents", subject="shop/")
    assert str(ann.memory.hint(CART, "shop/tax.py")).count("whole cents") == 1
    assert ("whole cents" in ann.told(), ann.told(file="shop/tax.py")) == (True, "")


def test_long_names_of_tests_leave_room_for_the_error_and_the_notes(node):
    names = [f"tests.test_tax::test_rates[{f'case-{n}-of-many-' * 20}]" for n in range(5)]
    runs = [occurrence("ci.run.failed", task=n, files=["a.py"], error="401 " * 200) for n in names]
    node.memory.ingest([each | {"at": node.now().isoformat()} for each in runs])
    node.memory.learn("Keep it bounded", subject="a.py")
    told = str(node.memory.hint("a.py"))
    assert tokens(f"{PREFACE}\n\n{told}") <= 250
    assert all(part in told for part in ("tests.test_tax::test_rates[…]", "401", "bounded"))


def test_the_commits_of_a_spike_count_only_on_it(team):
    ann, bob = team
    commit_twice(ann, "tax.py")
    ann.commit({"spiked.py": "\n"})
    share(ann, bob)
    ann.git("checkout", "-qb", "spike")
    for number in range(4):
        for name in (CART, "spiked.py", "tax.py")[: 3 if number == 3 else 2]:
            write(ann.top / name, f"SPIKE = {number}\n")
        ann.git("commit", "-qam", f"Throwaway {number}")
    ann.memory.import_git()
    exchange(ann.node, bob.node)
    assert ann.memory.related(CART)[0] == "spiked.py"
    assert "Throwaway" in str(ann.memory.context(CART))
    assert bob.memory.related(CART)[0] == "tax.py"
    assert str(bob.memory.hint(CART)) == f"{CART}\n- often changes with tax.py"
    context = str(bob.memory.context(CART))
    assert ("Throwaway" in context, "spiked" in context, "2 times" in context) == (
        False,
        False,
        True,
    )


def test_an_ephemeral_job_is_told_within_the_same_budgets(team):
    ann, _ = team
    ann.commit({CART: TOTAL, "tax.py": "RATE = 1\n"})
    for number in range(9):
        ann.memory.learn(f"{number} {SENTENCES['English'] * 9}", subject=CART)
    host, shared = Host(ann.node._team, ann.memory), ann.memory.shared()

    def ask(call, **arguments):
        return calls.result_of(host(None, calls.request(call, **arguments)))

    job = PeerMemory(ask, ann.node.now, no_root)
    for budget in (130, None):
        assert str(job.briefing(budget=budget)) == str(shared.briefing(budget=budget))
    assert str(job.hint(CART)) == str(shared.hint(CART))
    assert "changed once with tax.py" in str(job.hint(CART))
