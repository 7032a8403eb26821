"""What every storage and runner must do. A test module subclasses both classes, and has a fixture
`adapter`: a function that takes definitions, and returns a `Rig` that runs them.
"""

import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import timedelta

import pytest

from meshnode.base import times
from meshnode.errors import InputError
from meshnode.workflows import DONE, Fail, Result, Workflow, Workflows, step, wait
from meshnode.workflows.api import AlreadyRunningError
from tests.support.waiting import until

MOMENT = timedelta(milliseconds=50)
AWKWARD = {
    "text": 'é 😀 \0 \\u0000 "; DROP TABLE instances; -- %s',
    "numbers": [1, 1.0, 1e30, 1e-30, -0.0, 1 << 200, True],
    "nothing": [None, {}, [], ""],
}


@dataclass
class Rig:
    workflows: Workflows
    nudge: Callable[[], object]  # runs what is due, where no process does

    def reach(self, status, workflow, value="1"):
        def reached():
            self.nudge()
            instance = self.workflows.get(workflow, value)
            return instance.status == status and instance

        return until(reached)


def at_once(call, count=6):
    barrier = threading.Barrier(count, timeout=30)

    def run(number):
        barrier.wait()
        return call(number)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


def chain(*steps, name="flow", **options):
    pairs = zip(steps, [*steps[1:], DONE], strict=True)
    transitions = {each: dict.fromkeys(each.events, following) for each, following in pairs}
    return Workflow(name, start=steps[0], transitions=transitions, **options)


def noting(ran, name):
    return step(name=name)(lambda run: ran.append(name) or name)


def gate(**options):
    return chain(wait("gate", "go"), **options)


def is_same(ours, theirs):
    """Unlike ==, it tells 1 from 1.0 and from True."""
    return repr(sorted(ours.items())) == repr(sorted(theirs.items()))


class StorageRules:
    @pytest.fixture
    def storage(self, adapter):
        return adapter().workflows._driver.storage

    def test_a_put_adds_to_the_fields_that_are_there(self, storage):
        assert storage.get("v/w/1") is None
        storage.put("v/w/1", {"a": {"x": 1}})
        storage.put("v/w/1", {"b.0": [2]})
        assert storage.get("v/w/1") == {"a": {"x": 1}, "b.0": [2]}

    def test_values_come_back_as_they_were(self, storage):
        fields = AWKWARD | {f"n{i}": [each] for i, each in enumerate(AWKWARD["numbers"])}
        storage.put("v/w/1", fields | {"plain": "12"})
        assert is_same(storage.get("v/w/1"), fields | {"plain": "12"})

    def test_a_deleted_locator_starts_afresh(self, storage):
        storage.put("v/w/1", {"a": 1})
        storage.delete("v/w/1")
        assert (storage.get("v/w/1"), list(storage.scan(""))) == (None, [])
        storage.put("v/w/1", {"b": 2})
        assert storage.get("v/w/1") == {"b": 2}

    def test_a_scan_takes_its_prefix_literally_and_goes_by_code_point(self, storage):
        locators = ["é/w/1", "a_b/w/2", "axb/w/1", "a_b/w/10", "B/w/1", "a_b.c/w/1", "a_b/é/1"]
        for locator in locators:
            storage.put(locator, {"is": locator})
        assert list(storage.scan("")) == [(each, {"is": each}) for each in sorted(locators)]
        assert [each for each, _ in storage.scan("a_b/")] == ["a_b/w/10", "a_b/w/2", "a_b/é/1"]

    def test_a_long_scan_misses_nothing(self, storage):
        locators = [f"v/w/{number}" for number in range(300)]
        with storage.lock("v"):
            for locator in locators:
                storage.put(locator, {"a": 1})
        assert [each for each, _ in storage.scan("v/")] == sorted(locators)

    def test_a_lock_nests_and_its_holder_reads_what_it_wrote(self, storage):
        with storage.lock("v"):
            with storage.lock("v"):
                storage.put("v/w/1", {"a": 1})
            assert list(storage.scan("v/")) == [("v/w/1", {"a": 1})]
        assert storage.get("v/w/1") == {"a": 1}

    def test_no_one_writes_between_a_holders_read_and_write(self, storage):
        def append(_):
            for _ in range(5):
                with storage.lock("v"):
                    count = len(storage.get("v/w/1") or {})
                    storage.put("v/w/1", {f"n{count}": count})

        at_once(append)
        assert len(storage.get("v/w/1")) == 30


