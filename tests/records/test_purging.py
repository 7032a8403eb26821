"""A purge takes one edit's content out of a record, and nothing else."""

import base64
import random
from itertools import count

import pytest

from meshnode.log import codec, entries, history, projections
from meshnode.log.events import PURGE, new_event
from meshnode.records import Add, Increment, Splice, Text, Unset, operations, projection
from meshnode.records.tables import PROJECTION, count_staged
from tests.records.replicas import last_event, matches_rebuild, new_replica, state_bytes
from tests.support.nodes import deliver, enrol, exchange, exchange_all

LINES = [f"line {word}\n" for word in ("one", "hunter2hunter2", "three", "four", "five")]


def edit(node, private=None, **fields):
    """Returns the edit's id."""
    return node.records.put("notes", "one", fields, private=private).heads[0]


def append_lines(node, private=None):
    return [edit(node, private, t=Splice(line)) for line in LINES]


def without(*indexes):
    return "".join(line for index, line in enumerate(LINES) if index not in indexes)


def shown(*nodes):
    """Returns the record's fields, which all of the nodes must agree on."""
    first, *others = (node.records.get("notes", "one") for node in nodes)
    assert all(other == first for other in others)
    assert all(node.verify().ok for node in nodes)
    assert first is None or first.conflicts == {}
    return first and first.fields


def holds(node, text):
    """Whether the database has the text, plainly or at any alignment of base64."""
    with node._log.reading() as db:
        image = db.serialize()
    forms = [base64.b64encode(b"\0" * shift + text.encode())[4:-4] for shift in range(3)]
    return any(form in image for form in (text.encode(), *forms))


def purge_without_twin(node, event):
    """Purges as the first release does, on a node that has not got the edit's payload."""
    node._log.append([new_event(PURGE, 0, b"", subject=event)])


@pytest.mark.parametrize("index", range(5))
def test_only_the_purged_line_goes_also_for_a_node_that_joins_later(new_mesh, new_node, index):
    a, b = new_mesh("a", "b")
    ids = append_lines(a)
    exchange(a, b)
    assert holds(b, LINES[1])
    b.purge(ids[index])
    exchange(a, b)
    enrol(a, late := new_node("late"))
    assert shown(a, b, late) == {"t": without(index)}
    assert {holds(node, LINES[1]) for node in (a, b, late)} == {index != 1}
    history = late.records.history("notes", "one")
    assert [(each.id, each.purged) for each in history[::-1]] == [(i, i == ids[index]) for i in ids]
    assert late.records.get("notes", "one", heads=[ids[4]])["t"] == without(index)


def test_a_private_record_s_twin_is_private(new_mesh):
    a, b = new_mesh("a", "b")
    a.purge(append_lines(a, private=True)[1])
    assert shown(a) == {"t": without(1)}
    assert not holds(a, LINES[1])
    assert a.heads() == b.heads()


@pytest.mark.parametrize("other", [1, 2])
def test_two_nodes_purge_at_once_while_a_third_writes_inside_the_edit(new_mesh, other):
    a, b, c = nodes = new_mesh("a", "b", "c")
    ids = append_lines(a)
    exchange_all(nodes)
    a.purge(ids[1])
    b.purge(ids[other])
    edit(c, t=Splice("kept\n", len(LINES[0]) + 7, 2))
    exchange_all(nodes)
    assert shown(*nodes) == {"t": without(1, other).replace("one\n", "one\nkept\n")}


def test_what_the_edit_removed_stays_removed(node):
    edit(node, t=Text("old words stay"), gone=1)
    node.purge(edit(node, t=Text("new words stay"), gone=Unset()))
    assert shown(node) == {"t": " words stay"}


@pytest.mark.parametrize("is_concurrent", [False, True])
@pytest.mark.parametrize("removal", ["unset", "delete", "replace"])
def test_a_purge_brings_back_nothing_that_was_removed(new_mesh, removal, is_concurrent):
    a, b = new_mesh("a", "b")
    ids = append_lines(a)
    exchange(a, b)
    b.records.delete("notes", "one") if removal == "delete" else edit(b, t=Unset())
    if removal == "replace":
        edit(b, t=Text("anew"))
    before = shown(b)
    if not is_concurrent:
        exchange(a, b)
    a.purge(ids[1])
    exchange(a, b)
    assert shown(a, b) == before


def test_a_twin_that_is_purged_gets_another(node):
    ids = append_lines(node)
    node.purge(ids[1])
    (twin,) = set(node.records.get("notes", "one").heads) - {ids[4]}
    node.purge(twin)
    assert shown(node) == {"t": without(1)}


def test_a_twin_that_arrives_erased_is_made_again_until_its_own_twin_follows(new_mesh):
    a, b = new_mesh("a", "b")
    ids = append_lines(a)
    exchange(a, b)
    a.purge(ids[1])
    (twin,) = set(a.records.get("notes", "one").heads) - {ids[4]}
    (first_purge,) = a._log.heads()
    a.purge(twin)
    with a._log.reading() as db:
        position = history.places(db, [first_purge])[first_purge].position
        commits = list(map(codec.parse, history.load(db, [position], 0)))
    b._log.receive(commits)
    with b._log.reading() as db:
        assert history.unexplained_erasures(db) == []
    exchange(a, b)
    assert shown(a, b) == {"t": without(1)}


