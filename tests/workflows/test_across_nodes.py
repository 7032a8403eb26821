"""Workflows on nodes whose heartbeats the test steps."""

from datetime import timedelta

import pytest

from meshnode import InputError, Node, NotFoundError
from meshnode.base import times
from meshnode.heartbeat import builtin_enzymes
from meshnode.workflows import DONE, Workflow, starts, step, wait
from meshnode.workflows.on_node import COLLECTION
from tests.support.nodes import exchange, exchange_all


@pytest.fixture
def ran():
    return []


@pytest.fixture
def define(ran):
    def define(version=1, **options):
        def note(name):
            return step(name=name)(lambda run: ran.append((name, run.node.name, version)))

        first, pause, last = note("first"), wait("pause", "go", timeout=timedelta(1)), note("last")
        routes = {
            first: {"done": pause},
            pause: {"go": last, "timeout": DONE},
            last: {"done": DONE},
        }
        return Workflow("w", start=first, transitions=routes, version=version, **options)

    return define


def run(node, *workflows):
    node.workflows.register(*workflows)
    node.workflows.run_on(node.heartbeat)
    node.heartbeat.emit(builtin_enzymes.STARTED)


def converge(*nodes):
    for _ in range(2):
        exchange_all(nodes)
        for node in nodes:
            node.heartbeat.settle()
    exchange_all(nodes)
    first, *others = (node.workflows.get("w", "1") for node in nodes)
    assert all(other == first for other in others)
    return first


def test_a_start_and_a_resume_need_no_definition_where_they_are_made(new_mesh, define, ran):
    laptop, server = new_mesh("laptop", "server")
    run(server, define(key="ticket"))
    with pytest.raises(NotFoundError, match="no workflow 'w'"):
        laptop.workflows.start("w", "1")
    assert laptop.workflows.start("w", "1", on="server").status == "pending"
    laptop.workflows.resume("w", "1", "og")
    instance = converge(laptop, server)
    assert (instance.id, instance.status, instance.owner) == ("ticket::1", "waiting", "server")
    assert "resume by laptop: it has no event og" in [entry.note for entry in instance.history]
    with pytest.raises(InputError, match="waits for no event 'og'; it takes go, timeout"):
        laptop.workflows.resume("w", "1", "og")
    laptop.workflows.resume("w", "1", "go")
    assert converge(laptop, server).status == "completed"
    assert ran == [("first", "server", 1), ("last", "server", 1)]


@pytest.mark.parametrize("same_owner", [True, False])
def test_two_starts_while_apart_end_as_one_instance(new_mesh, define, ran, same_owner):
    a, b = nodes = new_mesh("a", "b")
    for node in nodes:
        run(node, define())
        node.workflows.start("w", "1", {"from": node.name}, on="b" if same_owner else None)
        node.heartbeat.settle()
    b.workflows.resume("w", "1", "go")
    instance = converge(a, b)
    assert (instance.status, len(a.workflows.list())) == ("completed", 1)
    if same_owner:
        assert (instance.context.initial, ran) == (
            {"from": "b"},
            [("first", "b", 1), ("last", "b", 1)],
        )
    else:
        assert (instance.owner, {owner for owner, _ in instance.superseded}) == ("a", {"b"})
        assert ran == [("first", "a", 1), ("first", "b", 1), ("last", "a", 1)]


def test_after_an_adoption_the_old_owners_results_are_history_and_change_nothing(
    new_mesh, define, ran
):
    old, new, rival = nodes = new_mesh("old", "new", "rival")
    for node in nodes:
        run(node, define())
    old.workflows.start("w", "1")
    converge(*nodes)
    for node in (new, rival):
        assert node.workflows.adopt("w", "1").epoch == 1
    old.workflows.resume("w", "1", "timeout")
    old.heartbeat.settle()
    assert old.workflows.get("w", "1").status == "completed"
    winner = min(new, rival, key=lambda node: node.id)
    winner.workflows.resume("w", "1", "go")
    winner.heartbeat.settle()
    instance = converge(*nodes)
    assert (instance.owner, instance.epoch, instance.status) == (winner.name, 1, "completed")
    assert ("old", "timeout") in [(owner, entry.event) for owner, entry in instance.superseded]
    assert ran == [("first", "old", 1), ("last", winner.name, 1)]


