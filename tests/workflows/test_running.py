"""What steps are given, and what becomes of what they return. `contract.py` has the rest."""

import sys
import threading
from datetime import timedelta

import pytest
import trio

from meshnode.workflows import DONE, Choice, Result, Workflow, in_memory, step, wait

NOW = timedelta()


def alone(one, **options):
    return Workflow("w", start=one, transitions={one: dict.fromkeys(one.events, DONE)}, **options)


def test_a_step_gets_the_context_its_configuration_and_connectors():
    class Mailer:
        actions = ("send",)

        def execute(self, action, params, config):
            return f"{action} {params['to']} by {config['via']}"

    @step(key="order")
    def look_up(run):
        run.initial["who"] = "changed in the step's own copy"
        return Result("done", {"size": 3}, metadata={"seen": True})

    @step()
    def notify(run):
        sent = run.call("mail", "send", to=run.initial["who"])
        return [run.value, run.steps["order"]["size"], run.config["tone"], sent]

    route = Choice(
        lambda c: notify.using(via="post") if c.steps["order"]["size"] else DONE, notify, DONE
    )
    workflow = Workflow(
        "w",
        key="order",
        start=look_up,
        transitions={look_up: {"done": route}, notify: {"done": DONE}},
        config={notify: {"tone": "kind", "via": "air"}},
        tags=["shop"],
        metadata={"team": "sales"},
    )
    flows = in_memory(workflow.with_connectors(mail=Mailer()))
    instance = flows.start("w", "17", {"who": "ops"})
    assert instance.context.steps["notify"] == ["17", 3, "kind", "send ops by post"]
    assert (instance.id, instance.metadata) == ("order::17", {"team": "sales", "seen": True})
    assert (flows.list(tag="shop"), flows.list(tag="other")) == ([instance], [])
    assert "no connector mail" in in_memory(workflow).start("w", "1", {"who": "x"}).problem


@pytest.mark.parametrize(
    ("returned", "problem"),
    [
        ("maybe", "returned the event 'maybe', which it does not declare"),
        (None, "has several events"),
        (Result("yes", {1, 2}), "the result of answer cannot be stored: a set is not"),
        (Result("yes", "x" * 300_000), "the result of answer takes more than"),
    ],
)
def test_a_wrong_result_is_a_dead_letter_at_once(returned, problem):
    flows = in_memory(alone(step("yes", "no", name="answer")(lambda run: returned)))
    instance = flows.start("w", "1")
    assert (instance.status, instance.steps["answer"].attempt) == ("failed", 1)
    assert problem in instance.problem


def test_a_choice_of_an_unlisted_target_is_a_dead_letter():
    first, other = (step(name=name)(lambda run: None) for name in ("first", "other"))
    transitions = {first: {"done": Choice(lambda _: DONE, other)}, other: {"done": DONE}}
    instance = in_memory(Workflow("w", start=first, transitions=transitions)).start("w", "1")
    assert "the choice after first returned DONE, which it does not list" in instance.problem


def test_a_choice_that_exits_is_a_dead_letter():
    first = step(name="first")(lambda run: None)
    transitions = {first: {"done": Choice(lambda _: sys.exit("no way on"), DONE)}}
    instance = in_memory(Workflow("w", start=first, transitions=transitions)).start("w", "1")
    assert instance.status == "failed"
    assert instance.problem.startswith("first: SystemExit: no way on")


@pytest.mark.parametrize("kind", ["sync", "async"])
def test_an_attempt_that_is_too_slow_is_retried_under_the_same_key(kind):
    keys, released = [], threading.Event()

    def sync(run):
        keys.append(run.idempotency_key)
        return run.attempt == 1 and released.wait()

    async def asynchronous(run):
        keys.append(run.idempotency_key)
        await trio.sleep(600 if run.attempt == 1 else 0)

    slow = step(name="slow", timeout=timedelta(seconds=0.3), attempts=9, backoff=NOW)
    flows = in_memory(alone(slow(sync if kind == "sync" else asynchronous)))
    instance = flows.start("w", "1")
    released.set()
    assert instance.status == "completed"
    assert "took more than 0.3 s" in next(e.note for e in instance.history if e.kind == "retrying")
    assert len(set(keys)) == 1
    flows.start("w", "1")
    assert len(set(keys)) == 2


def test_parallel_steps_run_at_once():
    barrier = threading.Barrier(2)
    first, join = (step(name=name)(lambda run: None) for name in ("first", "join"))
    left, right = (step(name=name, attempts=1)(lambda run: barrier.wait(30)) for name in "lr")
    transitions = {first: {"done": [left, right]}, join: {"done": DONE}}
    transitions |= {left: {"done": join}, right: {"done": join}}
    flows = in_memory(Workflow("w", start=first, transitions=transitions))
    assert flows.start("w", "1").status == "completed"


def test_a_step_may_work_and_then_wait_and_a_script_may_sit_out_a_timer():
    ask = step("answered", name="ask", waits=True)(lambda run: {"ticket": 7})
    pause = wait("pause", timeout=timedelta(seconds=0.05))
    transitions = {ask: {"answered": pause}, pause: {"timeout": DONE}}
    flows = in_memory(Workflow("w", start=ask, transitions=transitions))
    assert flows.start("w", "1").status == "waiting"
    flows.resume("w", "1", "answered", {"ok": True})
    instance = flows.wait("w", "1", timeout=30, to_end=True)
    assert (instance.status, instance.context.steps["ask"]) == (
        "completed",
        {"ticket": 7, "ok": True},
    )
