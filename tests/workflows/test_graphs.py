"""Generated graphs, with their steps finishing in any order, against a plain oracle."""

import random

from meshnode import InputError
from meshnode.workflows import DONE, Context, Instance, Result, Workflow, engine, step, wait


def generated(chance):
    """Edges lead only forward. Not every graph is valid."""
    steps = []
    for number in range(chance.randint(2, 10)):
        events = [f"e{number}.{each}" for each in range(chance.randint(1, 3))]
        plain = step(*events, name=f"s{number}")(print)
        steps.append(wait(f"s{number}", *events) if chance.random() < 0.2 else plain)
    transitions, reached = {}, {steps[0]}
    for number, each in enumerate(steps):
        if each in reached:
            later, transitions[each] = steps[number + 1 :], {}
            for event in each.events:
                targets = chance.sample(later, min(len(later), chance.choice((0, 1, 1, 2, 2, 3))))
                transitions[each][event] = targets or DONE
                reached.update(targets)
    return Workflow("w", start=steps[0], transitions=transitions)


def test_each_valid_graph_finishes_and_runs_each_step_once_after_those_that_led_to_it():
    valid = joins = 0
    for seed in range(1200):
        chance = random.Random(seed)
        try:
            workflow = generated(chance)
        except InputError:
            continue
        events = {name: chance.choice(each.events) for name, each in workflow.steps.items()}
        sources = {"s0": set()}
        for name, each in workflow.steps.items():
            if (
                name in sources
                and (targets := workflow.transitions[each][events[name]]) is not DONE
            ):
                for target in targets:
                    sources.setdefault(target.name, set()).add(name)

        instance, ran = Instance("id::1", "w", "1", 1, Context({}, {}), 0), []
        while not (instance := engine.advance(workflow, instance, 0)).is_closed:
            ready = sorted(instance.in_phase("active", "waiting"))
            assert all(sources[name] <= set(ran) for name in ready), seed
            ran.append(name := chance.choice(ready))
            assert len(ran) <= len(sources), seed
            instance = engine.complete(workflow, instance, name, Result(events[name], name), 0)
        assert (instance.status, sorted(ran)) == ("completed", sorted(sources)), seed
        assert instance.context.steps == {name: name for name in ran}
        valid += 1
        joins += any(len(each) > 1 for each in sources.values())
    assert valid > 500
    assert joins > 100
