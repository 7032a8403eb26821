"""Search by meaning, with the real model. The first run downloads it."""

import json
import shutil
import sys

import pytest

from meshnode import MeshnodeError
from meshnode.search import embeddings, vectors
from tests.memory.samples import day, learning
from tests.semantic import labelled
from tests.support.nodes import exchange

pytestmark = pytest.mark.semantic

NOTE = "The automobile has a flat tyre"
QUESTION = "punctured car wheel"


def found(node, query=QUESTION):
    return [hit.text for hit in node.memory.search(query)]


def cached(node):
    with node._log.database.reading() as db:
        return [vector for (vector,) in db.execute("SELECT vector FROM search_vectors")]


def test_meaning_finds_paraphrases_and_loses_nothing_that_words_find(node):
    labelled.teach(node)
    before = [labelled.ranks(node, paraphrased=each) for each in (False, True)]
    node.memory.enable_semantic()
    after = [labelled.ranks(node, paraphrased=each) for each in (False, True)]
    assert labelled.within(after[0], 1) >= labelled.within(before[0], 1)
    assert labelled.within(after[1], 3) >= labelled.within(before[1], 3) + 10
    assert found(node, "banana smoothie recipe") == []


def test_the_command_turns_it_on_and_off(node, cli):
    node.memory.learn(NOTE, subject="a.py")
    search = ("--dir", node.path, "search")
    assert cli(*search, QUESTION).stdout == ""
    assert json.loads(cli(*search, "--semantic", "on", "--json").stdout) == {"semantic": True}
    assert NOTE in cli(*search, QUESTION).stdout
    assert cli(*search, "--semantic", "off", QUESTION).stdout == ""
    assert cached(node) == []


def test_new_texts_are_embedded_once_by_searches_a_step_at_a_time(node, monkeypatch):
    monkeypatch.setattr(vectors, "STEP_TEXTS", 2)
    node.memory.enable_semantic()
    texts = [NOTE, "one", "two", "two"]
    node.memory.ingest([learning(text, at=day(index)) for index, text in enumerate(texts)])
    assert cached(node) == []
    assert (found(node), len(cached(node))) == ([], 2)
    assert (found(node), len(cached(node))) == ([NOTE], 3)


def test_forgotten_texts_are_not_found_by_meaning(node):
    note = node.memory.learn(NOTE, subject="a.py")
    node.memory.enable_semantic()
    assert found(node) == [NOTE]
    node.memory.forget(note)
    assert found(node) == []


def test_a_teammates_purge_erases_the_vector_from_every_file(new_mesh):
    a, b = new_mesh("a", "b")
    note = a.memory.learn(NOTE, subject="a.py")
    exchange(a, b)
    b.memory.enable_semantic()
    (vector,) = cached(b)

    def is_on_disk():
        return any(vector in file.read_bytes() for file in b.path.iterdir() if file.is_file())

    assert is_on_disk()
    assert b.verify().digest == a.verify().digest
    a.purge(note)
    exchange(a, b)
    assert not is_on_disk()
    assert found(b) == []


def test_a_text_that_is_purged_while_it_is_embedded_leaves_no_vector(node, monkeypatch):
    node.memory.enable_semantic()
    note = node.memory.learn(NOTE, subject="a.py")
    embed = embeddings.Embedder.embed

    def embed_and_purge(model, text):
        node.purge(note)
        return embed(model, text)

    monkeypatch.setattr(embeddings.Embedder, "embed", embed_and_purge)
    assert (found(node), cached(node)) == ([], [])


def test_a_copy_of_the_model_needs_no_hub_and_its_loss_is_explained(node, tmp_path, monkeypatch):
    copy = shutil.copytree(embeddings.download(), tmp_path / "model")
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(MeshnodeError, match="`semantic` extra"):
        node.memory.enable_semantic()
    node.memory.learn(NOTE, subject="a.py")
    node.memory.enable_semantic(copy)
    assert found(node) == [NOTE]
    embeddings.load.cache_clear()
    (copy / "tokenizer.json").write_text("damaged")
    with pytest.raises(MeshnodeError, match=r"cannot be loaded.*--semantic off"):
        found(node)
    node.memory.disable_semantic()
    assert found(node, "tyre") == [NOTE]
