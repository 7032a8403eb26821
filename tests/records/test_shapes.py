"""Shapes of DAG that break naive merges. `write(A)` is an event whose parent is A."""

from itertools import permutations

import pytest

from meshnode.log.events import new_event
from meshnode.records import event_kinds, projection
from meshnode.records.names import Name
from tests.records.replicas import NAME, matches_rebuild, new_replica, state_bytes, write


def merged(*events):
    """The one record that results from every order of delivery, singly or at once."""
    nodes = []
    for order in list(permutations(events))[:: max(1, len(events) ** 3 // 30)]:
        nodes += [new_replica(), new_replica()]
        nodes[-2]._log.append(order)
        for event in order:
            nodes[-1]._log.append([event])
    assert len(set(map(state_bytes, nodes))) == 1
    assert matches_rebuild(nodes[-1])
    return nodes[-1].records.get(*NAME)


def ids(*events):
    return tuple(sorted(event.id.hex() for event in events))


def skipped(node):
    with node._log.reading() as db:
        return [reason for (reason,) in db.execute("SELECT reason FROM skipped")]


A = write(x="a")
B, C = write(A, at=1, x="b"), write(A, at=2, x="c")


def test_siblings_are_both_heads_and_the_loser_stays_visible():
    record = merged(A, B, C)
    assert (record.heads, record.fields, record.conflicts) == (ids(B, C), {"x": "c"}, {"x": ["b"]})


def test_a_child_of_one_head_replaces_only_that_head():
    d = write(C, x="d")
    record = merged(A, B, C, d)
    assert (record.heads, record.conflicts) == (ids(B, d), {"x": ["b"]})


def test_two_merges_of_the_same_heads_conflict_only_with_each_other():
    d, e = write(B, C, at=5, x="d"), write(B, C, at=6, x="e")
    record = merged(A, B, C, d, e)
    assert (record.heads, record["x"], record.conflicts) == (ids(d, e), "e", {"x": ["d"]})


def test_a_head_that_two_paths_reach_is_superseded_and_its_sibling_is_not():
    n, d = write(at=1, n=1), write(at=1, d=1)
    a, c = write(n, a=1), write(n, c=1)
    b = write(c, b=1)
    s = write(a, b, s=1)
    assert merged(n, d, a, c, b, s).heads == ids(s, d)


def test_a_branch_from_below_two_heads_supersedes_neither():
    m = write(m=1)
    c1, x, s = write(m, c1=1), write(m, x=1), write(m, s=1)
    c2 = write(x, c2=1)
    assert merged(m, c1, x, c2, s).heads == ids(c1, c2, s)


def test_an_event_that_arrives_again_changes_nothing():
    node, c = new_replica(), write(B, x="c")
    node._log.append([A, B, c])
    before = state_bytes(node)
    assert node._log.append([B]) == 0
    assert state_bytes(node) == before
    assert node.records.get(*NAME).heads == ids(c)


def test_an_event_waits_for_its_parent_and_no_write_is_lost():
    node, x = new_replica(), write(A, y="x")
    node._log.append([A, write(x, z="b")])
    assert node.records.get(*NAME).fields == {"x": "a"}
    node._log.append([x])
    assert node.records.get(*NAME).fields == {"x": "a", "y": "x", "z": "b"}


def test_events_whose_common_parent_is_missing_wait_together():
    assert merged(B, C) is None


def test_a_dozen_uneven_diamonds_take_linear_work(monkeypatch):
    events = [A]
    for number in range(12):
        short, long = write(events[-1], s=number), write(events[-1], l=number)
        longer = write(long, l=number)
        events += [short, long, longer, write(short, longer, x=number)]
    node, lookups, lineage = new_replica(), [], projection.Stored.lineage
    node._log.append(events)
    monkeypatch.setattr(projection.Stored, "lineage", lambda *a: lookups.append(a) or lineage(*a))
    node._log.append([B])
    assert node.records.get(*NAME).conflicts == {"x": ["b"]}
    assert len(events) / 2 < len(lookups) <= len(events) + 2


@pytest.mark.parametrize("times", list(permutations((10, 20, 30))))
def test_a_chain_and_a_rival_have_one_winner_whatever_the_clocks(times):
    a1, b = write(at=times[0], x="a1"), write(at=times[2], x="b")
    record = merged(a1, write(a1, at=times[1], x="a2"), b)
    order = ["b", "a2"] if times[2] == 30 else ["a2", "b"]
    assert [record["x"], *record.conflicts["x"]] == order


def test_a_write_below_a_head_still_competes():
    b1 = write(A, at=9, x="b1")
    record = merged(A, b1, write(b1, y=1), C)
    assert (record["x"], record.conflicts) == ("b1", {"x": ["c"]})


def test_an_event_with_a_parent_from_another_record_is_rejected_everywhere():
    foreign = write(name=Name("notes", "other"), x="foreign")
    mixed = write(A, foreign, x="mixed")
    assert merged(A, foreign, mixed, write(mixed, x="child")).fields == {"x": "a"}
    for order in permutations((A, foreign, mixed)):
        node = new_replica()
        for event in order:
            node._log.append([event])
        assert skipped(node) == ["a parent belongs to another record than notes/one"]


@pytest.mark.parametrize(
    "payload",
    [
        b"not JSON",
        b'{"fields":[]}',
        b'{"fields":{"":{"value":1}}}',
        b'{"fields":{"x":{"count":1.5}}}',
        b'{"fields":{"x":{"count":1,"era":[]}}}',
        b'{"fields":{"x":{"text":"AQ=="}}}',
        b'{"fields":{"x":{"text":"\xc3\xa9"}}}',
        b'{"fields":{"x":{"from a later version":1}}}',
    ],
)
def test_an_invalid_payload_does_nothing_and_holds_up_no_later_event(payload):
    bad = new_event(event_kinds.EDIT, 0, payload, subject=str(NAME), parents=[A.id])
    node = new_replica()
    node._log.append([A, bad, write(bad, y=1)])
    assert node.records.get(*NAME).fields == {"x": "a", "y": 1}
    assert len(skipped(node)) == 1


@pytest.mark.parametrize(("subject", "parents"), [("notes/one", []), ("no slash", [A.id])])
def test_an_event_with_no_root_or_no_name_is_rejected(subject, parents):
    node = new_replica()
    node._log.append([new_event(event_kinds.EDIT, 0, A.payload, subject=subject, parents=parents)])
    assert (node.records.collections(), len(skipped(node))) == ({}, 1)
