"""Working memory, summaries and introspections."""

import random
from dataclasses import replace

import pytest

from meshnode.conversations import prompts, summaries
from meshnode.conversations.episodes import Episode
from meshnode.conversations.model import Alternative, Stretch, Summary
from meshnode.conversations.prompts import Fact
from meshnode.conversations.tree import Tree
from meshnode.feed import notices
from tests.support.services import error
from tests.support.tooling import settle


def talk(chat, turns, word="topic", sentences=1):
    with chat._desk.log.database.writing():
        return [
            chat.say(" ".join(f"Point {n}.{k} on {word} is settled." for k in range(sentences)))
            for n in range(turns)
        ]


def turn(depth, text="text", speaker="user"):
    parent = f"{depth - 1}-{0:012}" * (depth > 1)
    return Alternative(
        f"{depth}-{0:012}", f"{depth}-{1:012}", parent, speaker, "me", 0, depth, text
    )


def summary(level, first=1, text="text"):
    return Summary("1-0", "1-0", level, text, "model", first, first, (), (), 1, 0)


def test_the_model_is_sent_exactly_the_working_memory(node, chat, model, llm):
    node.memory.learn("The cache must stay bounded", subject="src/cache.py")
    node.memory.learn("I distrust this cache", subject="src/cache.py", private=True)
    shown = chat.working_memory(draft="May I change cache.py?")
    chat.say("May I change cache.py?")
    chat.wait(chat.reply().id)
    assert (llm.asked[0].system, llm.asked[0].messages) == (shown.system, shown.messages)
    assert shown.entities == ["src/cache.py"]
    assert (shown.system.count("must stay bounded"), "distrust" in shown.system) == (1, False)


def test_the_budget_is_never_exceeded():
    for seed in range(300):
        dice = random.Random(seed)

        def text(dice=dice):
            return dice.choice(['é"”\\', "word ", "漢", "\x1b"]) * int(
                dice.paretovariate(0.4) % 3000 + 1
            )

        budget, count = dice.choice([64, 100, 1000, 4000]), dice.randint(1, 48)
        turns = [turn(20 + n, text(), dice.choice(["user", "agent"])) for n in range(count)]
        older = [summary(1, n + 1, text()) for n in range(dice.randint(0, 19))]
        facts = [Fact("", text()) for _ in range(dice.randint(0, 9))]
        memory = prompts.assemble(budget, turns, older, facts, [text(), text()])
        assert memory.tokens <= budget
        assert memory.turns == turns[len(turns) - len(memory.turns) :] != []
        assert memory.omitted_turns + len(memory.summaries) + len(memory.turns) == 19 + count


@pytest.mark.parametrize(
    ("turns", "levels", "share", "forced", "window"),
    [
        (30, [], 0.8, False, 0),
        (30, [], 0.81, False, 10),
        (12, [], 0.9, False, 7),
        (9, [], 2.0, False, 0),
        (41, [], 0.1, False, 10),
        (7, [], 0.1, True, 2),
        (5, [], 0.1, True, 0),
        (6, [2, 1, 1, 1, 1, 1], 0.9, False, 5),
        (6, [1] * 9, 0.5, False, 0),
        (6, [4] * 10, 0.5, False, 10),
        (6, [5] * 12, 0.9, False, 0),
    ],
)
def test_the_window_follows_the_trigger_and_the_levels(turns, levels, share, forced, window):
    path = Stretch([turn(n + 1) for n in range(turns)], [summary(each) for each in levels], 0)
    chosen = summaries.next_window(path, share, is_forced=forced)
    assert len(chosen) == window
    assert not set(chosen) & set(path.turns[-5:])


