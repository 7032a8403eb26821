import pytest

from meshnode.base import times
from meshnode.errors import InputError, NotFoundError
from meshnode.memory import marks
from tests.memory.samples import START, commit, day, failed, learning, weights
from tests.support.nodes import commits_of, exchange

MUCH_LATER = day(9000)


@pytest.fixture(autouse=True)
def noon(clock):
    """Keeps a test inside one decay step."""
    clock.now += times.DAY - clock.now % times.DAY + times.HOUR


def test_a_pinned_note_does_not_decay_until_it_is_unpinned(node):
    kept = node.memory.learn("kept", subject="a.py")
    node.memory.learn("other", subject="a.py")
    node.memory.pin(kept[:8])
    assert weights(node, at=MUCH_LATER) == {"kept": 0.8}
    node.memory.unpin(kept)
    assert weights(node, at=MUCH_LATER) == {}


def test_a_pin_on_an_entity_covers_its_edges_from_both_ends(node):
    node.memory.ingest([failed(), failed("b.py")])
    node.memory.pin("a.py")
    context = node.memory.context("test", at=MUCH_LATER)
    assert [(each.source, each.weight) for each in context.relationships] == [("a.py", 0.7)]
    assert node.memory.context("a.py", at=MUCH_LATER).relevance == 0.7


def test_an_unpin_wins_over_a_pin_that_it_saw_even_on_a_slow_clock(new_mesh, clock):
    a, b = new_mesh("a", "b")
    a.memory.ingest([learning("note")])
    a.memory.pin("a.py")
    exchange(a, b)
    clock.now -= times.DAY
    b.memory.unpin("a.py")
    exchange(a, b)
    assert weights(a, at=MUCH_LATER) == weights(b, at=MUCH_LATER) == {}


def test_of_two_concurrent_marks_the_later_wins_everywhere(new_mesh):
    a, b = new_mesh("a", "b")
    a.memory.ingest([learning("note")])
    exchange(a, b)
    a.memory.unpin("a.py")
    b.memory.pin("a.py")
    exchange(a, b)
    assert weights(a, at=MUCH_LATER) == weights(b, at=MUCH_LATER) == {"note": 0.8}


def test_weakening_a_name_weakens_it_and_its_edges(node, monkeypatch):
    monkeypatch.setattr(marks, "MAX_MARK_EDGES", 1)
    node.memory.learn("one", subject="a.py")
    node.memory.learn("two", subject="a.py")
    node.memory.weaken("a.py")
    assert weights(node) == {"one": 0.4, "two": 0.4}
    assert node.memory.context("a.py").relevance == pytest.approx(0.4)


def test_a_relation_or_a_target_narrows_a_mark_to_edges(node):
    for relation, target in (("breaks", "login"), ("breaks", "search"), ("depends_on", "db")):
        node.memory.learn("seen", subject="a.py", relation=relation, target=target)
    node.memory.weaken("a.py", relation="breaks", factor=0.25)
    node.memory.forget("a.py", target="search")
    assert weights(node) == {"login": 0.2, "db": 0.8}


def test_a_weakening_follows_an_observation_from_a_fast_clock(node):
    node.memory.ingest([learning("note", at=MUCH_LATER)])
    node.memory.weaken("a.py")
    assert weights(node) == {"note": 0.4}


def test_forgetting_an_entity_hides_its_edges_too(node):
    node.memory.ingest([commit("a.py", "b.py", "c.py")])
    node.memory.forget("a.py")
    assert not node.memory.context("a.py", all=True).is_known
    assert list(weights(node, "b.py", all=True)) == node.memory.related("b.py") == ["c.py"]


def test_forget_hides_what_is_older_than_its_author_saw_and_the_rest_starts_afresh(new_mesh):
    a, b = new_mesh("a", "b")
    a.memory.ingest([failed(at=day(1))])
    b.memory.ingest([failed(error="older"), failed(at=day(2), error="newer", confidence=0.3)])
    a.memory.forget("a.py", relation="breaks")
    exchange(a, b)
    for node in (a, b):
        (edge,) = node.memory.context("a.py", at=day(2)).relationships
        assert (edge.weight, edge.evidence) == (0.3, ["newer"])


