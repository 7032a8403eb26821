import math
from datetime import date

import pytest

from meshnode import InputError, NotFoundError
from meshnode.records import Add, Discard, Increment, Splice, Text, Unset
from tests.support.nodes import Clock, commits_of, deliver, enrol, exchange


@pytest.fixture
def apart(new_mesh):
    """Starts from a shared record, edits it on both sides, and returns it once they have met."""

    def run(start, on_a, on_b):
        a, b = new_mesh("a", "b")
        if start is not None:
            a.records.put("notes", "one", start)
            exchange(a, b)
        for node, edits in ((a, on_a), (b, on_b)):
            for edit in edits if isinstance(edits, list) else [edits]:
                node.records.put("notes", "one", edit) if edit else node.records.delete(
                    "notes", "one"
                )
        exchange(a, b)
        assert a.records.get("notes", "one") == b.records.get("notes", "one")
        assert a.verify().digest == b.verify().digest
        return a.records.get("notes", "one")

    return run


def test_nodes_that_create_one_key_while_apart_merge(apart):
    record = apart(None, {"x": 1, "n": Increment(2)}, {"y": 2, "n": Increment(2)})
    assert (record.fields, record.conflicts) == ({"n": 4, "x": 1, "y": 2}, {})


def test_equal_edits_at_one_instant_by_two_nodes_stay_two(new_mesh):
    now = Clock().now
    a, b = new_mesh("a", "b", clock=lambda: now)
    for node in (a, b):
        node.records.put("notes", "one", {"n": Increment()})
    exchange(a, b)
    assert a.records.get("notes", "one")["n"] == 2


def test_a_conflict_lasts_until_that_field_is_written_again(apart, new_node):
    assert apart({"x": 0}, {"x": "a"}, {"x": "b"}).conflicts == {"x": ["a"]}
    records = new_node("a").records
    assert records.put("notes", "one", {"y": 1}).conflicts == {"x": ["a"]}
    assert records.put("notes", "one", {"x": "b"}).conflicts == {}


def test_equal_concurrent_values_are_no_conflict(apart):
    assert apart(None, {"x": [1], "y": 1}, {"x": [1], "y": True}).conflicts == {"y": [1]}


def test_a_write_beats_what_it_saw_even_on_a_slow_clock(node, clock):
    node.records.put("notes", "one", {"x": "first"})
    clock.now -= 10**12
    assert node.records.put("notes", "one", {"x": "second"}).fields == {"x": "second"}


def test_an_addition_wins_over_a_concurrent_discard(apart):
    record = apart({"s": Add(1, 2, 10)}, {"s": Add(1, "x")}, {"s": Discard(1, 2)})
    assert (record["s"], record.backends) == ([1, 10, "x"], {"s": "set"})


def test_edits_of_one_paragraph_merge_word_by_word(apart):
    start = {"t": Text("Größe: 日本語 😀 ship on Friday")}
    on_a = {"t": "Größe: 日本の語 😀 ship on Monday"}
    on_b = [{"t": Text("Größe: 日本語 😀 never ship on Friday")}, {"t": Splice("!", 5, 1)}]
    assert apart(start, on_a, on_b)["t"] == "Größe! 日本の語 😀 never ship on Monday"


def test_a_long_text_merges_line_by_line(apart):
    lines = [f"line {number} has a few words\n" for number in range(2000)]
    edited = ["first\n", *lines[1:-1], "last\n"]
    start, on_b = {"t": Text("".join(lines))}, {"t": Splice("middle ", len("".join(lines[:900])))}
    merged = apart(start, {"t": "".join(edited)}, on_b)["t"]
    assert merged == "".join([*edited[:900], "middle ", *edited[900:]])


def test_different_back_ends_for_one_field_converge_as_a_conflict(apart):
    record = apart(None, {"x": Increment(3)}, {"x": Text("three")})
    assert (record["x"], record.backends, record.conflicts) == ("three", {"x": "text"}, {"x": [3]})


def test_a_concurrent_edit_brings_a_deleted_record_back_whole(apart):
    start = {"x": 1, "n": Increment(5)}
    assert apart(start, {"n": Increment()}, None).fields == {"n": 6, "x": 1}


def test_two_concurrent_deletes_delete(apart):
    assert apart({"x": 1}, None, None) is None


def test_a_record_written_after_its_deletion_starts_afresh(apart):
    start = {"x": 1, "n": Increment(5), "t": Text("old")}
    again = [None, {"n": Increment(), "t": Splice("new")}]
    assert apart(start, again, [None, {"n": Increment()}]).fields == {"n": 2, "t": "new"}


def test_a_concurrent_write_wins_over_an_unset(apart):
    assert apart({"x": 1, "y": 1}, {"x": 2}, {"x": Unset(), "y": Unset()}).fields == {"x": 2}


def test_a_record_can_be_read_and_edited_as_of_earlier_heads(node):
    first = node.records.put("notes", "one", {"t": Text("ship it"), "n": Increment()})
    node.records.put("notes", "one", {"t": "ship it today", "n": Increment()})
    assert node.records.get("notes", "one", heads=first.heads) == first
    assert node.records.get("notes", "one", heads=first.heads[0][:8]) == first
    stale = node.records.put("notes", "one", {"t": "do ship it"}, base=first.heads)
    assert stale.fields == {"n": 2, "t": "do ship it today"}
    node.records.put("notes", "two", {})
    with pytest.raises(NotFoundError, match="not events of notes/two"):
        node.records.get("notes", "two", heads=first.heads)


