"""Edits, regenerations, selection and forks, on one node."""

import pytest

from meshnode import ConflictError, ForbiddenError, InputError, MeshnodeError, NotFoundError
from meshnode.base import times
from meshnode.conversations import store
from tests.support.services import Answer, error
from tests.support.tooling import settle


def answer(chat, process=None, **options):
    return chat.wait(chat.reply(process, **options).id)


def again(chat, id, process=None):
    return chat.wait(chat.regenerate(id, process).id)


def texts(chat):
    return [each.text for each in chat.tree().path]


def test_a_reply_is_generating_until_its_process_has_run(chat, model, llm):
    chat.say("Hello")
    reply = chat.reply()
    assert chat.tree().status(reply) == "generating"
    assert chat.wait(reply.id).text == "You said: Hello"
    assert llm.asked[0].messages == [{"role": "user", "content": "Hello"}]


def test_an_edit_makes_the_reply_stale_and_nothing_regenerates_unasked(node, chat, model, llm):
    chat.say("Explain entanglement")
    answer(chat)
    more, old = chat.say("Tell me more"), answer(chat)
    edited = chat.edit(more.turn, "Specifically about measurement?")
    settle(node)
    tree = chat.tree()
    assert [tree.is_active(each) for each in tree.turns[more.turn]] == [False, True]
    assert (tree.status(old), tree.tip, len(llm.asked)) == ("stale", edited.id, 2)
    assert tree.on_screen()[-1].id == old.id

    new = answer(chat)
    tree = chat.tree()
    assert tree.child_turns(more.turn) == [old.turn, new.turn]
    assert (tree.status(old), tree.status(new)) == ("stale", "valid")
    chat.activate(more.id)
    tree = chat.tree()
    assert (tree.status(old), tree.status(new), tree.tip) == ("valid", "stale", old.id)


def test_switching_turn_two_detaches_three_and_four_and_selecting_four_cascades_back(
    mine, chat, model, llm
):
    other = mine.connect("large", url=llm.url)
    one, two = chat.say("One"), answer(chat, model.id)
    three, four = chat.say("Three"), answer(chat)
    second = again(chat, two.turn, other.id)
    tree = chat.tree()
    assert [each.id for each in tree.path] == [one.id, second.id]
    assert [tree.follows_selection(each) for each in (three, four)] == [False, False]
    assert [tree.status(each) for each in (three, four)] == ["valid", "stale"]
    assert [m["content"] for m in chat.working_memory().messages] == ["One", second.text]

    chat.activate(four.id)
    tree = chat.tree()
    assert [each.id for each in tree.path] == [one.id, two.id, three.id, four.id]
    assert not tree.is_active(second)


def test_a_stale_reply_is_regenerated_for_what_is_selected_now(chat, model):
    first, old = chat.say("Cats"), answer(chat)
    chat.edit(first.turn, "Dogs")
    assert again(chat, old.id).turn == old.turn
    assert texts(chat) == ["Dogs", "You said: Dogs"]


def test_going_on_from_a_stale_reply_may_refresh_it_first(node, chat, model):
    first, old = chat.say("Cats"), answer(chat)
    chat.edit(first.turn, "Dogs")
    chat.say("And then?", after=old.id, refresh=True)
    settle(node)
    assert texts(chat) == ["Dogs", "You said: Dogs", "And then?"]


def test_the_hint_follows_the_last_choice_and_each_alternative_keeps_its_process(mine, chat, llm):
    claude, gpt = (mine.connect(name, url=llm.url).id for name in ("claude", "gpt"))
    assert chat.header.process_id == ""
    replies = []
    for process in (claude, gpt, claude):
        chat.say("Next")
        replies.append(answer(chat, process))
    assert [each.process_id for each in replies] == [claude, gpt, claude]
    assert again(chat, replies[1].id).process_id == gpt
    assert (chat.header.process_id, llm.asked[-1].model) == (claude, "gpt")


def test_with_no_model_the_error_says_how_to_add_one_and_the_turn_stays(chat):
    chat.say("Hello")
    with pytest.raises(InputError, match="meshnode chat connect"):
        chat.reply()
    assert texts(chat) == ["Hello"]