def test_past_the_trigger_old_turns_become_a_labelled_extract_and_stay_themselves(node, chat):
    said = talk(chat, 10, sentences=39)
    settle(node)
    assert chat.summaries() == []
    said += talk(chat, 2, sentences=39)
    before = chat.working_memory()
    settle(node)
    (made,), after = chat.summaries(), chat.working_memory()
    assert before.tokens > 0.8 * before.budget > after.tokens
    assert (made.method, made.level) == ("extractive", 1)
    assert (made.sources, after.turns) == (tuple(each.id for each in said[:7]), said[7:])
    assert "Excerpts from turns 1 to 7" in after.system
    assert chat.tree().path == said
    with node._log.reading() as db:
        stored = dict(db.execute("SELECT metric, value FROM metric_values"))
    assert stored["compression_ratio"] > 1 / 0.3
    assert 0 < stored["information_loss_score"] <= 1
    assert stored["compression_time_ms"] > 0


@pytest.mark.parametrize(("script", "method"), [([], "model"), ([error(400)], "extractive")])
def test_a_model_writes_the_summary_unless_it_fails(node, chat, model, llm, script, method):
    llm.reply = lambda asked: "They settled three points."
    llm.script(*script)
    talk(chat, 8)
    operation = chat.compress()
    settle(node)
    (made,) = chat.summaries()
    assert (made.method, made.text == "They settled three points.") == (method, not script)
    assert node.operations.get(operation).summary == {"compressions": 1}
    assert node.tools.runs.list(status="failed") == []


def test_a_summary_stays_on_its_branch(node, chat):
    first = chat.say("Let us plan")
    second, *_, last = talk(chat, 12, "zebras")
    chat.compress()
    settle(node)
    assert "zebras" in chat.working_memory().system
    chat.edit(second.turn, "Point 0 on otters is open")
    talk(chat, 7, "otters")
    assert "zebras" not in str(chat.working_memory().to_json())
    chat.compress()
    settle(node)
    memory = chat.working_memory()
    assert ("zebras" in memory.system, memory.summaries[0].sources[0]) == (False, first.id)
    assert "otters" not in str(chat.working_memory(at=last.id).to_json())


def test_summaries_merge_into_levels_that_cover_every_turn_once(node, mine, chat):
    talk(chat, 150)
    chat.compress()
    mine.catch_up()
    memory, by_id = chat.working_memory(), {each.id: each for each in chat.summaries()}
    assert [each.level for each in memory.summaries] == [2, 1, 1, 1, 1, 1]
    covered = [n for each in memory.summaries for n in range(each.first, each.last + 1)]
    assert covered + [each.depth for each in memory.turns] == list(range(1, 151))
    assert {by_id[id].level for id in memory.summaries[0].sources} == {1}
    assert notices.count(node._log, "me", "conversation.compressed") == 16
    assert [each.details["number"] for each in mine.introspections()] == [3, 2, 1]


def test_the_carousel_holds_ten_and_is_one_user_s_own(node, mine, chat, model, llm):
    llm.reply = lambda asked: f"Note {len(llm.asked)}"
    for _ in range(12):
        chat._desk.later("conversation.introspect", chat.id)
    chat._desk.knowledge().add(episode("summary"))
    settle(node)
    carousel, archive = mine.introspections(), mine.introspections(archived=True)
    assert [each.details["position"] for each in carousel] == [1, 0, 9, 8, 7, 6, 5, 4, 3, 2]
    assert [each.text for each in archive] == ["Note 2", "Note 1"]
    assert "Earlier note: Note 11" in llm.asked[-1].prompt
    assert chat.working_memory().introspections == [each.text for each in carousel]
    assert mine.as_user("bob").introspections() == []
    chat.share()
    assert chat.working_memory().introspections == []


def episode(source):
    return Episode(source, "name", "other", "They spoke of caches.")


def test_five_thousand_turns_need_no_recursion():
    turns = [turn(depth) for depth in range(1, 5001)]
    edit = replace(turns[1], id=f"2-{9:012}", stamp=5001)
    assert Tree([*turns, edit], turns[-1].id, 0).path == turns
    tree = Tree([*turns, edit], edit.id, 0)
    assert (len(tree.path), len(tree.on_screen())) == (2, 5000)
    assert not tree.follows_selection(turns[-1])
