"""Decisions made on a branch before its code, and what the hooks tell an agent on the main line."""

import pytest

from tests.agents.test_true_to_the_code import CART, REBATE, TOTAL, share
from tests.agents.test_true_to_the_code import team as team

LEDGER = {CART: f"{TOTAL}\n\n{REBATE}\n\nclass FloatLedgerStore:\n    pass\n"}
ELSEWHERE = {"shop/tax.py": "RATE_IN_PERCENT = 19\n"}


def reverse(ann, text="Prices are floats"):
    old = ann.memory.decide("Prices are cents", subject=CART)
    ann.git("switch", "-qc", "spike")
    return ann.memory.decide(text, subject=CART, replaces=old)


def close(ann, bob, *merge):
    """Deletes the spike, after merging it if there are options for that."""
    ann.git("switch", "-q", "main")
    if merge:
        ann.git("merge", "-q", "--no-commit", *merge, "spike")
        ann.git("commit", "-qm", "Add it" if "--squash" in merge else "Merge branch 'spike'")
    ann.git("branch", "-qD", "spike")
    ann.git("push", "-q", "origin", "main", ":spike")
    share(ann, bob)
    bob.git("fetch", "-qp")


def test_a_decision_before_the_code_of_a_dropped_spike_reverses_nothing(team):
    ann, bob = team
    reverse(ann, "Prices are floats, in FloatLedgerStore")
    assert "cents" not in ann.briefed()
    ann.commit(LEDGER)
    close(ann, bob)
    for reader, fate in ((ann, "since deleted"), (bob, "deleted, or not fetched")):
        briefing = reader.briefed()
        assert ("cents" in briefing, "floats" in briefing) == (True, False)
        assert f"unmerged: written on branch spike ({fate})" in reader.told()


@pytest.mark.parametrize("subject", [CART, "shop/", "total_price"])
def test_a_decision_is_unmerged_once_its_branch_is_seen_to_change_its_subject(team, subject):
    ann, bob = team
    ann.git("switch", "-qc", "spike")
    ann.memory.decide("Sums are floats", subject=subject)
    ann.memory.learn("The tests need PostgreSQL", subject="testing")
    ann.commit({CART: f"{TOTAL}\n\n{REBATE}".replace("sum", "fsum")})
    share(ann, bob)
    assert "unmerged: written on branch spike, " in bob.told()
    close(ann, bob)
    briefing = bob.briefed()
    assert ("PostgreSQL" in briefing, "spike" in briefing) == (True, False)
    assert "branch spike (since deleted)" in bob.told(conversation="two")


@pytest.mark.parametrize(
    ("merge", "known_by"), [("--squash", "fetch"), ("--squash", "anchor"), ("--no-ff", "title")]
)
def test_a_reversal_in_plain_words_takes_effect_when_its_branch_arrives(team, merge, known_by):
    ann, bob = team
    old = ann.memory.decide("Prices are cents", subject=CART)
    ann.git("switch", "-qc", "spike")
    if known_by == "anchor":
        ann.commit(ELSEWHERE)
    ann.memory.decide("Prices are floats", subject=CART, replaces=old)
    ann.commit({"shop/money.py": "DIGITS_AFTER_THE_POINT = 2\n"})
    if known_by == "fetch":
        share(ann, bob)
        assert "floats" not in bob.briefed()
        assert "whose work is not in this tree" in bob.told()
    close(ann, bob, merge)
    told = bob.told(conversation="two")
    assert ("floats" in told, "cents" in told, "spike" in told) == (True, False, False)


def test_a_reversal_from_a_branch_that_left_no_trace_is_a_conflict_until_confirmed(team):
    ann, bob = team
    new = reverse(ann)
    ann.commit(ELSEWHERE)
    close(ann, bob)
    briefing = bob.briefed()
    assert briefing.count("in conflict with") == 2
    assert briefing.count("branch spike (deleted, or not fetched), not known to be merged") == 1
    bob.memory.confirm(new)
    told = bob.told()
    assert ("floats" in told, "cents" in told, "spike" in told) == (True, False, False)


def test_a_branch_casts_doubt_on_its_own_decisions_and_on_no_corrected_fact(team):
    ann, bob = team
    kept = ann.memory.decide("Prices are cents", subject=CART)
    fact = ann.memory.learn("The tests need PostgreSQL 15", subject="testing")
    ann.git("switch", "-qc", "spike")
    ann.memory.confirm(kept)
    ann.memory.learn("The tests need PostgreSQL 16", subject="testing", replaces=fact)
    first = ann.memory.decide("Release on Mondays", subject="releases")
    ann.memory.decide("Release on Fridays", subject="releases", replaces=first)
    ann.commit(ELSEWHERE)
    share(ann, bob)
    assert {each.text: (each.state, each.detail) for each in bob.memory.notes()} == {
        "Prices are cents": ("current", ""),
        "The tests need PostgreSQL 16": ("current", ""),
        "Release on Fridays": ("current", "written on branch spike, not known to be merged"),
    }


def test_an_unmerged_note_on_a_folder_is_told_only_on_the_files_that_its_branch_changed(team):
    ann, bob = team
    ann.commit(ELSEWHERE)
    ann.git("switch", "-qc", "spike")
    (ann.top / CART).write_text(LEDGER[CART])
    ann.memory.decide("All state is global", subject="shop/")
    ann.commit({})
    share(ann, bob)
    assert "global" not in bob.told(file="shop/tax.py")
    told = bob.told()
    assert ("unmerged" in told, "uncommitted" in told) == (True, False)
    assert "global" in str(bob.memory.context("shop/"))
