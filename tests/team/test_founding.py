"""A node that is still being made."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

from meshnode import Node
from meshnode.base import system
from meshnode.team import enrolment


def test_a_reader_waits_for_the_founder_and_does_not_name_the_node(tmp_path, monkeypatch):
    found, lock = enrolment.found, system.try_lock
    has_come, readers = Event(), []

    def name_as_read():
        try:
            with Node.open(tmp_path / "node") as node:
                return node.name
        finally:
            has_come.set()

    def noting_lock(*arguments, **options):
        has_come.set()
        return lock(*arguments, **options)

    def found_after_a_reader(*arguments):
        monkeypatch.setattr(enrolment, "found", found)
        monkeypatch.setattr(system, "try_lock", noting_lock)
        readers.append(pool.submit(name_as_read))
        assert has_come.wait(60)
        found(*arguments)

    monkeypatch.setattr(enrolment, "found", found_after_a_reader)
    with ThreadPoolExecutor(1) as pool, Node.init(tmp_path / "node", name="the server") as node:
        assert node.name == readers[0].result() == "the server"