@pytest.mark.parametrize(
    ("answers", "cause"),
    [([Answer({"choices": []}, is_cut_off=True)] * 3, "."), ([error(401, "Bad key")], "Bad key")],
)
def test_a_provider_that_fails_leaves_a_failed_alternative(
    node, clock, chat, model, llm, answers, cause
):
    llm.script(*answers)
    chat.say("Hello")
    reply = chat.reply()
    for seconds in (0, 1, 2):
        settle(node, clock=clock, seconds=seconds)
    with pytest.raises(MeshnodeError, match=f"the reply failed: .*{cause}"):
        chat.wait(reply.id)
    assert chat.tree().status(chat.alternative(reply.id)) == "failed"
    node.tools.runs.retry(reply.run_id)
    settle(node)
    assert chat.wait(reply.id).text == "You said: Hello"


def test_a_reply_whose_node_never_reports_back_fails_in_the_end(clock, chat, model):
    chat.say("Hello")
    reply = chat.reply()
    clock.now += times.HOUR
    assert chat.tree().status(reply) == "failed"


def test_a_cancelled_reply_is_no_longer_generating(chat, model):
    chat.say("Hello")
    chat.cancel((reply := chat.reply()).id)
    assert chat.alternative(reply.id).error == "it was cancelled"


def test_a_fork_from_a_reply_has_that_as_a_reference_and_the_entities(node, mine, chat, model):
    node.memory.learn("It must stay bounded", subject="src/cache.py")
    asked, reply = chat.say("Look at src/cache.py"), answer(chat)
    fork = mine.fork(chat.id, reply.turn)
    header = fork.header
    assert (header.title, header.parent_id) == ("Fork of Quantum", chat.id)
    assert (header.origin_turn, header.process_id) == (reply.turn, model.id)
    assert (header.entities, texts(fork)) == (("src/cache.py",), [reply.text])
    with pytest.raises(InputError, match="reference"):
        fork.regenerate(fork.tree().tip)
    fork.say("What if?")
    assert len(texts(chat)) == 2

    bare = mine.fork(chat.id, asked.turn, title="Bare", copy_entities=False)
    assert (texts(bare), bare.header.entities) == ([], ())


def test_bad_input_is_refused_and_stores_nothing(mine, chat):
    foreign, first = mine.create("Other").say("Elsewhere"), chat.say("Here")
    for change, kind, cause in [
        (lambda: chat.say("Next", after=foreign.id), NotFoundError, "has no alternative"),
        (lambda: mine.fork(chat.id, foreign.turn), NotFoundError, "has no turn"),
        (lambda: chat.regenerate(first.turn), InputError, "edit it instead"),
        (lambda: chat.say(" "), InputError, "some text"),
        (lambda: chat.say("x" * 200_001), InputError, "at most"),
        (lambda: chat.say("\ud800"), InputError, "Unicode"),
        (lambda: mine.create(""), InputError, "a title"),
    ]:
        with pytest.raises(kind, match=cause):
            change()
    assert (texts(chat), len(mine.list())) == (["Here"], 2)
    chat.update(archived=True)
    with pytest.raises(ConflictError, match="archived"):
        chat.say("More")


def test_a_conversation_is_private_until_its_owner_shares_it(node, mine, chat):
    heads, bob = node.heads(), mine.as_user("bob")
    chat.say("Hello")
    settle(node)
    assert (node.heads(), bob.list(), bob.recall("hello")) == (heads, [], [])
    with pytest.raises(NotFoundError):
        bob.get(chat.id)
    chat.share()
    settle(node)
    bob.get(chat.id[:6]).say("Hi")
    assert texts(chat) == ["Hello", "Hi"]
    assert [each.text for each in (*bob.recall("hello"), *mine.recall("hello"))] == ["Hello"] * 2
    with pytest.raises(ForbiddenError):
        bob.get(chat.id).update(archived=True)


def test_a_secret_is_masked_and_a_purged_text_leaves_the_path_whole(node, chat):
    assert "hunter2" not in chat.say("Use https://me:hunter2@example.org/x").text
    chat.say("The word is swordfish")
    chat.say("Forget that")
    (event,) = (each for each in node.recent() if "swordfish" in str(each.data))
    node.purge(event.id)
    assert texts(chat)[1:] == ["", "Forget that"]


@pytest.mark.parametrize(
    "damage", [{"parent": "7-000000000000"}, {"stamp": "x"}, {"speaker": 1}, {"turn": "../"}]
)
def test_a_peer_s_malformed_alternative_is_left_out(node, chat, damage):
    chat.share()
    chat.say("Sound")
    key = store.ChatStore(node._reserved, chat.header)._key(chat.say("Damaged").id)
    node._reserved.put("meshnode.turns", key, damage)
    chat.say("Next")
    assert texts(chat) == ["Sound", "Next"]
