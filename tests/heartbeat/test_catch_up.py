"""The rule for holding work after an absence."""

from dataclasses import replace

import pytest

from meshnode.base.times import HOUR, SECOND
from meshnode.heartbeat.catch_up import Absence, CatchUp, Situation

RESTORED, LONG, BRIEF = Absence(0, is_restored=True), Absence(HOUR), Absence(2 * SECOND)
ALONE = Situation(others=2)


def seconds_held(absence, situation_at):
    catch_up = CatchUp(absence, 0)
    return next(n for n in range(1000) if not catch_up.holds(situation_at(n), n * SECOND))


@pytest.mark.parametrize(
    ("absence", "situation", "seconds"),
    [
        (RESTORED, ALONE, 30),
        (RESTORED, Situation(others=0, has_due_timer=True), 0),
        (RESTORED, Situation(others=2, answered=2), 0),
        (RESTORED, Situation(others=2, answered=1), 5),
        (RESTORED, Situation(others=2, answered=2, awaited=1), 30),
        (LONG, ALONE, 0),
        (LONG, replace(ALONE, has_due_timer=True), 30),
        (LONG, replace(ALONE, has_old_work=True), 30),
        (BRIEF, replace(ALONE, has_old_work=True), 0),
        (BRIEF, replace(ALONE, has_due_timer=True), 5),
    ],
)
def test_how_long_work_is_held(absence, situation, seconds):
    assert seconds_held(absence, lambda _: situation) == seconds


@pytest.mark.parametrize(("arriving_for", "seconds"), [(100, 100), (10_000, 600)])
def test_commits_that_keep_arriving_hold_work_for_up_to_ten_minutes(arriving_for, seconds):
    def situation_at(second):
        return Situation(others=1, answered=1, awaited=int(second < arriving_for), commits=second)

    assert seconds_held(LONG, situation_at) == seconds


def test_a_node_that_has_caught_up_holds_nothing_again():
    catch_up = CatchUp(RESTORED, 0)
    assert not catch_up.holds(Situation(others=1, answered=1), 0)
    assert not catch_up.holds(Situation(others=1, answered=1, awaited=1), SECOND)
