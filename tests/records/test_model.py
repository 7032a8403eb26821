"""Replicas that edit and exchange events at random agree with each other and with a model."""

import os
from itertools import count

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from meshnode.records import Add, Discard, Increment, Text, Unset
from tests.records.model import Model, Step
from tests.records.replicas import NAME, last_event, matches_rebuild, new_replica, state_bytes

FIELDS = "xy"
ANYONE = st.integers(0, 59)


class Replicas(RuleBasedStateMachine):
    @initialize(size=st.integers(3, 5))
    def start(self, size):
        self.now, self.events, self.words = 0, {}, (f"w{n}" for n in count())
        self.nodes = [new_replica(number, lambda: self.now) for number in range(size)]
        self.delivered = {node: [] for node in self.nodes}

    def pick(self, number):
        node = self.nodes[number % len(self.nodes)]
        return node, Model(self.delivered[node])

    @rule(
        who=ANYONE,
        now=st.integers(0, 12),
        field=st.sampled_from(FIELDS),
        backend=st.sampled_from(["text", "set", "counter", "value"]),
        choices=st.lists(st.integers(0, 11), min_size=1, max_size=3),
    )
    def edit(self, who, now, field, backend, choices):
        """It uses `backend` only if the field has none yet."""
        self.now = now
        for choice in choices:
            node, model = self.pick(who)
            backend = None if choice == 11 else model.backend(field) or backend or "value"
            words = (
                node.records.get(*NAME)[field] if backend == "text" == model.backend(field) else ""
            )
            edit, argument = self.make(backend, choice, words.split())
            stale = [] if model.exists else [each for each in FIELDS if model.contenders(each)]
            edits = dict.fromkeys(stale, (None, None, None))
            edits[field] = (backend, model.era(field), argument)
            returned = node.records.put(*NAME, {field: edit})
            self.wrote(node, model, edits)
            assert returned == node.records.get(*NAME)

    def make(self, backend, choice, words):
        member = choice % 3
        if backend == "text" and words and choice % 3 == 0:
            gone = words.pop(choice % len(words))
            return Text("".join(f" {word} " for word in words)), ([], [gone])
        if backend == "text":
            words.insert(choice % (len(words) + 1), word := next(self.words))
            return Text("".join(f" {word} " for word in words)), ([word], [])
        if backend == "set":
            return (
                (Add(member), ([member], [])) if choice % 2 else (Discard(member), ([], [member]))
            )
        return {"counter": Increment(choice - 3), "value": choice - 3, None: Unset()}[
            backend
        ], choice - 3

    @rule(who=ANYONE)
    def delete(self, who):
        node, model = self.pick(who)
        assert node.records.delete(*NAME) == model.exists
        if model.exists:
            self.wrote(node, model, None)

    def wrote(self, node, model, edits):
        heads = {head.id for head in model.heads}
        (revision,) = [
            r for r in node.records.history(*NAME) if r.id not in {s.id for s in model.steps}
        ]
        assert set(revision.parents) == heads
        step = Step(revision.id, model.heads, self.now, edits)
        self.events[step] = last_event(node)
        self.delivered[node].append(step)
        self.check(node)

    @precondition(lambda self: self.events)
    @rule(who=ANYONE, chance=st.randoms(use_true_random=True), share=st.sampled_from([0.5, 1]))
    def deliver(self, who, chance, share):
        node, _ = self.pick(who)
        steps = [step for step in self.events if chance.random() < share]
        steps += chance.sample(steps, len(steps) // 3)
        chance.shuffle(steps)
        while steps:
            batch, steps = steps[: (size := chance.randint(1, 8))], steps[size:]
            node._log.append([self.events[step] for step in batch])
            self.delivered[node] = list(dict.fromkeys(self.delivered[node] + batch))
        self.check(node)

    def check(self, node):
        model, record = Model(self.delivered[node]), node.records.get(*NAME)
        assert (record is not None) == model.exists
        if record is None:
            return
        assert record.heads == tuple(sorted(head.id for head in model.heads))
        for field in FIELDS:
            shown = (
                [record[field], *record.conflicts.get(field, ())] if field in record.fields else []
            )
            actual = [(type(v), sorted(v.split()) if isinstance(v, str) else v) for v in shown]
            types = {"text": str, "set": list}
            expected = [(types.get(backend, int), value) for backend, value in model.values(field)]
            assert distinct(actual) == distinct(expected)

    def teardown(self):
        for node in getattr(self, "nodes", ()):
            node._log.append(reversed(self.events.values()))
            self.delivered[node] = list(self.events)
            self.check(node)
            assert state_bytes(node) == state_bytes(self.nodes[0])
            assert matches_rebuild(node)


def distinct(values):
    return [value for index, value in enumerate(values) if value not in values[:index]]


TestReplicas = Replicas.TestCase
TestReplicas.settings = settings(
    max_examples=int(os.environ.get("EXAMPLES", 30)), stateful_step_count=30
)
