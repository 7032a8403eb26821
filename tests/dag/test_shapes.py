"""Verdicts on small DAGs. `B(A)` is a vertex B with the parent A."""

import doctest
from itertools import permutations

import pytest

import meshnode.dag
from meshnode.dag import IncompleteDagError, Relation, Vertex, compare, layers
from meshnode.errors import InputError, MeshnodeError
from tests.dag.graphs import expected, parse, without

MIRRORED = {"descends": "ascends", "ascends": "descends"}


def verdict(dag, subject, other):
    result = compare(subject, other, dag.get)
    return result.relation, result.meet


@pytest.mark.parametrize(
    ("shape", "subject", "other", "relation", "meet"),
    [
        ("B(A) C(A)", "B C", "A", "descends", ""),
        ("B(A) C(A)", "B", "B C", "ascends", ""),
        ("N(R) D(R) A(N) C(N) B(C) S(A,B)", "S", "N D", "diverged", "N"),
        ("C1(M) X(M) C2(X) S(M)", "S", "C1 C2", "diverged", "M"),
        ("B(A) C(A) D(C)", "D", "B C", "diverged", "C"),
        ("B(A) C(A) D(B,C) E(B,C)", "D", "E", "diverged", "B C"),
        ("B(A) C(B)", "B", "C", "ascends", ""),
        ("A1(G) A2(A1) B(G)", "A2", "B", "diverged", "G"),
        ("M(K) P(K) Q(K) B(M,P) C(M,Q)", "B", "C", "diverged", "M"),
        ("B(A) C(A) D(B)", "D", "B C", "diverged", "B"),
        ("B(A)", "B A", "B", "equal", ""),
        ("B(A) C(B)", "C A", "B", "descends", ""),
        ("B(A) Y(X)", "B", "Y", "disjoint", ""),
        ("B(A) Y(X)", "B Y", "Y", "descends", ""),
        ("B(A,X) C(A,Y)", "B", "C", "diverged", "A"),
        ("A", "A", "", "descends", ""),
        ("A", "", "", "equal", ""),
    ],
)
def test_a_shape_has_one_verdict_for_every_ordering_of_ids(shape, subject, other, relation, meet):
    named = parse(shape)
    assert expected(named, subject.split(), other.split()) == (relation, set(meet.split()))
    for ordering in permutations(range(len(named))):
        ids = dict(zip(named, ordering, strict=True))
        dag = {
            ids[name]: Vertex([ids[parent] for parent in vertex.parents], vertex.depth)
            for name, vertex in named.items()
        }
        left, right, common = (
            {ids[name] for name in names.split()} for names in (subject, other, meet)
        )
        assert verdict(dag, left, right) == (relation, common)
        assert verdict(dag, right, left) == (MIRRORED.get(relation, relation), common)


def test_an_arriving_vertex_replaces_the_heads_that_are_in_the_meet():
    heads = {"B", "C"}
    result = compare({"D"}, heads, parse("B(A) C(A) D(C)").get)
    assert heads - result.meet | {"D"} == {"B", "D"}


def test_frontiers_may_be_any_iterable_and_parents_any_collection():
    dag = {
        b"a": Vertex((), 0),
        b"b": Vertex(frozenset({b"a"}), 1),
        b"c": Vertex([b"a", b"a"], 1),
    }
    assert verdict(dag, iter([b"b", b"b"]), {b"c": None}) == ("diverged", frozenset({b"a"}))


def test_the_six_verdicts_are_plain_strings():
    assert " ".join(Relation) == "equal descends ascends diverged disjoint budget_exceeded"


@pytest.mark.parametrize(
    ("shape", "absent", "subject", "other", "relation", "meet"),
    [
        ("B(A) C(A)", "A", "B", "C", "diverged", "A"),
        ("A(R) B(A) C(A) D(C) E(D)", "A R", "B", "E", "diverged", "A"),
        ("B(A) C(A) D(B,C) E(B,C)", "A B C", "D", "E", "diverged", "B C"),
        ("A(R) B(A)", "A R", "B", "A", "descends", ""),
        ("A(R) B(A) C(B) D(C)", "A R", "D", "A", "descends", ""),
        ("B(A) C(A) D(B,C)", "A B C", "D", "B C", "descends", ""),
        ("B(A) C(A) D(B,C) E(D)", "A C", "E", "B", "descends", ""),
        ("B(A)", "A", "B A", "B", "equal", ""),
        ("A", "A", "A", "A", "equal", ""),
        ("A", "A", "A", "", "descends", ""),
        ("X(A) S(A,X) C(A)", "X", "S", "C", "diverged", "A"),
    ],
)
def test_a_vertex_need_not_be_held_if_the_answer_does_not_depend_on_it(
    shape, absent, subject, other, relation, meet
):
    dag = without(parse(shape), absent.split())
    left, right, common = subject.split(), other.split(), set(meet.split())
    assert verdict(dag, left, right) == (relation, common)
    assert verdict(dag, right, left) == (MIRRORED.get(relation, relation), common)


@pytest.mark.parametrize(
    ("shape", "absent", "subject", "other"),
    [
        ("B(A) C(B)", "B", "C", "A"),
        ("B(A)", "B", "B", "A"),
        ("X(A) B(X) C(A)", "X", "B", "C"),
        ("P(A) X(P) S(A,X) Q(P) C(Q)", "X", "S", "C"),  # X hides P, the real meet.
        ("A(Z) B(A)", "A", "B", "A Z"),  # Both reach A, but it decides whether B has Z.
    ],
)
def test_a_vertex_that_the_answer_depends_on_is_named_in_an_error(shape, absent, subject, other):
    dag = without(parse(shape), {absent})
    for left, right in permutations([subject.split(), other.split()]):
        with pytest.raises(IncompleteDagError) as caught:
            compare(left, right, dag.get)
        assert caught.value.missing == absent


def test_the_error_for_a_missing_hash_shows_it_in_hex():
    with pytest.raises(MeshnodeError, match="00ff is not held"):
        compare({b"\x00\xff"}, {b"root"}, {b"root": Vertex([], 0)}.get)


@pytest.mark.parametrize("function", [compare, layers])
@pytest.mark.parametrize(
    "broken",
    [
        {"S": Vertex(["S"], 1)},
        {"S": Vertex(["X"], 2), "X": Vertex(["S"], 1)},
        {"S": Vertex(["X"], 1), "X": Vertex(["R"], 1)},
        {"S": Vertex(["X"], 1), "X": Vertex(["R"], 7)},
        {"S": Vertex([], -1)},
    ],
)
def test_a_cycle_or_a_wrong_depth_is_an_error(function, broken):
    with pytest.raises(InputError, match="cycle or a wrong depth"):
        function({"S"}, {"R"}, (broken | {"R": Vertex([], 0)}).get)


def test_the_example_in_the_package_docstring_runs():
    outcome = doctest.testmod(meshnode.dag)
    assert outcome.attempted > 0
    assert outcome.failed == 0
