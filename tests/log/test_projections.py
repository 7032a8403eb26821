import pytest

from meshnode.log import audit, projections
from meshnode.log.events import new_event
from tests.log.samples import NOTES, everything, note, payload_of, rows, texts, with_notes
from tests.support.nodes import deliver


def test_a_read_applies_each_new_event_once(node):
    log = with_notes(node)
    log.append([note("a")])
    node._log.append([note("b")])  # by a process that lacks the projection
    assert texts(log) == texts(log) == ["a", "b"]
    assert rows(node, "SELECT position FROM cursors WHERE projection = 'notes'") == [(3,)]


def test_a_new_version_is_rebuilt_and_the_old_tables_go(node):
    old = with_notes(
        node, schema=(*NOTES.schema, "CREATE TABLE notes_old (x)"), apply=lambda *_: ()
    )
    old.append([note("a")])
    assert texts(old) == texts(with_notes(node)) == []
    assert texts(with_notes(node, version=2)) == ["a"]
    assert not rows(node, "SELECT 1 FROM sqlite_master WHERE name = 'notes_old'")


def test_a_long_log_is_projected_in_steps_that_split_no_commit(node):
    for commit in range(3):
        node._log.append([note(f"{commit} {n}") for n in range(700)], whole=True)
    counts = []
    with node._log.database.writing() as db:
        for _ in range(2):
            is_done = projections.advance(db, NOTES)
            counts.append((db.execute("SELECT count(*) FROM notes_texts").fetchone()[0], is_done))
    assert counts == [(1400, False), (2100, True)]


def test_a_write_whose_projection_fails_leaves_nothing(node):
    before = everything(node)
    with pytest.raises(ZeroDivisionError):
        with_notes(node, apply=lambda *_: 1 / 0).append([note("a")])
    assert everything(node) == before


def test_an_unknown_kind_is_stored_and_relayed(new_mesh):
    a, b, c = new_mesh("a", "b", "c")
    event = new_event("from.the.future", 1, b"\xff not JSON")
    a._log.append([event])
    deliver(a, b)
    deliver(b, c)
    assert payload_of(c, event) == event.payload
    assert not rows(c, "SELECT * FROM skipped")


def test_an_invalid_payload_is_skipped_alike_everywhere_and_stalls_nothing(new_mesh):
    a, b = new_mesh("a", "b")
    kinds = ["context.learning", "team.admitted", "team.founded", "test.note"]
    a._log.append([*(new_event(kind, 1, b"[") for kind in kinds), note("after")])
    deliver(a, b)
    query = "SELECT kind FROM skipped JOIN events ON position = event ORDER BY kind"
    for node in (a, b):
        assert texts(with_notes(node)) == ["after"]
        assert [kind for (kind,) in rows(node, query)] == kinds
        assert audit.verify(with_notes(node)).ok
    assert a.verify() == b.verify()