class WorkflowRules:
    def test_branches_join_once_with_all_their_results(self, adapter):
        ran = []
        first, left, right, further = (noting(ran, n) for n in ("first", "left", "right", "more"))
        join = step(name="join")(lambda run: ran.append("join") or sorted(run.steps))
        transitions = {
            first: {"done": [left, right]},
            left: {"done": join},
            right: {"done": further},
            further: {"done": join},
            join: {"done": DONE},
        }
        rig = adapter(Workflow("flow", start=first, transitions=transitions))
        rig.workflows.start("flow", "1")
        results = rig.reach("completed", "flow").context.steps
        assert results["join"] == ["first", "left", "more", "right"]
        assert sorted(ran) == ["first", "join", "left", "more", "right"]

    def test_a_join_does_not_wait_for_a_branch_that_was_not_taken(self, adapter):
        ran = []
        choose = step("yes", "no", name="choose")(lambda run: Result(run.initial["answer"]))
        yes, no, join = (noting(ran, name) for name in ("yes", "no", "join"))
        transitions = {choose: {"yes": yes, "no": no}, join: {"done": DONE}}
        transitions |= {each: {"done": join} for each in (yes, no)}
        rig = adapter(Workflow("flow", start=choose, transitions=transitions))
        rig.workflows.start("flow", "1", {"answer": "no"})
        rig.reach("completed", "flow")
        assert ran == ["no", "join"]

    def test_an_async_step_gets_its_input_and_returns_its_result_unchanged(self, adapter):
        @step()
        async def echo(run):
            return run.initial

        rig = adapter(chain(echo))
        rig.workflows.start("flow", "1", AWKWARD)
        assert is_same(rig.reach("completed", "flow").context.steps["echo"], AWKWARD)

    def test_a_wait_holds_until_a_declared_event_comes(self, adapter):
        after = step(name="after")(lambda run: run.steps["gate"])
        rig = adapter(chain(wait("gate", "go", timeout=timedelta(hours=1)), after))
        rig.workflows.start("flow", "1")
        assert rig.reach("waiting", "flow").context.steps == {}
        with pytest.raises(InputError, match="no event 'stop'"):
            rig.workflows.resume("flow", "1", "stop")
        rig.workflows.resume("flow", "1", "go", {"by": "b"})
        assert rig.reach("completed", "flow").context.steps["after"] == {"by": "b"}

    def test_a_resume_that_comes_before_its_wait_is_kept(self, adapter):
        rig = adapter(chain(wait("first", "one"), wait("second", "two")))
        rig.workflows.start("flow", "1")
        rig.workflows.resume("flow", "1", "two", "early")
        assert [each.event for each in rig.reach("waiting", "flow").requests] == ["two"]
        rig.workflows.resume("flow", "1", "one")
        assert rig.reach("completed", "flow").context.steps["second"] == "early"

    def test_timers_fire_in_turn_and_none_early(self, adapter):
        rig = adapter(chain(wait("nap", timeout=MOMENT), wait("gate", "go", timeout=MOMENT)))
        rig.workflows.start("flow", "1")
        history = rig.reach("completed", "flow").history
        began = {each.step: each.at for each in history if each.kind == "waiting"}
        ended = {each.step: each for each in history if each.kind == "finished"}
        for name in ("nap", "gate"):
            assert ended[name].event == "timeout"
            assert ended[name].at >= began[name] + times.span(MOMENT)

    def test_a_step_that_fails_is_tried_again_after_a_growing_pause(self, adapter):
        keys = []

        @step(backoff=MOMENT)
        def flaky(run):
            keys.append(run.idempotency_key)
            if run.attempt < 3:
                raise OSError("not yet")

        rig = adapter(chain(flaky))
        rig.workflows.start("flow", "1")
        history = rig.reach("completed", "flow").history
        failed = [each.at for each in history if each.kind == "retrying"]
        begun = [each.at for each in history if each.kind == "active"]
        assert begun[1] - failed[0] >= times.span(MOMENT)
        assert begun[2] - failed[1] >= 2 * times.span(MOMENT)
        assert keys == [keys[0]] * 3

    def test_a_dead_letter_is_retried_without_the_steps_before_it(self, adapter):
        ran = []

        @step(attempts=2, backoff=timedelta())
        def broken(run):
            ran.append(run.attempt)
            if run.attempt < 3:
                raise OSError("the disk is full")

        rig = adapter(chain(noting(ran, "before"), broken))
        rig.workflows.start("flow", "1")
        assert "broken: OSError: the disk is full" in rig.reach("failed", "flow").problem
        rig.workflows.retry("flow", "1")
        rig.reach("completed", "flow")
        assert ran == ["before", 1, 2, 3]

    def test_one_instances_failure_leaves_the_others_running(self, adapter):
        @step()
        def picky(run):
            if run.value == "refused":
                raise Fail("not this one")
            return {1, 2} if run.value == "unstorable" else run.value

        rig = adapter(chain(picky))
        for value in ("refused", "unstorable", "fine"):
            rig.workflows.start("flow", value)
        assert "not this one" in rig.reach("failed", "flow", "refused").problem
        assert "cannot be stored" in rig.reach("failed", "flow", "unstorable").problem
        assert rig.reach("completed", "flow", "fine").context.steps == {"picky": "fine"}

    def test_a_cancelled_instance_takes_no_event(self, adapter):
        rig = adapter(gate())
        rig.workflows.start("flow", "1")
        rig.reach("waiting", "flow")
        assert rig.workflows.cancel("flow", "1").status == "cancelled"
        with pytest.raises(InputError, match="is cancelled"):
            rig.workflows.resume("flow", "1", "go")

    def test_cancelling_drops_the_result_of_a_step_under_way(self, adapter):
        ran = []

        @step()
        def first(run):
            if run.value == "1":
                rig.workflows.cancel("flow", "1")
            return "result"

        rig = adapter(chain(first, noting(ran, "second"), concurrency=1))
        rig.workflows.start("flow", "1")
        rig.reach("cancelled", "flow")
        rig.workflows.start("flow", "2")  # when this is through, so is the step of the other
        rig.reach("completed", "flow", "2")
        assert (rig.workflows.get("flow", "1").context.steps, ran) == ({}, ["second"])

    def test_a_value_is_taken_until_its_instance_ends(self, adapter):
        rig = adapter(gate())
        rig.workflows.start("flow", "1")
        with pytest.raises(AlreadyRunningError, match="flow 1 is already running"):
            rig.workflows.start("flow", "1")
        rig.workflows.resume("flow", "1", "go")
        rig.reach("completed", "flow")
        rig.workflows.start("flow", "1")
        rig.reach("waiting", "flow")
        assert [each.status for each in rig.workflows.list()] == ["waiting", "completed"]

    @pytest.mark.parametrize(
        ("scope", "allowed"),
        [
            ("global", []),
            ("workflow", ["another workflow"]),
            ("version", ["another version", "another workflow"]),
            ("none", ["the same", "another version", "another workflow"]),
        ],
    )
    def test_the_scope_says_who_may_share_a_value(self, adapter, scope, allowed):
        rivals = {
            "the same": gate(scope=scope),
            "another version": gate(scope=scope, version=2),
            "another workflow": gate(scope=scope, name="other"),
        }
        workflows = adapter(*rivals.values()).workflows
        workflows.start(rivals["the same"], "1")
        assert [name for name, each in rivals.items() if is_started(workflows, each)] == allowed

    def test_of_many_who_start_one_value_at_once_one_succeeds(self, adapter):
        ran = []
        flow = chain(noting(ran, "first"), wait("gate", "go"))
        rig = adapter(flow)
        assert Counter(at_once(lambda _: is_started(rig.workflows, flow))) == {True: 1, False: 5}
        rig.reach("waiting", "flow")
        assert (len(rig.workflows.list()), ran) == (1, ["first"])

    def test_an_instance_keeps_the_version_that_it_began_with(self, adapter):
        ran = []
        rig = adapter(*(chain(noting(ran, f"v{n}"), version=n) for n in (1, 2)))
        rig.workflows.start("flow", "1", version=1)
        rig.reach("completed", "flow")
        rig.workflows.start("flow", "2")
        rig.reach("completed", "flow", "2")
        assert ran == ["v1", "v2"]

    def test_instances_are_listed_by_tag_and_status_until_deleted(self, adapter):
        rig = adapter(gate(tags=["urgent"]), gate(name="other"))
        for name in ("flow", "other"):
            rig.workflows.start(name, "1")
            rig.reach("waiting", name)
        rig.workflows.cancel("other", "1")
        assert [each.workflow for each in rig.workflows.list(tag="urgent")] == ["flow"]
        assert [each.workflow for each in rig.workflows.list(status="cancelled")] == ["other"]
        rig.workflows.delete("other", "1")
        assert [each.workflow for each in rig.workflows.list()] == ["flow"]


def is_started(workflows, definition):
    try:
        workflows.start(definition, "1")
    except AlreadyRunningError:
        return False
    return True
