"""What must not cross: to a teammate, to another branch, or from a peer's damaged data."""

from meshnode.conversations.episodes import Episode, Mention
from meshnode.conversations.store import ChatStore
from tests.support.nodes import exchange_all
from tests.support.tooling import settle


def events_with(node, text):
    return [each.id for each in node.recent() if text in str(each.data)]


def test_a_shared_summary_does_not_reach_another_branch_through_the_team_s_memory(node, mine, chat):
    node.memory.learn("Mind it", subject="src/auth.py")
    chat.share()
    first = chat.say("src/auth.py drops expired sessions.")
    for _ in range(5):
        chat.say("Yes.")
    chat.compress()
    settle(node)
    question = "What does src/auth.py do to sessions?"
    chat.edit(first.turn, question)
    assert "Mind it" in chat.working_memory().system
    assert "expired" not in chat.working_memory().system
    assert 'learned: "In conversation' in mine.create("Next").working_memory(draft=question).system


def test_a_teammate_s_model_gets_nothing_of_other_private_conversations(node, llm, mine, model):
    process = mine.as_user("bob").connect("large", url=llm.url, shared=True)
    mine.define("Orion")
    mine.create("Secret").say("Orion is to be sold.")
    settle(node)
    chat = mine.create("Other", process=process.id)
    for _ in range(4):
        chat.say("What of Orion?")
    chat.wait(chat.reply().id)
    settle(node)
    assert [each.system for each in llm.asked if each.model == "large"] == [""]
    assert mine.entity("Orion")["enrichment"]["method"] == "model"
    assert "sold" in chat.working_memory(process=model.id).system


def test_a_teammate_s_process_cannot_take_an_id_for_its_name(mine, chat, model, llm):
    mine.as_user("bob").connect("large", url=llm.url, name=model.id, shared=True)
    chat.say("Hello")
    assert chat.regenerate(chat.reply().id).process_id == model.id


def test_last_is_not_a_conversation_that_a_teammate_has_just_used(node, mine, chat, cli):
    (theirs := mine.as_user("bob").create("Everyone's")).share()
    theirs.say("News")
    cli("--dir", node.path, "chat", "say", "last", "For my eyes", "--no-reply")
    assert [each.text for each in chat.tree().path] == ["For my eyes"]


def test_a_title_has_no_start_of_a_secret_and_a_dash_is_a_turn(node, mine, cli):
    cli("--dir", node.path, "chat", input=f"Use https://me:hunter2{'x' * 60}@example.org\n-\nEnd")
    assert "hunter2" not in mine.last().header.title
    assert [each.text for each in mine.last().tree().path[1:]] == ["-", "End"]


def test_purging_a_title_keeps_the_conversation(node, mine):
    (chat := mine.create("swordfish")).say("Hello")
    node.purge(*events_with(node, "swordfish"))
    assert (chat.header.title, chat.tree().path[0].text) == ("", "Hello")


def test_a_reply_s_run_ends_though_its_conversation_is_purged(node, chat, model):
    chat.say("Hello")
    reply = chat.reply()
    node.purge(
        *(id for id in events_with(node, "'owner'") if id in events_with(node, "created_at"))
    )
    settle(node)
    assert node.conversations.list() == []
    assert node.tools.runs.get(reply.run_id)["status"] == "completed"


def test_a_turn_is_not_added_after_a_peer_s_orphan(node, chat):
    chat.share()
    chat.say("Sound")
    key = ChatStore(node._reserved, chat.header)._key(chat.say("Orphan").id)
    node._reserved.put("meshnode.turns", key, {"parent": "1-000000000000"})
    chat.say("Next")
    assert [each.text for each in chat.tree().path] == ["Sound", "Next"]


def test_a_peer_s_odd_entity_stops_neither_a_prompt_nor_a_summary(node, chat):
    chat.share()
    mention = Mention("x" * 5000, "file", "model", ["gadget"])
    chat._desk.knowledge(chat.header).add(Episode("turn", "odd", "", "", [mention]))
    for _ in range(6):
        chat.say("The gadget")
    chat.compress()
    settle(node)
    assert len(chat.working_memory().summaries) == 1


def test_with_no_daemon_a_summary_does_not_wait_for_another_node(new_mesh, llm):
    a, b = nodes = new_mesh("a", "b")
    process = a.conversations.connect("small", url=llm.url, shared=True)
    exchange_all(nodes)
    chat = b.conversations.create("Offline", process=process.id)
    for _ in range(6):
        chat.say("On the train.")
    chat.compress()
    b.conversations.catch_up()
    assert ([each.method for each in chat.summaries()], b.tools.runs.list()) == (["extractive"], [])


def test_a_conversation_goes_on_once_its_turns_episodes_and_runs_are_purged(
    node, clock, chat, model
):
    chat.say("The word is swordfish")
    chat.wait(chat.reply().id)
    chat.share()
    settle(node)
    for id in events_with(node, "swordfish"):
        node.purge(id)
    chat.say("Go on")
    assert chat.wait(chat.reply().id).text == "You said: Go on"
    settle(node, clock=clock, seconds=8 * 86_400)
    assert node.tools.runs.list() == []
    assert node.conversations.recall("swordfish") == []


def test_purging_every_event_of_a_turn_keeps_the_turns_after_it(node, chat, model):
    first = chat.say("One")
    reply = chat.wait(chat.reply().id)
    chat.say("Three")
    for turn in (first, reply):
        key = ChatStore(node._reserved, chat.header)._key(turn.id)
        for revision in node.records.history("meshnode.turns", key):
            node.purge(revision.id)
    tree = chat.tree()
    assert [(each.text, tree.status(each)) for each in tree.path] == [
        *[("", "valid")] * 2,
        ("Three", "valid"),
    ]


def test_purging_a_turn_and_all_that_quotes_it_leaves_no_copy(node, model, chat):
    chat.say("The password is zq7wombat9 for now.")
    chat.wait(chat.reply().id)
    settle(node)
    first = events_with(node, "zq7wombat9")[-1]
    others = node.quoting([first])
    assert {each.kind for each in others} >= {"conversation.episode", "record.edit"}
    node.purge_all([first, *(each.id for each in others)])
    assert [f.name for f in node.path.glob("log.db*") if b"zq7wombat9" in f.read_bytes()] == []
    assert node.verify().ok
