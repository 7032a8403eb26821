"""The search index across nodes, purges and damage."""

import random

import pytest

from meshnode import EphemeralNode
from meshnode.log.events import encode_payload, new_event
from tests.memory.samples import commit, day, failed, learning
from tests.support.nodes import exchange, exchange_all


def answers(node, query, **options):
    return [hit.to_json() for hit in node.memory.search(query, **options)]


def files_with(node, content):
    return [f.name for f in node.path.iterdir() if f.is_file() and content in f.read_bytes()]


def test_equal_logs_give_equal_results_in_any_order_of_arrival(new_mesh):
    nodes, choose = new_mesh("a", "b", "c"), random.Random(1)
    words = ["red", "green", "blue", "数据", "getUser", "->"]
    for node in nodes:
        for _ in range(3):
            batch = []
            for _ in range(40):
                text = " ".join([*choose.sample(words, 2), str(choose.randrange(100, 130))])
                file, at = f"red/{choose.randrange(10, 99)}.py", day(choose.randrange(3))
                batch += [learning(text, file, at), failed(file, at, error=text + "!")]
            node.memory.ingest(batch)
    exchange_all(nodes)
    for query in (*words, "red green blue", "py", "user 101 absent"):
        first, *others = (answers(node, query, limit=25) for node in nodes)
        assert len(first) == 25
        assert others == [first, first]
    assert len({node.verify().digest for node in nodes}) == 1


@pytest.mark.parametrize("private", [False, True])
def test_a_purge_leaves_no_word_in_any_file(new_mesh, private):
    a, b = new_mesh("a", "b")
    a.memory.learn("the kept note", subject="a.py")
    note = a.memory.learn("the word is qzxjvkwhunter", subject="wvkjxzq.py", private=private)
    exchange(a, b)
    assert [hit["id"] for hit in answers(a, "qzxjvkwhunter")] == [note]
    assert files_with(a, b"zxjvkw")
    a.purge(note)
    exchange(a, b)
    for node in (a, b):
        assert answers(node, "qzxjvkwhunter wvkjxzq") == []
        assert len(answers(node, "kept")) == 1
        assert files_with(node, b"zxjvkw") == files_with(node, b"vkjxzq") == []
        assert node.verify().ok


@pytest.mark.parametrize(
    "damage",
    [
        "INSERT INTO search_words (search_words) VALUES ('delete-all')",
        "INSERT INTO search_words (rowid, words) VALUES (999, 'stray')",
        "UPDATE search_documents SET length = 99",
        "UPDATE search_names SET name = 'b.py'",
        "DELETE FROM search_totals",
    ],
)
def test_verify_notices_damage_to_the_index(node, damage):
    node.memory.learn("lore", subject="a.py")
    assert node.verify().ok
    with node._log.database.writing() as db:
        db.execute(damage)
    assert node.verify().problems == ("the search projection differs from a rebuild",)


def test_a_peers_invalid_occurrence_is_never_found(new_mesh):
    a, b = new_mesh("a", "b")
    payloads = [
        ("context.learning", encode_payload({"text": "lore", "subject": " ", "target": "lore"})),
        ("context.learning", b"lore"),
        ("vcs.commit", encode_payload({"message": "lore", "files": [1, "lore.py", "\0"]})),
        ("agent.tool_error", encode_payload({"tool": "t", "error": "lore", "files": []})),
    ]
    a._log.append([new_event(kind, 1, payload) for kind, payload in payloads])
    a.memory.learn("valid lore", subject="a.py")
    exchange(a, b)
    assert [(hit["kind"], hit["subject"]) for hit in answers(b, "lore")] == [("note", "a.py")]


def test_a_job_gets_a_teammates_hits_and_hints_and_nothing_private(new_mesh, serve):
    a, b = new_mesh("a", "b")
    a.memory.ingest([learning("red lore"), learning("blue lore", at=day(1)), commit("lore.py")])
    for number in range(5):
        a.memory.learn(f"blue => hidden lore {number}", subject="hidden/lore.py", private=True)
    a.memory.learn("hidden", subject="lore.py", private=True)
    exchange(a, b)
    token = a.network.invite(addresses=[str(serve(a).address)], ephemeral=True)
    with EphemeralNode(token) as job:
        assert answers(job, "hidden") == answers(job, "=>") == []
        assert len(answers(job, "lore")) == 3
        for query in ("lore", "red blue"):
            assert answers(job, query) == answers(b, query) != answers(a, query)
        hint = job.memory.hint("a.py", "lore.py", "hidden/lore.py")
        assert str(hint) == str(b.memory.hint("a.py", "lore.py", "hidden/lore.py"))
        assert "red lore" in str(hint)
        assert "hidden" in str(a.memory.hint("lore.py"))
