"""The order in which a merge applies a divergence."""

from random import Random

import pytest

from meshnode.dag import IncompleteDagError, Layer, Vertex, layers
from tests.dag.graphs import generate, history, parse, without

SEEDS = range(2000)


def peeled(dag, subject, other):
    """The layers by brute force: take off whatever has no parent left, until nothing remains."""
    left, right = history(dag, subject), history(dag, other)
    remaining, result = left ^ right, []
    while remaining:
        ready = {name for name in remaining if remaining.isdisjoint(dag[name].parents)}
        result.append(Layer(tuple(sorted(ready & left)), tuple(sorted(ready & right))))
        remaining -= ready
    return result


def test_both_branches_rise_from_the_meet_side_by_side():
    dag = parse("A(R) B1(A) B2(B1) C2(A) C1(A) C3(C1,C2) C4(C3)")
    assert layers({"B2"}, {"C4"}, dag.get) == [
        Layer(subject=("B1",), other=("C1", "C2")),
        Layer(subject=("B2",), other=("C3",)),
        Layer(subject=(), other=("C4",)),
    ]


def test_a_branch_that_left_below_the_meet_is_included():
    dag = parse("X(R) M(R) S(M,X) C(M)")
    assert layers({"S"}, {"C"}, dag.get) == [Layer(("X",), ("C",)), Layer(("S",), ())]


def test_a_redelivered_vertex_brings_nothing_to_apply():
    assert layers({"B"}, {"C"}, parse("B(A) C(B)").get) == [Layer((), ("C",))]


def test_equal_histories_have_no_layers():
    assert layers({"B", "A"}, {"B"}, parse("B(A)").get) == []


def test_the_meet_need_not_be_held():
    dag = without(parse("A(R) B(A) C(A)"), {"A", "R"})
    assert layers({"B"}, {"C"}, dag.get) == [Layer(("B",), ("C",))]


def test_a_vertex_above_the_meet_must_be_held():
    dag = without(parse("X(A) B(X,A)"), {"X"})
    with pytest.raises(IncompleteDagError) as caught:
        layers({"B"}, {"A"}, dag.get)
    assert caught.value.missing == "X"


def test_each_one_sided_vertex_is_in_the_first_layer_after_its_parents():
    for seed in SEEDS:
        dag, subject, other = generate(Random(seed))
        assert layers(subject, other, dag.get) == peeled(dag, subject, other), seed


def test_the_order_of_heads_and_parents_changes_nothing():
    for seed in SEEDS:
        dag, subject, other = generate(Random(seed))
        flipped = {name: Vertex(vertex.parents[::-1], vertex.depth) for name, vertex in dag.items()}
        result = layers(subject[::-1], other[::-1], flipped.get)
        assert result == layers(subject, other, dag.get), seed


def test_fetching_what_each_error_names_leads_to_the_true_layers():
    for seed in SEEDS:
        random = Random(seed)
        dag, subject, other = generate(random)
        held = without(dag, {name for name in dag if random.random() < 0.3})
        while True:
            try:
                result = layers(subject, other, held.get)
                break
            except IncompleteDagError as error:
                missing = error.missing
            assert missing not in held, seed
            held[missing] = dag[missing]
        assert result == peeled(dag, subject, other), seed
