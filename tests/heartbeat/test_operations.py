import json
import random
from datetime import timedelta

import pytest
import trio

from meshnode import InputError, NotFoundError
from meshnode.base import times
from meshnode.heartbeat import enzyme, worker


@pytest.fixture
def heard(node):
    heard = []
    listen = enzyme("/op/*", "/mine", name="listen")
    node.heartbeat.register(listen(lambda beat, impulse: heard.append((beat.number, *impulse))))
    return heard


def test_the_envelope_is_sealed(node):
    payload = {"files": ["a.py"]}
    for _ in range(2):
        assert node.operations.start("build", "app", payload=payload, id="one") == "one"
    with pytest.raises(InputError, match="another envelope"):
        node.operations.start("build", "other", payload=payload, id="one")
    (operation,) = node.operations.list()
    assert (operation.target, operation.payload, operation.state) == ("/app", payload, "running")


def test_the_history_grows_once_for_each_state_and_beat(node):
    id = node.operations.start("build")
    node.operations.set_state(id, "linking", note="first")
    node.operations.set_state(id, "linking", code=2, note="second")
    node.heartbeat.emit("/tick")
    node.heartbeat.step()
    node.operations.set_state(id, "linking")
    history = [(s.state, s.code, s.note, s.beat) for s in node.operations.get(id).history]
    assert history == [("running", 0, "", 1), ("linking", 2, "second", 1), ("linking", 0, "", 2)]
    with pytest.raises(InputError, match="is direct"):
        node.operations.set_state(node.operations.start("ping", mode="direct"), "linking")


def test_closing_is_final_and_may_be_repeated(node):
    id = node.operations.start("build")
    node.operations.close(id, summary={"size": 3})
    closed = node.operations.get(id)
    node.operations.close(id, summary="another")
    for change in (node.operations.cancel, lambda id: node.operations.set_state(id, "linking")):
        with pytest.raises(InputError, match="closed as ok"):
            change(id)
    assert (node.operations.get(id), closed.summary) == (closed, {"size": 3})


def test_an_awaiter_that_is_met_at_once_still_waits_for_a_beat(node, heard):
    id = node.operations.start("build")
    node.operations.when(id, "running", signal="/mine", beats=0, payload=7)
    assert heard == []
    node.heartbeat.settle()
    assert heard == [(1, "/mine", f"/ops/{id}/1")]
    assert node.operations.get(heard[0][2]).awaiters[0].payload == 7


def test_a_deadline_in_beats_or_in_time_gives_one_timeout(node, heard, clock):
    id = node.operations.start("build")
    node.operations.when(id, "ok", beats=2)
    node.operations.when(id, "ok", timeout=timedelta(hours=1))
    node.heartbeat.settle()
    assert heard == [(4, "/op/timeout", f"/ops/{id}/1")]
    clock.now += times.HOUR
    node.heartbeat.settle()
    node.operations.close(id)
    node.heartbeat.settle()
    assert heard[1:] == [(6, "/op/timeout", f"/ops/{id}/2")]


def test_each_awaiter_gets_exactly_one_signal_whatever_the_order(node, heard):
    chance, awaiters = random.Random(1), 0
    for _ in range(40):
        id = node.operations.start("build")
        actions = ["when"] * 3 + ["step"] * 3 + ["state", "close"]
        for action in chance.sample(actions, len(actions)):
            if action == "when":
                want = chance.choice(["linking", "ok", "failed", "closed"])
                node.operations.when(id, want, beats=chance.randrange(3))
                awaiters += 1
            elif action == "step":
                node.heartbeat.step()
            elif action == "close":
                node.operations.close(id, chance.choice(["ok", "failed"]))
            elif not node.operations.get(id).is_closed:
                node.operations.set_state(id, "linking")
    node.heartbeat.settle()
    assert len({target for _, _, target in heard}) == len(heard) == awaiters
    assert {signal for _, signal, _ in heard} == {"/op/continue", "/op/timeout"}


def test_a_worker_closes_its_operation_by_how_it_ends(node):
    @worker("divide")
    async def divide(node, operation):
        await trio.lowlevel.checkpoint()
        if operation.payload == "cancel":
            return node.operations.cancel(operation.id)
        return 6 / operation.payload if operation.payload != "object" else object()

    node.heartbeat.register(divide)
    ids = [node.operations.start("divide", payload=each) for each in (2, 0, "cancel", "object")]
    node.heartbeat.settle()
    done = [node.operations.wait(id) for id in ids]
    assert [each.state for each in done] == ["ok", "failed", "cancelled", "failed"]
    assert done[0].summary == 3
    assert done[1].history[-1].note.startswith("ZeroDivisionError")


def test_closed_operations_are_kept_for_a_week(node, clock):
    old, open_ = node.operations.start("build"), node.operations.start("build")
    node.operations.close(old)
    clock.now += 8 * times.DAY
    node.operations.close(node.operations.start("build"))
    with pytest.raises(NotFoundError):
        node.operations.get(old)
    assert [each.id for each in node.operations.list(open=True)] == [open_]


def test_the_commands(node, cli):
    id, ops = node.operations.start("build", payload="\x1b[31m"), ("--dir", node.path, "ops")
    assert f"{id}  running  build" in cli(*ops).stdout
    assert "still running" in cli(*ops, "wait", id, "--timeout", "0.01s").stderr
    assert cli(*ops, "cancel", id).exit_code == 0
    waited = cli(*ops, "wait", id)
    assert (waited.exit_code, "\x1b" in waited.stdout) == (1, False)
    shown = json.loads(cli(*ops, "show", id, "--json").stdout)
    assert [each["state"] for each in shown["history"]] == ["running", "cancelled"]
