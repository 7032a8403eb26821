"""Edits, selections and merges on three replicas, beside a literal cascade as the oracle."""

import random

import pytest

from meshnode.conversations.model import Alternative, turn_after
from meshnode.conversations.tree import Tree
from tests.support.nodes import deliver, exchange_all


def check_coherent(chat):
    tree = chat.tree()
    assert [each.parent for each in tree.path] == ["", *(each.id for each in tree.path[:-1])]
    assert all(tree.is_active(each) and tree.follows_selection(each) for each in tree.path)
    assert chat.header.focus in [each.id for each in tree.path]
    assert [each.id for each in chat.working_memory().turns] == [each.id for each in tree.path]
    return tree


@pytest.mark.parametrize("seed", range(6))
def test_three_replicas_keep_every_alternative_and_settle_on_one_path(new_mesh, clock, seed):
    dice, nodes = random.Random(seed), new_mesh("a", "b", "c")
    first = nodes[0].conversations.create("Shared")
    made = {first.say("Start").id}
    first.share()
    exchange_all(nodes)
    chats = [node.conversations.get(first.id) for node in nodes]
    for step in range(40):
        chat = dice.choice(chats)
        some = dice.choice(sorted(chat.tree().alternatives.values(), key=lambda each: each.text))
        clock.now += dice.randint(-5_000_000, 5_000_000)
        match dice.choice(("say", "branch", "edit", "select", "merge")):
            case "say":
                made.add(chat.say(f"Turn {step}").id)
            case "branch":
                made.add(chat.say(f"Turn {step}", after=some.id).id)
            case "edit":
                made.add(chat.edit(some.turn, f"Edit {step}").id)
            case "select":
                chat.activate(some.id)
                assert some.id in [each.id for each in chat.tree().path]
            case "merge":
                deliver(dice.choice(nodes), nodes[chats.index(chat)])
        check_coherent(chat)
    exchange_all(nodes)
    trees = [check_coherent(chat) for chat in chats]
    assert all(tree.alternatives.keys() == made for tree in trees)
    assert all((tree.path, tree.active) == (trees[0].path, trees[0].active) for tree in trees)


def test_the_derived_selection_is_what_cascading_each_selection_upward_leaves():
    for seed in range(200):
        dice, stored, active = random.Random(seed), {}, {}
        for stamp in range(1, 30):
            some = dice.choice([*stored.values(), None])
            if some is None or dice.random() < 0.4:
                parent = some.id if some else ""
                turn = turn_after("c", parent, "user")
            else:
                above = some.parent and stored[some.parent].turn
                parent, turn = above and active[above], some.turn
            if some and dice.random() < 0.4:
                id, parent, turn = some.id, some.parent, some.turn
            else:
                id = f"{turn.partition('-')[0]}-{stamp:012}"
            stored[id] = climbing = Alternative(id, turn, parent, "user", "me", 0, stamp)
            while climbing:
                active[climbing.turn] = climbing.id
                climbing = stored.get(climbing.parent)
            derived = Tree(stored.values(), id, 0).active
            assert {turn: each.id for turn, each in derived.items()} == active


def test_two_who_go_on_while_apart_make_alternatives_of_one_turn(new_mesh):
    nodes = new_mesh("a", "b")
    chat = nodes[0].conversations.create("Shared")
    chat.say("Start")
    chat.share()
    exchange_all(nodes)
    said = [node.conversations.get(chat.id).say(f"From {node.name}") for node in nodes]
    exchange_all(nodes)
    assert chat.tree().turns[said[0].turn] == said
    assert nodes[0].verify().digest == nodes[1].verify().digest
