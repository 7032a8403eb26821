"""Local events that no one wrote on purpose expire, and nothing else does."""

import pytest
import trio

from meshnode.base.times import DAY, HOUR
from meshnode.daemon.upkeep import Upkeep
from meshnode.feed import notices
from meshnode.log import entries
from meshnode.log.schema import last_event
from meshnode.node import lifetimes

EDIT, READ, ERROR = "agent.file_edit", "agent.file_read", "agent.tool_error"


def edit(node, *files):
    node.memory.ingest([{"type": EDIT, "data": {"file": each}} for each in files or ["a.py"]])


def fail(node, error="quota exceeded", file="a.py"):
    node.memory.ingest({"type": ERROR, "data": {"tool": "Bash", "error": error, "files": [file]}})


def held(node):
    with node._log.reading() as db:
        return entries.between(db, 0, last_event(db))


def kinds(node):
    return [each.kind for each in held(node) if each.local]


def use_after(node, clock, days):
    """Edits a file after so many days, and again a day later, when that time is trusted."""
    for step in (days, 1):
        clock.now += step * DAY
        edit(node, "later.py")


def test_each_kind_expires_at_its_own_age_with_no_daemon(node, clock):
    node.memory.ingest({"type": READ, "data": {"file": "a.py"}})
    fail(node)
    notices.add(node._log, "me", "tool.executed", {})
    edit(node)
    first = set(held(node))
    left = []
    for days in (20, 1, 8, 59):
        use_after(node, clock, days)
        left.append([each.kind for each in held(node) if each.local and each in first])
        assert node.verify().ok
    assert left == [
        [READ, ERROR, "tool.executed", EDIT],
        [ERROR, "tool.executed"],
        ["tool.executed"],
        [],
    ]


def test_what_was_written_on_purpose_stays(node, clock):
    node.memory.learn("Mine alone", subject="a.py", private=True)
    node.memory.learn("For all", subject="a.py")
    node.records.put("notes", "kept", {"a": 1}, private=True)
    node.records.put("notes", "deleted", {"a": 1}, private=True)
    node.records.delete("notes", "deleted", private=True)
    written, digest = held(node), node.verify().digest
    fail(node)
    assert node.memory.search("quota")
    use_after(node, clock, 3650)
    assert held(node)[:-2] == written
    assert not node.memory.search("quota")
    assert (node.verify().problems, node.verify().digest) == ((), digest)


def test_a_pinned_error_stays(node, clock):
    fail(node, "quota exceeded")
    fail(node, "disk full")
    node.memory.pin("quota exceeded")
    use_after(node, clock, 100)
    found = node.memory.context("a.py", all=True).relationships
    assert [each.target for each in found] == ["quota exceeded"]


def test_a_purged_edit_expires_too(node, clock):
    edit(node)
    node.purge(held(node)[-1].id.hex())
    use_after(node, clock, 100)
    assert kinds(node) == ["log.purge", EDIT, EDIT]
    assert node.verify().ok


def test_a_clock_that_is_ahead_for_some_hours_erases_nothing(node, clock):
    fail(node)
    for step in (3650 * DAY, 20 * HOUR, -3650 * DAY, DAY, DAY):
        clock.now += step
        edit(node)
    assert kinds(node) == [ERROR, *[EDIT] * 5]


def test_the_newest_event_stays_so_that_its_position_is_not_reused(node, clock):
    edit(node, "a.py", "b.py")
    last = held(node)[-1]
    for _ in range(2):
        clock.now += 100 * DAY
        lifetimes.sweep(node._log)
    assert [each for each in held(node) if each.local] == [last]
    edit(node)
    assert held(node)[-1].position == last.position + 1


def test_a_reader_goes_on_from_the_bookmark_of_an_expired_notice(node, clock):
    notices.add(node._log, "me", "tool.executed", {})
    (notice,) = node.events.as_user("me").read(types=["tool.*"])
    note = node.memory.learn("Next", subject="a.py")
    use_after(node, clock, 100)
    assert kinds(node) == [EDIT, EDIT]
    assert [each.id for each in node.events.as_user("me").read(after=notice.bookmark)] == [note]


def test_one_write_deletes_only_a_step_of_a_backlog(node, clock):
    edit(node, *(f"{number}.py" for number in range(lifetimes.STEP_EVENTS + 10)))
    use_after(node, clock, 100)
    assert len(kinds(node)) == 10 + 2
    edit(node)
    assert len(kinds(node)) == 3


@pytest.mark.slow
def test_the_file_shrinks_once_a_backlog_has_gone(node, clock):
    def size():
        node._log.database.scrub()
        return (node.path / "log.db").stat().st_size

    empty = size()
    edit(node, *(f"{number}.py" for number in range(20_000)))
    assert size() > 10 * empty
    use_after(node, clock, 100)
    while lifetimes.sweep(node._log):
        pass
    assert size() < 1.5 * empty
    assert node.verify().ok


@pytest.mark.slow
async def test_the_daemon_s_upkeep_sweeps_a_node_that_no_one_writes_to(node, clock):
    edit(node, *(f"{number}.py" for number in range(2 * lifetimes.STEP_EVENTS)))
    node.memory.learn("Newer", subject="a.py")
    clock.now += 30 * DAY
    lifetimes.sweep(node._log)
    clock.now += DAY
    assert kinds(node)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(Upkeep(node._team).run)
        with trio.fail_after(30):
            while kinds(node):
                await trio.sleep(0.01)
        nursery.cancel_scope.cancel()
