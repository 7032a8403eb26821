import threading
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

import pytest

from meshnode import Node
from meshnode.errors import InputError
from meshnode.log.group_commit import MAX_WRITES, Group
from tests.log.samples import note, payload_of, rows
from tests.support.waiting import until


def carriers(node):
    query = "SELECT carrier FROM events WHERE kind = 'test.note' ORDER BY position"
    return [carrier for (carrier,) in rows(node, query)]


def behind_a_slow_write(node, actions):
    """All of them arrive while a first write is under way. Returns the error of each, if any."""
    group, has_begun = Group(node._log), threading.Event()

    def slow():
        has_begun.set()
        until(lambda: len(group._waiting) == len(actions))

    with ThreadPoolExecutor(1 + len(actions)) as pool:
        first = pool.submit(group.write, slow)
        assert has_begun.wait(60)
        others = [pool.submit(group.write, action) for action in actions]
    first.result()
    return [each.exception() for each in others]


def appending(node, text):
    return lambda: node._log.append([note(text)])


def test_writes_that_wait_together_share_a_commit_up_to_the_limit(node):
    actions = [appending(node, str(number)) for number in range(MAX_WRITES + 2)]
    assert not any(behind_a_slow_write(node, actions))
    first, second = sorted(set(carriers(node)))
    assert carriers(node) == [first] * MAX_WRITES + [second] * 2
    assert not node.verify().problems


@pytest.mark.parametrize("kind", [InputError, SystemExit])
def test_a_write_that_fails_is_undone_and_spares_the_others(node, kind):
    def fail():
        node._log.append([note("half done")])
        raise kind("mine alone")

    errors = behind_a_slow_write(node, [appending(node, "one"), fail, appending(node, "two")])
    assert [error and str(error) for error in errors] == [None, "mine alone", None]
    assert len(carriers(node)) == 2
    assert payload_of(node, note("one"))
    assert payload_of(node, note("two"))


def test_a_write_keeps_its_callers_context_on_the_leaders_thread(node):
    caller, seen = ContextVar("caller", default=None), []

    def action():
        seen.append(caller.get())
        caller.set("another's")

    assert not any(behind_a_slow_write(node, [action] * 3))
    assert seen == [None] * 3


def test_another_process_sees_a_write_as_soon_as_it_returns(node):
    group = Group(node._log)
    with Node.open(node.path) as other, ThreadPoolExecutor(4) as pool:

        def write_and_look(text):
            group.write(appending(node, text))
            return payload_of(other, note(text))

        texts = [str(number) for number in range(20)]
        assert list(pool.map(write_and_look, texts)) == [note(text).payload for text in texts]


def test_inside_a_transaction_a_write_is_part_of_that_one(node):
    def write_and_give_up():
        with node._log.transaction():
            Group(node._log).write(appending(node, "inner"))
            assert payload_of(node, note("inner"))
            raise InputError("undone")

    with pytest.raises(InputError, match="undone"):
        write_and_give_up()
    assert carriers(node) == []