def test_nodes_that_have_the_payload_write_one_twin_for_a_purge_without(new_mesh):
    a, b, c = nodes = new_mesh("a", "b", "c")
    ids = append_lines(a)
    exchange(a, b)
    purge_without_twin(c, ids[1])
    for node in (a, b):
        deliver(c, node)
    assert shown(a, b) == {"t": without(1)}
    exchange_all(nodes)
    assert shown(*nodes) == {"t": without(1)}
    assert len(c.records.get("notes", "one").heads) == 2


@pytest.mark.parametrize("lost", [(0,), (1,), (1, 2), (1, 3), (0, 2, 4)])
def test_with_no_twin_anywhere_the_later_edits_still_show_and_can_be_edited(lost):
    writer, reader = new_replica(0), new_replica(1)
    for index, line in enumerate(LINES):
        if purged := edit(writer, t=Splice(line)) * (index in lost):
            purge_without_twin(reader, purged)
        reader._log.append([last_event(writer)])
    assert reader.records.get("notes", "one")["t"] == without(*lost)
    edit(reader, t=Splice("six"))
    assert reader.records.get("notes", "one")["t"] == without(*lost) + "six"
    assert matches_rebuild(reader)


def test_an_edit_that_waits_for_its_parent_is_erased_too():
    writer, reader = new_replica(0), new_replica(1)
    events = [edit(writer, t=Splice(line)) and last_event(writer) for line in LINES]
    reader._log.append(events[1:])
    reader._log.purge(events[1].id.hex())
    assert not holds(reader, LINES[1])
    reader._log.append(events[:1])
    assert reader.records.get("notes", "one")["t"] == without(1)


def test_a_purge_reads_the_events_of_its_own_record_only(node, monkeypatch):
    ids = append_lines(node)
    node.records.put("notes", "other", {"n": 1})
    subjects, admit = set(), projection._Batch._admit
    monkeypatch.setattr(
        projection._Batch, "_admit", lambda self, e: subjects.add(e.subject) or admit(self, e)
    )
    node.purge(ids[1])
    assert (node.records.get("notes", "one")["t"], subjects) == (without(1), {"notes/one"})


def events_of(node):
    """Returns the events that it could pass on: all but those that it has only erased."""
    with node._log.reading() as db:
        found = entries.between(db, 0, projections.progress(db)[0])
    return [
        new_event(each.kind, each.at, each.payload, subject=each.subject, parents=each.parents)
        for each in found
        if each.payload is not None
    ]


@pytest.mark.parametrize("seed", range(30))
def test_random_edits_purges_and_deliveries_lose_only_the_purged_characters(seed):
    """Every character is unique, so sets say which must show, and each past text their order."""
    rng, ticks = random.Random(seed), count()
    nodes = [new_replica(number, lambda: next(ticks)) for number in range(3)]
    letters = (chr(rng.choice([0x4E00, 0x20000]) + number) for number in count())
    events, inserted, deleted, purged, texts = {}, {}, set(), set(), []

    def text_of(node):
        record = node.records.get("notes", "one")
        return record.fields.get("t", "") if record else ""

    def hand_over(node, share):
        chosen = rng.sample(list(events.values()), round(share * len(events)))
        while chosen:
            node._log.append([chosen.pop() for _ in range(min(len(chosen), rng.randint(1, 4)))])

    for _ in range(30):
        node, choice = rng.choice(nodes), rng.random()
        held = [each.id for each in events_of(node) if each.id in inserted]
        if choice < 0.5:
            text, new = text_of(node), "".join(next(letters) for _ in range(rng.randint(0, 3)))
            start = rng.randint(0, len(text))
            end = min(start + rng.choice([0, 0, 1, 3]), len(text))
            others = {"n": Increment(), "s": Add(new), "x": rng.choice([new, Unset()])}
            edit(node, t=Splice(new, start, end - start), **others)
            inserted[last_event(node).id] = new
            deleted |= {*text[start:end]}
        elif choice < 0.65 and held:
            purged.add(target := rng.choice(held))
            node._log.purge(target.hex())
        else:
            hand_over(node, rng.random())
        events |= {each.id: each for each in events_of(node)}
        with node._log.reading(PROJECTION) as db:
            twins = {operations.of_entry(each.payload).twin_of for each in events_of(node)}
            if entries.purged_among(db, [*inserted]) <= twins and not count_staged(db):
                texts.append(text_of(node))  # no edit of it shows out of place
        assert matches_rebuild(node)

    for node in (*nodes, late := new_replica(3)):
        hand_over(node, 1)
        # A purge that overtakes its twin has the node write one.
        events |= {each.id: each for each in events_of(node)}
    for node in (*nodes, late):
        hand_over(node, 1)
        assert matches_rebuild(node)
        assert state_bytes(node) == state_bytes(nodes[0])
    final = text_of(late)
    kept = {letter for event in inserted.keys() - purged for letter in inserted[event]}
    assert sorted(final) == sorted(kept - deleted)
    for text in texts:
        assert [c for c in text if c in final] == [c for c in final if c in text]
    assert late.records.get("notes", "one").fields.get("n", 0) == len(inserted) - len(purged)
