"""Edits from a kept draft give the updates that a freshly loaded document would."""

import json
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from meshnode.records import Splice, Text, text_drafts, yrs_updates
from meshnode.records.names import Name
from meshnode.records.yrs_text import Prose
from tests.support.nodes import exchange


def random_replacements(chance, content):
    cuts = sorted(chance.sample(range(len(content) + 2), 2 * min(3, len(content) // 2 + 1)))
    return [
        (start, min(end - 1, start + 6), "".join(chance.choices("ab é😀", k=chance.randrange(5))))
        for start, end in zip(cuts[::2], cuts[1::2], strict=True)
    ]


def meaning(update):
    found = yrs_updates.outline(update)
    deleted = {
        (writer, clock)
        for writer, ranges in found.deletions.items()
        for start, length in ranges
        for clock in range(start, start + length)
    }
    return found.writer, found.insertions, yrs_updates.inserted(update), deleted


@pytest.mark.parametrize("seed", range(5))
def test_a_drafts_updates_are_those_of_a_fresh_document(seed):
    chance, content, document = random.Random(seed), "", ""
    for _ in range(2 * text_drafts.MAX_EDITS + 5):
        writer, replacements = chance.randbytes(8), random_replacements(chance, content)
        fresh = Prose(document, writer)
        update = text_drafts.edit(content, document, writer, replacements)
        assert meaning(update) == meaning(fresh.edit(replacements))
        content, document = text_drafts.latest.outcome
        assert content == str(fresh) == str(Prose(document))
        assert document.count(" ") < text_drafts.MAX_EDITS


def test_edits_in_a_row_load_no_document_on_any_thread(node, monkeypatch):
    node.records.put("notes", "one", {"t": Text("a")})
    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as thread:
        patch.delattr(Prose, "__init__")
        thread.submit(node.records.put, "notes", "one", {"t": Splice("b")}).result()
        assert node.records.put("notes", "one", {"t": Splice("c")})["t"] == "abc"
    assert node.verify().ok


def test_an_edit_that_is_undone_or_a_peers_leaves_no_stale_draft(new_mesh):
    a, b = new_mesh("a", "b")

    def undone():
        with a.records.transaction():
            a.records.put("notes", "one", {"t": Splice(" lost")})
            raise KeyError

    a.records.put("notes", "one", {"t": Text("one")})
    with pytest.raises(KeyError):
        undone()
    a.records.put("notes", "one", {"t": Splice(" two")})
    exchange(a, b)
    b.records.put("notes", "one", {"t": Splice("zero ", 0)})
    a.records.put("notes", "one", {"t": Splice(" three")})
    exchange(a, b)
    a.records.put("notes", "one", {"t": Splice(" four")})
    exchange(a, b)
    for node in (a, b):
        assert node.records.get("notes", "one")["t"] == "zero one two three four"
        assert node.verify().ok


def test_a_guest_gets_the_document_as_one_update(node):
    for word in ("one", " two", " three"):
        node.records.put("notes", "one", {"t": Splice(word)})
    replica = node.records._store.replica(Name("notes", "one"), None)
    ((*_, (content, document)),) = json.loads(replica.snapshot(for_guest=True))[-1]
    (text := Prose()).apply(document)
    assert content == str(text) == "one two three"
