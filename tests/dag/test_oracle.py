"""`compare` against brute force, on generated DAGs. A failure names the seed that replays it."""

from collections import Counter
from contextlib import suppress
from random import Random

from meshnode.dag import IncompleteDagError, Vertex, compare, layers
from meshnode.errors import InputError
from tests.dag.graphs import Recording, expected, generate, without

SEEDS = range(4000)


def test_verdict_and_meet_match_their_definitions():
    relations = Counter()
    for seed in SEEDS:
        dag, subject, other = generate(Random(seed))
        lookup = Recording(dag)
        result = compare(subject, other, lookup)
        assert (result.relation, result.meet) == expected(dag, subject, other), seed
        assert len(lookup.asked) == len(set(lookup.asked)), seed
        relations[result.relation] += 1
    assert len(relations) == 5
    assert min(relations.values()) > 100


def test_fetching_what_each_error_names_leads_to_the_true_verdict():
    fetches = 0
    for seed in SEEDS:
        random = Random(seed)
        dag, subject, other = generate(random)
        share = random.choice([0.1, 0.3, 1])
        held = without(dag, {name for name in dag if random.random() < share})
        while True:
            try:
                result = compare(subject, other, held.get)
                break
            except IncompleteDagError as error:
                missing = error.missing
            assert missing not in held, seed
            held[missing] = dag[missing]
            fetches += 1

        relation, meet = expected(dag, subject, other)
        assert result.relation == relation, seed
        assert result.meet >= meet, seed
        assert result.meet == expected(held, subject, other)[1], seed
    assert fetches > 1000


def test_two_heads_are_compared_without_holding_their_meet():
    for seed in SEEDS:
        dag, subject, other = generate(Random(seed))
        relation, meet = expected(dag, subject[:1], other[:1])
        result = compare(subject[:1], other[:1], without(dag, meet).get)
        assert result.relation == relation, seed
        assert result.meet >= meet, seed


def test_arbitrary_edges_and_depths_never_cause_a_second_lookup():
    for seed in SEEDS[:1000]:
        random = Random(seed)
        tangle = {
            name: Vertex(random.sample(range(9), random.randint(0, 2)), random.randint(0, 5))
            for name in range(8)
        }
        for function in compare, layers:
            lookup = Recording(tangle)
            with suppress(InputError, IncompleteDagError):
                function({0, 1}, {2}, lookup)
            assert len(lookup.asked) == len(set(lookup.asked)), seed
