"""What a comparison costs, counted in lookups, and the budget that limits it."""

import pytest

from meshnode.dag import compare, layers
from meshnode.errors import InputError
from tests.dag.graphs import Recording, build, chain, parse


def fork(shared, left, right):
    """A line h1.. that forks into the lines a1.. and b1.."""
    tip = [f"h{shared}"]
    return build(chain("h", shared) | chain("a", left, tip) | chain("b", right, tip))


@pytest.mark.parametrize("shared", [10, 10_000])
@pytest.mark.parametrize("function", [compare, layers])
def test_a_fork_costs_its_two_branches_and_the_meet(function, shared):
    lookup = Recording(fork(shared, 3, 2))
    function({"a3"}, {"b2"}, lookup)
    assert sorted(lookup.asked) == ["a1", "a2", "a3", "b1", "b2", f"h{shared}"]


def test_equal_frontiers_cost_nothing():
    lookup = Recording(parse("B(A) C(A)"))
    assert compare(["B", "C"], ["C", "B"], lookup).relation == "equal"
    assert lookup.asked == []


def test_a_linear_extension_reads_only_the_new_vertex():
    lookup = Recording(parse("B(A) C(A) D(B,C)"))
    assert compare({"D"}, {"B", "C"}, lookup).relation == "descends"
    assert lookup.asked == ["D"]


@pytest.mark.parametrize(
    ("subject", "other", "relation"),
    [
        ({"h1000", "old"}, {"h998", "old"}, "descends"),
        ({"merge"}, {"h998"}, "descends"),
        ({"merge"}, {"beside"}, "diverged"),
    ],
)
def test_an_ancient_branch_does_not_drag_the_walk_through_the_history(subject, other, relation):
    branches = {"old": ["h1"], "merge": ["h1000", "old"], "beside": ["h1000"]}
    lookup = Recording(build(chain("h", 1000) | branches))
    assert compare(subject, other, lookup).relation == relation
    assert len(lookup.asked) <= 6


def test_uneven_diamonds_in_a_row_cost_one_lookup_for_each_vertex():
    parents = {"join0": [], "beside": ["join0"]}
    for number in range(1, 41):
        below = [f"join{number - 1}"]
        parents |= chain(f"short{number}-", 1, below) | chain(f"long{number}-", 3, below)
        parents[f"join{number}"] = [f"short{number}-1", f"long{number}-3"]
    lookup = Recording(build(parents))
    assert compare({"join40"}, {"beside"}, lookup).meet == {"join0"}
    assert sorted(lookup.asked) == sorted(parents)


def test_by_default_no_divergence_is_too_long():
    dag = fork(1, 10_000, 10_000)
    assert compare({"a10000"}, {"b10000"}, dag.get).meet == {"h1"}
    assert len(layers({"a10000"}, {"b10000"}, dag.get)) == 10_000


def test_a_spent_budget_escalates_fourfold_and_keeps_its_work():
    lookup = Recording(fork(5, 20, 19))
    assert compare({"a20"}, {"b19"}, lookup, budget=10).meet == {"h5"}
    assert len(lookup.asked) == len(set(lookup.asked)) == 40


@pytest.mark.parametrize("budget", [0, 1, 10])
def test_past_the_escalated_budget_there_is_no_verdict_and_no_further_lookup(budget):
    lookup = Recording(fork(5, 20, 20))
    result = compare({"a20"}, {"b20"}, lookup, budget=budget)
    assert (result.relation, result.meet) == ("budget_exceeded", frozenset())
    assert len(lookup.asked) == 4 * budget


def test_a_negative_budget_is_refused():
    with pytest.raises(InputError, match="budget is -1"):
        compare({"B"}, {"A"}, parse("B(A)").get, budget=-1)
