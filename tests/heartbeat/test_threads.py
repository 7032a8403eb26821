"""The threads on which a daemon carries out operations."""

import threading
from contextvars import ContextVar

from meshnode.heartbeat.enzymes import Worker


def test_an_operation_inherits_no_context_from_the_last_on_its_thread(node):
    user, heartbeat = ContextVar("user", default="nobody"), node.heartbeat

    def work(node, operation):
        found = user.get()
        user.set(operation.id)
        return [found, threading.get_ident()]

    heartbeat.register(Worker("greet", work, 1))
    ids = [node.operations.start("greet") for _ in range(2)]
    heartbeat.start_workers()
    first, second = (node.operations.wait(each, 60).summary for each in ids)
    assert first == second == ["nobody", first[1]]


def test_operations_that_got_no_thread_get_one_at_the_next_beat(node, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    node.heartbeat.register(Worker("greet", lambda node, operation: "hello", 8))
    ids = [node.operations.start("greet") for _ in range(3)]
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        node.heartbeat.start_workers()
    node.heartbeat.start_workers()
    assert [node.operations.wait(each, 60).summary for each in ids] == ["hello"] * 3
