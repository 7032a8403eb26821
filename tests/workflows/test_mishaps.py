"""What could make work run twice, for ever or never."""

import asyncio
import threading
from datetime import timedelta

import pytest

from meshnode import InputError, Node
from meshnode.heartbeat import worker, workers
from meshnode.workflows import DONE, Fail, Workflow, in_memory, step, wait
from meshnode.workflows.on_node import COLLECTION
from tests.support.nodes import exchange_all
from tests.support.waiting import until
from tests.workflows.test_across_nodes import converge, run
from tests.workflows.test_running import alone


def two_gates():
    staging, production = wait("staging", "approved"), wait("production", "approved")
    routes = {staging: {"approved": production}, production: {"approved": DONE}}
    return Workflow("w", start=staging, transitions=routes)


def test_two_approvals_of_one_gate_do_not_pass_the_next(new_mesh):
    server, one, other = nodes = new_mesh("server", "one", "other")
    run(server, two_gates())
    server.workflows.start("w", "1")
    converge(*nodes)
    one.workflows.resume("w", "1", "approved")
    other.workflows.resume("w", "1", "approved")
    instance = converge(*nodes)
    assert instance.steps["production"].phase == "waiting"
    assert "resume by other: staging had already finished" in [e.note for e in instance.history]
    assert not instance.requests


def test_a_value_that_was_deleted_starts_again_with_a_new_idempotency_key():
    keys = []
    flows = in_memory(alone(step(name="pay")(lambda run: keys.append(run.idempotency_key))))
    for _ in range(2):
        flows.start("w", "1")
        flows.delete("w", "1")
    assert len(set(keys)) == 2
    assert flows.list() == []


def test_starting_a_failed_value_again_cancels_the_failed_instance():
    @step()
    def judge(run):
        if not run.initial:
            raise Fail("no input")

    flows = in_memory(alone(judge))
    flows.start("w", "1")
    flows.start("w", "1", {"fine": True})
    assert sorted(each.status for each in flows.list()) == ["cancelled", "completed"]


def test_a_resume_that_would_fill_the_instance_is_refused():
    flows = in_memory(two_gates())
    flows.start("w", "1", {"text": "x" * 200_000})
    with pytest.raises(InputError, match="takes the instance past"):
        flows.resume("w", "1", "approved", "x" * 220_000)
    assert flows.resume("w", "1", "approved").steps["staging"].phase == "finished"


def test_any_exception_counts_as_an_attempt():
    @step(backoff=timedelta())
    def stop(run):
        raise asyncio.CancelledError

    instance = in_memory(alone(stop)).start("w", "1")
    assert (instance.status, instance.steps["stop"].attempt) == ("failed", 3)


@pytest.mark.parametrize("damage", [{"workflow": ["x"]}, {"at": "x"}, {"at": 10**18}])
def test_a_mistyped_instance_hides_no_other(node, damage):
    run(node, two_gates())
    good = node.workflows.start("w", "1")
    name, start = max(node.records.get(COLLECTION, good.locator).fields.items())
    node._reserved.put(COLLECTION, "0/w/1", {name: start | damage})
    assert [each.to_json()["value"] for each in node.workflows.list()] == ["1"]


def test_a_step_that_was_blocked_meanwhile_runs_once(node):
    ran = []
    workflow = alone(step(name="only")(lambda run: ran.append(run.attempt)))
    run(node, workflow)
    node.workflows.start("w", "1")
    node.heartbeat.step()
    with Node.open(node.path) as lacking:
        run(lacking)
        lacking.heartbeat.settle()
    assert node.workflows.get("w", "1").status == "blocked"
    run(node)
    node.heartbeat.step()
    node.heartbeat.step()
    first, second = node.operations.list(open=True)
    for operation in (second, first):
        node.workflows._host.work(node, operation)
    assert node.operations.get(second.id).history[-1].note == "it was no longer wanted"
    assert ran == [1]


def test_a_replay_of_workflow_beats_finds_no_difference(new_mesh):
    server, laptop = nodes = new_mesh("server", "laptop")
    run(server, two_gates())
    laptop.workflows.start("w", "1", on="server")
    for _ in range(2):
        converge(*nodes)
        laptop.workflows.resume("w", "1", "approved")
    exchange_all(nodes)
    server.heartbeat.settle()
    assert server.heartbeat.replay(1) == []


def test_a_step_that_the_node_keeps_stopping_in_becomes_a_dead_letter(node):
    entered, never = threading.Semaphore(0), threading.Event()

    @step()
    def hang(run):
        entered.release()
        never.wait(60)

    workflow = alone(hang)
    run(node, workflow)
    node.workflows.start("w", "1")
    node.heartbeat.step()
    for restart in range(workers.MAX_RESTARTS + 1):
        with Node.open(node.path) as started:
            run(started, workflow)
            started.heartbeat.start_workers()
            if restart < workers.MAX_RESTARTS:
                assert entered.acquire(timeout=30)
            else:
                until(lambda: not node.operations.list(open=True))
    node.heartbeat.settle()
    never.set()
    assert node.workflows.get("w", "1").problem == "hang: the node stopped in it 5 times"


def test_a_pool_takes_the_highest_priority_first_and_never_more_than_its_threads(node):
    taken, release = [], threading.Semaphore(0)

    @worker("call", threads=1)
    def call(node, operation):
        taken.append(operation.payload)
        release.acquire(timeout=30)

    node.heartbeat.register(call)
    for name, priority in (("first", 0), ("low", -1), ("normal", 0), ("high", 1)):
        node.operations.start("call", payload=name, priority=priority)
        node.heartbeat.start_workers()
    assert len(node.heartbeat._workers._busy) == 1
    release.release(4)
    until(lambda: not node.operations.list(open=True))
    assert taken == ["first", "high", "normal", "low"]


def test_work_that_falls_silent_goes_to_another_thread(node, clock):
    threads, stuck = [], threading.Event()

    @worker("call", threads=1)
    def call(node, operation):
        node.operations.set_state(operation.id, "processing")
        threads.append(threading.current_thread().name)
        return "second" if len(threads) > 1 else stuck.wait(60)

    node.heartbeat.register(call)
    id_, pool = node.operations.start("call"), node.heartbeat._workers
    pool.start()
    until(lambda: threads)
    clock.now += workers.SILENCE - workers.PULSE
    node.operations.set_state(id_, "processing")
    clock.now += workers.SILENCE - workers.PULSE
    pool.start()
    assert [lease.number for lease in pool._busy.values()] == [1]
    clock.now += workers.PULSE
    pool.start()
    assert node.operations.wait(id_, 30).summary == "second"
    stuck.set()
    assert threads == ["call 1", "call 2"]
