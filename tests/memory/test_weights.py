import itertools
import random
from datetime import timedelta

import pytest

from meshnode.errors import InputError
from meshnode.log import projections
from meshnode.memory import Memory, settings
from meshnode.memory.occurrences import to_event
from meshnode.memory.settings import Settings
from tests.memory.samples import START, commit, day, failed, learning, occurrence, passed, weights
from tests.support import weight_rule
from tests.support.nodes import exchange, exchange_all


def random_history(rng, size):
    """Occurrences on one edge, and the same as the independent rule takes them."""
    span_hours = rng.choice([3, 100, 2000])
    occurrences, observations = [], {}
    for _ in range(size):
        at = START + timedelta(hours=rng.randrange(span_hours))  # whole hours, so that times tie
        confidence = rng.choice([0.04, 0.7, round(rng.random(), 3)])
        each, observe, *extra = rng.choices(
            [
                (failed(at=at, confidence=confidence), weight_rule.failure, confidence),
                (passed(at=at), weight_rule.success),
                (learning("Flaky", at=at, relation="breaks", target="test"), weight_rule.note),
            ],
            weights=[20, 12, 1],
        )[0]
        event_id = to_event(each, 0).id
        occurrences.append(each)
        observations[event_id] = observe(at.timestamp(), event_id, *extra)
    return occurrences, list(observations.values()), span_hours


@pytest.mark.parametrize("seed", range(25))
def test_weights_match_an_independent_implementation(node, seed):
    rng = random.Random(seed)
    occurrences, observations, span_hours = random_history(rng, rng.choice([2, 10, 33, 90]))
    node.memory.ingest(occurrences)
    reinforcing = [each for each in observations if each[2] == "reinforce"]
    for hours in (-5, span_hours // 2, span_hours, span_hours + 70, span_hours + 4000):
        now = START + timedelta(hours=hours)
        edge = weight_rule.expected_weight(observations, now.timestamp())
        entity = weight_rule.expected_weight(reinforcing, now.timestamp(), weight_rule.ENTITY)
        assert weights(node, at=now).get("test") == edge
        assert node.memory.context("a.py", at=now).relevance == (entity or 0)


@pytest.mark.parametrize("order", list(itertools.permutations([(0, 1), (0, 2), (1, 2)])))
def test_nodes_that_wrote_apart_agree_in_every_order_of_exchange(new_mesh, order):
    nodes = new_mesh("a", "b", "c")
    occurrences, observations, span_hours = random_history(random.Random(3), 60)
    for index, node in enumerate(nodes):
        node.memory.ingest([*occurrences[index::3], commit("a.py", "b.py")])
        node.memory.decide(f"Choice {index}", subject="a.py")
    for one, other in order:
        exchange(nodes[one], nodes[other])
    now = START + timedelta(hours=span_hours)
    contexts = [node.memory.context("a.py", at=now, depth=2) for node in nodes]
    expected = weight_rule.expected_weight(observations, now.timestamp())
    assert expected
    assert contexts[0] == contexts[1] == contexts[2]
    assert weights(nodes[0], at=now)["test"] == expected
    assert len({node.verify().digest for node in nodes}) == 1


def test_the_projection_is_the_same_in_batches_of_any_size(new_mesh, monkeypatch):
    a, b = new_mesh("a", "b")
    occurrences = [commit("a.py", f"{number % 5}.py", at=day(number)) for number in range(30)]
    a.memory.ingest(occurrences)
    for each in reversed(occurrences):
        b.memory.ingest(each)
    monkeypatch.setattr(projections, "STEP_EVENTS", 7)
    assert a.verify().ok
    assert a.verify().digest == b.verify().digest


def test_a_pass_counts_even_if_it_arrives_before_its_failure(node):
    node.memory.ingest([passed(at=START + timedelta(hours=1))])
    assert not node.memory.context("a.py", all=True).is_known
    node.memory.ingest([failed()])
    assert weights(node, at=START) == {"test": 0.35}


def test_an_edge_whose_window_holds_only_passes_is_never_listed(node):
    node.memory.ingest([failed(), *(passed(at=day(1 + number)) for number in range(32))])
    assert weights(node, at=START, all=True) == {}


def test_a_decision_outlives_a_note_and_a_note_outlives_a_failure(node):
    decision = occurrence("context.decision", subject="a.py", text="JWT")
    node.memory.ingest([failed(), learning("note"), decision])
    alive = [set(weights(node, at=day(days))) for days in (10, 30, 500, 2000)]
    assert alive == [{"test", "note", "JWT"}, {"note", "JWT"}, {"JWT"}, set()]
    assert weights(node, at=day(2000), all=True) == {"test": 0, "note": 0, "JWT": 0}


def test_local_observations_never_displace_shared_ones(new_mesh):
    a, b = new_mesh("a", "b")
    a.memory.ingest([learning("shared", target="x")])
    private = [learning(f"mine {n}", target="x", at=day(1)) | {"private": True} for n in range(40)]
    a.memory.ingest(private)
    exchange_all([a, b])
    (ours,), (theirs,) = (n.memory.context("a.py", at=day(1)).relationships for n in (a, b))
    assert (ours.observations, ours.evidence[-1]) == (33, "shared")
    assert theirs.evidence == ["shared"]
    assert a.verify().digest == b.verify().digest


def test_settings_apply_to_what_is_already_stored(node):
    node.memory.ingest([failed(at=day(-1)), failed(), failed(at=day(0.1), confidence=0.2)])
    values = {"weight.alpha": 0.5, "weight.window": 2, "confidence.ci.run.failed": 1}
    values |= {"decay.ci": "1d", "decay.factor": 0.5}
    tuned = Settings.from_values(values)
    memory = Memory(node._log, member_names=dict, settings=lambda: tuned, root=lambda: None)
    (edge,) = memory.context("a.py", at=day(2)).relationships
    assert (edge.observations, edge.weight) == (2, pytest.approx(0.6 / 4))


def test_unknown_and_invalid_overrides_are_ignored():
    values = {"decay.ci": 6, "weight.alpha": 7, "weight.window": True, "decay.factor": [], "x": 1}
    assert Settings.from_values(values) == Settings() == Settings.from_values(settings.defaults())


def test_each_default_can_be_typed_back_in():
    for name, value in settings.defaults().items():
        assert settings.parse(name, str(value)) == value


@pytest.mark.parametrize(
    ("name", "text"),
    [("decay.ci", "6"), ("weight.alpha", "nan"), ("weight.window", "2.5"), ("decay.soon", "1d")],
)
def test_a_bad_setting_is_refused_by_name(name, text):
    with pytest.raises(InputError, match=name):
        settings.parse(name, text)
