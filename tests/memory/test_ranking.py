"""`related`, and what becomes of knowledge when files are renamed or deleted."""

import math
import random

import pytest

from meshnode.memory.query import related_files
from tests.memory.samples import commit, day, failed, learning, occurrence, passed

LATER = day(10)


def renamed(old, new, at, *others):
    moves = [{"from": old, "to": new}]
    return occurrence("vcs.commit", at, message="move", files=[new, *others], renames=moves)


def deleted(file, at):
    return occurrence("vcs.commit", at, message="drop", files=[file], deleted=[file])


def lines(node, name, at=LATER, **options):
    relationships = node.memory.context(name, at=at, **options).relationships
    return [(each.source, each.relation, each.target, each.observations) for each in relationships]


@pytest.mark.usefixtures("years_later")
def test_repeats_small_commits_and_recent_ones_rank_higher(node):
    crowd = [f"crowd{number}.c" for number in range(12)]
    node.memory.ingest(
        [
            *(commit("a.py", "often.py", at=day(300 + n)) for n in range(4)),
            commit("a.py", "once.py", at=day(303)),
            commit("a.py", "long_ago.py", at=day(0)),
            commit("a.py", *crowd, at=day(303)),
            commit("x.py", "y.py", at=day(303)),
        ]
    )
    related = node.memory.related("a.py", limit=20, at=day(304))
    assert related == ["often.py", "once.py", *sorted(crowd), "long_ago.py"]


@pytest.mark.parametrize("window", [1, 32])
def test_skipping_the_files_that_cannot_win_changes_no_ranking(node, monkeypatch, window):
    chance, files = random.Random(window), [f"part{n % 3}/file{n}.py" for n in range(40)]
    node.settings.set("weight.window", window)
    history = []
    for _ in range(400):
        at, (one, other, *more) = day(chance.randrange(60) ** 1.5), chance.sample(files, 5)
        private = {"private": chance.random() < 0.3}
        history += chance.choices(
            [
                commit(one, at=at) | private,
                commit(one, other, *more[: chance.randrange(3)], at=at) | private,
                occurrence("agent.file_edit", at, file=one),
                renamed(one, other, at),
            ],
            [8, 10, 2, 1],
        )
    node.memory.ingest(history)

    def rankings():
        asked = [(file, limit, day(n)) for file in files for limit, n in ((1, 200), (5, 500))]
        return [node.memory.related(*each) for each in asked]

    skipping = rankings()
    monkeypatch.setattr(related_files, "_most_activity", lambda graph, key: math.inf)
    assert skipping == rankings()
    assert sum(map(len, skipping)) > 150


@pytest.mark.parametrize("test", ["tests/test_auth.py", "web/auth.spec.ts", "t/AuthTest.java"])
def test_a_source_and_its_test_are_related_before_they_have_changed_together(node, test):
    node.memory.ingest([commit("src/auth.py"), commit(test), commit("tests/test_other.py")])
    assert node.memory.related("src/auth.py") == [test]
    assert str(node.memory.hint("src/auth.py")) == ""


def test_files_with_a_stock_name_are_not_related_by_it(node):
    node.memory.ingest([commit("a/__init__.py"), commit("b/__init__.py")])
    assert node.memory.related("a/__init__.py") == []


def test_in_a_long_history_the_busy_files_fill_the_last_places(node):
    node.memory.ingest([commit("CHANGES", at=day(n / 100)) for n in range(200)])
    node.memory.ingest([commit("a.py", "b.py", at=day(2))])
    assert node.memory.related("a.py", at=day(2)) == ["b.py", "CHANGES"]
    assert node.memory.related("unknown.py", at=day(2)) == []


def test_a_deleted_file_is_not_suggested_until_it_comes_back(node):
    node.memory.ingest([commit("a.py", "gone.py"), deleted("gone.py", day(0))])
    assert node.memory.related("a.py") == lines(node, "a.py") == []
    assert len(lines(node, "a.py", all=True)) == 1
    node.memory.ingest(commit("gone.py", at=day(2)))
    assert node.memory.related("a.py") == ["gone.py"]


def test_knowledge_follows_renames_in_any_order_of_arrival(new_node):
    history = [
        learning("Keep it bounded", "one.py"),
        commit("one.py", "friend.py"),
        renamed("one.py", "two.py", day(1), "friend.py"),
        renamed("friend.py", "pal.py", day(2)),
        renamed("two.py", "three.py", day(3)),
        commit("three.py", "pal.py", at=day(4)),
    ]
    for seed in range(4):
        node = new_node(f"node{seed}")
        for each in random.Random(seed).sample(history, len(history)):
            node.memory.ingest(each)
        for name in ("one.py", "three.py"):
            assert lines(node, name) == [
                ("three.py", "learned", "Keep it bounded", 1),
                ("three.py", "often_changes_with", "pal.py", 3),
            ]
        assert node.memory.related("pal.py") == ["three.py"]
        assert node.memory.related("one.py") == ["pal.py"]


def test_a_pass_under_the_new_name_weakens_a_failure_under_the_old(node):
    node.memory.ingest([failed("old.py"), renamed("old.py", "new.py", day(0))])
    assert lines(node, "new.py", day(0)) == [("new.py", "breaks", "test", 1)]
    node.memory.ingest([passed("new.py", day(n / 1000)) for n in range(1, 5)])
    assert lines(node, "new.py", day(0.01)) == []


def test_a_new_file_that_takes_an_old_name_keeps_its_own_notes(node):
    node.memory.ingest(
        [
            learning("Of the first", "a.py"),
            renamed("a.py", "b.py", day(1)),
            commit("a.py", at=day(2)),
            learning("Of the second", "a.py", day(3)),
        ]
    )
    assert lines(node, "b.py") == [("b.py", "learned", "Of the first", 1)]
    assert ("a.py", "learned", "Of the second", 1) in lines(node, "a.py")


def test_a_file_that_is_renamed_and_back_keeps_everything(node):
    node.memory.ingest(
        [
            learning("First", "a.py"),
            renamed("a.py", "b.py", day(1)),
            learning("Second", "b.py", day(2)),
            renamed("b.py", "a.py", day(3)),
        ]
    )
    assert {target for _, _, target, _ in lines(node, "a.py")} == {"First", "Second"}


def test_marks_on_the_new_name_reach_what_was_known_under_the_old(node):
    node.memory.ingest([learning("A note", "old.py"), renamed("old.py", "new.py", day(1))])
    node.memory.pin("new.py", relation="learned")
    node.memory.weaken("new.py")
    (note,) = node.memory.context("new.py").relationships
    assert (note.weight, note.is_pinned) == (pytest.approx(0.4), True)
    node.memory.forget("new.py")
    assert lines(node, "new.py", all=True) == []


@pytest.mark.parametrize("typed", ["auth.py", "src/Auth.py", "src/atuh.py", "lib/auth.py", "auth"])
def test_an_unknown_name_brings_near_matches(node, typed):
    node.memory.ingest([commit("src/auth.py", "src/billing.py", "auth.md", "x/auth.py")])
    node.memory.ingest(deleted("auth.md", day(1)))
    node.memory.forget("x/auth.py")
    context = node.memory.context(typed)
    assert context.suggestions == ("src/auth.py",)
    assert str(context).endswith("Did you mean src/auth.py?")
    assert node.memory.context("zebra").suggestions == ()
