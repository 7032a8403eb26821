import threading
from asyncio import CancelledError
from datetime import timedelta

import pytest

from meshnode import Node, NotFoundError
from meshnode.heartbeat import Impulse, Retry, budget, enzyme, ledger, run_beat
from meshnode.records import Increment
from tests.memory.samples import START, day, failed
from tests.support.nodes import enrol, exchange, exchange_all


def listen(node, *signals, **options):
    heard = []
    node.heartbeat.register(
        enzyme(*signals, name="listen", **options)(lambda _, i: heard.append(i))
    )
    return heard


def runs(records):
    return [(run.enzyme, run.outcome) for record in records for run in record.agenda]


def test_an_idle_node_has_no_beat(node):
    assert (node.heartbeat.step(), node.heartbeat.next_due()) == (None, None)
    assert node.heartbeat.beats() == []


def test_impulses_run_in_order_and_once_for_each_pair_in_a_beat(node, monkeypatch):
    heard, resolved = listen(node, "/*"), []
    resolve = node.heartbeat._registry.resolve
    monkeypatch.setattr(
        node.heartbeat._registry, "resolve", lambda i: resolved.append(i) or resolve(i)
    )
    impulses = [("/b", "/1"), ("/a", "/1"), ("/b", "/1"), ("/b", "/2")]
    for impulse in impulses:
        node.heartbeat.emit(*impulse)
    assert [entry.impulse for entry in node.heartbeat.step().impulses] == impulses
    assert heard == resolved == [("/b", "/1"), ("/a", "/1"), ("/b", "/2")]
    node.heartbeat.emit("/b", "/1")
    node.heartbeat.step()
    assert len(heard) == 4


def test_an_enzyme_replaces_a_note(node):
    old = node.memory.learn("Use floats", subject="a.py")

    @enzyme("/go")
    def correct(beat, impulse):
        beat.memory.learn("Use cents", subject="a.py", replaces=old)

    node.heartbeat.register(correct)
    node.heartbeat.emit("/go")
    node.heartbeat.step()
    assert [each.text for each in node.memory.notes()] == ["Use cents"]


def test_what_a_beat_writes_and_emits_shows_only_from_the_next(node):
    seen = []

    @enzyme("/go")
    def a_write(beat, impulse):
        beat.memory.learn("A note", subject="a.py")
        beat.records.put("c", "k", {"n": Increment()})
        beat.records.put("c", "k", {"n": Increment()})
        beat.mail.post("board", "Hello")
        beat.emit("/next")

    @enzyme("/go", "/next")
    def b_read(beat, impulse):
        with Node.open(node.path) as outside:
            seen.append(outside.memory.count())
        record = beat.records.get("c", "k")
        known = beat.memory.context("a.py").is_known
        seen.append((beat.number, known, record and record["n"], len(beat.mail.read("board"))))

    node.heartbeat.register(a_write, b_read)
    node.heartbeat.emit("/go")
    node.heartbeat.settle()
    assert seen == [0, (1, False, None, 0), 1, (2, True, 2, 1)]


def test_a_slow_enzyme_holds_up_no_writer_and_does_not_see_it(node):
    def write():
        with Node.open(node.path) as other:
            other.records.put("c", "k", {"n": Increment(), "theirs": 1})

    @enzyme("/go")
    def slow(beat, impulse):
        thread = threading.Thread(target=write)
        thread.start()
        thread.join()
        assert beat.records.get("c", "k") is None
        beat.records.put("c", "k", {"n": Increment()})

    node.heartbeat.register(slow)
    node.heartbeat.emit("/go")
    assert runs([node.heartbeat.step()]) == [("slow", "success")]
    assert node.records.get("c", "k").fields == {"n": 2, "theirs": 1}


@pytest.mark.parametrize("when", ["running", "committing"])
def test_a_failing_enzyme_loses_its_own_writes_and_signals_the_error(node, when):
    def write(beat, impulse, name):
        beat.memory.learn(name, subject="a.py")
        beat.emit(f"/from/{name}")
        beat.effect("append", lambda: effects.append(name))
        if name == "b" and when == "running":
            raise ValueError("no good")
        if name == "b":
            beat.operations.close("missing")

    effects, heard = [], listen(node, "/from/*", "/error/*")
    for name in "abc":
        node.heartbeat.register(enzyme("/go", name=name)(lambda b, i, n=name: write(b, i, n)))
    node.heartbeat.emit("/go")
    first, *_ = node.heartbeat.settle()
    assert runs([first]) == [("a", "success"), ("b", "fatal"), ("c", "success")]
    cause = f"no good ({__file__}, line " if when == "running" else "there is no operation missing"
    assert cause in first.agenda[1].error
    assert [each["data"]["text"] for each in node.export()] == effects == ["a", "c"]
    assert heard == [("/from/a", ""), ("/error/fatal", "/enzymes/b/1"), ("/from/c", "")]
    assert node.heartbeat.replay(1) == []