def test_a_result_that_comes_after_an_adoption_is_kept_apart(new_mesh):
    old, new = new_mesh("old", "new")

    @step()
    def slow(run):
        if run.node is old:
            exchange(old, new)
            new.workflows.adopt("w", "1")
            exchange(old, new)
        return run.node.name

    for node in (old, new):
        run(node, Workflow("w", start=slow, transitions={slow: {"done": DONE}}))
    old.workflows.start("w", "1")
    instance = converge(old, new)
    assert instance.context.steps == {"slow": "new"}
    assert [(owner, entry.data) for owner, entry in instance.superseded] == [("old", "old")]


def test_an_owner_that_lacks_the_version_says_so_and_goes_on_when_it_has_it(new_mesh, define, ran):
    a, b = new_mesh("a", "b")
    run(a, define(1))
    run(b)
    a.workflows.start("w", "1", on="b")
    instance = converge(a, b)
    assert (instance.status, instance.problem) == ("blocked", "b lacks version 1 of the workflow w")
    run(b, define(2))
    assert converge(a, b).status == "blocked"
    run(b, define(1))
    a.workflows.resume("w", "1", "go")
    b.workflows.start("w", "2")
    assert converge(a, b).status == "completed"
    assert sorted(ran) == [("first", "b", 1), ("first", "b", 2), ("last", "b", 1)]


def test_a_cancel_from_anywhere_ends_it(new_mesh, define, ran):
    a, b = new_mesh("a", "b")
    run(a, define())
    a.workflows.start("w", "1")
    converge(a, b)
    b.workflows.cancel("w", "1")
    b.workflows.resume("w", "1", "go")
    assert (converge(a, b).status, len(ran)) == ("cancelled", 1)


def test_a_timer_survives_a_restart_and_the_node_is_idle_until_then(node, define, clock):
    run(node, define())
    node.workflows.start("w", "1")
    node.heartbeat.settle()
    with Node.open(node.path, clock=clock) as again:
        run(again, define())
        again.heartbeat.settle()
        assert again.heartbeat.next_due() > times.to_datetime(clock.now + 23 * times.HOUR)
        clock.now += times.DAY
        again.heartbeat.settle()
        assert again.workflows.get("w", "1").status == "completed"


def test_a_signal_starts_a_workflow_once(node, define):
    workflow = define()
    run(node, workflow)
    node.heartbeat.register(starts(workflow, "/wanted")(value_from))
    for target in ("/a/1", "/b/1", "/skip"):
        node.heartbeat.emit("/wanted", target)
    assert {run.outcome for beat in node.heartbeat.settle() for run in beat.agenda} == {"success"}
    (instance,) = node.workflows.list()
    assert (instance.status, instance.context.initial) == ("waiting", {"by": "/a/1"})


def value_from(beat, impulse):
    return None if impulse.name == "skip" else (impulse.name, {"by": impulse.target})


def test_cancelling_a_steps_operation_makes_it_a_dead_letter(node, define, ran):
    run(node, define())
    node.workflows.start("w", "1")
    node.heartbeat.step()
    (operation,) = node.operations.list(open=True)
    node.operations.cancel(operation.id)
    assert converge(node).problem == "first: its operation was cancelled"
    node.workflows.retry("w", "1")
    assert (converge(node).status, len(ran)) == ("waiting", 1)


def test_a_malformed_instance_stops_no_other(node, define):
    run(node, define())
    node._reserved.put(COLLECTION, "0/w/1", {"start.x": {"at": "never"}, "lane.x.y.z": 1})
    node.workflows.start("w", "1")
    assert converge(node).status == "waiting"
    assert len(node.workflows.list()) == 1