def test_a_transaction_is_one_commit_and_reads_its_own_writes(new_mesh):
    a, b = new_mesh("a", "b")
    commits = len(commits_of(a))
    with a.records.transaction() as records:
        for number in range(300):
            records.put("notes", f"{number:03}", {"x": number})
        records.put("notes", "private", {}, private=True)
        records.delete("notes", "000")
        assert len(records.list("notes")) == 300
    assert len(commits_of(a)) == commits + 1
    deliver(a, b)
    assert b.records.collections() == {"notes": 299}
    assert a.verify().ok


def test_an_exception_undoes_a_transaction_or_just_the_inner_one(node):
    def attempt(key):
        with node.records.transaction():
            node.records.put("notes", key, {})
            raise KeyError

    with node.records.transaction():
        node.records.put("notes", "kept", {})
        with pytest.raises(KeyError):
            attempt("inner")
    with pytest.raises(KeyError):
        attempt("outer")
    assert [record.key for record in node.records.list("notes")] == ["kept"]
    assert node.verify().ok


def test_a_transaction_too_large_to_replicate_is_refused_whole(node):
    def attempt():
        with node.records.transaction():
            for key in "abcde":
                node.records.put("notes", key, {"x": key * 1_000_000})

    with pytest.raises(InputError, match="one transaction holds at most"):
        attempt()
    assert node.records.collections() == {}


def test_a_private_record_stays_here_and_hides_the_teams(new_mesh):
    a, b = new_mesh("a", "b")
    heads = a.heads()
    a.records.put("notes", "one", {"x": "mine"}, private=True)
    assert a.records.put("notes", "one", {"y": "still mine"}).private
    assert a.heads() == heads
    b.records.put("notes", "one", {"x": "ours"})
    exchange(a, b)
    assert [each["x"] for node in (a, b) for each in node.records.list("notes")] == ["mine", "ours"]
    assert a.records.get("notes", "one", private=False)["x"] == "ours"
    assert a.verify().digest == b.verify().digest
    a.records.delete("notes", "one")
    assert a.records.get("notes", "one")["x"] == "ours"


def test_a_joiners_records_merge_with_the_meshs(node, new_node):
    joiner = new_node("joiner")
    for each in (node, joiner, joiner):
        each.records.put("notes", "one", {"n": Increment()})
    enrol(node, joiner)
    assert node.records.get("notes", "one")["n"] == 3


def test_a_purge_takes_one_edit_back_and_keeps_the_others(new_mesh):
    a, b = new_mesh("a", "b")
    a.records.put("notes", "one", {"x": "old", "t": Text("keep")})
    (pasted,) = a.records.put("notes", "one", {"x": "secret", "t": Splice(" secret")}).heads
    a.records.put("notes", "one", {"x": "new", "t": Splice("do ", 0)})
    exchange(a, b)
    a._log.purge(pasted)
    exchange(a, b)
    record = b.records.get("notes", "one")
    assert (record.fields, record.conflicts) == ({"t": "do keep", "x": "new"}, {})
    assert [each.purged for each in b.records.history("notes", "one")] == [False, True, False]
    assert b.records.put("notes", "one", {"t": Splice(" it")})["t"] == "do keep it"


def test_both_spellings_of_an_accent_name_one_record(node):
    node.records.put("notes", "cafe\u0301/1", {"cre\u0300me": 1})
    assert node.records.get("notes", "caf\u00e9/1").fields == {"cr\u00e8me": 1}


def nested(depth):
    return [nested(depth - 1)] if depth else 0


def test_the_deepest_value_allowed_replicates(apart):
    assert apart(None, {"s": Add(nested(28))}, {"x": nested(28)})["s"] == [nested(28)]


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"n": 5}, "it is a counter, not a value; increment it, or unset it first"),
        ({"x": Increment()}, "it is a value, not a counter"),
        ({"t": Add(1)}, "it is a text, not a set"),
        ({"n": Increment(0.5)}, "a whole number"),
        ({"n": Increment(2**63)}, "64 bits"),
        ({"t": Splice("x", 3, 2)}, "outside the text, which has 4 characters"),
        ({"t": Text(b"bytes")}, "expected text"),
        ({"y": date.min}, "field 'y': a date is not a JSON value"),
        ({"y": {1, 2}}, "a set is not a JSON value"),
        ({"y": [math.nan]}, "nan is not a JSON number"),
        ({"y": {1: 2}}, "keys of a JSON object are text"),
        ({"y": "\ud800"}, "not valid Unicode"),
        ({"y": nested(29)}, "nested more than 28 levels"),
        ({"y": "y" * 2_000_000}, "past the limit"),
        ({"y": "y" * 600_000}, "would take 1,200,0.. bytes"),
        ({"": 1}, "not a field's name"),
        ({7: 1}, "not a field's name"),
        ([("y", 1)], "expected a mapping"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_bad_edit_is_refused_with_its_reason(node, fields, reason):
    before = node.records.put(
        "notes", "one", {"x": "x" * 600_000, "n": Increment(), "t": Text("text")}
    )
    with pytest.raises(InputError, match=reason):
        node.records.put("notes", "one", fields)
    assert node.records.get("notes", "one") == before


@pytest.mark.parametrize(
    ("collection", "key"),
    [("", "k"), ("a/b", "k"), ("@c", "k"), (None, "k"), ("meshnode.settings", "k")]
    + [("c", key) for key in ("", " k", "k\n", "é" * 257, "\ud800", 7)],
    ids=ascii,
)
def test_a_bad_name_is_refused(node, collection, key):
    with pytest.raises(InputError, match=r"collection|key"):
        node.records.put(collection, key, {"x": 1})