@pytest.mark.parametrize("kind", [SystemExit, CancelledError])
def test_nothing_that_an_enzyme_or_its_effect_raises_stops_the_heartbeat(node, kind):
    def stop(*_):
        raise kind

    node.heartbeat.register(
        enzyme("/go", name="a")(stop),
        enzyme("/go", name="b")(lambda beat, _: beat.write("stop", None, stop)),
        enzyme("/go", name="c")(lambda beat, _: beat.effect("stop", stop)),
    )
    node.heartbeat.emit("/go")
    assert runs(node.heartbeat.settle()) == [("a", "fatal"), ("b", "fatal"), ("c", "success")]


def test_a_retry_backs_off_runs_that_enzyme_alone_and_ends_as_fatal(node):
    attempts, heard = [], listen(node, "/go", "/error/*")

    @enzyme("/go", attempts=3, backoff=timedelta(seconds=10))
    def flaky(beat, impulse):
        attempts.append((beat.attempt, (beat.at - START).seconds))
        beat.memory.learn("Never kept", subject="a.py")
        raise Retry("not yet")

    node.heartbeat.register(flaky)
    node.heartbeat.emit("/go")
    for second in range(0, 100, 5):
        node.heartbeat.settle(START + timedelta(seconds=second))
    assert (attempts, node.memory.count()) == ([(1, 0), (2, 10), (3, 30)], 0)
    assert [each.signal for each in heard] == ["/go", *["/error/warning"] * 2, "/error/fatal"]


def test_an_enzyme_that_is_registered_in_a_beat_runs_from_the_next(node):
    late = enzyme("/go", name="late")(lambda beat, impulse: None)
    node.heartbeat.register(enzyme("/go", name="early")(lambda b, i: node.heartbeat.register(late)))
    for target in ("/1", "/2"):
        node.heartbeat.emit("/go", target)
    assert runs([node.heartbeat.step()]) == [("early", "success")] * 2
    node.heartbeat.unbind("early", "/1")
    node.heartbeat.emit("/go", "/1")
    assert runs([node.heartbeat.step()]) == [("late", "success")]


def test_a_timer_waits_survives_a_restart_and_keeps_the_earliest_of_its_key(node):
    @enzyme("/go")
    def plan(beat, impulse):
        for days in (3, 2, 5):
            beat.emit("/alarm", f"/{days}", after=timedelta(days=days), key="alarm")

    node.heartbeat.register(plan)
    node.heartbeat.emit("/go")
    node.heartbeat.settle(day(0))
    with Node.open(node.path) as again:
        heard = listen(again, "/alarm")
        assert (again.heartbeat.next_due(), again.heartbeat.step(day(1))) == (day(2), None)
        again.heartbeat.settle(day(9))
    assert heard == [("/alarm", "/2")]


@pytest.mark.parametrize("width", [1, 8])
def test_the_budget_stops_a_loop_and_names_it(node, monkeypatch, width):
    monkeypatch.setattr(budget, "LIMIT", 60)

    @enzyme("/ping", "/error/*")
    def ping(beat, impulse):
        beat.emit("/pong", impulse.target)

    @enzyme("/pong")
    def pong(beat, impulse):
        for branch in range(width):
            beat.emit("/ping", f"{impulse.target}/{branch}")

    node.heartbeat.register(ping, pong)
    node.heartbeat.emit("/ping")
    records = node.heartbeat.settle()
    notes = {note for record in records for note in record.notes if "runaway" in note}
    assert notes in (
        {f"stopped a runaway loop: {a} -> {b} -> {a}"}
        for a, b in [["ping", "pong"], ["pong", "ping"]]
    )
    assert 60 <= len(runs(records)) < 2000


def test_the_budget_follows_a_loop_through_the_log_and_between_nodes(new_mesh):
    nodes = new_mesh("a", "b")

    @enzyme("/log/context/learning", everywhere=True)
    def echo(beat, impulse):
        beat.memory.learn(f"{beat.event(impulse.name).id} {beat.at}", subject="a.py")

    @enzyme("/log/record/edit", on="/records/c/*")
    def again(beat, impulse):
        beat.records.put("c", "k", {"n": Increment()})

    nodes[0].heartbeat.register(again)
    nodes[0].records.put("c", "k", {"n": Increment()})
    assert "stopped a runaway loop: again -> again" in nodes[0].heartbeat.settle()[-2].notes
    assert nodes[0].records.get("c", "k")["n"] == 102

    for node in nodes:  # each answers the other alone

        def reply(beat, impulse, node=node):
            if beat.event(impulse.name).author != node.name:
                echo(beat, impulse)

        node.heartbeat.register(enzyme("/log/context/learning", everywhere=True)(reply))
    nodes[0].memory.learn("Start", subject="a.py")
    for _ in range(20):
        exchange(*nodes)
        for node in nodes:
            node.heartbeat.settle()
    assert 10 < nodes[0].memory.count() == nodes[1].memory.count() < 20


