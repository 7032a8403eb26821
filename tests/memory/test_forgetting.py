"""Forgetting one event, undoing a forget, and events that are dated far in the future."""

import pytest

from meshnode.base import times
from meshnode.errors import NotFoundError
from tests.memory.samples import commit, day, failed, learning, weights
from tests.support.nodes import Clock, enrol, exchange

FAR = day(27_000)
AHEAD = 300 * times.DAY


def told(node, name="a.py"):
    memory = node.memory
    answers = (memory.context(name), memory.hint(name), memory.briefing(), memory.graph().to_json())
    return [*map(str, answers), " ".join(each.text for each in memory.search("token"))]


def evidence(node):
    return {text for each in node.memory.context("a.py").relationships for text in each.evidence}


@pytest.mark.parametrize("victim", [0, 1])
def test_a_forget_by_id_spares_the_other_note_on_its_edge(node, victim):
    texts = ["token one", "token two"]
    ids = [node.memory.learn(text, subject="a.py", target="x") for text in texts]
    node.memory.forget(ids[victim])
    assert not any(texts[victim] in each for each in told(node))
    assert evidence(node) == {texts[1 - victim]}
    assert node.memory.forgotten(ids) == {ids[victim]}


@pytest.mark.parametrize("forget", ["id", "name", "edge"])
@pytest.mark.parametrize("undo", ["id", "name", "mark"])
def test_a_forget_is_undone_on_every_node_and_can_be_made_again(new_mesh, forget, undo):
    a, b = new_mesh("a", "b")
    note = a.memory.learn("token lives", subject="a.py")
    for _ in range(2):
        relation = "learned" if forget == "edge" else None
        marked = a.memory.forget(note if forget == "id" else "a.py", relation=relation)
        exchange(a, b)
        assert not any("token lives" in each for each in told(b))
        b.memory.unforget({"id": note, "name": "a.py", "mark": marked.ids[0]}[undo])
        exchange(a, b)
        assert all("token lives" in each for each in told(a))
    assert a.verify().digest == b.verify().digest


def test_an_unforget_by_id_brings_back_just_that_note_of_a_name(node):
    kept, _ = (node.memory.learn(text, subject="a.py") for text in ("one", "two"))
    node.memory.forget("a.py")
    node.memory.unforget(kept)
    assert evidence(node) == {"one"}
    with pytest.raises(NotFoundError, match="not forgotten"):
        node.memory.unforget(kept)


def test_forgotten_notes_and_file_edits_do_not_bury_a_note(node):
    node.memory.learn("token lives", subject="a.py")
    spam = [node.memory.learn(f"spam {n}", subject="a.py") for n in range(300)]
    node.memory.forget_all(spam)
    node.memory.ingest([{"type": "agent.file_edit", "data": {"file": "a.py"}}] * 2001)
    assert all("token lives" in each for each in told(node))


def test_forgetting_the_file_of_a_far_future_commit_hides_nothing_later(node, clock):
    assert "future" in node.memory.ingest(commit("a.py", "b.py", at=FAR)).notices[0]
    node.memory.forget("a.py")
    node.memory.ingest(failed(at=node.now(), error="later"))
    assert evidence(node) == {"later"}
    clock.now = times.from_datetime(FAR) + times.HOUR
    assert [each.target for each in node.memory.context("a.py", all=True).relationships] == ["test"]


def test_a_later_pass_clears_far_future_failures_that_would_fill_the_window(node):
    node.memory.ingest([failed(at=day(27_000 + n)) for n in range(40)])
    before = weights(node)["test"]
    node.memory.record_run("test", passed=True)
    assert weights(node).get("test", 0) < before


@pytest.mark.parametrize("has_seen_them", [True, False])
def test_a_fast_clock_outranks_nothing_later_even_when_its_date_comes(
    node, new_node, clock, has_seen_them
):
    offset = [0]
    fast = new_node("fast", lambda: clock() + offset[0])
    enrol(node, fast)
    exchange(node, fast)
    offset[0] = AHEAD
    for n in range(40):
        fast.memory.learn(f"hasty {n}", subject="a.py")
        fast.memory.decide(f"hasty choice {n}", subject="a.py")
    if has_seen_them:
        exchange(node, fast)
    clock.now += times.HOUR
    node.memory.learn("sober", subject="a.py")
    node.memory.decide("sober choice", subject="a.py")
    exchange(node, fast)
    for wait in (0, AHEAD):
        clock.now += wait
        firsts = [t.relationships[0].target for t in node.memory.briefing().topics if t[1]]
        assert firsts[0] == "sober choice"
        assert not any("hasty" in each for each in firsts)


def test_a_slow_clock_does_not_age_what_others_wrote(node, new_node, clock):
    slow = new_node("slow", behind := Clock())
    enrol(node, slow)
    node.memory.ingest(learning("fresh", at=node.now()))
    exchange(node, slow)
    behind.now -= 10 * AHEAD
    slow.memory.learn("late", subject="b.py")
    exchange(node, slow)
    assert weights(node)["fresh"] > 0.7
