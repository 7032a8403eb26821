from itertools import islice

from meshnode import Node
from meshnode.log import cursors
from meshnode.log.cursors import Cursor
from meshnode.log.schema import get_fact, last_event


def test_a_waiter_looks_only_at_the_start_and_the_end_while_nothing_changes(node):
    assert list(node._log.changes(0.1)) == [True, False]


def test_a_waiter_hears_of_a_write_by_its_own_connection_or_another(node):
    with Node.open(node.path) as other:
        changes = node._log.changes(60)
        assert next(changes)
        for writer in (node, other):
            writer.records.put("notes", "key", {"by": id(writer)})
            assert next(changes)


def test_a_waiter_on_time_looks_again_though_nothing_changes(node):
    assert list(islice(node._log.changes(60, every=0.001), 3)) == [True] * 3


def test_cursors_are_kept_by_name_as_the_release_kept_them_and_never_pass_the_end(node):
    with node._log.database.writing() as db:
        cursors.move(db, "reader a", Cursor(1))
        cursors.move(db, "reader b", Cursor(10**6, 7))
        assert (get_fact(db, "reader a"), get_fact(db, "reader b")) == (b"1", b"1000000 7")
        assert cursors.get(db, "reader b") == Cursor(last_event(db), 7)
        cursors.remove(db, "reader a")
        assert (cursors.names(db, "reader "), cursors.get(db, "reader a")) == (["b"], None)
