"""Episodes, and the entities in them."""

import pytest

from meshnode import NotFoundError, StorageError
from meshnode.conversations.ingestion import parse_entities
from meshnode.conversations.retrieval import Knowledge
from tests.support.nodes import exchange_all
from tests.support.services import error
from tests.support.tooling import equip, settle


def episode_id(chat, alternative):
    return chat.episode_ids().get(alternative.id)


def test_a_turn_shows_at_once_and_its_episode_follows_also_after_a_failure(node, chat, monkeypatch):
    def full(*arguments):
        raise StorageError("the disk is full")

    said = chat.say("Hello there")
    with monkeypatch.context() as patched:
        patched.setattr(Knowledge, "add", full)
        with pytest.raises(StorageError):
            settle(node)
    assert (chat.tree().path, episode_id(chat, said)) == ([said], None)
    settle(node)
    assert node.event(episode_id(chat, said)).data["text"] == "Hello there"
    assert node.verify().ok


def test_known_files_and_entities_are_found_with_no_model(node, mine, chat):
    for file in ("src/auth.py", "src/util.py", "tests/util.py"):
        node.memory.learn("Mind it", subject=file)
    node.memory.decide("We use them", subject="refresh tokens")
    chat.say("Do Refresh Tokens break auth.py:12, util.py or unknown.py?")
    settle(node)
    assert sorted(each.name for each in mine.entities()) == ["refresh tokens", "src/auth.py"]


def test_a_model_finds_more_and_deduplication_keeps_each_source(
    node, clock, mine, chat, model, llm
):
    answers = iter(
        [
            'Sure: [{"name": "PostgreSQL", "kind": "Product"}, {"name": "Oracle"}] Anything else?',
            '["Postgres"]',
            "- the Postgres",
        ]
    )
    llm.reply = lambda asked: next(answers)
    llm.script(error(503))
    chat.update(extraction_tool=next(iter(model.draft.uses)))
    for text in ("We run PostgreSQL", "Is Postgres fast?", "The postgres is down"):
        chat.say(text)
        settle(node)
        settle(node, clock=clock, seconds=1)
    assert sorted(each.mentions for each in mine.entities()) == [1, 2]
    merged = mine.define("Our database", summary="Version 15", aliases=["postgresql", "Postgres"])
    assert (merged["name"], merged["mentions"], len(mine.entities())) == ("Our database", 4, 1)
    assert {each["foundBy"] for each in merged["sources"]} == {"model", "episodes", "user"}
    assert mine.entity("PostgreSQL") == merged
    assert "Version 15" in mine.create("New").working_memory(draft="Tune postgres").system
    with pytest.raises(NotFoundError):
        mine.as_user("bob").entity("Postgres")


@pytest.mark.parametrize("answer", ["", "[", "[[[1]], null, {}]", '[{"name": 1, "aliases": 2}]'])
def test_an_answer_that_names_nothing_gives_no_entity(answer):
    assert parse_entities(answer, "Some text [") == []


def test_an_entity_is_enriched_once_it_is_mentioned_five_times(node, mine, chat):
    node.memory.learn("Mind it", subject="src/auth.py")
    for number in range(5):
        assert number == 0 or mine.entity("src/auth.py")["enrichment"] is None
        chat.say(f"src/auth.py has flaw {number}.")
        settle(node)
    enrichment = mine.entity("src/auth.py")["enrichment"]
    assert (enrichment["method"], enrichment["mentions"]) == ("extractive", 5)
    assert "About src/auth.py" in mine.create("New").working_memory(draft="src/auth.py?").system


def test_nothing_private_informs_a_shared_conversation(node, mine, chat):
    chat.say("My salary talk is on Friday")
    settle(node)
    other = mine.create("Other")
    assert "Friday" in other.working_memory(draft="When is the salary talk?").system
    other.share()
    assert other.working_memory(draft="When is the salary talk?").system == ""
    assert node.memory.search("salary") == []


def test_a_shared_conversation_teaches_the_team(new_mesh):
    a, b = nodes = [equip(each) for each in new_mesh("a", "b")]
    a.memory.learn("Mind it", subject="src/auth.py")
    chat = a.conversations.create("Shared")
    for number in range(6):
        chat.say("src/auth.py drops expired sessions." if number == 0 else "Yes.")
    chat.compress()
    settle(a)
    exchange_all(nodes)
    assert "expired" not in str(b.memory.context("src/auth.py"))
    chat.share()
    settle(*nodes)
    assert "drops expired sessions" in str(b.memory.context("src/auth.py"))
    assert {each.source for each in b.conversations.recall("session")} == {"turn", "summary"}
    assert a.verify().digest == b.verify().digest


def test_a_file_with_no_extension_is_an_entity_like_any_other(mine):
    assert mine.define("Makefile", kind="file", summary="It builds")["summary"] == "It builds"


def test_an_extraction_tool_that_takes_no_prompt_costs_no_episode(node, mine, chat, model):
    (tool,) = model.draft.uses
    node.tools.tools.update(tool, {"inputSchema": {"required": ["messages"]}})
    chat.update(extraction_tool=tool)
    chat.say("Entanglement")
    settle(node)
    assert [each.text for each in mine.recall("entanglement")] == ["Entanglement"]
