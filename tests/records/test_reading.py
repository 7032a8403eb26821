from datetime import datetime

import pytest

from meshnode import InputError, Node
from meshnode.records import Add, Revision
from meshnode.records.history_graph import draw
from tests.support.nodes import deliver, enrol, exchange

TASKS = {
    "a/1": {"size": 3, "owner": "ops", "tags": Add("red", 1)},
    "a/2": {"size": 10, "owner": "dev'; --"},
    "b/1": {"size": "large", "owner": "ops", "done": True},
    "b/2": {"size": 3.0, "done": 1},
    "c%": {},
}


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ({}, "a/1 a/2 b/1 b/2 c%"),
        ({"where": {"owner": "ops", "size": 3}}, "a/1"),
        ({"where": {"done": True}}, "b/1"),
        ({"where": {"owner": None}}, "b/2 c%"),
        ({"where": [("owner", "!=", "ops")]}, "a/2 b/2 c%"),
        ({"where": [("size", ">=", 3), ("size", "<", 10)]}, "a/1 b/2"),
        ({"where": [("tags", "contains", "red")]}, "a/1"),
        ({"where": [("owner", "contains", "'; --")]}, "a/2"),
        ({"prefix": "b/"}, "b/1 b/2"),
        ({"prefix": "%"}, ""),
        ({"after": "a/2", "limit": 2}, "b/1 b/2"),
        ({"after": "b/1", "descending": True}, "a/2 a/1"),
        ({"order_by": "size"}, "a/1 b/2 a/2 b/1 c%"),
        ({"order_by": "size", "descending": True}, "b/1 a/2 b/2 a/1 c%"),
        ({"order_by": "size", "offset": 1, "limit": 2}, "b/2 a/2"),
        ({"limit": 0}, ""),
    ],
    ids=str,
)
def test_a_query_filters_orders_and_pages(node, options, keys):
    with node.records.transaction() as records:
        for key, fields in (TASKS | {"gone": {}}).items():
            records.put("tasks", key, fields)
        records.delete("tasks", "gone")
        records.put("tasks2", "elsewhere", {})
    assert [record.key for record in node.records.list("tasks", **options)] == keys.split()


@pytest.mark.parametrize(
    "options",
    [{"where": "x=1"}, {"where": [("x", "~", 1)]}, {"limit": -1}, {"order_by": "x", "after": "a"}],
    ids=str,
)
def test_a_bad_query_is_refused(node, options):
    with pytest.raises(InputError):
        node.records.list("tasks", **options)


def test_watch_yields_changes_from_other_connections_and_from_peers(new_mesh):
    a, b = new_mesh("a", "b")
    a.records.put("notes", "before", {})
    changes, one = a.records.watch("notes", timeout=0), a.records.watch("notes", "far", timeout=0)
    with Node.open(a.path) as other:
        other.records.put("notes", "near", {"x": 1})
        other.records.put("elsewhere", "near", {})
    assert next(changes).fields == {"x": 1}
    b.records.put("notes", "far", {})
    deliver(b, a)
    a.records.delete("notes", "near")
    assert [(each.key, each.deleted) for each in changes] == [("far", False), ("near", True)]
    assert [each.key for each in one] == ["far"]


def test_history_has_authors_and_is_the_same_on_every_node(new_mesh):
    a, b = new_mesh("a", "b")
    for node in (a, b):
        node.records.put("notes", "one", {"x": node.name})
    exchange(a, b)
    a.records.delete("notes", "one")
    exchange(a, b)
    last, second, first = history = b.records.history("notes", "one")
    assert history == a.records.history("notes", "one")
    assert [each.author for each in history] == ["a", "b", "a"]
    assert (last.deleted, set(last.parents), first.parents) == (True, {first.id, second.id}, ())
    assert second.operations == {"x": {"value": "b"}}
    assert b.records.history("notes", "one", limit=1) == [last]


@pytest.mark.parametrize(
    ("parents", "picture"),
    [
        ({"d": "bc", "c": "a", "b": "a", "a": ""}, ["* d", "|\\", "| * c", "* | b", "|/", "* a"]),
        ({"c": "", "b": "a", "a": ""}, ["* c", "* b", "* a"]),
        (
            {"e": "a", "d": "b", "c": "a", "b": "a", "a": ""},
            ["* e", "| * d", "| | * c", "| |/", "|/|", "| * b", "|/", "* a"],
        ),
    ],
)
def test_history_is_drawn_as_a_graph(parents, picture):
    about = ("a", datetime.min, {}, False, False)
    history = [Revision(id_, tuple(each), *about) for id_, each in parents.items()]
    assert [f"{line} {each.id}" if each else line for line, each in draw(history)] == picture


def test_a_mesh_wide_setting_reaches_every_node_and_a_joiners_stays_behind(node, new_node):
    joiner = new_node("joiner")
    node.settings.set("confidence.context.learning", 0.6)
    joiner.settings.set("confidence.context.learning", 0.1)
    joiner.memory.learn("a note", subject="a.py")
    enrol(node, joiner)
    for each in (node, joiner):
        assert each.memory.context("a.py").relationships[0].weight == 0.6
    joiner.settings.set("confidence.context.learning", None)
    assert joiner.settings.values()["confidence.context.learning"] == 0.8
