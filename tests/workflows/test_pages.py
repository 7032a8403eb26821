"""Pages of instances, runs, jobs and conversations, against reading every record."""

from itertools import product

import pytest

from meshnode import InputError
from meshnode.base import times
from meshnode.heartbeat.builtin_enzymes import STARTED
from meshnode.heartbeat.operations import PROCESSING, Operations
from meshnode.workflows import DONE, Status, Workflow, stored_instance, wait
from meshnode.workflows.on_node import COLLECTION
from tests.support.nodes import exchange_all
from tests.support.services import Answer, HttpService
from tests.support.tooling import equip, http_tool, process, settle

MANUAL = {"id": "a", "execution": {"interactionMode": "manual"}}


def waits(name, step="pause", **options):
    pause = wait(step, "go")
    return Workflow(name, start=pause, transitions={pause: {"go": DONE}}, **options)


def run(node, *workflows):
    node.workflows.register(*workflows)
    return equip(node)


@pytest.fixture
def parsed(monkeypatch):
    """The locators of the instances that have been read."""
    locators, parse = [], stored_instance.parse
    monkeypatch.setattr(stored_instance, "parse", lambda *a: locators.append(a[0]) or parse(*a))
    return locators


def assert_pages_are_true(node):
    every = sorted((e for _, e in node.workflows._driver.scan()), key=lambda e: -e.started_at)
    for name, status, tag in product((None, "a", "b"), (None, *Status), (None, "shop", "other")):
        wanted = [
            each
            for each in every
            if name in (None, each.workflow) and status in (None, each.status)
            if tag in (None, *each.tags)
        ]
        assert node.workflows.list(name, status=status, tag=tag) == wanted
        last = node.workflows.page(
            name, status=status, tag=tag, limit=2, offset=1, newest_first=False
        )
        assert (last.items, last.total) == (tuple(wanted[::-1][1:3]), len(wanted))


def test_pages_follow_own_edits_a_peers_and_purges(new_mesh, clock):
    a, b = new_mesh("a", "b")
    run(a, waits("a", tags=["shop"]), waits("b"))
    for number in range(8):
        clock.now += times.SECOND
        (a, b)[number % 3 == 0].workflows.start("ab"[number % 2], str(number), on="a")
    assert_pages_are_true(b)
    settle(a, b)
    assert_pages_are_true(b)
    b.workflows.resume("a", "0", "go")
    a.workflows.cancel("b", "1")
    a.workflows.cancel("a", "2")
    settle(a, b)
    assert_pages_are_true(a)
    a.workflows.delete("a", "2")
    a.purge(a.records.history(COLLECTION, "4/a/1")[0].id)
    exchange_all([a, b])
    with a._log.reading():  # where no label can be stored
        assert_pages_are_true(a)
    assert_pages_are_true(b)
    assert {each.status for each in b.workflows.list()} == {"waiting", "completed", "cancelled"}


def test_a_page_and_a_start_read_few_of_many_instances(node, parsed):
    run(node, waits("a"))
    for number in range(30):
        node.workflows.start("a", str(number))
    settle(node)
    node.workflows.page()
    parsed.clear()
    page = node.workflows.page("a", status="waiting", limit=3, offset=10)
    assert (len(parsed), page.total) == (3, 30)
    node.heartbeat.emit(STARTED)
    settle(node)
    assert len(parsed) == 4


def test_a_start_moves_every_instance_whose_definition_has_changed(node):
    run(node, waits("a"), waits("b"))
    for name, value in product("ab", "123"):
        node.workflows.start(name, value)
    settle(node)
    for step, blocked in (("renamed", 3), ("pause", 0)):
        node.workflows._driver.definitions["a"][1] = waits("a", step)
        node.heartbeat.emit(STARTED)
        settle(node)
        assert node.workflows.page("a", status="blocked").total == blocked
        assert node.workflows.page(status="waiting").total == 6 - blocked


@pytest.mark.parametrize("bad", [{"limit": -1}, {"offset": "2"}, {"status": "asleep"}])
def test_a_bad_page_is_refused(node, bad):
    with pytest.raises(InputError, match=r"whole number|not one of"):
        node.workflows.page(**bad)


def test_pages_of_runs_and_jobs_agree_with_each_run(node, clock, parsed):
    with HttpService(lambda request: Answer({})) as service:
        tools = equip(node, service).tools
        runs, tool, asks = tools.runs, http_tool(tools, service), process(tools, MANUAL)
        ids = []
        for number in range(9):
            clock.now += times.SECOND
            ids.insert(0, (runs.start(asks) if number % 2 else runs.call(tool.id))["id"])
            if number == 3:
                settle(node)
        runs.cancel(ids[1])
    taken = next(each for each in Operations(node._log).list() if each.verb == "job:http")
    Operations(node._log).set_state(taken.id, PROCESSING, note="a worker")
    every = [runs.get(each) for each in ids]
    for id_, status in product((None, asks), (None, *Status)):
        wanted = [
            e for e in every if id_ in (None, e["processId"]) if status in (None, e["status"])
        ]
        assert runs.list(process_id=id_, status=status) == wanted
    statuses = ("queued", "processing", "waiting", "completed", "cancelled")
    for type_, status in product((None, "http", "manual"), (None, *statuses)):
        jobs = [job for each in every for job in each["steps"] if job["attempts"]]
        jobs = [e for e in jobs if type_ in (None, e["type"]) and status in (None, e["status"])]
        assert runs.job_page(type=type_, status=status).items == tuple(jobs)
        page = runs.job_page(type=type_, status=status, limit=2, offset=1, newest_first=False)
        assert (page.items, page.total) == (tuple(jobs[::-1][1:3]), len(jobs))
    assert runs.job_counts()["http"] == {"completed": 2, "processing": 1, "queued": 2}
    assert tools.as_user("other").runs.job_page(status="processing").total == 0
    parsed.clear()
    assert len(runs.page(limit=2).items + runs.job_page(limit=2).items) == len(parsed) == 4


def test_pages_of_conversations_have_the_users_own_and_the_shared(node, clock):
    ours, theirs = node.conversations, node.conversations.as_user("other")
    chats = []
    for number in range(6):
        clock.now += times.SECOND
        chats.append((ours, theirs)[number % 2].create(f"chat {number}"))
    assert ours.page().total == 3
    chats[1].share()
    clock.now += times.SECOND
    chats[0].say("Hello")
    assert [each.title[-1] for each in ours.page().items] == [*"0421"]
    assert ours.page(limit=2, offset=1).items == tuple(ours.list()[1:3])
    assert [each.title[-1] for each in theirs.page(by_start=True).items] == [*"531"]