def test_a_note_written_after_a_forget_shows_even_on_a_slow_clock(node, clock):
    node.memory.learn("old", subject="a.py")
    node.memory.forget("a.py")
    clock.now -= times.HOUR
    node.memory.learn("new", subject="a.py")
    assert weights(node) == {"new": 0.8}


def test_a_note_that_no_forget_can_hide_is_written_without_opening_the_graph(node):
    node.memory.learn("old", subject="a.py")
    node.memory.forget("a.py")
    asked = []
    with node._log.reading() as db:
        db.set_trace_callback(asked.append)
    node.memory.learn("elsewhere", subject="b.py")
    assert not any("memory.timeline" in each for each in asked)
    node.memory.learn("new", subject="a.py")
    assert any("memory.timeline" in each for each in asked)


@pytest.mark.parametrize("mark", ["pin", "unpin", "weaken", "forget"])
def test_a_mark_on_private_knowledge_stays_local(node, mark):
    heads = node.heads()
    note = node.memory.learn("mine", subject="a.py", private=True)
    assert getattr(node.memory, mark)("a.py").private
    assert getattr(node.memory, mark)(note).private
    assert node.heads() == heads


@pytest.mark.parametrize("mark", ["pin", "weaken", "forget"])
def test_a_shared_mark_is_the_same_with_or_without_a_private_note(new_node, mark):
    payloads = []
    for name in ("with", "without"):
        node = new_node(name)
        node.memory.ingest([learning("shared")])
        if name == "with":
            node.memory.learn("mine", subject="a.py", private=True)
        getattr(node.memory, mark)("a.py")
        payloads.append([event.payload for event in commits_of(node)[-1].events])
    assert payloads[0] == payloads[1]


def test_forgetting_a_shared_name_hides_newer_private_notes_too(node):
    node.memory.learn("shared", subject="a.py")
    node.memory.learn("mine", subject="a.py", private=True)
    node.memory.forget("a.py")
    assert weights(node, all=True) == {}


def test_forgetting_a_private_note_spares_the_teams_note_on_that_edge(node):
    node.memory.learn("shared", subject="a.py", target="x")
    node.memory.forget(node.memory.learn("mine", subject="a.py", target="x", private=True))
    assert node.memory.context("a.py").relationships[0].evidence == ["shared"]


def test_a_purge_leaves_no_copy_of_a_marked_note(new_mesh):
    a, b = new_mesh("a", "b")
    note = a.memory.learn("the password is swordfish", subject="a.py")
    a.memory.pin(note)
    a.memory.weaken("a.py")
    exchange(a, b)
    a._log.purge(note)
    exchange(a, b)
    for node in (a, b):
        assert not node.memory.context("a.py", all=True).is_known
        assert node.verify().ok
        with node._log.reading() as db:
            assert b"swordfish" not in db.serialize()
    with pytest.raises(NotFoundError, match="purged"):
        a.memory.pin(note)


def test_a_purge_refills_the_window(node):
    node.memory.ingest([learning(f"note {n}", target="x", at=day(n)) for n in range(33)])
    (before,) = node.memory.context("a.py", at=START).relationships
    node._log.purge(before.sources[0].id)
    (after,) = node.memory.context("a.py", at=START).relationships
    assert after.evidence == [*before.evidence[1:], "note 0"]


def test_a_known_name_wins_over_an_id(node):
    node.memory.learn("note", subject="facade")
    assert node.memory.pin("facade").entities == 1


def test_a_mark_that_would_do_nothing_is_refused(node):
    node.memory.learn("note", subject="a.py")
    with pytest.raises(NotFoundError, match="nothing is known about"):
        node.memory.pin("b.py")
    with pytest.raises(NotFoundError, match="no such relationship"):
        node.memory.forget("a.py", relation="breaks")
    with pytest.raises(InputError, match="factor"):
        node.memory.weaken("a.py", factor=2)
    with pytest.raises(InputError, match="id of an occurrence"):
        node.memory.pin(node.memory.pin("a.py").ids[0])
