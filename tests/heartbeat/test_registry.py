import random

import pytest

from meshnode import InputError
from meshnode.heartbeat import Impulse, enzyme
from meshnode.heartbeat.registry import Binding, Registry


def made(name, *signals, **options):
    return enzyme(*signals, name=name, **options)(lambda beat, impulse: None)


def order(enzymes, signal, target="", bindings=()):
    return [each.name for each in Registry(enzymes, bindings).resolve(Impulse(signal, target))]


def test_a_query_is_exact_or_a_prefix_of_whole_parts():
    enzymes = [made("exact", "a/b/"), made("prefix", "/a/*"), made("all", "/*")]
    assert order(enzymes, "/a/b") == ["exact", "prefix", "all"]
    assert order(enzymes, "/a/b/c") == order(enzymes, "/a") == ["prefix", "all"]
    assert order(enzymes, "/ab") == ["all"]


def test_a_target_takes_the_enzymes_bound_there_and_the_signal_filters_them():
    enzymes = [
        made("here", "/s", on="/t"),
        made("below", "/s", on="/t/*"),
        made("other_signal", "/z", on="/t/*"),
        made("any_signal", on="/t/*"),
    ]
    assert order(enzymes, "/s", "/t") == ["here", "below", "any_signal"]
    assert order(enzymes, "/s", "/t/u") == ["below", "any_signal"]
    assert order(enzymes, "/s", "/elsewhere") == []
    assert order(enzymes, "/s") == ["below", "here"]
    assert order(enzymes, "", "/t/u") == ["any_signal", "below", "other_signal"]


def test_a_tombstone_cancels_what_is_inherited_until_a_deeper_binding():
    enzymes = [made("bound", "/s", on="/t/*"), made("unbound", "/s")]
    bindings = [Binding(each.name, "/t/u", True, True) for each in enzymes]
    bindings.append(Binding("unbound", "/t/u/v/w", True))
    assert order(enzymes, "/s", "/t/x", bindings) == ["bound", "unbound"]
    assert order(enzymes, "/s", "/t/u", bindings) == order(enzymes, "/s", "/t/u/v", bindings) == []
    assert order(enzymes, "/s", "/t/u/v/w/x", bindings) == ["unbound"]


def test_both_paths_come_first_then_closeness_then_the_name_in_any_order_of_registration():
    enzymes = [
        made("z_close_dual", "/a/b/c", on="/t/*"),
        made("y_loose_dual", "/*", on="/*"),
        made("a_close", "/a/b/c"),
        made("b_close", "/a/b/c"),
        made("a_loose", "/a/*"),
    ]
    for seed in range(20):
        shuffled = random.Random(seed).sample(enzymes, len(enzymes))
        assert order(shuffled, "/a/b/c", "/t/u") == [each.name for each in enzymes]


def test_before_and_after_win_and_priority_decides_among_those_that_are_ready():
    enzymes = [
        made("a", "/s", after=["c", "not_installed"]),
        made("b", "/s"),
        made("c", "/s"),
        made("d", "/s"),
        made("e", "/s", before="d"),
    ]
    assert order(enzymes, "/s") == ["b", "c", "a", "e", "d"]


def test_a_cycle_is_refused_by_name_and_registers_nothing(node):
    node.heartbeat.register(made("a", "/s", before="b"))
    with pytest.raises(InputError, match="cycle: a -> b -> c -> a"):
        node.heartbeat.register(made("b", "/s"), made("c", "/other", after="b", before="a"))
    with pytest.raises(InputError, match="two enzymes are called a"):
        node.heartbeat.register(made("a", "/other"))
    node.heartbeat.emit("/s")
    assert [run.enzyme for run in node.heartbeat.step().agenda] == ["a"]


def test_a_wrong_declaration_says_what_is_wrong():
    async def slow(beat, impulse):
        pass

    for declare, problem in (
        (lambda: enzyme(slow), "needs a signal"),
        (lambda: enzyme("/s")(slow), "is async"),
        (lambda: made("a", "/a/*/b"), "ends in /"),
        (lambda: made("two words", "/s"), "not a name"),
        (lambda: enzyme("/s", backoff=5), "timedelta"),
    ):
        with pytest.raises(InputError, match=problem):
            declare()
