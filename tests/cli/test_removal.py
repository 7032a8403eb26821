"""Forgetting and purging many events at once, and what `log` and `export` say of marks."""

import pytest

from meshnode.doctor import examine
from meshnode.errors import NotFoundError
from tests.memory.samples import commit, day, weights
from tests.support.nodes import exchange


def test_a_selection_by_author_asks_and_takes_only_that_authors(new_mesh, cli):
    a, b = new_mesh("a", "b")
    a.memory.learn("ours", subject="a.py")
    b.memory.learn("theirs", subject="a.py")
    b.mail.post("news", "hello")
    exchange(a, b)

    def run(*arguments):
        return cli("--dir", str(a.path), *arguments)

    assert "theirs" in run("forget", "--author", "b", "--dry-run").output
    assert set(weights(a)) == {"ours", "theirs"}
    run("forget", "--author", "b", "--since", "1h", "--yes")
    assert set(weights(a)) == {"ours"}
    run("unforget", "--author", "b", "--yes")
    assert set(weights(a)) == {"ours", "theirs"}
    assert "(context.learning on a.py)" in run("log").output
    assert "mail.posted" in run("purge", "--author", "b", "--yes").output
    assert (set(weights(a)), a.mail.read("news")) == ({"ours"}, [])


def test_one_bad_id_stops_all(node):
    note = node.memory.learn("kept", subject="a.py")
    for remove in (node.memory.forget_all, node.purge_all):
        with pytest.raises(NotFoundError):
            remove([note, "abcdef123456"])
    assert set(weights(node)) == {"kept"}


def test_an_export_keeps_the_marks(node, new_node):
    texts = ("pinned", "weak", "gone", "back")
    pinned, weak, gone, back = (node.memory.learn(text, subject="a.py") for text in texts)
    node.memory.pin(pinned)
    node.memory.weaken(weak)
    node.memory.forget_all([gone, back])
    node.memory.unforget(back)
    fresh = new_node("fresh")
    assert fresh.memory.ingest(node.export())[:2] == (4, 0)
    assert set(weights(fresh)) == {"pinned", "weak", "back"}
    assert weights(fresh) == weights(node)
    assert weights(fresh, at=day(9000)) == {"pinned": 0.8}


def test_the_doctor_reports_a_far_future_event(node):
    node.memory.ingest(commit("a.py", at=day(27_000)))
    assert any("future" in each.summary for each in examine(node.path))