def test_each_event_signals_once_across_restarts_and_short_beats(node, monkeypatch):
    monkeypatch.setattr(run_beat, "MAX_WRITES", 2)

    @enzyme("/log/ci/run/failed")
    def tally(beat, impulse):
        beat.records.put("seen", impulse.name, {"n": Increment()})

    node.memory.ingest(failed("before the first start"))
    node.heartbeat.register()
    node.memory.ingest([failed(f"{n}.py") for n in range(7)])
    for _ in range(6):
        with Node.open(node.path) as again:
            again.heartbeat.register(tally)
            again.heartbeat.step()
    assert [record["n"] for record in node.records.list("seen")] == [1] * 7


def test_an_enzyme_hears_its_own_node_unless_it_opts_in_and_never_the_history(new_node):
    a, b = new_node("a"), new_node("b")
    a.memory.ingest([failed(f"{n}.py") for n in range(5)])
    own, everything = listen(b, "/log/ci/*"), []
    hear_all = enzyme("/log/ci/*", name="all", everywhere=True)
    b.heartbeat.register(hear_all(lambda _, impulse: everything.append(impulse)))
    enrol(a, b)
    b.heartbeat.settle()
    for node in (a, b):
        node.memory.ingest(failed(f"{node.name}.py"))
    exchange_all([a, b])
    b.heartbeat.settle()
    files = [[b.event(each.name).data["files"] for each in heard] for heard in (own, everything)]
    assert files == [[["b.py"]], [["b.py"], ["a.py"]]]


def busy(node, change=""):
    @enzyme("/log/ci/*")
    def react(beat, impulse):
        known = len(beat.memory.context("a.py").relationships)
        beat.memory.learn(f"There were {known}{change}", subject="a.py")
        record = beat.records.get("c", "k")
        beat.records.put("c", "k", {"n": (record["n"] if record else 0) + 1})
        beat.operations.when(beat.operations.start("work"), "ok", beats=1)
        beat.effect("count", lambda: effects.append(beat.number))

    @enzyme("/op/timeout")
    def give_up(beat, impulse):
        beat.note(beat.operations.get(impulse.target).state)
        beat.operations.close(impulse.target, "failed")

    effects = []
    node.heartbeat.register(react, give_up)
    return effects


def work(node):
    for number in range(3):
        node.memory.ingest(failed(at=day(number), error=f"Error {number}"))
        node.heartbeat.settle(day(number))


def test_the_same_inputs_give_the_same_ledger(new_node):
    ledgers = []
    for node in (new_node("a"), new_node("b")):
        busy(node)
        work(node)
        ledgers.append(node.heartbeat.beats())
    assert ledgers[0] == ledgers[1]
    assert runs(ledgers[0]) == [("react", "success"), ("give_up", "success")] * 3


def test_a_replay_sees_the_data_of_its_time_has_no_effect_and_shows_what_differs(node, cli):
    effects = busy(node)
    work(node)
    before = (node.heads(), node.heartbeat.beats(), [*effects], node.operations.list())
    assert node.heartbeat.replay(1) == node.heartbeat.replay(4, 5) == []
    assert (node.heads(), node.heartbeat.beats(), effects, node.operations.list()) == before
    with Node.open(node.path) as again:
        busy(again, change="!")
        assert [each.beat for each in again.heartbeat.replay(1)] == effects
        with pytest.raises(NotFoundError, match="lacks beats 1 to 99"):
            again.heartbeat.replay(1, 99)
    result = cli("--dir", node.path, "beats", "replay", 1, 1)
    assert (result.exit_code, "Beat 1, recorded" in result.stdout) == (1, True)
    assert "write context.learning #" in cli("--dir", node.path, "beats").stdout


def test_an_enzyme_reads_earlier_beats_and_not_its_own(node):
    seen = []

    @enzyme("/tick")
    def look_back(beat, _):
        seen.append([(found := beat.earlier(number)) and found.at for number in (1, 2)])

    node.heartbeat.register(look_back)
    for number in range(2):
        node.heartbeat.emit("/tick")
        node.heartbeat.step(day(number))
    assert seen == [[None, None], [day(0), None]]


def test_the_ledger_has_each_wall_clock_and_a_bounded_past(node, monkeypatch):
    monkeypatch.setattr(ledger, "KEPT_BEATS", 5)
    for number in range(8):
        node.heartbeat.emit("/tick")
        assert node.heartbeat.step(day(number**2)).at == day(number**2)
    assert [(b.number, b.at) for b in node.heartbeat.beats()] == [
        (number + 1, day(number**2)) for number in range(3, 8)
    ]
    assert node.heartbeat.spacing(2) == [timedelta(days=11), timedelta(days=13)]
    assert len(node.heartbeat.spacing()) == 5
    monkeypatch.setattr(ledger, "KEPT_BYTES", 100)
    node.heartbeat.emit("/tick", "/long" * 30)
    node.heartbeat.step()
    assert [record.impulses[0].impulse for record in node.heartbeat.beats()] == [
        Impulse("/tick", "/long" * 30)
    ]
