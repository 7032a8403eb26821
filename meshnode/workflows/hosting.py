"""The enzyme and the work by which a heartbeat runs the instances in one collection of records."""

import threading
from contextlib import suppress

from meshnode import times
from meshnode.errors import ConflictError, InputError
from meshnode.heartbeat import Beat, Impulse, Operation, Operations, enzyme
from meshnode.heartbeat.housekeeping import STARTED
from meshnode.heartbeat.operations import CANCELLED, PROCESSING
from meshnode.log.grouping import Group
from meshnode.workflows import engine
from meshnode.workflows.dossiers import Lane
from meshnode.workflows.driver import Driver, Failure
from meshnode.workflows.engine import Job
from meshnode.workflows.node_adapters import DUE, RecordStorage, operation_id


class Host:
    def __init__(self, driver: Driver, storage: RecordStorage) -> None:
        self._driver = driver
        self._storage = storage
        self._operations = Operations(storage.team.log)
        self._group = Group(storage.team.log)
        signals = [DUE, CANCELLED]
        if not storage.private:  # whoever changes a private instance also drives it
            signals += ["/log/record/edit", STARTED]
        declare = enzyme(*signals, on=f"{storage.path}*", name=storage.collection, everywhere=True)
        self.enzyme = declare(self._react)

    def _react(self, beat: Beat, impulse: Impulse) -> None:
        driver, now, storage = self._driver, times.from_datetime(beat.at), self._storage
        if (team := beat._parts.team) is not storage.team:  # a replay reads a copy of the node
            driver = driver.over(RecordStorage(team, storage.collection, private=storage.private))
        if impulse.signal == STARTED:  # the plugins may have changed, or this is the first start
            for dossier, instance in driver.scan():
                if driver.has_news(dossier, instance, now):
                    beat.emit(DUE, storage.path + dossier.locator)
            return
        locator = impulse.target.removeprefix(storage.path)
        if impulse.signal == CANCELLED:
            beat._stage.write(f"fail a step of {locator}", None, lambda _: self._abandon(locator))
        elif impulse.signal == DUE or self._has_news(driver, locator, now):
            beat._stage.write(f"advance {locator}", None, lambda _: driver.drive(locator), events=0)

    def _has_news(self, driver: Driver, locator: str, now: int) -> bool:
        found = None if driver.is_quiet(locator) else driver.recall(locator)
        return found is not None and driver.has_news(*found, now)

    def work(self, node: object, operation: Operation) -> None:
        locator, book = operation.target.removeprefix(self._storage.path), self._operations
        lane, job = Lane(*operation.payload[:2]), Job(*operation.payload[2:])
        worker = threading.current_thread().name

        def pulse() -> None:
            with suppress(InputError):  # it has been closed
                book.set_state(operation.id, PROCESSING, note=worker)

        found, outcome = self._driver.recall(locator), None
        if found and found[1].history and operation.id == operation_id(found[1], lane, job):
            outcome = self._driver.attempt(*found, lane, job, pulse)
        if outcome is None:
            book.close(operation.id, "ok", note="it was no longer wanted")
            return

        def finish() -> None:
            self._driver.settle(locator, lane, job, outcome)
            problem = outcome.problem if isinstance(outcome, Failure) else ""
            with suppress(ConflictError):  # it has been cancelled
                book.close(operation.id, "failed" if problem else "ok", note=problem)

        self._group.write(finish)

    def _abandon(self, locator: str) -> None:
        """A step whose operation has been cancelled becomes a dead letter."""
        if found := self._driver.load(locator):
            lane = found[0].lane
            for job in engine.jobs(found[1]) if lane.owner == self._driver.crew.own else ():
                last = self._operations.get(operation_id(found[1], lane, job)).history[-1]
                if last.state == "cancelled":
                    problem = last.note or "its operation was cancelled"
                    self._driver.settle(locator, lane, job, Failure(problem))
